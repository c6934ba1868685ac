//! Many SIP clients in one process, each on a connection of its own.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use mbcast_measure::Latencies;
use mbcast_signalling::mime;
use mbcast_sip::{Endpoint, Event, Events, Flow, Incoming, Request, Response};

use super::super::lab::{register, succeeded, user};

/// Log-ons in progress at once.
const LOG_ONS: usize = 200;
/// Longer than a SIP transaction, so that a failure is told by its own cause.
const PATIENCE: Duration = Duration::from_secs(40);

/// Lab users, spread over the servers in turn. One sends, and the others receive.
pub(super) struct Crowd {
    endpoint: Endpoint,
    events: Events,
    servers: Vec<Flow>,
    clients: Vec<Flow>,
}

impl Crowd {
    pub(super) async fn new(servers: &[SocketAddr]) -> anyhow::Result<Self> {
        let (endpoint, events) = Endpoint::builder().start().await?;
        Ok(Self {
            endpoint,
            events,
            servers: servers.iter().copied().map(Flow::tcp).collect(),
            clients: Vec::new(),
        })
    }

    pub(super) fn recipients(&self) -> usize {
        self.clients.len() - 1
    }

    /// Connects and registers more users, until there are `size`. Returns how many that took.
    pub(super) async fn grow(&mut self, size: usize) -> anyhow::Result<usize> {
        let Self {
            endpoint,
            events,
            servers,
            clients,
        } = self;
        let log_ons = stream::iter(clients.len()..size)
            .map(|index| log_on(endpoint, &servers[index % servers.len()], index));
        let joined: Vec<_> = tokio::select! {
            joined = log_ons.buffered(LOG_ONS).try_collect() => joined?,
            stray = next_delivery(events) => bail!("a message came before any was sent: {:?}", stray?),
        };
        let count = joined.len();
        clients.extend(joined);
        Ok(count)
    }

    /// Sends `requests` from the user `sender`, and waits until each other user has had one message
    /// that holds `mark`, and has answered it. Gives one of those messages.
    pub(super) async fn exchange(
        &mut self,
        sender: usize,
        requests: impl Iterator<Item = Request>,
        mark: &[u8],
        latencies: &mut Latencies,
    ) -> anyhow::Result<Request> {
        let (start, recipients) = (Instant::now(), self.recipients());
        let sent: Vec<_> = requests
            .map(|request| self.endpoint.send(request, &self.clients[sender]))
            .collect();
        let accepted = async {
            for pending in sent {
                succeeded(pending.await?).context("a message was refused")?;
            }
            Ok(())
        };
        let mut reached = HashSet::with_capacity(recipients);
        let delivered = async {
            loop {
                let delivery = next_delivery(&mut self.events).await?;
                latencies.record(start.elapsed());
                let is_new = memchr::memmem::find(delivery.body(), mark).is_some()
                    && reached.insert(delivery.uri().to_owned());
                ensure!(is_new, "a client got a message twice");
                let last = (reached.len() == recipients).then(|| delivery.request().clone());
                delivery.respond(Response::new(200));
                if let Some(last) = last {
                    return Ok(last);
                }
            }
        };
        let outcome =
            tokio::time::timeout(PATIENCE, async { tokio::try_join!(accepted, delivered) }).await;
        Ok(outcome
            .with_context(|| {
                format!(
                    "a message reached only {} of {recipients} clients",
                    reached.len()
                )
            })??
            .1)
    }
}

async fn log_on(endpoint: &Endpoint, server: &Flow, index: usize) -> anyhow::Result<Flow> {
    let user = user(index);
    let attempt = async {
        let flow = endpoint.connect(server).await?;
        succeeded(endpoint.send(register(index), &flow).await?)?;
        anyhow::Ok(flow)
    };
    attempt.await.with_context(|| {
        format!("{user} cannot log on; each client needs an open file, see `ulimit -Hn`")
    })
}

/// The next short message. Anything else, such as a bearer's announcement, is just answered.
async fn next_delivery(events: &mut Events) -> anyhow::Result<Incoming> {
    loop {
        match events.recv().await {
            Some(Event::Request(request))
                if memchr::memmem::find(request.body(), mime::PAYLOAD.as_bytes()).is_some() =>
            {
                return Ok(request);
            }
            Some(Event::Request(other)) => other.respond(Response::new(200)),
            _ => bail!("the server closed a connection"),
        }
    }
}
