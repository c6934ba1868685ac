//! What a receiver tells its caller.

use std::io;
use std::path::PathBuf;

use crate::FileEntry;

/// Names one version of one file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId {
    /// Transport session identifier.
    pub tsi: u64,
    /// Transport object identifier.
    pub toi: u128,
}

/// Where the bytes of a file have come from. The three add up to `length` once it is whole.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Size as transferred.
    pub length: u64,
    /// Source symbols received by broadcast.
    pub broadcast_bytes: u64,
    /// Source symbols recovered from repair symbols.
    pub fec_bytes: u64,
    /// Source symbols given to [`Receiver::handle_repair`](crate::Receiver::handle_repair).
    pub repair_bytes: u64,
}

impl Progress {
    /// Bytes known so far.
    pub fn received(&self) -> u64 {
        self.broadcast_bytes + self.fec_bytes + self.repair_bytes
    }
}

/// Something that happened to a file or a session.
#[derive(Debug)]
#[non_exhaustive]
pub enum ReceiverEvent {
    /// An FDT described a new file, or an unfinished one was resumed.
    #[non_exhaustive]
    Announced {
        /// The file.
        id: ObjectId,
        /// Its description.
        entry: FileEntry,
    },
    /// A file is whole, matches its digest if it has one, and has its name.
    #[non_exhaustive]
    Completed {
        /// The file.
        id: ObjectId,
        /// Its description.
        entry: FileEntry,
        /// Where it is.
        path: PathBuf,
        /// How it came.
        progress: Progress,
    },
    /// What was received of a file has been dropped.
    #[non_exhaustive]
    Failed {
        /// The file.
        id: ObjectId,
        /// Its description.
        entry: FileEntry,
        /// Why.
        error: ReceiveError,
    },
    /// The sender marked the last packet of a file that is still unfinished: repair can start.
    /// That packet may be lost, so keep a timer as well.
    #[non_exhaustive]
    TransmissionEnded {
        /// The file.
        id: ObjectId,
    },
    /// The sender marked the end of its session.
    #[non_exhaustive]
    SessionClosed {
        /// The session.
        tsi: u64,
    },
}

/// Why a file was given up, or a call about one was refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReceiveError {
    /// No unfinished file has this id, or its FEC parameters are not known yet.
    #[error("no such file is being received")]
    UnknownObject,
    /// The file cannot be decoded here.
    #[error("cannot be received: {0}")]
    Unsupported(String),
    /// A declared size is over a limit of [`ReceiverConfig`](crate::ReceiverConfig).
    #[error("a {what} of {size} bytes is over the limit of {limit}")]
    TooLarge {
        /// What is too large.
        what: &'static str,
        /// Its declared size.
        size: u64,
        /// The limit.
        limit: u64,
    },
    /// The content is damaged. Reception of the file starts afresh.
    #[error("the content does not match its MD5 digest")]
    DigestMismatch,
    /// The content does not have the size that the FDT gave.
    #[error("the content has {actual} bytes, not the {declared} declared")]
    LengthMismatch {
        /// `Content-Length`.
        declared: u64,
        /// What was received.
        actual: u64,
    },
    /// Room was needed for other files. Reception of this one starts afresh.
    #[error("too many files are unfinished")]
    Evicted,
    /// Other content took its TOI, or a later version took its name.
    #[error("it was replaced by a later file")]
    Superseded,
    /// Repair data lies outside the file.
    #[error("repair data at offset {0} runs past the end of the file")]
    RepairOutOfRange(u64),
    /// Too many pieces of repair data are waiting for the rest of their symbols.
    #[error("repair data is too fragmented")]
    RepairFragmented,
    /// The disk failed or is full, the name cannot be used, or the content encoding is damaged.
    #[error("cannot store it: {0}")]
    Io(#[from] io::Error),
}

/// Counters of a [`Receiver`](crate::Receiver).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReceiverStats {
    /// All packets handled.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
    /// Packets with a bad header, FEC payload id or symbol length.
    pub malformed_packets: u64,
    /// Packets with another TSI than the configured one.
    pub foreign_packets: u64,
    /// Symbols, from broadcast or repair, that were not held before.
    pub new_symbols: u64,
    /// Symbols that were already held, or no longer needed.
    pub redundant_symbols: u64,
    /// Packets that no valid FDT described when they came.
    pub early_packets: u64,
    /// Those of them that were dropped for lack of room, or for their age.
    pub early_packets_dropped: u64,
    /// FDT Instances, and entries in them, that could not be read.
    pub bad_fdts: u64,
    /// FDT Instances that had expired when they came.
    pub expired_fdts: u64,
    /// Files completed.
    pub files_completed: u64,
    /// Files given up.
    pub files_failed: u64,
}
