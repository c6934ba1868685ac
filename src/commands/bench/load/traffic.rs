//! Messages and files, sent by the clock whether or not earlier ones have been answered.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mbcast_client::signalling::{DispositionRequest, Warning};
use mbcast_client::{Client, Envelope, Error, OutgoingFile, Sds, Session, Urgency};
use tokio::sync::{Mutex, Semaphore};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use uuid::Uuid;

use super::fleet::Fleet;
use super::miss::Miss;
use super::rates::{Kind, Rates};

/// Unanswered requests of one kind, beyond which the load waits.
const OPEN_REQUESTS: usize = 4096;
/// A session is replaced after this many messages, so that setting up is part of the load.
const SESSION_MESSAGES: usize = 100;
/// The server's answer to an INVITE waits this long for slow members, by default.
const INVITE_WAIT: Duration = Duration::from_secs(2);
const FILE_BYTES: usize = 30_000;

/// A group's session, and how many messages it has carried.
type Slot = Mutex<Option<(Arc<Session>, usize)>>;

/// Sends until `stop`, and returns when every request has its outcome.
pub(super) async fn run(fleet: &Arc<Fleet>, rates: &Rates, stop: &CancellationToken) {
    let sessions: Arc<[Slot]> = fleet.groups.iter().map(|_| Slot::default()).collect();
    let requests = TaskTracker::new();
    let kinds = [
        Kind::Sds,
        Kind::Private,
        Kind::Session,
        Kind::File,
        Kind::Emergency,
    ];
    let clocks = kinds.map(|kind| {
        let (sessions, requests) = (&sessions, &requests);
        stop.run_until_cancelled(async move {
            let mut clock = tokio::time::interval(rates.period(kind)?);
            let room = Arc::new(Semaphore::new(OPEN_REQUESTS));
            for turn in 0.. {
                clock.tick().await;
                let place = room.clone().acquire_owned().await;
                let (fleet, sessions) = (fleet.clone(), sessions.clone());
                requests.spawn(async move {
                    send(&fleet, &sessions, kind, turn).await;
                    drop(place);
                });
            }
            Some(())
        })
    });
    join_all(clocks).await;
    requests.close();
    requests.wait().await;
}

async fn send(fleet: &Fleet, sessions: &[Slot], kind: Kind, turn: usize) {
    let (ordinary, size) = (fleet.groups.len() - 1, fleet.members);
    let (group, member) = match kind {
        Kind::Emergency => (ordinary, size - 1),
        Kind::Session => (turn % ordinary, 0),
        _ => (turn % ordinary, turn / ordinary % size),
    };
    let sender = group * size + member;
    let (mut to, lane, recipients) = if kind == Kind::Private {
        // In the next group, which in a cluster may have another owner.
        let recipient = (group + 1) % ordinary * size + (member + 1) % size;
        let to = Envelope::user(fleet.clients[recipient].user());
        (to, None, vec![recipient])
    } else {
        let others = (group * size..(group + 1) * size).filter(|client| *client != sender);
        (
            Envelope::group(&fleet.groups[group]),
            Some(group),
            others.collect(),
        )
    };
    if kind == Kind::Emergency {
        to.urgency = Urgency::Emergency;
    }
    let number = fleet.audit.lock().begin((kind, lane), recipients);
    let (client, name) = (&fleet.clients[sender], format!("{}{number}", fleet.mark));
    let outcome = async {
        let mut sds = Sds::text(&name)?;
        sds.disposition = Some(DispositionRequest::Delivery);
        match kind {
            Kind::File => send_file(fleet, client, &to, &name).await,
            Kind::Session => in_session(fleet, &sessions[group], client, &to, &sds).await,
            _ => Ok(client.send_sds(&to, &sds).await?.ids.message),
        }
    };
    let outcome = outcome.await.map_err(Miss::from);
    fleet.audit.lock().end(number, outcome);
}

async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    (tokio::time::timeout(limit, work).await).unwrap_or(Err(Error::Timeout))
}

async fn send_file(
    fleet: &Fleet,
    client: &Client,
    to: &Envelope,
    name: &str,
) -> Result<Uuid, Error> {
    let mut file = OutgoingFile::new(fleet.folder.path().join(name));
    file.mandatory = true;
    let content: Vec<u8> = rand::random_iter().take(FILE_BYTES).collect();
    (tokio::fs::write(&file.path, content).await)
        .map_err(|error| Error::Invalid(format!("cannot write {name}: {error}")))?;
    let uploaded = within(fleet.silence, client.upload(to, &file)).await;
    // The folder is removed at the end in any case.
    let _ = tokio::fs::remove_file(&file.path).await;
    let uploaded = uploaded?;
    let offered = client.offer_file(to, &uploaded, &file).await;
    if offered.as_ref().err().and_then(Error::warning_code) == Some(Warning::W212.code()) {
        let loss = format!("the upload {} is gone", uploaded.url);
        fleet.audit.lock().lost(Kind::File, loss);
    }
    Ok(offered?.ids.message)
}

async fn in_session(
    fleet: &Fleet,
    slot: &Slot,
    client: &Client,
    to: &Envelope,
    sds: &Sds,
) -> Result<Uuid, Error> {
    let session = within(fleet.silence + INVITE_WAIT, async {
        let mut slot = slot.lock().await;
        let (session, messages) = match slot.take() {
            Some(open) => open,
            None => (Arc::new(client.open_session(to).await?), 0),
        };
        *slot = (messages < SESSION_MESSAGES).then(|| (session.clone(), messages + 1));
        Ok(session)
    })
    .await?;
    let outcome = within(fleet.silence, session.send(sds)).await;
    if outcome.is_err() {
        (slot.lock().await).take_if(|(current, _)| Arc::ptr_eq(current, &session));
    }
    // The last to use a session that has been replaced closes it.
    if let Some(session) = Arc::into_inner(session) {
        tokio::spawn(async move { session.close().await });
    }
    Ok(outcome?.message)
}
