//! The identities of a network, a broadcast service and one of its bearers.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{ValueError, parse_hex};

/// A mobile network: its country code and network code, written `001-01`.
///
/// `001-01` and `001-001` are different networks. The default is the test network `001-01`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Plmn {
    mcc: u16,
    mnc: u16,
    mnc_digits: u8,
}

/// Stands for the third digit of a two-digit network code.
const FILLER: u8 = 0xf;

impl Plmn {
    /// The three octets of TS 24.008 10.5.6.13.
    pub fn to_bytes(self) -> [u8; 3] {
        let digits = |code: u16| [code / 100, code / 10 % 10, code % 10].map(|digit| digit as u8);
        let mcc = digits(self.mcc);
        let mnc = match (digits(self.mnc), self.mnc_digits) {
            ([_, first, second], 2) => [first, second, FILLER],
            (all, _) => all,
        };
        [
            mcc[1] << 4 | mcc[0],
            mnc[2] << 4 | mcc[2],
            mnc[1] << 4 | mnc[0],
        ]
    }

    /// Reads the three octets of TS 24.008 10.5.6.13.
    pub fn from_bytes(bytes: [u8; 3]) -> Result<Self, ValueError> {
        let [a, b, c] = bytes;
        let number = |digits: &[u8]| {
            digits
                .iter()
                .try_fold(0, |sum, &digit| {
                    (digit <= 9).then(|| sum * 10 + u16::from(digit))
                })
                .ok_or_else(|| ValueError::Plmn(format!("{a:02x}{b:02x}{c:02x}")))
        };
        let mnc = [c & 0xf, c >> 4, b >> 4];
        let mnc_digits = if mnc[2] == FILLER { 2 } else { 3 };
        Ok(Self {
            mcc: number(&[a & 0xf, a >> 4, b & 0xf])?,
            mnc: number(&mnc[..usize::from(mnc_digits)])?,
            mnc_digits,
        })
    }
}

impl Default for Plmn {
    fn default() -> Self {
        Self {
            mcc: 1,
            mnc: 1,
            mnc_digits: 2,
        }
    }
}

impl FromStr for Plmn {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let code = |part: &str, shortest: usize| {
            let digits = part.bytes().all(|byte| byte.is_ascii_digit());
            (digits && (shortest..=3).contains(&part.len())).then(|| part.parse().ok())?
        };
        text.split_once('-')
            .and_then(|(mcc, mnc)| {
                Some(Self {
                    mcc: code(mcc, 3)?,
                    mnc: code(mnc, 2)?,
                    mnc_digits: mnc.len() as u8,
                })
            })
            .ok_or_else(|| ValueError::Plmn(text.to_owned()))
    }
}

impl fmt::Display for Plmn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = usize::from(self.mnc_digits);
        write!(f, "{:03}-{:0width$}", self.mcc, self.mnc)
    }
}

impl fmt::Debug for Plmn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Plmn({self})")
    }
}

serde_as_text!(Plmn);

/// A temporary mobile group identity (TS 23.003 15.2): what a receiver tunes to.
///
/// It is written as its six octets in hexadecimal, such as `00000100f110`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tmgi {
    service_id: u32,
    plmn: Plmn,
}

impl Tmgi {
    /// The largest MBMS service id.
    pub const MAX_SERVICE_ID: u32 = 0xff_ffff;

    /// The TMGI of a 24-bit MBMS service id in a network.
    pub fn new(service_id: u32, plmn: Plmn) -> Result<Self, ValueError> {
        if service_id > Self::MAX_SERVICE_ID {
            return Err(ValueError::ServiceId(service_id));
        }
        Ok(Self { service_id, plmn })
    }

    /// The MBMS service id.
    pub const fn service_id(self) -> u32 {
        self.service_id
    }

    /// The network that allocated it.
    pub const fn plmn(self) -> Plmn {
        self.plmn
    }

    /// The six octets of TS 29.061 17.7.2.
    pub fn to_bytes(self) -> [u8; 6] {
        let [_, a, b, c] = self.service_id.to_be_bytes();
        let [d, e, f] = self.plmn.to_bytes();
        [a, b, c, d, e, f]
    }

    /// Reads the six octets of TS 29.061 17.7.2.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, ValueError> {
        let &[a, b, c, d, e, f] = bytes else {
            return Err(ValueError::Tmgi(format!("{} octets", bytes.len())));
        };
        Self::new(
            u32::from_be_bytes([0, a, b, c]),
            Plmn::from_bytes([d, e, f])?,
        )
    }

    /// The six octets as one number, the form that SDP's `a=mbms-mode` has.
    pub fn to_u64(self) -> u64 {
        let octets = self.to_bytes().into_iter();
        octets.fold(0, |number, octet| number << 8 | u64::from(octet))
    }

    /// The reverse of [`to_u64`](Self::to_u64).
    pub fn from_u64(number: u64) -> Result<Self, ValueError> {
        match number.to_be_bytes() {
            [0, 0, octets @ ..] => Self::from_bytes(&octets),
            _ => Err(ValueError::Tmgi(number.to_string())),
        }
    }
}

impl FromStr for Tmgi {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        parse_hex(text)
            .filter(|_| text.len() == 12)
            .and_then(|number| Self::from_u64(number).ok())
            .ok_or_else(|| ValueError::Tmgi(text.to_owned()))
    }
}

impl fmt::Display for Tmgi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:012x}", self.to_u64())
    }
}

impl fmt::Debug for Tmgi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Tmgi({self})")
    }
}

serde_as_text!(Tmgi);

/// Tells apart the bearers that share a TMGI (TS 29.061 17.7.23). The BM-SC assigns it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FlowId(pub u16);

impl fmt::Display for FlowId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
