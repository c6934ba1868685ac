use memchr::memmem;

/// RFC 4975 §9: an `ident` has 4 to 32 characters.
const LENGTHS: std::ops::RangeInclusive<usize> = 4..=32;

/// A transaction identifier, held inline.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct TransactionId {
    bytes: [u8; *LENGTHS.end()],
    len: u8,
}

impl TransactionId {
    /// Copies `text` if it is an `ident` (RFC 4975 §9).
    pub fn new(text: &str) -> Option<Self> {
        let text = text.as_bytes();
        let allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".-+%=".contains(byte);
        if !LENGTHS.contains(&text.len())
            || !text[0].is_ascii_alphanumeric()
            || !text.iter().all(allowed)
        {
            return None;
        }
        let mut bytes = [0; _];
        bytes[..text.len()].copy_from_slice(text);
        let len = text.len() as u8;
        Some(Self { bytes, len })
    }

    /// Spells `number` as 16 hexadecimal digits.
    pub fn from_number(number: u64) -> Self {
        let mut bytes = [0; _];
        for (place, digit) in bytes[..16].iter_mut().rev().enumerate() {
            *digit = b"0123456789abcdef"[(number >> (4 * place)) as usize & 15];
        }
        Self { bytes, len: 16 }
    }

    /// The identifier as it is written.
    pub fn as_str(&self) -> &str {
        str::from_utf8(self.as_bytes()).expect("both constructors store ASCII")
    }

    /// Whether `body` holds this identifier. A sender must then choose another (RFC 4975 §7.1).
    pub fn occurs_in(&self, body: &[u8]) -> bool {
        memmem::find(body, self.as_bytes()).is_some()
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}
