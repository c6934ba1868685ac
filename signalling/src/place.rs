//! Where a client is: a point, and a cell.

use std::fmt;
use std::str::FromStr;

use crate::Error;

/// The steps in 90 degrees of latitude or 180 of longitude, and the latitude's sign bit.
const STEPS: u32 = 1 << 23;

/// A point in the coding of TS 23.032 6.1, exact to about 3 m.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Coordinate {
    /// A sign bit (1 is south) and 23 bits of magnitude.
    pub(crate) latitude: u32,
    /// 24 bits of two's complement.
    pub(crate) longitude: u32,
}

impl Coordinate {
    /// The point at those degrees north and east, if there is one.
    pub fn from_degrees(latitude: f64, longitude: f64) -> Option<Self> {
        (latitude.abs() <= 90.0 && longitude.abs() <= 180.0).then(|| {
            let magnitude = ((latitude.abs() / 90.0 * f64::from(STEPS)) as u32).min(STEPS - 1);
            let east = (longitude / 180.0 * f64::from(STEPS)).floor() as i32;
            Self {
                latitude: magnitude | if latitude < 0.0 { STEPS } else { 0 },
                longitude: east.cast_unsigned() % (2 * STEPS),
            }
        })
    }

    /// Degrees north.
    pub fn latitude(self) -> f64 {
        let degrees = f64::from(self.latitude % STEPS) * 90.0 / f64::from(STEPS);
        if self.latitude & STEPS == 0 {
            degrees
        } else {
            -degrees
        }
    }

    /// Degrees east.
    pub fn longitude(self) -> f64 {
        f64::from((self.longitude << 8).cast_signed() >> 8) * 180.0 / f64::from(STEPS)
    }

    pub(crate) fn to_bytes(self) -> [u8; 6] {
        let ([_, a, b, c], [_, d, e, f]) =
            (self.latitude.to_be_bytes(), self.longitude.to_be_bytes());
        [a, b, c, d, e, f]
    }

    pub(crate) fn from_bytes([a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self {
            latitude: u32::from_be_bytes([0, a, b, c]),
            longitude: u32::from_be_bytes([0, d, e, f]),
        }
    }
}

/// An E-UTRAN cell, written `MCC-MNC-cell` with the cell in hexadecimal: `001-01-0000a1b`.
///
/// A location report pads the MNC to three digits, so one below 100 is written with two.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Ecgi {
    mcc: u16,
    mnc: u16,
    cell: u32,
}

impl Ecgi {
    fn read(mcc: &str, mnc: &str, cell: &str, radix: u32) -> Option<Self> {
        let code = |text: &str| text.parse().ok().filter(|code| *code < 1000);
        let cell = u32::from_str_radix(cell, radix)
            .ok()
            .filter(|cell| *cell < 1 << 28)?;
        Some(Self {
            mcc: code(mcc)?,
            mnc: code(mnc)?,
            cell,
        })
    }

    /// Reads `tEcgi` (TS 24.282 D.4.2): three digits, three digits and 28 bits.
    pub(crate) fn from_report(text: &str) -> Option<Self> {
        Self::read(
            text.get(..3)?,
            text.get(3..6)?,
            text.get(6..).filter(|bits| bits.len() == 28)?,
            2,
        )
    }

    pub(crate) fn to_report(self) -> String {
        format!("{:03}{:03}{:028b}", self.mcc, self.mnc, self.cell)
    }

    /// The mobile country code.
    pub fn mcc(self) -> u16 {
        self.mcc
    }

    /// The mobile network code.
    pub fn mnc(self) -> u16 {
        self.mnc
    }

    /// The 28-bit cell identity.
    pub fn cell(self) -> u32 {
        self.cell
    }
}

impl FromStr for Ecgi {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let read = match text.split('-').collect::<Vec<_>>()[..] {
            [mcc, mnc, cell] => Self::read(mcc, mnc, cell, 16),
            _ => None,
        };
        read.ok_or(Error::Malformed("the cell (write it as 001-01-0000a1b)"))
    }
}

impl fmt::Display for Ecgi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:03}-{:02}-{:07x}", self.mcc, self.mnc, self.cell)
    }
}
