//! `mbcast client sds`

use std::collections::VecDeque;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use mbcast_client::signalling::{
    Aggregate, Coordinate, DispositionRequest, Ids, Payload, PayloadType,
};
use mbcast_client::{Config, Event, Sds, Session};
use tokio::io::{AsyncBufReadExt, BufReader};

use super::connection::parse_point;
use super::{Job, Terminal, envelope};
use crate::failure::Failure;
use crate::units::parse_duration;

/// The messages of a session whose reports are waited for. The client keeps those of 1,024.
const AWAITED: usize = 1000;

/// Send short data
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mbcast client sds --user sip:user1@lab.example --group sip:all@lab.example --report delivered 'On scene'"
)]
pub(super) struct Args {
    /// Each text is one payload of the message
    #[arg(required_unless_present_any = ["link", "binary", "location", "session"])]
    text: Vec<String>,
    /// Add a hyperlink; may be repeated
    #[arg(long, value_name = "URL")]
    link: Vec<String>,
    /// Add the bytes of a file, up to 65,534; may be repeated
    #[arg(long, value_name = "FILE")]
    binary: Vec<PathBuf>,
    /// Add a location
    #[arg(long, value_name = "LAT,LON", value_parser = parse_point, allow_hyphen_values = true)]
    location: Option<Coordinate>,
    /// Ask for reports and wait for them; it is a failure if one is missing
    #[arg(long, value_enum)]
    report: Option<Wanted>,
    /// How long to wait for reports
    #[arg(long, default_value = "10s", value_parser = parse_duration)]
    wait: Duration,
    /// Use a session, which a group can get by broadcast. With no payload, send each line of standard input
    #[arg(long)]
    session: bool,
    #[command(flatten)]
    envelope: envelope::Args,
    /// Read once, before logging on, since a file may be a pipe.
    #[arg(skip)]
    content: Vec<Payload>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Wanted {
    Delivered,
    Read,
    Both,
}

impl Job for Args {
    fn configure(&mut self, config: &mut Config) -> Result<(), Failure> {
        self.envelope.addressing.configure(config);
        (config.receive, config.auto_read) = (self.session, true);
        self.content = self.payloads()?;
        Ok(())
    }

    async fn run(self, terminal: &mut Terminal) -> Result<(), Failure> {
        let (to, payloads) = (
            self.envelope.addressing.envelope(&terminal.client),
            self.content.clone(),
        );
        let mut open = None;
        let sent = if self.session {
            let session = open.insert(terminal.client.open_session(&to).await?);
            match payloads.is_empty() {
                true => self.converse(terminal, session).await?,
                false => vec![self.send_in(terminal, session, payloads).await?],
            }
        } else {
            let sent = terminal
                .client
                .send_sds(&to, &self.message(payloads))
                .await?;
            terminal.output.sent(&sent)?;
            vec![sent.ids]
        };
        let confirmed = |sum: &Aggregate| match self.report {
            Some(Wanted::Delivered) => sum.total,
            _ => sum.total.saturating_sub(sum.delivered_only),
        };
        let outcome = match self.report {
            Some(_) => {
                terminal
                    .await_reports(&to, &sent, self.wait, confirmed)
                    .await
            }
            None => Ok(()),
        };
        if let Some(session) = open {
            session.close().await;
        }
        outcome
    }
}

impl Args {
    fn payloads(&self) -> Result<Vec<Payload>, Failure> {
        let texts = self
            .text
            .iter()
            .map(|text| Ok((PayloadType::Text, text.clone().into_bytes())));
        let links = self
            .link
            .iter()
            .map(|link| Ok((PayloadType::Hyperlinks, link.clone().into_bytes())));
        let binaries = self
            .binary
            .iter()
            .map(|path| Ok::<_, Failure>((PayloadType::Binary, read_payload(path)?)));
        let mut payloads = Vec::new();
        for content in texts.chain(links).chain(binaries) {
            let (kind, data) = content?;
            payloads.push(Payload::new(kind, data).map_err(|error| {
                Failure::usage(format!("{error}; send it with `mbcast client file`"))
            })?);
        }
        payloads.extend(self.location.map(Payload::location));
        Ok(payloads)
    }

    fn message(&self, payloads: Vec<Payload>) -> Sds {
        let (mut sds, shared) = (Sds::new(payloads), &self.envelope);
        sds.disposition = self.report.map(|wanted| match wanted {
            Wanted::Delivered => DispositionRequest::Delivery,
            Wanted::Read => DispositionRequest::Read,
            Wanted::Both => DispositionRequest::DeliveryAndRead,
        });
        (sds.conversation, sds.in_reply_to, sds.media_plane) =
            (shared.conversation, shared.reply_to, shared.media_plane);
        (sds.application, sds.metadata) = (
            shared.app.clone().unwrap_or_default(),
            shared.metadata.clone(),
        );
        sds
    }

    async fn send_in(
        &self,
        terminal: &Terminal,
        session: &Session,
        payloads: Vec<Payload>,
    ) -> Result<Ids, Failure> {
        let ids = session.send(&self.message(payloads)).await?;
        terminal.output.sent_in_session(ids).map(|()| ids)
    }

    /// Sends each line of standard input and shows what comes back. Gives the latest messages sent.
    async fn converse(
        &self,
        terminal: &mut Terminal,
        session: &Session,
    ) -> Result<Vec<Ids>, Failure> {
        let (mut lines, mut sent) = (BufReader::new(tokio::io::stdin()).lines(), VecDeque::new());
        loop {
            tokio::select! {
                biased;
                Some(event) = terminal.events.recv() => {
                    terminal.output.event(&event)?;
                    if matches!(&event, Event::SessionEnded { session: id, .. } if id == session.id()) {
                        return Err(Failure::job("the session has ended"));
                    }
                }
                line = lines.next_line() => match line? {
                    Some(line) if line.is_empty() => {}
                    Some(line) => {
                        if sent.len() == AWAITED {
                            sent.pop_front();
                        }
                        sent.push_back(self.send_in(terminal, session, vec![Payload::text(&line)?]).await?);
                    }
                    None => return Ok(sent.into()),
                },
            }
        }
    }
}

/// Reads one byte more than fits, so that a large file is refused without being read whole.
fn read_payload(path: &Path) -> Result<Vec<u8>, Failure> {
    let mut data = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| {
        file.take(Payload::MAX_LEN as u64 + 1)
            .read_to_end(&mut data)
    });
    read.map(|_| data)
        .map_err(|error| Failure::usage(format!("cannot read {}: {error}", path.display())))
}
