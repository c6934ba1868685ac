//! The tasks that move the rules along: they apply what is stored, run timers and carry out effects.

use std::sync::Arc;
use std::time::Duration;

use mbcast_sip::{Error, Method, Response};
use mbcast_storage::StorageError;
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::cluster::Batches;
use crate::node::{Decided, Node};
use crate::refusal::Refusal;
use crate::rules::{Communication, DeviceId, Effect, Event, Outcome, Target, Ticket};
use crate::store;

/// How often acknowledged deliveries are stored, and so about how much a crash repeats.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);
const PURGE_INTERVAL: Duration = Duration::from_secs(60);
/// The pause while the database is away.
const RETRY: Duration = Duration::from_secs(1);
const OUTCOME_BATCH: usize = 4096;

/// The endpoint's limit on transactions bounds this queue.
type Outcomes = mpsc::UnboundedSender<(Ticket, Outcome)>;

/// Applies changes in the order that they were decided, each once it is on disk.
pub(crate) async fn commit(
    node: Arc<Node>,
    mut queue: mpsc::UnboundedReceiver<Decided>,
    halt: CancellationToken,
) {
    while let Some(Some(Decided {
        commit,
        changes,
        bulletin,
        done,
    })) = halt.run_until_cancelled(queue.recv()).await
    {
        let outcome = match commit {
            Some(commit) => commit.await.map(drop),
            None => Ok(()),
        };
        if outcome.is_ok() {
            crate::trail::stored(&node, &changes);
        }
        node.update(|state, now| {
            state.unreserve(&changes);
            let stored = outcome.is_ok().then_some(changes);
            match (bulletin, stored) {
                (Some(number), stored) => state.handle_stored(now, number, stored),
                (None, stored) => state.apply(now, stored.unwrap_or_default()),
            }
            match node.cluster.as_ref().zip(bulletin) {
                Some((cluster, number)) if outcome.is_ok() => cluster.once_spread(number, done),
                _ => done(outcome),
            }
        });
    }
}

