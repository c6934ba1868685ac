//! Attribute-value pairs, and lists of them (RFC 6733 4.1).

use std::fmt::Write;

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::{Attribute, Dictionary, ResultCode, Value, Violation};

const VENDOR_FLAG: u8 = 0x80;
const MANDATORY_FLAG: u8 = 0x40;
const HEADER_LEN: usize = 8;
const VENDOR_HEADER_LEN: usize = 12;
/// Deeper than any grammar in use; stops a message of nested groups from exhausting the stack.
const MAX_DEPTH: usize = 8;

/// One attribute-value pair, with its data not yet interpreted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Avp {
    code: u32,
    vendor: u32,
    mandatory: bool,
    data: Bytes,
}

impl Avp {
    /// An AVP of any kind. `vendor` is 0 for those of the IETF.
    pub fn new(code: u32, vendor: u32, mandatory: bool, data: impl Into<Bytes>) -> Self {
        Self {
            code,
            vendor,
            mandatory,
            data: data.into(),
        }
    }

    /// The AVP code.
    pub const fn code(&self) -> u32 {
        self.code
    }

    /// The vendor whose code it is; 0 for the IETF.
    pub const fn vendor(&self) -> u32 {
        self.vendor
    }

    /// Whether a receiver that does not know it must refuse the message.
    pub const fn is_mandatory(&self) -> bool {
        self.mandatory
    }

    /// The data, without padding.
    pub const fn data(&self) -> &Bytes {
        &self.data
    }

    fn encode(&self, out: &mut BytesMut) {
        let (vendor_flag, header_len) = match self.vendor {
            0 => (0, HEADER_LEN),
            _ => (VENDOR_FLAG, VENDOR_HEADER_LEN),
        };
        // RFC 6733 4.1: the length leaves out this AVP's own padding.
        let len = header_len + self.data.len();
        out.put_u32(self.code);
        out.put_u8(vendor_flag | if self.mandatory { MANDATORY_FLAG } else { 0 });
        out.put_uint(len as u64, 3);
        if self.vendor != 0 {
            out.put_u32(self.vendor);
        }
        out.put_slice(&self.data);
        out.put_bytes(0, len.next_multiple_of(4) - len);
    }

    /// Takes one AVP and its padding from the front of `bytes`.
    fn decode(bytes: &mut Bytes) -> Result<Self, Violation> {
        // RFC 6733 7.5: a header that is cut short is reported filled up with zeros.
        let mut header = [0; VENDOR_HEADER_LEN];
        let present = bytes.len().min(header.len());
        header[..present].copy_from_slice(&bytes[..present]);
        let mut header = &header[..];
        let (code, flags, len) = (
            header.get_u32(),
            header.get_u8(),
            header.get_uint(3) as usize,
        );
        let (vendor, header_len) = match flags & VENDOR_FLAG {
            0 => (0, HEADER_LEN),
            _ => (header.get_u32(), VENDOR_HEADER_LEN),
        };
        let mut avp = Self::new(code, vendor, flags & MANDATORY_FLAG != 0, Bytes::new());
        if !(header_len..=bytes.len()).contains(&len) {
            let problem = format!(
                "AVP {code} claims {len} bytes where {} are left",
                bytes.len()
            );
            return Err(Violation::new(ResultCode::INVALID_AVP_LENGTH, problem).with_avp(avp));
        }
        avp.data = bytes.slice(header_len..len);
        // Some stacks leave the padding of a group's last member out of the group.
        bytes.advance(len.next_multiple_of(4).min(bytes.len()));
        Ok(avp)
    }

    fn members(&self) -> Result<Avps, Violation> {
        Avps::from_bytes(self.data.clone())
    }
}

/// The AVPs of a message or of a group, in order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Avps(Vec<Avp>);

impl Avps {
    /// An empty list.
    pub fn new() -> Self {
        Self::default()
    }

    /// The same with `value` at the end.
    #[must_use]
    pub fn with<T: Value>(self, attribute: Attribute<T>, value: &T) -> Self {
        self.with_each(attribute, [value])
    }

    /// The same with an AVP for each of `values`, which may be a list or an `Option`.
    #[must_use]
    pub fn with_each<'a, T: Value + 'a>(
        mut self,
        attribute: Attribute<T>,
        values: impl IntoIterator<Item = &'a T>,
    ) -> Self {
        self.extend(values.into_iter().map(|value| attribute.avp(value)));
        self
    }

    /// Adds `avp` at the end.
    pub fn push(&mut self, avp: Avp) {
        self.0.push(avp);
    }

    /// Removes every AVP of a kind.
    pub fn remove<T: Value>(&mut self, attribute: Attribute<T>) {
        self.0.retain(|avp| !attribute.definition.matches(avp));
    }

