use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::{Error, Format, mime};

/// Our own protocol identifier in `a=key-mgmt` (RFC 4567), where TS 33.180 has `mikey`.
const PROTOCOL: &str = "mbcast ";

/// A master key and salt for AEAD_AES_128_GCM (RFC 7714), as our own key delivery carries them.
///
/// They travel as they are, so only under TLS. Its `Debug` form hides them.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct BearerKey {
    /// The master key.
    pub key: [u8; 16],
    /// The master salt.
    pub salt: [u8; 12],
}

impl BearerKey {
    /// The `Info-Package` in which a session's key is given.
    pub const INFO_PACKAGE: &str = "vnd.mbcast.bearer-key";

    /// A key from its parts.
    pub fn new(key: [u8; 16], salt: [u8; 12]) -> Self {
        Self { key, salt }
    }

    /// Reads the value of `a=key-mgmt`, if it is of our protocol.
    pub fn from_attribute(value: &str) -> Option<Self> {
        Self::decode(&STANDARD.decode(value.strip_prefix(PROTOCOL)?).ok()?).ok()
    }

    /// The value of `a=key-mgmt`.
    pub fn to_attribute(&self) -> String {
        format!("{PROTOCOL}{}", STANDARD.encode(self.encode()))
    }
}

impl Format for BearerKey {
    const MIME: &'static str = mime::BEARER_KEY;

    fn decode(data: &[u8]) -> Result<Self, Error> {
        let parts = data
            .split_first_chunk()
            .and_then(|(key, salt)| Some((*key, salt.try_into().ok()?)));
        parts
            .map(|(key, salt)| Self::new(key, salt))
            .ok_or(Error::Malformed("the bearer key"))
    }

    fn encode(&self) -> Vec<u8> {
        [&self.key[..], &self.salt].concat()
    }
}

impl fmt::Debug for BearerKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("BearerKey(..)")
    }
}
