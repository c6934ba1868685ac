//! MBMS subchannel control (TS 24.582 clause 11): RTCP APP packets named `MCDM`.

use std::net::{IpAddr, SocketAddr};

use crate::{Error, Tmgi};

const APP: u8 = 204;
const NAME: &[u8; 4] = b"MCDM";

// Subtypes.
const MAP: u8 = 0;
const UNMAP: u8 = 1;
const PAGING: u8 = 2;
const BEARER_ANNOUNCEMENT: u8 = 3;

// Field identifiers.
const SUBCHANNEL: u8 = 0;
const TMGI: u8 = 1;
const GROUP: u8 = 2;
const MONITORING: u8 = 3;
/// From this identifier on, a field's length has two octets.
const LONG_FIELDS: u8 = 192;

/// Where a group's data is broadcast.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Subchannel {
    /// The bearer.
    pub tmgi: Tmgi,
    /// The number of its m-line in the announced SDP, from 1 to 15.
    pub line: u8,
    /// The destination of its packets.
    pub address: SocketAddr,
}

impl Subchannel {
    /// The subchannel of m-line number `line` on that bearer.
    pub fn new(tmgi: Tmgi, line: u8, address: SocketAddr) -> Self {
        Self {
            tmgi,
            line,
            address,
        }
    }
}

/// A message on the general purpose subchannel.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mcdm {
    /// Map Group To Bearer.
    #[non_exhaustive]
    Map {
        /// The MCData group ID.
        group: String,
        /// Where its data goes.
        subchannel: Subchannel,
    },
    /// Unmap Group To Bearer.
    #[non_exhaustive]
    Unmap {
        /// The MCData group ID.
        group: String,
        /// Where its data went.
        subchannel: Option<Subchannel>,
    },
    /// Application Paging: the group's traffic is on unicast.
    #[non_exhaustive]
    Paging {
        /// The MCData group ID.
        group: String,
    },
    /// Bearer Announcement.
    #[non_exhaustive]
    BearerAnnouncement {
        /// The bearer, then its alternatives.
        tmgis: Vec<Tmgi>,
        /// Whether clients are to monitor it.
        monitor: bool,
    },
}

impl Mcdm {
    /// Map Group To Bearer.
    pub fn map(group: impl Into<String>, subchannel: Subchannel) -> Self {
        Self::Map {
            group: group.into(),
            subchannel,
        }
    }

    /// Unmap Group To Bearer.
    pub fn unmap(group: impl Into<String>, subchannel: Option<Subchannel>) -> Self {
        Self::Unmap {
            group: group.into(),
            subchannel,
        }
    }

    /// Application Paging.
    pub fn paging(group: impl Into<String>) -> Self {
        Self::Paging {
            group: group.into(),
        }
    }

    /// Bearer Announcement.
    pub fn bearer_announcement(tmgis: Vec<Tmgi>, monitor: bool) -> Self {
        Self::BearerAnnouncement { tmgis, monitor }
    }

    /// The packet. A group ID may have 255 bytes at most.
    pub fn encode(&self, ssrc: u32) -> Result<Vec<u8>, Error> {
        let mut out = [[0x80, APP, 0, 0], ssrc.to_be_bytes(), *NAME].concat();
        out[0] |= match self {
            Self::Map { group, subchannel } => {
                write_group(&mut out, group, Some(subchannel)).and(Ok(MAP))?
            }
            Self::Unmap { group, subchannel } => {
                write_group(&mut out, group, subchannel.as_ref()).and(Ok(UNMAP))?
            }
            Self::Paging { group } => write_group(&mut out, group, None).and(Ok(PAGING))?,
            Self::BearerAnnouncement { tmgis, monitor } => {
                tmgis
                    .iter()
                    .try_for_each(|tmgi| write_field(&mut out, TMGI, tmgi.as_bytes()))?;
                write_field(&mut out, MONITORING, &[u8::from(*monitor)])?;
                BEARER_ANNOUNCEMENT
            }
        };
        let words = u16::try_from(out.len() / 4 - 1).map_err(|_| Error::Limit {
            what: "the words in an MCDM packet",
            limit: u16::MAX.into(),
        })?;
        out[2..4].copy_from_slice(&words.to_be_bytes());
        Ok(out)
    }

