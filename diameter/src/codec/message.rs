//! Messages and their framing (RFC 6733 clause 3).

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::{Avps, Dictionary, Refusal, ResultCode, Violation};
use crate::base;

const VERSION: u8 = 1;
const HEADER_LEN: usize = 20;
/// The widest value of the 24-bit length and command code.
const MAX_U24: usize = 0xff_ffff;

/// Why a byte stream cannot be cut into messages, or a message cannot be put on one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FramingError {
    /// The first byte is not 1. A peer that speaks TLS to a plain port shows as version 22.
    #[error("Diameter version {0} is not 1")]
    Version(u8),
    /// The length is below that of a header, or not a multiple of four.
    #[error("{0} bytes is not the length of a message")]
    Length(usize),
    /// The length is over the limit.
    #[error("a message of {0} bytes is over the limit")]
    TooLarge(usize),
    /// The command code is wider than 24 bits.
    #[error("command code {0} does not fit 24 bits")]
    Command(u32),
}

/// The fixed part of a message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// The R bit: a request rather than an answer.
    pub request: bool,
    /// The P bit: an agent may pass it on.
    pub proxiable: bool,
    /// The E bit: the answer reports a protocol error.
    pub error: bool,
    /// The T bit: the request may have been sent before.
    pub retransmitted: bool,
    /// The command code.
    pub command: u32,
    /// The application; 0 for the base protocol.
    pub application: u32,
    /// Pairs an answer with its request on one connection.
    pub hop_by_hop: u32,
    /// Together with the Origin-Host, tells a repeated request from a new one.
    pub end_to_end: u32,
}

/// A request or an answer.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// The fixed part.
    pub header: Header,
    /// The rest.
    pub avps: Avps,
}

impl Message {
    /// A request. Its identifiers are given when it is sent.
    pub fn request(application: u32, command: u32, avps: Avps) -> Self {
        let header = Header {
            request: true,
            proxiable: application != base::APPLICATION,
            command,
            application,
            ..Header::default()
        };
        Self { header, avps }
    }

    /// The length of the message that `stream` starts with, once that much of it is known.
    pub fn frame_len(stream: &[u8], limit: usize) -> Result<Option<usize>, FramingError> {
        match *stream {
            [version, ..] if version != VERSION => Err(FramingError::Version(version)),
            [_, a, b, c, ..] => match u32::from_be_bytes([0, a, b, c]) as usize {
                len if len < HEADER_LEN || len % 4 != 0 => Err(FramingError::Length(len)),
                len if len > limit => Err(FramingError::TooLarge(len)),
                len => Ok(Some(len)),
            },
            _ => Ok(None),
        }
    }

    /// Reads one whole message.
    ///
    /// With a malformed AVP it gives the message as far as that AVP, which is enough to answer
    /// it, and the violation to answer with.
    pub fn decode(mut frame: Bytes) -> Result<(Self, Option<Violation>), FramingError> {
        if Self::frame_len(&frame, MAX_U24)? != Some(frame.len()) {
            return Err(FramingError::Length(frame.len()));
        }
        frame.advance(4);
        let flags = frame.get_u8();
        let header = Header {
            request: flags & 0x80 != 0,
            proxiable: flags & 0x40 != 0,
            error: flags & 0x20 != 0,
            retransmitted: flags & 0x10 != 0,
            command: frame.get_uint(3) as u32,
            application: frame.get_u32(),
            hop_by_hop: frame.get_u32(),
            end_to_end: frame.get_u32(),
        };
        let mut avps = Avps::new();
        let violation = avps.read(frame).err();
        Ok((Self { header, avps }, violation))
    }

    /// The message as it goes on the wire.
    pub fn encode(&self) -> Result<Bytes, FramingError> {
        let header = &self.header;
        if header.command as usize > MAX_U24 {
            return Err(FramingError::Command(header.command));
        }
        let flags = [
            header.request,
            header.proxiable,
            header.error,
            header.retransmitted,
        ];
        let mut out = BytesMut::with_capacity(512);
        out.put_slice(&[VERSION, 0, 0, 0]);
        out.put_u8(
            flags
                .into_iter()
                .fold(0, |bits, flag| bits << 1 | u8::from(flag))
                << 4,
        );
        out.put_uint(header.command.into(), 3);
        out.put_u32(header.application);
        out.put_u32(header.hop_by_hop);
        out.put_u32(header.end_to_end);
        self.avps.write(&mut out);
        let len = out.len();
        if len > MAX_U24 {
            return Err(FramingError::TooLarge(len));
        }
        (&mut out[1..]).put_uint(len as u64, 3);
        Ok(out.freeze())
    }

    /// Whether this answer reports success, by Result-Code or Experimental-Result.
    pub fn outcome(&self) -> Result<(), Refusal> {
        let experimental = || {
            let group = self.avps.required(base::EXPERIMENTAL_RESULT).ok()?;
            let code = group.required(base::EXPERIMENTAL_RESULT_CODE).ok()?;
            Some((ResultCode(code), group.required(base::VENDOR_ID).ok()?))
        };
        let (result, vendor) = match self.avps.required(base::RESULT_CODE) {
            Ok(result) => (Some(result), None),
            Err(_) => experimental().unzip(),
        };
        if result.is_some_and(ResultCode::is_success) {
            return Ok(());
        }
        Err(Refusal {
            result,
            vendor,
            message: self.avps.required(base::ERROR_MESSAGE).ok(),
        })
    }

    /// The message as indented lines, with the AVPs of `dictionary` by name.
    pub fn describe(&self, dictionary: Dictionary) -> String {
        let header = &self.header;
        let kind = match (header.request, header.error) {
            (true, _) => "request",
            (false, false) => "answer",
            (false, true) => "error answer",
        };
        let mut text = format!(
            "{kind} {} of application {}",
            header.command, header.application
        );
        self.avps.outline(dictionary, 1, &mut text);
        text
    }
}
