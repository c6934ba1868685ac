//! The task that keeps a node alive, watches the others, and keeps the view fresh.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mbcast_storage::{Feed, Row, Session, Statement, StorageError};
use tokio::sync::{mpsc, oneshot};

use crate::member::Shared;
use crate::tables;
use crate::watch::Watch;

/// Asks for a look at the tables that begins after the asking.
pub(crate) type Look = oneshot::Sender<Result<(), StorageError>>;

/// The least time between looks, however much is happening.
const REST: Duration = Duration::from_millis(5);

pub(crate) struct Heartbeat {
    shared: Arc<Shared>,
    session: Session,
    watch: Watch,
    next_beat: Instant,
}

impl Heartbeat {
    pub(crate) fn new(shared: Arc<Shared>, session: Session) -> Self {
        Self {
            shared,
            session,
            watch: Watch::default(),
            next_beat: Instant::now(),
        }
    }

    /// Runs until the incarnation ends, or every handle has gone.
    pub(crate) async fn run(mut self, feed: Feed, looks: mpsc::Receiver<Look>) {
        let shared = self.shared.clone();
        tokio::select! {
            () = self.keep(feed, looks) => {}
            () = shared.database.fenced() => tracing::error!("this node may write no more"),
            () = shared.leaving.cancelled() => {}
        }
        shared.validity.send_replace(Instant::now());
        shared.ended.cancel();
        self.session.close().await;
    }

    async fn keep(&mut self, mut feed: Feed, mut looks: mpsc::Receiver<Look>) {
        let mut asking: Vec<Look> = Vec::new();
        loop {
            let outcome = self.turn().await;
            match &outcome {
                Ok(()) => {}
                Err(StorageError::Fenced) => {
                    return tracing::error!(
                        "this node was silent for too long, and has lost its leases"
                    );
                }
                Err(error) => {
                    if !error.is_transient() {
                        tracing::warn!(%error, "a heartbeat failed");
                    }
                    self.shared.counters.missed.inc();
                    self.watch.lose_contact();
                }
            }
            asking
                .drain(..)
                .for_each(|look| drop(look.send(outcome.clone())));
            tokio::time::sleep(REST).await;
            let due = self
                .watch
                .next_due()
                .map_or(self.next_beat, |due| due.min(self.next_beat));
            tokio::select! {
                () = tokio::time::sleep_until(due.into()) => {}
                // Beats do not need the feed, so even a gap in it only costs them promptness.
                Ok(_) = feed.next() => {}
                count = looks.recv_many(&mut asking, usize::MAX) => if count == 0 { return },
            }
        }
    }

    async fn turn(&mut self) -> Result<(), StorageError> {
        let (began, lease) = (Instant::now(), self.shared.config.lease);
        if began >= self.next_beat {
            self.next_beat = began + lease / 5;
            if self.ask(tables::beat(self.shared.id)).await?.is_empty() {
                return Err(StorageError::Fenced);
            }
            self.shared.validity.send_replace(began + lease * 4 / 5);
        }
        let mut unburied = self.look().await?;
        for pulse in self.watch.silent() {
            for row in self.ask(tables::end(&pulse)).await? {
                tracing::warn!(node = row.get::<String>(0)?, "a node has fallen silent");
                self.shared.counters.ended.inc();
                unburied = true;
            }
        }
        if unburied && !self.ask(tables::bury()).await?.is_empty() {
            drop((self.shared.database).write([Statement::publish(tables::TOPIC, Vec::new())]));
            self.look().await?;
        }
        Ok(())
    }

    /// Reads the tables, and says whether an ended incarnation is still in them.
    async fn look(&mut self) -> Result<bool, StorageError> {
        let (view, pulses) = tables::read_survey(&self.ask(tables::survey()).await?)?;
        if !pulses
            .iter()
            .any(|pulse| pulse.id == self.shared.id && !pulse.ended)
        {
            return Err(StorageError::Fenced);
        }
        self.watch
            .observe(Instant::now(), self.shared.config.lease / 2, &pulses);
        let held = view
            .leases()
            .filter(|(_, holder)| *holder == self.shared.id)
            .count();
        self.shared.counters.leases.set(held as i64);
        self.shared.counters.nodes.set(view.nodes.len() as i64);
        self.shared.view.send_if_modified(|old| {
            let changed = **old != view;
            if changed {
                *old = Arc::new(view);
            }
            changed
        });
        Ok(pulses.iter().any(|pulse| pulse.ended))
    }

    async fn ask(&mut self, statement: Statement) -> Result<Vec<Row>, StorageError> {
        self.session.run(&statement, self.shared.config.lease).await
    }
}
