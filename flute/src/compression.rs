//! The content encodings of RFC 3926 §3.4.3, for reception only.

use std::io::{self, Read};

use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Compression {
    Zlib,
    Deflate,
    Gzip,
}

impl Compression {
    /// From the algorithm octet of EXT_CENC; 0 is none.
    pub(crate) fn from_id(id: u8) -> Result<Option<Self>, String> {
        match id {
            0 => Ok(None),
            1 => Ok(Some(Self::Zlib)),
            2 => Ok(Some(Self::Deflate)),
            3 => Ok(Some(Self::Gzip)),
            _ => Err(format!("unknown content encoding {id}")),
        }
    }

    /// From `Content-Encoding`.
    pub(crate) fn from_name(name: &str) -> Result<Self, String> {
        match name.to_ascii_lowercase().as_str() {
            "zlib" => Ok(Self::Zlib),
            "deflate" => Ok(Self::Deflate),
            "gzip" | "x-gzip" => Ok(Self::Gzip),
            _ => Err(format!("unknown content encoding \"{name:.40}\"")),
        }
    }

    /// Expands `input` into `output` and returns the size, failing beyond `limit` bytes.
    pub(crate) fn expand(
        self,
        input: impl Read,
        output: &mut impl io::Write,
        limit: u64,
    ) -> io::Result<u64> {
        let decoder: Box<dyn Read> = match self {
            Self::Zlib => Box::new(ZlibDecoder::new(input)),
            Self::Deflate => Box::new(DeflateDecoder::new(input)),
            Self::Gzip => Box::new(MultiGzDecoder::new(input)),
        };
        match io::copy(&mut decoder.take(limit.saturating_add(1)), output)? {
            size if size <= limit => Ok(size),
            _ => Err(io::Error::new(
                io::ErrorKind::InvalidData,
                format!("it expands to over {limit} bytes"),
            )),
        }
    }
}