    /// The AVPs, in order.
    pub fn iter(&self) -> impl Iterator<Item = &Avp> {
        self.0.iter()
    }

    /// The value of an AVP that must occur exactly once.
    pub fn required<T: Value>(&self, attribute: Attribute<T>) -> Result<T, Violation> {
        self.at_most_one(&attribute)?.ok_or_else(|| {
            // RFC 6733 7.5: an example of the missing AVP, with the shortest data, all zeros.
            let problem = format!("{} is missing", attribute.definition.name);
            Violation::new(ResultCode::MISSING_AVP, problem)
                .with_avp(attribute.raw(vec![0; T::MIN_LEN]))
        })
    }

    /// The value of an AVP that may occur once.
    pub fn optional<T: Value>(&self, attribute: Attribute<T>) -> Result<Option<T>, Violation> {
        self.at_most_one(&attribute)
    }

    /// The values of an AVP that may occur any number of times.
    pub fn all<T: Value>(&self, attribute: Attribute<T>) -> Result<Vec<T>, Violation> {
        self.iter()
            .filter(|avp| attribute.definition.matches(avp))
            .map(|avp| interpret(&attribute, avp))
            .collect()
    }

    fn at_most_one<T: Value>(&self, attribute: &Attribute<T>) -> Result<Option<T>, Violation> {
        let mut found = self.iter().filter(|avp| attribute.definition.matches(avp));
        let first = found.next();
        if let Some(second) = found.next() {
            let problem = format!("{} occurs more than once", attribute.definition.name);
            return Err(
                Violation::new(ResultCode::AVP_OCCURS_TOO_MANY_TIMES, problem)
                    .with_avp(second.clone()),
            );
        }
        first.map(|avp| interpret(attribute, avp)).transpose()
    }

    /// Refuses an AVP that has the M bit and is not in `dictionary` (RFC 6733 4.1).
    ///
    /// Members of groups are not looked at: later releases add to them.
    pub fn check_known(&self, dictionary: Dictionary) -> Result<(), Violation> {
        let unknown = |avp: &&Avp| avp.mandatory && dictionary.find(avp).is_none();
        match self.iter().find(unknown) {
            None => Ok(()),
            Some(avp) => {
                let problem = format!("AVP {} of vendor {} is not known", avp.code, avp.vendor);
                Err(Violation::new(ResultCode::AVP_UNSUPPORTED, problem).with_avp(avp.clone()))
            }
        }
    }

    pub(super) fn write(&self, out: &mut BytesMut) {
        self.iter().for_each(|avp| avp.encode(out));
    }

    pub(super) fn from_bytes(bytes: Bytes) -> Result<Self, Violation> {
        let mut avps = Self::new();
        avps.read(bytes)?;
        Ok(avps)
    }

    /// Appends the AVPs in `bytes`, keeping those before a malformed one.
    pub(super) fn read(&mut self, mut bytes: Bytes) -> Result<(), Violation> {
        while !bytes.is_empty() {
            self.push(Avp::decode(&mut bytes)?);
        }
        Ok(())
    }

    /// Appends a line for each AVP, with the members of groups indented.
    pub(super) fn outline(&self, dictionary: Dictionary, depth: usize, out: &mut String) {
        for avp in self.iter() {
            let known = dictionary.find(avp);
            let members = known
                .filter(|known| known.grouped && depth < MAX_DEPTH)
                .and_then(|_| avp.members().ok());
            let name = match known {
                Some(known) => known.name.to_owned(),
                None => format!("AVP {} of vendor {}", avp.code, avp.vendor),
            };
            let _ = write!(out, "\n{:indent$}{name}", "", indent = 2 * depth);
            if let Some(members) = members {
                members.outline(dictionary, depth + 1, out);
                continue;
            }
            let value = known
                .filter(|known| !known.grouped)
                .and_then(|known| (known.describe)(&avp.data));
            let _ = write!(out, " = {}", value.unwrap_or_else(|| avp.data.describe()));
        }
    }
}

impl Extend<Avp> for Avps {
    fn extend<I: IntoIterator<Item = Avp>>(&mut self, avps: I) {
        self.0.extend(avps);
    }
}

impl IntoIterator for Avps {
    type Item = Avp;
    type IntoIter = std::vec::IntoIter<Avp>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl FromIterator<Avp> for Avps {
    fn from_iter<I: IntoIterator<Item = Avp>>(avps: I) -> Self {
        Self(avps.into_iter().collect())
    }
}

fn interpret<T: Value>(attribute: &Attribute<T>, avp: &Avp) -> Result<T, Violation> {
    T::decode(&avp.data).map_err(|violation| violation.within(attribute.definition.name, avp))
}
