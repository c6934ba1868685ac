//! The task that answers MB2-C. Requests that arrive together share one commit, and no answer
//! leaves before what it reports is on disk.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use mbcast_diameter::{Endpoint, Group, Incoming, Message, ResultCode, Violation};
use mbcast_mb2::control_plane::{ActionAnswer, ActionRequest, GCS_ACTION, answer_avps, sender_of};
use mbcast_mb2::{FlowId, Tmgi};
use mbcast_storage::{Database, StorageError};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::access::{self, Caller};
use super::holdings::{Holdings, Now};
use super::{Mb2Config, notifier};
use crate::Faults;

const BATCH: usize = 64;
/// Bearer operations in one request; each may open a socket while others wait.
const MAX_BEARER_REQUESTS: usize = 256;
/// Answers kept in case a relay fails over and sends their requests again.
const REMEMBERED: usize = 256;

pub(super) struct Service {
    pub(super) config: Arc<Mb2Config>,
    pub(super) faults: Faults,
    pub(super) lab: bool,
    pub(super) endpoint: Arc<Endpoint>,
    pub(super) database: Database,
    pub(super) holdings: Arc<Mutex<Holdings>>,
    /// By Origin-Host and End-to-End Identifier.
    pub(super) answered: VecDeque<((String, u32), ActionAnswer)>,
}

/// A request that was carried out, or found to have been already.
struct Done {
    request: Option<ActionRequest>,
    answer: ActionAnswer,
}

impl Service {
    pub(super) async fn run(
        mut self,
        mut requests: mpsc::Receiver<Incoming>,
        mut preemptions: mpsc::UnboundedReceiver<(Tmgi, FlowId)>,
        stop: CancellationToken,
    ) {
        let mut letters = JoinSet::new();
        let mut batch = Vec::new();
        let mut restart_at = Now::read().fault_after(self.faults.mb2_restart);
        loop {
            self.holdings.lock().handle_timeout(Now::read());
            let outcomes: Vec<_> = batch
                .iter()
                .map(|incoming| self.carry_out(incoming))
                .collect();
            while let Ok((tmgi, flow)) = preemptions.try_recv() {
                self.holdings.lock().terminate(tmgi, flow, "preempted");
            }
            let is_connected = |route: &str| self.endpoint.connection(route).is_some();
            let look = self.holdings.lock().end_stranded(is_connected, Now::read());
            let stored = self.commit().await;
            for (incoming, outcome) in batch.drain(..).zip(outcomes) {
                let answer = self.answer(incoming.request(), outcome, &stored);
                self.send(incoming, answer);
            }
            for letter in self.holdings.lock().poll_letters(Now::read()) {
                letters.spawn(notifier::deliver(self.endpoint.clone(), letter));
            }

            let wake = self.holdings.lock().poll_timeout();
            tokio::select! {
                () = stop.cancelled() => return,
                1.. = requests.recv_many(&mut batch, BATCH) => {}
                Some((tmgi, flow)) = preemptions.recv() => self.holdings.lock().terminate(tmgi, flow, "preempted"),
                Some(Ok((host, arrived))) = letters.join_next() => {
                    self.holdings.lock().handle_delivery(&host, arrived, Now::read());
                }
                () = until(wake) => {}
                () = until(look) => {}
                () = until(restart_at) => {
                    restart_at = Now::read().fault_after(self.faults.mb2_restart);
                    self.restart();
                }
            }
        }
    }

    fn carry_out(&mut self, incoming: &Incoming) -> Result<Done, Violation> {
        let (caller, request) = self.read(incoming)?;
        let header = &incoming.request().header;
        let key = (caller.host.clone(), header.end_to_end);
        // RFC 6733 3: a duplicate gets the same answer and changes nothing.
        if header.retransmitted
            && let Some((_, answer)) = self.answered.iter().rfind(|(earlier, _)| *earlier == key)
        {
            return Ok(Done {
                request: None,
                answer: answer.clone(),
            });
        }
        let answer = self
            .holdings
            .lock()
            .handle_request(&caller, &request, Now::read());
        if self.answered.len() == REMEMBERED {
            self.answered.pop_front();
        }
        self.answered.push_back((key, answer.clone()));
        Ok(Done {
            request: Some(request),
            answer,
        })
    }

    fn read(&self, incoming: &Incoming) -> Result<(Caller, ActionRequest), Violation> {
        let message = incoming.request();
        let origin = sender_of(message, GCS_ACTION)?;
        if !self.lab {
            self.endpoint.node().check_destination(message)?;
        }
        let caller = access::authorise(&self.config, self.lab, origin, incoming.connection())?;
        let request = ActionRequest::from_avps(&message.avps)?;
        let listed = request.deallocation.as_ref().map_or(0, Vec::len);
        if request.bearers.len() > MAX_BEARER_REQUESTS
            || listed > self.config.max_tmgis.max(MAX_BEARER_REQUESTS)
        {
            return Err(Violation::new(
                ResultCode::RESOURCES_EXCEEDED,
                "too many operations in one request",
            ));
        }
        Ok((caller, request))
    }

    /// Brings the disk up to date. What fails is tried again with the next commit.
    async fn commit(&self) -> Result<(), StorageError> {
        let statements = self.holdings.lock().unsaved(Now::read());
        if statements.is_empty() {
            return Ok(());
        }
        let outcome = self.database.write(statements).await;
        match &outcome {
            Ok(_) => self.holdings.lock().mark_saved(),
            // An outage is logged once, where it is found.
            Err(error) if self.is_outage(error) => {}
            Err(error) => tracing::error!(%error, "cannot store TMGIs and bearers"),
        }
        outcome.map(drop)
    }

    fn is_outage(&self, error: &StorageError) -> bool {
        error.is_transient() && self.database.is_shared()
    }

    fn answer(
        &mut self,
        message: &Message,
        outcome: Result<Done, Violation>,
        stored: &Result<(), StorageError>,
    ) -> Message {
        let node = self.endpoint.node();
        let violation = match outcome {
            Ok(done) if stored.is_ok() => {
                return node.answer(message, ResultCode::SUCCESS, done.answer.to_avps());
            }
            Ok(done) => {
                self.answered.clear();
                if let Some(request) = &done.request {
                    self.holdings.lock().undo(request, &done.answer);
                }
                let result = match stored {
                    Err(error) if self.is_outage(error) => ResultCode::TOO_BUSY,
                    _ => ResultCode::UNABLE_TO_COMPLY,
                };
                Violation::new(result, "the change cannot be stored")
            }
            Err(violation) => violation,
        };
        self.endpoint.count_refusal(&violation);
        node.refusal(message, &violation, answer_avps(None))
    }

    fn send(&self, incoming: Incoming, answer: Message) {
        let delay = self.faults.mb2_delay;
        if delay.is_zero() {
            return incoming.answer(answer);
        }
        // As many of these as a connection may have requests unanswered.
        tokio::spawn(async move {
            sleep(delay).await;
            incoming.answer(answer);
        });
    }

    fn restart(&mut self) {
        tracing::warn!("misbehaving: MB2 restarts and loses its state");
        self.holdings.lock().lose_state();
        self.answered.clear();
        for connection in self.endpoint.connections() {
            tokio::spawn(async move { connection.disconnect().await });
        }
    }
}

async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}
