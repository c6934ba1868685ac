//! MSRP framing (RFC 4975). Nothing here allocates.
//!
//! ```
//! use mbcast_signalling::msrp::{Flag, Frame, Head, Kind};
//!
//! let mut head = Head::new("a786hjs2", Kind::Send, "msrp://b:2855/1;tcp", "msrp://a:9/2;tcp");
//! head.content_type = Some("text/plain");
//! let mut wire = Vec::new();
//! head.write_frame(b"Hi", Flag::Last, &mut wire);
//! assert_eq!(Frame::parse(&wire)?.body, b"Hi");
//! # Ok::<(), mbcast_signalling::msrp::Error>(())
//! ```

mod head;
mod parser;
mod transaction;
mod uri;
mod writer;

pub use head::{ByteRange, FailureReport, Head, Kind};
pub use parser::{Event, Frame, Parser};
pub use transaction::TransactionId;
pub use uri::Uri;

/// The longest start line and headers, together, that [`Parser`] takes.
pub const MAX_HEAD: usize = 8192;

/// What begins an end-line, with the line break that ends the body before it.
const DELIMITER: &[u8] = b"\r\n-------";

/// The last character of an end-line (RFC 4975 §7.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flag {
    /// `$`: the chunk ends its message.
    Last,
    /// `+`: more chunks follow.
    More,
    /// `#`: the sender gave the message up.
    Aborted,
}

impl Flag {
    fn from_byte(byte: u8) -> Option<Self> {
        match byte {
            b'$' => Some(Self::Last),
            b'+' => Some(Self::More),
            b'#' => Some(Self::Aborted),
            _ => None,
        }
    }

    fn byte(self) -> u8 {
        match self {
            Self::Last => b'$',
            Self::More => b'+',
            Self::Aborted => b'#',
        }
    }
}

/// Why bytes are not MSRP. The framing is lost, so the connection must close.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The first line is not `MSRP <transaction> <method or status>`.
    #[error("malformed MSRP start line")]
    StartLine,
    /// The named header cannot be read.
    #[error("malformed MSRP header: {0}")]
    Header(&'static str),
    /// The named header is required.
    #[error("missing MSRP header: {0}")]
    Missing(&'static str),
    /// The head is longer than [`MAX_HEAD`].
    #[error("MSRP head is longer than {MAX_HEAD} bytes")]
    HeadTooLong,
    /// A datagram ends before its frame does.
    #[error("MSRP frame has no end-line")]
    Incomplete,
}
