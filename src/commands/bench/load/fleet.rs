//! The groups and their clients.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::future::join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::Method;
use mbcast_client::signalling::{FdDisposition, SdsDisposition};
use mbcast_client::{Client, Config, Disposition, Downlink, Event, Events, Urgency, Via};
use parking_lot::Mutex;
use serde_json::json;
use uuid::Uuid;

use super::Args;
use super::api::Api;
use super::audit::Audit;

const LAB_USERS: usize = 10_000;
/// Two more users change settings.
pub(super) const MAX_CLIENTS: usize = LAB_USERS - 2;
/// Log-ons in progress at once.
const LOG_ONS: usize = 64;

/// Counted from the last lab user, so that the first ones stay free for people.
pub(super) fn user(client: usize) -> String {
    format!("sip:user{}@lab.example", LAB_USERS - client)
}

fn client_of(user: &str) -> Option<usize> {
    let number = user.strip_prefix("sip:user")?.split('@').next()?;
    LAB_USERS.checked_sub(number.parse().ok()?)
}

pub(super) fn group_id(name: &str) -> String {
    format!("sip:{name}@lab.example")
}

pub(super) struct Fleet {
    /// Group after group.
    pub(super) clients: Vec<Client>,
    /// The ordinary groups, and then the one for emergencies.
    pub(super) groups: Vec<String>,
    pub(super) members: usize,
    pub(super) audit: Arc<Mutex<Audit>>,
    pub(super) admin: Api,
    /// How long a session or an HTTP server may be silent.
    pub(super) silence: Duration,
    /// Starts the text of each message and the name of each file. The item's number follows.
    pub(super) mark: String,
    pub(super) folder: tempfile::TempDir,
}

/// The settings of one client, which starts at a server of its own.
pub(super) fn config(args: &Args, client: usize) -> Config {
    fn rotated(list: &[impl ToString], by: usize) -> (Option<String>, Vec<String>) {
        let turn = list.iter().cycle().skip(by % list.len().max(1));
        let mut all = turn.take(list.len()).map(ToString::to_string);
        (all.next(), all.collect())
    }
    let (server, others) = rotated(&args.server, client);
    let mut config = Config::new(server.unwrap_or_default(), user(client));
    (config.fallback_servers, config.keep_alive) = (others, args.keep_alive);
    (config.content_url, config.fallback_content_urls) = rotated(&args.content_url, client);
    // The same device in each run, so that one that was cut short leaves none behind.
    config.client_id = Some(Uuid::from_u128(0x10ad << 112 | client as u128));
    config
}

impl Fleet {
    pub(super) async fn start(args: &Args, downlink: Option<Downlink>) -> anyhow::Result<Self> {
        let numbered = (1..=args.groups).map(|number| format!("load{number}"));
        let names: Vec<_> = numbered.chain(["load-emergency".into()]).collect();
        let (members, size) = (args.members, names.len() * args.members);
        let silence = args.keep_alive.saturating_mul(4);
        let mut fleet = Self {
            clients: Vec::new(),
            groups: names.iter().map(|name| group_id(name)).collect(),
            members,
            audit: Arc::new(Audit::new(names, (0..size).map(user).collect()).into()),
            admin: Api::new(&args.admin_url, silence),
            silence,
            mark: format!("load-{:08x}-", rand::random::<u32>()),
            folder: tempfile::tempdir()?,
        };
        for (number, group) in fleet.groups.iter().enumerate() {
            let clients = number * members..(number + 1) * members;
            fleet.make_group(group, clients).await?;
        }
        let log_ons = stream::iter(0..size).map(|number| {
            let mut config = config(args, number);
            config.groups = vec![fleet.groups[number / members].clone()];
            config.download_dir = Some(fleet.folder.path().join(number.to_string()));
            config.downlink = downlink.clone();
            fleet.join(number, config)
        });
        fleet.clients = log_ons.buffered(LOG_ONS).try_collect().await?;
        Ok(fleet)
    }

    pub(super) async fn make_group(
        &self,
        id: &str,
        clients: impl IntoIterator<Item = usize>,
    ) -> anyhow::Result<()> {
        let group = json!({"id": id, "members": Vec::from_iter(clients.into_iter().map(user))});
        let path = format!("api/v1/groups/{id}");
        self.admin.prepare(Method::PUT, &path, Some(group)).await?;
        Ok(())
    }

    /// Logs a client on, and from then on records what it is shown.
    pub(super) async fn join(&self, number: usize, config: Config) -> anyhow::Result<Client> {
        let server = config.server.clone();
        let (client, events) = (Client::connect(config).await)
            .with_context(|| format!("{} cannot log on at {server}", user(number)))?;
        tokio::spawn(watch(number, events, self.mark.clone(), self.audit.clone()));
        Ok(client)
    }

    /// Ends the emergency and logs off, as far as a server can be reached for that.
    pub(super) async fn leave(&self) {
        if let (Some(client), Some(group)) = (self.clients.last(), self.groups.last()) {
            let cancel = client.cancel_emergency(group, Urgency::Emergency);
            if client.in_emergency() {
                let _ = tokio::time::timeout(self.silence, cancel).await;
            }
        }
        join_all(self.clients.iter().map(Client::log_off)).await;
    }
}

async fn watch(client: usize, mut events: Events, mark: String, audit: Arc<Mutex<Audit>>) {
    let shown = |name: &str, by_broadcast| {
        if let Some(Ok(number)) = name.strip_prefix(&mark).map(str::parse) {
            audit.lock().shown(number, client, by_broadcast);
        }
    };
    while let Some(event) = events.recv().await {
        match event {
            Event::Sds(sds) => shown(sds.text().unwrap_or_default(), sds.via == Via::Broadcast),
            Event::FileReceived(file) => {
                shown(&file.offer.name(), file.broadcast_bytes > 0);
                // The folder is removed at the end in any case.
                let _ = tokio::fs::remove_file(file.path).await;
            }
            Event::FileFailed { offer, error, .. } => {
                tracing::warn!(%error, file = offer.name(), "a download failed");
            }
            Event::Report(report) => {
                for (user, disposition) in report.news {
                    if let Disposition::Sds(SdsDisposition::Delivered)
                    | Disposition::Fd(FdDisposition::Completed) = disposition
                        && let Some(by) = client_of(&user)
                    {
                        audit.lock().reported(report.ids.message, by);
                    }
                }
            }
            _ => {}
        }
    }
}
