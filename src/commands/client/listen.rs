//! `mbcast client listen`

use std::path::PathBuf;
use std::time::Duration;

use mbcast_client::signalling::{EntryState, ReleaseKind, Subject};
use mbcast_client::{Config, Downlink, Event, Loss};
use serde_json::json;

use super::application::{Program, parse_program};
use super::downloads::Downloads;
use super::{Job, Terminal};
use crate::failure::Failure;
use crate::units::{parse_duration, parse_percent};

/// Receive messages, files and alerts
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mbcast client listen --user sip:user2@lab.example --downlink tunnel:127.0.0.1:5000"
)]
pub(super) struct Args {
    /// Affiliate to this group; may be repeated
    #[arg(long, value_name = "URI")]
    group: Vec<String>,
    /// Where files go
    #[arg(long, value_name = "DIR", default_value = "received")]
    out: PathBuf,
    /// The answer to a file that is not mandatory
    #[arg(long, value_enum, default_value = "accept")]
    files: Answer,
    /// Replace a file of the same name, rather than number the new one
    #[arg(long)]
    overwrite: bool,
    /// Believe file offers that come on a bearer in clear, rather than wait for the unicast copy
    #[arg(long)]
    bearer_offers: bool,
    /// Stay the same device across runs: nothing is shown twice, downloads resume, and exit does not log off
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// Receive broadcast from tunnel:ADDR or multicast:IFACE
    #[arg(long)]
    downlink: Option<String>,
    /// Drop this percentage of broadcast packets
    #[arg(long, default_value = "0", value_parser = parse_percent, requires = "downlink")]
    loss: f64,
    /// Drop them in runs of this many on average
    #[arg(long, value_name = "PACKETS", value_parser = clap::value_parser!(u32).range(1..), requires = "downlink")]
    burst: Option<u32>,
    /// Drop the same packets in each run
    #[arg(long, requires = "downlink")]
    seed: Option<u64>,
    /// Give data for an application to a program, on its standard input; may be repeated
    #[arg(long, value_name = "ID=PROGRAM", value_parser = parse_program)]
    app: Vec<Program>,
    /// Ask for more time when the server gives notice that it will release a session
    #[arg(long)]
    extend: bool,
    /// Exit after this many messages, files and alerts
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Exit after this long; with --count, that is a failure
    #[arg(long, value_parser = parse_duration)]
    timeout: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Answer {
    Accept,
    Reject,
    Defer,
    Ignore,
}

impl Job for Args {
    const RUNS_UNTIL_STOPPED: bool = true;

    fn configure(&mut self, config: &mut Config) -> Result<(), Failure> {
        (config.receive, config.auto_read, config.auto_accept) =
            (true, true, self.files == Answer::Accept);
        (config.download_dir, config.overwrite) = (Some(self.out.clone()), self.overwrite);
        config.bearer_offers = self.bearer_offers;
        (config.groups, config.state_dir) = (self.group.clone(), self.state.clone());
        config.applications = self
            .app
            .iter()
            .map(|program| program.application.clone())
            .collect();
        config.downlink = self.downlink.as_deref().map(open_downlink).transpose()?;
        let loss = self.burst.map_or(Loss::random(self.loss), |run| {
            Loss::bursts(self.loss, run.into())
        });
        config.loss = self.seed.map_or(loss, |seed| loss.seed(seed));
        Ok(())
    }

    fn programs(&self) -> Vec<Program> {
        self.app.clone()
    }

    async fn run(self, terminal: &mut Terminal) -> Result<(), Failure> {
        self.announce(terminal).await?;
        let (mut received, mut downloads) = (0, Downloads::default());
        let listening = async {
            while Some(received) != self.count
                && let Some(event) = terminal.events.recv().await
            {
                downloads.note(&event);
                terminal.output.event(&event)?;
                received += u64::from(self.react(terminal, event));
            }
            Ok::<_, Failure>(())
        };
        let outcome = tokio::time::timeout(self.timeout.unwrap_or(Duration::MAX), listening).await;
        match (outcome, self.count) {
            (Ok(outcome), _) => outcome,
            (Err(_), Some(count)) => Err(Failure::job(format!(
                "timed out with {received} of {count} received"
            ))),
            (Err(_), None) => Ok(()),
        }
    }
}

impl Args {
    /// Says that the client is ready, once its affiliations are known to stand.
    async fn announce(
        &self,
        Terminal { client, output, .. }: &mut Terminal,
    ) -> Result<(), Failure> {
        let entries = client.presence(Subject::Affiliation).await?.into_iter();
        let groups: Vec<_> = entries
            .filter(|entry| entry.state != Some(EntryState::Leaving))
            .map(|entry| entry.uri)
            .collect();
        if let Some(refused) = self.group.iter().find(|group| {
            !groups
                .iter()
                .any(|granted| granted.eq_ignore_ascii_case(group))
        }) {
            return Err(Failure::job(format!(
                "the server did not affiliate to {refused}: there is no such group, or this user is not a member"
            )));
        }
        if !client.aliases().is_empty() {
            client.watch_presence(Subject::Alias);
        }
        let list = if groups.is_empty() {
            "no group".into()
        } else {
            groups.join(", ")
        };
        output.line(
            &format!("logged on as {}, affiliated to {list}", client.user()),
            json!({"event": "ready", "user": client.user(), "client-id": client.client_id(), "groups": groups}),
        )
    }

    /// Says whether the event counts towards `--count`.
    fn react(
        &self,
        Terminal {
            client, programs, ..
        }: &Terminal,
        event: Event,
    ) -> bool {
        let (client, answer) = (client.clone(), self.files);
        match event {
            Event::Sds(_) | Event::FileReceived(_) | Event::Emergency(_) => return true,
            Event::ApplicationData(sds) => {
                programs.hand_over(sds);
                return true;
            }
            Event::FileOffered(offer) if !offer.automatic => in_background(async move {
                match answer {
                    Answer::Reject => client.reject_file(&offer).await,
                    Answer::Defer => client.defer_file(&offer).await,
                    Answer::Accept | Answer::Ignore => Ok(()),
                }
            }),
            Event::Release {
                session, release, ..
            } if self.extend && release.kind == ReleaseKind::Intent => {
                in_background(async move { session.request_extension().await });
            }
            _ => {}
        }
        false
    }
}

fn in_background(request: impl Future<Output = Result<(), mbcast_client::Error>> + Send + 'static) {
    tokio::spawn(async {
        request
            .await
            .inspect_err(|error| tracing::warn!(%error, "cannot answer the server"))
    });
}

pub(crate) fn open_downlink(text: &str) -> Result<Downlink, Failure> {
    let hint = || {
        Failure::usage(format!(
            "`{text}` is not a downlink: write it like tunnel:127.0.0.1:5000 or multicast:eth0"
        ))
    };
    match text.split_once(':') {
        Some(("tunnel", address)) => Ok(Downlink::tunnel(address.parse().map_err(|_| hint())?)?),
        Some(("multicast", interface)) => Downlink::multicast(interface).map_err(Failure::usage),
        _ => Err(hint()),
    }
}
