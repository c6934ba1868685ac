//! Relays: the MSRP legs and bearers of one communication.

use std::fmt;
use std::sync::Arc;

use tokio::sync::oneshot;

use crate::block::Shared;
use crate::engine::{Place, Tenant};
use crate::shard::{Command, Injection, MAX_LENGTH, MAX_PIECE, MsrpCommand, Piece};
use crate::window::Window;
use crate::{Attachment, Bearer, Chunk, Engine, Error, Event, LegId, Priority, Subchannel};

/// The limit on a message that is kept whole, unless another is set.
const DEFAULT_WHOLE: u64 = 1 << 20;
/// What may wait of the chunks sent through one handle.
pub(super) const SEND_BYTES: usize = 256 << 10;

/// What a relay's owner is given of the messages that members send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Collect {
    /// Nothing; forwarding then allocates no memory.
    #[default]
    Nothing,
    /// Each message once it is whole. Its chunks must come in order.
    Messages,
    /// The parts of each message as they come.
    Chunks,
}

/// How a message above the limit is refused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Oversize {
    /// With 403, as TS 24.582 has it for short data.
    Forbidden,
    /// With 413, which asks the sender to stop (RFC 4975 10.5).
    #[default]
    Stop,
}

impl Oversize {
    pub(crate) fn status(self) -> u16 {
        match self {
            Self::Forbidden => 403,
            Self::Stop => 413,
        }
    }
}

type Filter = Box<dyn FnMut(LegId, &str, &[u8]) -> bool + Send>;

/// The settings of a [`Relay`]. Its callbacks run on a shard, and must not block.
#[derive(Default)]
#[must_use]
pub struct RelayConfig {
    pub(crate) priority: Priority,
    max_message: Option<u64>,
    pub(crate) oversize: Oversize,
    pub(crate) collect: Collect,
    pub(crate) confirm: bool,
    pub(crate) filter: Option<Filter>,
    pub(crate) on_event: Option<Box<dyn FnMut(Event) + Send>>,
}

impl RelayConfig {
    /// A relay of normal priority that forwards everything and tells its owner nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// The priority on bearers and connections.
    pub fn priority(mut self, priority: Priority) -> Self {
        self.priority = priority;
        self
    }

    /// Refuses longer messages. Without it, only [`Collect::Messages`] has a limit, of 1 MiB.
    pub fn max_message(mut self, bytes: u64, refusal: Oversize) -> Self {
        (self.max_message, self.oversize) = (Some(bytes), refusal);
        self
    }

    /// What the owner is given of each message.
    pub fn collect(mut self, collect: Collect) -> Self {
        self.collect = collect;
        self
    }

    /// Holds the response to the last chunk of each collected message until its
    /// [`Receipt`](crate::Receipt) is answered. Forwarding does not wait for that.
    pub fn confirm(mut self, confirm: bool) -> Self {
        self.confirm = confirm;
        self
    }

    /// Decides whether a message is forwarded, from its sender, its Content-Type and the first
    /// bytes to come. One that is not is still collected.
    pub fn forward_if(
        mut self,
        filter: impl FnMut(LegId, &str, &[u8]) -> bool + Send + 'static,
    ) -> Self {
        self.filter = Some(Box::new(filter));
        self
    }

    /// Takes the relay's events. Passing them into an unbounded channel is safe, since members
    /// are not read from while too many are alive.
    pub fn on_event(mut self, on_event: impl FnMut(Event) + Send + 'static) -> Self {
        self.on_event = Some(Box::new(on_event));
        self
    }

    pub(crate) fn limit(&self) -> u64 {
        self.max_message.unwrap_or(match self.collect {
            Collect::Messages => DEFAULT_WHOLE,
            _ => u64::MAX,
        })
    }
}

impl fmt::Debug for RelayConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RelayConfig")
            .field("priority", &self.priority)
            .field("collect", &self.collect)
            .finish_non_exhaustive()
    }
}

/// Forwards what each leg sends, as it comes: once onto each attached bearer, and to every other
/// leg that takes unicast. Dropping it closes its legs.
pub struct Relay {
    pub(super) place: Place,
    pub(super) id: u64,
    window: Arc<Window>,
}

impl Engine {
    /// Opens a relay on the next shard in turn.
    pub fn relay(&self, config: RelayConfig) -> Result<Relay, Error> {
        let (place, id) = (self.place(Tenant::Relay), self.new_ids(1));
        place.send(Command::Msrp(MsrpCommand::OpenRelay(id, Box::new(config))))?;
        let window = Window::new(SEND_BYTES);
        Ok(Relay { place, id, window })
    }
}

impl Relay {
    /// Changes its priority, for what is queued too.
    pub fn set_priority(&self, priority: Priority) {
        (self.place).post(Command::Msrp(MsrpCommand::SetPriority(self.id, priority)));
    }

    /// Broadcasts on `bearer` whatever is forwarded from now on.
    pub fn attach(&self, bearer: &Bearer, subchannel: Subchannel) -> Result<Attachment, Error> {
        Attachment::new(
            &self.place,
            self.id,
            bearer,
            subchannel.into_stream(&self.place),
        )
    }

    /// Forwards a chunk as if the leg `except` had sent it, waiting for room if need be.
    pub async fn send(&self, chunk: Chunk, except: Option<LegId>) -> Result<(), Error> {
        let except = except.map(|leg| leg.0);
        let command = |block| Ok(MsrpCommand::Inject(self.id, Injection { block, except }));
        send_pieces(&chunk, &self.place, &self.window, command).await
    }

    /// Waits until the bearers have sent all that the relay has taken so far.
    pub async fn flush(&self) {
        let (signal, passed) = oneshot::channel();
        let (block, except) = (self.place.site().home.pool.marker(signal), None);
        let marker = MsrpCommand::Inject(self.id, Injection { block, except });
        self.place.post(Command::Msrp(marker));
        let _ = passed.await;
    }
}

/// Cuts a chunk into blocks, and sends the command for each as `window` lets it.
pub(super) async fn send_pieces(
    chunk: &Chunk,
    place: &Place,
    window: &Arc<Window>,
    command: impl Fn(Shared) -> Result<MsrpCommand, Error>,
) -> Result<(), Error> {
    if chunk.content_type.is_empty() || !Piece::names_fit(&chunk.message_id, &chunk.content_type) {
        return Err(Error::invalid(
            "a chunk needs a Message-ID of up to 64 visible characters and a Content-Type of up to 256",
        ));
    }
    let reach = chunk.offset.saturating_add(chunk.body.len() as u64);
    if !(reach..=MAX_LENGTH).contains(&chunk.total.unwrap_or(reach)) {
        return Err(Error::invalid("the chunk ends after its message"));
    }
    let mut rest = Some(Piece::of(chunk));
    while let Some(whole) = rest {
        let piece;
        (piece, rest) = whole.split(MAX_PIECE);
        let hold = window.acquire(piece.cost()).await;
        let block = piece.store(&place.site().home.pool, hold);
        place.send(Command::Msrp(command(block)?))?;
    }
    Ok(())
}

impl Drop for Relay {
    fn drop(&mut self) {
        (self.place).post(Command::Msrp(MsrpCommand::CloseRelay(self.id)));
    }
}

impl fmt::Debug for Relay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Relay({})", self.id)
    }
}