    /// Each message in a datagram. Other RTCP packets and unknown subtypes are passed over.
    pub fn decode_all(mut datagram: &[u8]) -> impl Iterator<Item = Result<Self, Error>> {
        let packets = std::iter::from_fn(move || {
            let rest = std::mem::take(&mut datagram);
            let split = match *rest {
                [] => return None,
                [0x80..=0xbf, _, high, low, ..] => {
                    rest.split_at_checked(4 + 4 * usize::from(u16::from_be_bytes([high, low])))
                }
                _ => None,
            };
            let Some((packet, after)) = split else {
                return Some(Err(Error::Malformed("the RTCP header")));
            };
            datagram = after;
            Some(Self::decode(packet))
        });
        packets.filter_map(Result::transpose)
    }

    fn decode(packet: &[u8]) -> Result<Option<Self>, Error> {
        // The specification draws Bearer Announcement without an SSRC.
        let after_name = |at: usize| packet.get(at..)?.strip_prefix(NAME);
        let Some(data) = after_name(8)
            .or_else(|| after_name(4))
            .filter(|_| packet[1] == APP)
        else {
            return Ok(None);
        };
        let values = |id| {
            fields(data)
                .filter(move |field| field.0 == id)
                .map(|field| field.1)
        };
        let tmgis = || values(TMGI).filter_map(Tmgi::from_bytes);
        let subchannel = || read_subchannel(tmgis().next()?, values(SUBCHANNEL).next()?);
        let group = || {
            let group = values(GROUP)
                .next()
                .and_then(|value| str::from_utf8(value).ok());
            group
                .map(str::to_owned)
                .ok_or(Error::Missing("the MCData group ID"))
        };
        Ok(Some(match packet[0] & 0x1f {
            MAP => Self::Map {
                group: group()?,
                subchannel: subchannel().ok_or(Error::Missing("the MBMS subchannel"))?,
            },
            UNMAP => Self::Unmap {
                group: group()?,
                subchannel: subchannel(),
            },
            PAGING => Self::Paging { group: group()? },
            BEARER_ANNOUNCEMENT => Self::BearerAnnouncement {
                tmgis: tmgis().collect(),
                monitor: values(MONITORING)
                    .next()
                    .ok_or(Error::Missing("the monitoring state"))?
                    == [1],
            },
            _ => return Ok(None),
        }))
    }
}

fn fields(mut data: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (id, header, length) = match *data {
            [id @ LONG_FIELDS..=u8::MAX, high, low, ..] => {
                (id, 3, usize::from(u16::from_be_bytes([high, low])))
            }
            [id, length, ..] => (id, 2, usize::from(length)),
            _ => return None,
        };
        let value = data.get(header..header + length)?;
        data = data
            .get((header + length).next_multiple_of(4)..)
            .unwrap_or_default();
        Some((id, value))
    })
}

fn read_subchannel(tmgi: Tmgi, value: &[u8]) -> Option<Subchannel> {
    let (&[line, version, 0, 0, high, low], address) = value.split_first_chunk()? else {
        return None;
    };
    let ip = match version >> 4 {
        0 => IpAddr::from(<[u8; 4]>::try_from(address).ok()?),
        1 => IpAddr::from(<[u8; 16]>::try_from(address).ok()?),
        _ => return None,
    };
    Some(Subchannel {
        tmgi,
        line: line >> 4,
        address: (ip, u16::from_be_bytes([high, low])).into(),
    })
}

fn write_group(
    out: &mut Vec<u8>,
    group: &str,
    subchannel: Option<&Subchannel>,
) -> Result<(), Error> {
    write_field(out, GROUP, group.as_bytes())?;
    let Some(Subchannel {
        tmgi,
        line,
        address,
    }) = subchannel
    else {
        return Ok(());
    };
    if *line > 15 {
        return Err(Error::Limit {
            what: "the m-line number",
            limit: 15,
        });
    }
    let mut value = vec![line << 4, u8::from(address.is_ipv6()) << 4];
    value.extend(u32::from(address.port()).to_be_bytes());
    match address.ip() {
        IpAddr::V4(ip) => value.extend(ip.octets()),
        IpAddr::V6(ip) => value.extend(ip.octets()),
    }
    write_field(out, TMGI, tmgi.as_bytes())?;
    write_field(out, SUBCHANNEL, &value)
}

fn write_field(out: &mut Vec<u8>, id: u8, value: &[u8]) -> Result<(), Error> {
    let length = u8::try_from(value.len()).map_err(|_| Error::Limit {
        what: "the length of an MCDM field",
        limit: u8::MAX.into(),
    })?;
    out.extend([id, length]);
    out.extend_from_slice(value);
    out.resize(out.len().next_multiple_of(4), 0);
    Ok(())
}