pub(crate) async fn drive(node: Arc<Node>, halt: CancellationToken) {
    let (outcomes, mut answered) = mpsc::unbounded_channel();
    let mut batch = Vec::new();
    let mut ticks = interval(PROGRESS_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    while !halt.is_cancelled() {
        let (effects, timeout) = {
            let (mut state, now) = (node.state.lock(), node.clock.now());
            for (ticket, outcome) in batch.drain(..) {
                state.handle_outcome(now, ticket, outcome);
            }
            state.handle_timeout(now);
            (state.poll_effects(), state.poll_timeout())
        };
        node.progressed.notify_waiters();
        let mut relayed = Batches::new(&node);
        for effect in effects {
            carry_out(&node, &outcomes, &mut relayed, effect);
        }
        relayed.flush();
        tokio::select! {
            _ = answered.recv_many(&mut batch, OUTCOME_BATCH) => {}
            () = node.stirred.notified() => {}
            () = sleep_until(node.clock.instant(timeout.unwrap_or_default())), if timeout.is_some() => {}
            _ = ticks.tick() => if let Some(stored) = store_progress(&node) {
                node.spawn(async { _ = stored.await });
            },
            () = halt.cancelled() => {}
        }
    }
    while let Ok((ticket, outcome)) = answered.try_recv() {
        node.update(|state, now| state.handle_outcome(now, ticket, outcome));
    }
    if let Some(stored) = store_progress(&node)
        && let Err(error) = stored.await
    {
        tracing::warn!(%error, "the latest deliveries were not recorded, and will be repeated");
    }
}

/// The write is made at this call. If it fails, awaiting it has the next one make up for that.
fn store_progress(
    node: &Arc<Node>,
) -> Option<impl Future<Output = Result<(), StorageError>> + use<>> {
    let mut state = node.state.lock();
    node.metrics.clients.set(state.registry.len() as i64);
    node.metrics.pending.set(state.pending_deliveries() as i64);
    let progress = state.ledger.poll_progress();
    if progress.is_empty() {
        return None;
    }
    let statements = progress.iter().cloned().map(store::progress_statement);
    let (commit, node) = (node.store.database.write(statements), node.clone());
    Some(async move {
        let outcome = commit.await.map(drop);
        if outcome.as_ref().is_err_and(StorageError::is_transient) {
            node.state.lock().ledger.handle_unstored(progress);
        }
        outcome
    })
}

fn carry_out(node: &Arc<Node>, outcomes: &Outcomes, relayed: &mut Batches<'_>, effect: Effect) {
    match effect {
        Effect::Send {
            target: Target { via: Some(via), .. },
            service,
            template,
            ticket: Some(ticket),
        } => relayed.add(via, service, template, ticket),
        Effect::Send {
            target,
            service,
            template,
            ticket: None,
        } => node.tell(&target, service, &template),
        Effect::Send {
            target,
            service,
            template,
            ticket: Some(ticket),
        } => {
            let request = node.request(Method::Message, &target, service, &template);
            let outcomes = outcomes.clone();
            node.endpoint
                .send_with(request, &target.flow, move |answer| {
                    let _ = outcomes.send((ticket, outcome_of(&answer)));
                });
        }
        Effect::Cross {
            partner,
            user,
            service,
            template,
            ticket,
        } => {
            let outcomes = outcomes.clone();
            crate::partner::send_reports(
                node,
                (partner, &user),
                service,
                &template,
                move |answer| {
                    let _ = outcomes.send((ticket, outcome_of(&answer)));
                },
            );
        }
        Effect::Forward(communication, partner) => {
            crate::partner::forward_again(node, communication, partner)
        }
        Effect::Recall(serials) => node.spawn({
            let node = node.clone();
            async move {
                let found = node
                    .store
                    .load_all(&serials)
                    .await
                    .inspect_err(|_| node.metrics.fault("storage"));
                node.update(|state, now| state.handle_recalled(now, &serials, found.ok()));
            }
        }),
        Effect::Resume(serial) => node.spawn({
            let node = node.clone();
            async move {
                loop {
                    match node.store.load(serial).await {
                        Ok(stored) => {
                            break node.update(|state, now| state.resume_now(now, stored));
                        }
                        Err(error) if error.is_transient() => sleep(RETRY).await,
                        Err(_) => break node.metrics.fault("storage"),
                    }
                }
            }
        }),
        Effect::Expire(device) => node.spawn(expire(node.clone(), device)),
        Effect::Event(Event::Presence(user)) => {
            node.watchers.changed(&user);
            node.sessions.review(&user, None);
        }
        Effect::Event(Event::Finished(serial)) => crate::fd::finished(node, serial),
        Effect::Event(Event::Withdrawn(serial)) => node.files.cancel_broadcast(serial),
        Effect::Event(event) => {
            node.mbms.follow(node, &event);
            node.sessions.follow(node, &event);
            node.ip.follow(&event);
        }
    }
}

pub(crate) fn outcome_of(answer: &Result<Response, Error>) -> Outcome {
    match answer {
        Err(Error::Overloaded) => Outcome::Busy,
        _ => match answer.as_ref().map_or_else(Error::status, Response::status) {
            200..300 => Outcome::Delivered,
            // Answers about the message itself. Any other may be about the moment, or the route.
            400 | 403 | 406 | 413 | 415 | 488 | 513 | 600.. => Outcome::Refused,
            _ => Outcome::Failed,
        },
    }
}

async fn expire(node: Arc<Node>, device: DeviceId) {
    let Some(user) = node.read(|state| Some(state.registry.get(device)?.binding.user.clone()))
    else {
        return;
    };
    let _turn = node.turns.of(&user).await;
    let _aliases = loop {
        match crate::procedures::alias_turn(&node, &user).await {
            Ok(turn) => break turn,
            Err(_) => sleep(RETRY).await,
        }
    };
    // The rules try again if this cannot be stored.
    let _: Result<(), Refusal> = node
        .change(|state, now| Ok((state.expire(now, device), ())))
        .await;
}

/// Applies the retention setting.
pub(crate) async fn purge(node: Arc<Node>) {
    let retention = node.config.timers.history;
    loop {
        let now = node.clock.now();
        match node
            .store
            .purge(now, Communication::first_serial_at(now.before(retention)))
            .await
        {
            Ok(oldest) => {
                let oldest =
                    oldest.unwrap_or(Communication::first_serial_at(now.before(PURGE_INTERVAL)));
                node.update(|state, _| state.forget_before(oldest));
            }
            Err(error) => tracing::warn!(%error, "old history could not be removed"),
        }
        sleep(retention.clamp(Duration::from_secs(1), PURGE_INTERVAL)).await;
    }
}
