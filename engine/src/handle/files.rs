//! File sessions: FLUTE on a bearer.

use std::sync::Arc;

use mbcast_flute::{Object, Sender, SenderEvent};
use tokio::sync::oneshot;

use crate::file_thread::{FileCommand, SessionSetup};
use crate::mailbox::Mailbox;
use crate::shard::{BearerCommand, Framing};
use crate::{Bearer, Error, Flow, Priority};

/// An event of a session's sender, given once the packets made before it have left the socket.
#[derive(Debug)]
#[non_exhaustive]
pub struct FileEvent {
    /// What happened.
    pub event: SenderEvent,
    /// The next FDT Instance ID that the sender would use: what to store for a restart.
    pub next_fdt_id: u32,
}

struct Inner {
    bearer: Bearer,
    id: u64,
    thread: Arc<Mailbox<FileCommand>>,
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.thread.post(FileCommand::Close(self.id));
        self.bearer.0.post(BearerCommand::AbortLane(self.id));
    }
}

/// A FLUTE session on a bearer, at [`Priority::File`]. It stops when its last clone is dropped.
#[derive(Clone)]
pub struct FileSession(Arc<Inner>);

impl Bearer {
    /// Runs `sender` on `flow`. Its packets must fit [`max_payload`](Self::max_payload).
    ///
    /// `on_event` is called on the thread that makes the packets, and must not block.
    pub fn files(
        &self,
        flow: Flow,
        sender: Sender,
        on_event: impl FnMut(FileEvent) + Send + 'static,
    ) -> Result<FileSession, Error> {
        let bearer = &*self.0;
        bearer.check_open()?;
        bearer.shape.check(&flow)?;
        let (size, room) = (sender.config().max_packet, self.max_payload(&flow));
        if size > room {
            return Err(Error::TooLarge { size, room });
        }
        let (id, thread) = (bearer.place.engine.new_ids(1), bearer.place.file_thread()?);
        bearer.post(BearerCommand::OpenLane(
            id,
            Priority::File,
            Framing::Finished,
        ));
        let setup = Box::new(SessionSetup {
            bearer: bearer.id,
            shared: bearer.shared.clone(),
            shape: bearer.shape,
            flow,
            sender,
            on_event: Box::new(on_event),
        });
        thread.send(FileCommand::Open(id, setup))?;
        let bearer = self.clone();
        Ok(FileSession(Arc::new(Inner { bearer, id, thread })))
    }
}

impl FileSession {
    /// Adds a file to the session's queue, and gives its TOI.
    pub async fn push(&self, object: Object) -> Result<u16, Error> {
        self.0.bearer.0.check_open()?;
        let (answer, answered) = oneshot::channel();
        (self.0.thread).send(FileCommand::Push(self.0.id, Box::new(object), answer))?;
        Ok(answered.await.map_err(|_| Error::Closed)??)
    }

    /// Takes a file out of the queue. Up to a quarter of a second of its packets, or three, are
    /// made already and still go out.
    pub fn cancel(&self, toi: u16) {
        self.0.thread.post(FileCommand::Cancel(self.0.id, toi));
    }

    /// Sends what is queued, closes the FLUTE session, and waits until its last packet has left
    /// the socket and its last event has been given. Fails if the bearer closes first.
    pub async fn finish(&self) -> Result<(), Error> {
        let (finisher, finished) = oneshot::channel();
        (self.0.thread).send(FileCommand::Finish(self.0.id, finisher))?;
        finished.await.map_err(|_| Error::Closed)
    }
}

impl std::fmt::Debug for FileSession {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "FileSession({})", self.0.id)
    }
}
