//! The data formats of AVPs (RFC 6733 4.2 to 4.4).

use std::fmt::Debug;
use std::net::IpAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::{BufMut, Bytes, BytesMut};

use super::{Avps, Violation};

/// What the data of an AVP can be read as.
pub trait Value: Sized + Debug {
    /// The length of the shortest data.
    const MIN_LEN: usize = 0;
    /// Whether the data is a list of AVPs. Implement [`Group`] rather than set this.
    const GROUPED: bool = false;

    /// Appends the data, without padding.
    fn encode(&self, out: &mut BytesMut);

    /// Reads the data.
    fn decode(data: &Bytes) -> Result<Self, Violation>;

    /// The value as a person reads it in a trace.
    fn describe(&self) -> String {
        format!("{self:?}")
    }
}

/// A value made of other AVPs (RFC 6733 4.4).
pub trait Group: Sized + Debug {
    /// The members.
    fn to_avps(&self) -> Avps;

    /// Reads the members, passing over those it does not know.
    fn from_avps(avps: &Avps) -> Result<Self, Violation>;
}

impl<T: Group> Value for T {
    const GROUPED: bool = true;

    fn encode(&self, out: &mut BytesMut) {
        self.to_avps().write(out);
    }

    fn decode(data: &Bytes) -> Result<Self, Violation> {
        T::from_avps(&Avps::from_bytes(data.clone())?)
    }
}

impl Group for Avps {
    fn to_avps(&self) -> Avps {
        self.clone()
    }

    fn from_avps(avps: &Avps) -> Result<Self, Violation> {
        Ok(avps.clone())
    }
}

/// Unsigned32, and Enumerated with no negative values.
impl Value for u32 {
    const MIN_LEN: usize = 4;

    fn encode(&self, out: &mut BytesMut) {
        out.put_u32(*self);
    }

    fn decode(data: &Bytes) -> Result<Self, Violation> {
        let octets = data[..].try_into();
        Ok(Self::from_be_bytes(
            octets.map_err(|_| Violation::invalid_length(data))?,
        ))
    }
}

/// OctetString.
impl Value for Bytes {
    fn encode(&self, out: &mut BytesMut) {
        out.put_slice(self);
    }

    fn decode(data: &Bytes) -> Result<Self, Violation> {
        Ok(data.clone())
    }

    fn describe(&self) -> String {
        format!("0x{self:x}")
    }
}

/// UTF8String, DiameterIdentity and IPFilterRule.
impl Value for String {
    fn encode(&self, out: &mut BytesMut) {
        out.put_slice(self.as_bytes());
    }

    fn decode(data: &Bytes) -> Result<Self, Violation> {
        Self::from_utf8(data.to_vec()).map_err(|_| Violation::invalid_value("not UTF-8"))
    }
}

/// Address: an IANA address family, then the address.
impl Value for IpAddr {
    const MIN_LEN: usize = 6;

    fn encode(&self, out: &mut BytesMut) {
        match self {
            Self::V4(address) => {
                out.put_u16(1);
                out.put_slice(&address.octets());
            }
            Self::V6(address) => {
                out.put_u16(2);
                out.put_slice(&address.octets());
            }
        }
    }

    fn decode(data: &Bytes) -> Result<Self, Violation> {
        let address = match &data[..] {
            [0, 1, octets @ ..] => <[u8; 4]>::try_from(octets).map(Self::from).ok(),
            [0, 2, octets @ ..] => <[u8; 16]>::try_from(octets).map(Self::from).ok(),
            [_, _, ..] => return Err(Violation::invalid_value("neither IPv4 nor IPv6")),
            _ => None,
        };
        address.ok_or_else(|| Violation::invalid_length(data))
    }
}

const NTP_SECONDS_AT_UNIX_EPOCH: u32 = 2_208_988_800;

/// Time: NTP seconds, which wrap in 2036. Read as a time from 1970 to 2106.
impl Value for SystemTime {
    const MIN_LEN: usize = 4;

    fn encode(&self, out: &mut BytesMut) {
        let unix = self
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_secs();
        let unix = u32::try_from(unix).unwrap_or(u32::MAX);
        out.put_u32(unix.wrapping_add(NTP_SECONDS_AT_UNIX_EPOCH));
    }

    fn decode(data: &Bytes) -> Result<Self, Violation> {
        let unix = u32::decode(data)?.wrapping_sub(NTP_SECONDS_AT_UNIX_EPOCH);
        Ok(UNIX_EPOCH + Duration::from_secs(unix.into()))
    }

    fn describe(&self) -> String {
        let unix = self.duration_since(UNIX_EPOCH).unwrap_or_default();
        format!("{} (Unix time)", unix.as_secs())
    }
}
