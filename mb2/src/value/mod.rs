//! The values that name and describe a bearer.

/// Serialises a type as the text of its `Display` and `FromStr`.
macro_rules! serde_as_text {
    ($name:ty) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?
                    .parse()
                    .map_err(serde::de::Error::custom)
            }
        }
    };
}

mod area;
mod qos;
mod tmgi;

pub use area::{Area, CellList, Ecgi, ServiceArea};
pub use qos::{Arp, Qos};
pub use tmgi::{FlowId, Plmn, Tmgi};

/// Why a value cannot be carried by MB2.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ValueError {
    /// Not three digits of MCC and two or three of MNC.
    #[error("{0:?} is not a PLMN such as 001-01")]
    Plmn(String),
    /// Not six octets, or not twelve hexadecimal digits.
    #[error("{0:?} is not a TMGI of six octets such as 00000100f110")]
    Tmgi(String),
    /// Wider than 24 bits.
    #[error("MBMS service id {0} does not fit 24 bits")]
    ServiceId(u32),
    /// Not a PLMN followed by a cell identity of 28 bits.
    #[error("{0:?} is not a cell such as 001-01-0000a1b")]
    Cell(String),
    /// Too few or too many service area identities.
    #[error("a service area has 1 to 256 identities, not {0}")]
    ServiceAreaSize(usize),
    /// Too few or too many cells.
    #[error("a cell list has 1 to 4096 cells, not {0}")]
    CellListSize(usize),
    /// Neither a service area nor a cell list.
    #[error("an area needs a service area or a cell list")]
    EmptyArea,
    /// Outside 1 to 15.
    #[error("an ARP priority level is 1 to 15, not {0}")]
    PriorityLevel(u8),
}

/// Reads hexadecimal digits and nothing else: `from_str_radix` alone would take a sign.
fn parse_hex(text: &str) -> Option<u64> {
    let digits = text.bytes().all(|byte| byte.is_ascii_hexdigit());
    u64::from_str_radix(text, 16).ok().filter(|_| digits)
}
