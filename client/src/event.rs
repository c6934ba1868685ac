use mbcast_signalling::{Entry, FileGone, Ids, Release, Subject, Termination, Tmgi};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use crate::{Emergency, Error, FileOffer, IpTunnel, ReceivedFile, ReceivedSds, Report, Session};

/// How something reached the client.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Via {
    /// Addressed to this client, by SIP or MSRP.
    Unicast,
    /// On an MBMS bearer.
    Broadcast,
}

/// Something that happened to a client.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// Short data for the user. A message that arrives twice is given once.
    Sds(ReceivedSds),
    /// Short data for one of [`Config::applications`](crate::Config::applications), not to be shown.
    ApplicationData(ReceivedSds),
    /// A file is offered.
    FileOffered(FileOffer),
    /// A download goes on. At most ten a second, and left out when the queue is full.
    #[non_exhaustive]
    FileProgress {
        /// The offer.
        ids: Ids,
        /// The bytes at hand.
        received: u64,
        /// The bytes in all.
        size: Option<u64>,
    },
    /// A file is whole and in its place.
    FileReceived(ReceivedFile),
    /// A download failed, and left nothing behind.
    #[non_exhaustive]
    FileFailed {
        /// The offer.
        offer: FileOffer,
        /// Why.
        error: Error,
    },
    /// An offered file can no longer be downloaded.
    #[non_exhaustive]
    FileGone {
        /// The offer.
        ids: Ids,
        /// Why.
        reason: FileGone,
    },
    /// Recipients reported on something that this user sent.
    Report(Report),
    /// The server has taken note of whether the client receives a bearer.
    #[non_exhaustive]
    Listening {
        /// The bearer.
        tmgi: Tmgi,
        /// The session that is on it; none for the bearer as such.
        session: Option<String>,
        /// Whether the client receives it.
        listening: bool,
    },
    /// The client has joined a short data session that another user opened.
    SessionStarted(Session),
    /// A short data session is over.
    #[non_exhaustive]
    SessionEnded {
        /// Its [`id`](Session::id).
        session: String,
        /// The `Reason` that the server gave, or what broke.
        reason: Option<String>,
    },
    /// The server means to release a session, or answers a request for more time (13.2.4).
    #[non_exhaustive]
    Release {
        /// The session.
        session: Session,
        /// The step.
        release: Release,
    },
    /// The client has accepted a request for IP connectivity.
    IpTunnel(IpTunnel),
    /// A step in ending a file distribution over HTTP.
    Termination(Termination),
    /// An alert, an emergency or an imminent peril begins or ends.
    Emergency(Emergency),
    /// The state that [`Client::watch_presence`](crate::Client::watch_presence) follows.
    #[non_exhaustive]
    Presence {
        /// Affiliations or aliases.
        subject: Subject,
        /// All that this client has.
        entries: Vec<Entry>,
    },
    /// The server is lost, or refuses a new log-on. The client keeps trying.
    #[non_exhaustive]
    Disconnected {
        /// Why.
        reason: String,
    },
    /// The client is logged on again.
    Reconnected,
}

/// A client's events. While 1,024 wait here, the client takes nothing more from the server.
#[derive(Debug)]
pub struct Events {
    /// Boxed, because a channel reserves room for 32 items even when it is empty.
    queue: mpsc::Receiver<Box<Event>>,
    stop: CancellationToken,
}

impl Events {
    pub(crate) fn channel(stop: CancellationToken) -> (mpsc::Sender<Box<Event>>, Self) {
        let (sender, queue) = mpsc::channel(1024);
        (sender, Self { queue, stop })
    }

    /// The next event; `None` once the client has logged off or been dropped. Safe to cancel.
    pub async fn recv(&mut self) -> Option<Event> {
        tokio::select! {
            biased;
            event = self.queue.recv() => event.map(|event| *event),
            () = self.stop.cancelled() => None,
        }
    }
}
