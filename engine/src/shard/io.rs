//! What passes between a shard and its back end, apart from the batch.

use std::net::SocketAddr;
use std::sync::Arc;

use socket2::Socket;

/// What a socket is watched for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    /// New connections, which the shard accepts itself.
    Connections,
    /// The bytes of a connection.
    Stream,
    /// Datagrams.
    Datagrams,
}

/// Names a watched socket. Tokens are not reused, so late input for a closed socket is harmless.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Token(pub(crate) u64);

impl Token {
    pub(crate) const fn new(interest: Interest, id: u64) -> Self {
        Self(id << 2 | (interest as u64 + 1))
    }

    pub(crate) const fn id(self) -> u64 {
        self.0 >> 2
    }

    /// What its socket is watched for.
    pub const fn interest(self) -> Interest {
        match self.0 & 3 {
            1 => Interest::Connections,
            2 => Interest::Stream,
            _ => Interest::Datagrams,
        }
    }
}

/// A change to what the back end watches.
#[derive(Debug)]
pub enum Request {
    /// Starts reading a non-blocking socket.
    Watch(Token, Arc<Socket>),
    /// Resumes or pauses reading. What was already on its way may still be handed over.
    Read(Token, bool),
    /// Asks for one [`Input::Writable`].
    AwaitWritable(Token),
    /// Lets go of the socket.
    Forget(Token),
}

/// What a watched socket has given.
#[derive(Clone, Copy, Debug)]
pub enum Input<'a> {
    /// A connection has come. Said once, not for as long as one waits.
    Acceptable,
    /// The next bytes of a connection.
    Bytes(&'a [u8]),
    /// A connection has room again.
    Writable,
    /// A connection has ended.
    Closed {
        /// Whether by an error.
        failed: bool,
    },
    /// One datagram, or a run of them from one source.
    Datagrams {
        /// The source.
        from: SocketAddr,
        /// The datagrams, back to back.
        bytes: &'a [u8],
        /// For a run, the size of each but the last.
        segment: Option<usize>,
    },
}
