use std::fmt;
use std::str::FromStr;

use crate::Error;

/// A bearer's identity as clients see it: a service ID, and usually a PLMN. Written in hexadecimal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Tmgi {
    octets: [u8; 6],
    len: u8,
}

impl Tmgi {
    /// Takes 3 or 6 octets.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        match *bytes {
            [a, b, c] => Some(Self {
                octets: [a, b, c, 0, 0, 0],
                len: 3,
            }),
            _ => <[u8; 6]>::try_from(bytes).ok().map(Self::from),
        }
    }

    /// Its 3 or 6 octets.
    pub fn as_bytes(&self) -> &[u8] {
        &self.octets[..self.len.into()]
    }
}

impl From<[u8; 6]> for Tmgi {
    fn from(octets: [u8; 6]) -> Self {
        Self { octets, len: 6 }
    }
}

impl FromStr for Tmgi {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let bytes = hex::decode(text).ok();
        bytes
            .and_then(|bytes| Self::from_bytes(&bytes))
            .ok_or(Error::Malformed("the TMGI"))
    }
}

impl fmt::Display for Tmgi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.as_bytes()))
    }
}
