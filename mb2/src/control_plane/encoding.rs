//! How the values of a bearer are written in AVPs.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use mbcast_diameter::{Avps, Group, Value, Violation};

use super::avp;
use crate::{Arp, CellList, Ecgi, FlowId, Plmn, ServiceArea, Tmgi};

const DAY: u32 = 86_400;
const MAX_DAYS: u32 = 18;

/// How long a TMGI has left (TS 29.061 17.7.7): whole seconds up to 19 days, or no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lifetime(u32);

impl Lifetime {
    /// The longest that can be written.
    pub const MAX: Duration = Duration::from_secs(((MAX_DAYS + 1) * DAY) as u64);

    /// `left`, to the nearest second that can be written. It never becomes "no limit".
    pub fn new(left: Duration) -> Self {
        let seconds = left.min(Self::MAX).as_secs_f64().round() as u32;
        Self(seconds.max(1))
    }

    /// The time left; none if there is no limit.
    pub fn limit(self) -> Option<Duration> {
        (self.0 != 0).then(|| Duration::from_secs(self.0.into()))
    }
}

impl Value for Lifetime {
    const MIN_LEN: usize = 3;

    fn encode(&self, out: &mut BytesMut) {
        let days = MAX_DAYS.min(self.0 / DAY);
        out.put_uint(u64::from((self.0 - days * DAY) << 7 | days), 3);
    }

    fn decode(data: &Bytes) -> Result<Self, Violation> {
        let &[a, b, c] = &data[..] else {
            return Err(Violation::invalid_length(data));
        };
        let bits = u32::from_be_bytes([0, a, b, c]);
        match (bits >> 7, bits & 0x7f) {
            (seconds @ ..=DAY, days @ ..=MAX_DAYS) => Ok(Self(days * DAY + seconds)),
            _ => Err(Violation::invalid_value(
                "more than 86400 seconds or 18 days",
            )),
        }
    }

    fn describe(&self) -> String {
        self.limit()
            .map_or("no limit".to_owned(), |limit| format!("{limit:?}"))
    }
}

impl Value for Tmgi {
    const MIN_LEN: usize = 6;

    fn encode(&self, out: &mut BytesMut) {
        out.put_slice(&self.to_bytes());
    }

    fn decode(data: &Bytes) -> Result<Self, Violation> {
        if data.len() != Self::MIN_LEN {
            return Err(Violation::invalid_length(data));
        }
        Self::from_bytes(data).map_err(Violation::invalid_value)
    }

    fn describe(&self) -> String {
        self.to_string()
    }
}

impl Value for FlowId {
    const MIN_LEN: usize = 2;

    fn encode(&self, out: &mut BytesMut) {
        out.put_u16(self.0);
    }

    fn decode(data: &Bytes) -> Result<Self, Violation> {
        let octets = data[..]
            .try_into()
            .map_err(|_| Violation::invalid_length(data))?;
        Ok(Self(u16::from_be_bytes(octets)))
    }

    fn describe(&self) -> String {
        self.to_string()
    }
}

/// The items of a list that starts with `count_len` octets holding their number less one.
fn counted<const ITEM: usize>(data: &[u8], count_len: usize) -> Result<&[[u8; ITEM]], Violation> {
    let items = data
        .split_at_checked(count_len)
        .and_then(|(mut count, items)| {
            let count = count.get_uint(count_len) as usize + 1;
            (items.len() == count * ITEM).then_some(items.as_chunks().0)
        });
    items.ok_or_else(|| Violation::invalid_value("the count does not match the list"))
}

/// TS 29.061 17.7.6.
impl Value for ServiceArea {
    const MIN_LEN: usize = 3;

    fn encode(&self, out: &mut BytesMut) {
        out.put_u8((self.ids().len() - 1) as u8);
        self.ids().iter().for_each(|&id| out.put_u16(id));
    }

    fn decode(data: &Bytes) -> Result<Self, Violation> {
        let ids = counted(data, 1)?.iter().map(|&id| u16::from_be_bytes(id));
        Self::new(ids).map_err(Violation::invalid_value)
    }

    fn describe(&self) -> String {
        format!("{:?}", self.ids())
    }
}

/// TS 29.061 20.5a.12: each cell is its PLMN, four spare bits and its identity.
impl Value for CellList {
    const MIN_LEN: usize = 9;

    fn encode(&self, out: &mut BytesMut) {
        out.put_u16((self.cells().len() - 1) as u16);
        for cell in self.cells() {
            out.put_slice(&cell.plmn().to_bytes());
            out.put_u32(cell.cell_id());
        }
    }

    fn decode(data: &Bytes) -> Result<Self, Violation> {
        let cells = counted::<7>(data, 2)?.iter().map(|&[a, b, c, id @ ..]| {
            Ecgi::new(
                Plmn::from_bytes([a, b, c])?,
                u32::from_be_bytes(id) & 0x0fff_ffff,
            )
        });
        let cells: Result<Vec<_>, _> = cells.collect();
        cells.and_then(Self::new).map_err(Violation::invalid_value)
    }

    fn describe(&self) -> String {
        let cells: Vec<_> = self.cells().iter().map(Ecgi::to_string).collect();
        cells.join(", ")
    }
}

/// TS 29.212 5.3.32. In both flags, 0 means enabled.
impl Group for Arp {
    fn to_avps(&self) -> Avps {
        Avps::new()
            .with(avp::PRIORITY_LEVEL, &self.level().into())
            .with(avp::PREEMPTION_CAPABILITY, &u32::from(!self.may_preempt()))
            .with(
                avp::PREEMPTION_VULNERABILITY,
                &u32::from(!self.preemptable()),
            )
    }

    fn from_avps(avps: &Avps) -> Result<Self, Violation> {
        let flag = |attribute, default| match avps.optional::<u32>(attribute)? {
            None => Ok(default),
            Some(value @ (0 | 1)) => Ok(value == 0),
            Some(value) => Err(Violation::invalid_value(format_args!(
                "{value} is not a flag"
            ))),
        };
        let level = avps.required(avp::PRIORITY_LEVEL)?;
        Self::new(
            level.try_into().unwrap_or(u8::MAX),
            flag(avp::PREEMPTION_CAPABILITY, false)?,
            flag(avp::PREEMPTION_VULNERABILITY, true)?,
        )
        .map_err(Violation::invalid_value)
    }
}
