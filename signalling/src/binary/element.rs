//! Optional information elements (15.2.1).

use crate::Error;

pub(super) const IN_REPLY_TO: u8 = 0x21;
pub(super) const APPLICATION: u8 = 0x22;
pub(super) const SENDER: u8 = 0x51;
pub(super) const DEFERRED_FD: u8 = 0x52;
pub(super) const APPLICATION_METADATA: u8 = 0x53;
pub(super) const PAYLOAD: u8 = 0x78;
pub(super) const METADATA: u8 = 0x79;
pub(super) const PROTECTED_PAYLOAD: u8 = 0x7a;
pub(super) const GROUP: u8 = 0x7b;
pub(super) const EXTENDED_APPLICATION: u8 = 0x7d;
pub(super) const USER_LOCATION: u8 = 0x7e;
// Half-octet elements: the value is the low nibble.
pub(super) const SDS_DISPOSITION: u8 = 0x80;
pub(super) const FD_DISPOSITION: u8 = 0x90;
pub(super) const MANDATORY: u8 = 0xa0;
pub(super) const DATA_QUERY: u8 = 0xb0;
pub(super) const EXTENSION_RESPONSE: u8 = 0xc0;
pub(super) const RELEASE_RESPONSE: u8 = 0xd0;

pub(super) const MAX_VALUE: usize = u16::MAX as usize;

/// One element as it was received.
#[derive(Clone, Copy)]
pub(super) struct Element<'a> {
    pub(super) id: u8,
    pub(super) value: &'a [u8],
    /// The identifier, length and value together; never empty.
    pub(super) whole: &'a [u8],
}

impl Element<'_> {
    pub(super) fn nibble(self) -> u8 {
        self.whole[0] & 0x0f
    }
}

/// The elements after a message's mandatory fields, up to the first one of unknown length.
pub(super) struct Elements<'a> {
    pub(super) list: Vec<Element<'a>>,
    pub(super) unread: &'a [u8],
}

impl<'a> Elements<'a> {
    pub(super) fn read(mut unread: &'a [u8]) -> Result<Self, Error> {
        let short = || Error::Truncated("an optional element");
        let mut list = Vec::new();
        while let Some(&first) = unread.first() {
            let (id, header, length) = match first {
                0x80.. => (first & 0xf0, 1, 0),
                IN_REPLY_TO => (first, 1, 16),
                APPLICATION => (first, 1, 1),
                SENDER..=APPLICATION_METADATA
                | PAYLOAD..=GROUP
                | EXTENDED_APPLICATION
                | USER_LOCATION => {
                    let &[_, high, low] = unread.first_chunk().ok_or_else(short)?;
                    (first, 3, usize::from(u16::from_be_bytes([high, low])))
                }
                _ => break,
            };
            check_room(&list)?;
            let whole;
            (whole, unread) = unread.split_at_checked(header + length).ok_or_else(short)?;
            list.push(Element {
                id,
                value: &whole[header..],
                whole,
            });
        }
        Ok(Self { list, unread })
    }

    /// Of an element that may not repeat, only the first counts.
    pub(super) fn first(&self, id: u8) -> Option<Element<'a>> {
        self.list.iter().copied().find(|element| element.id == id)
    }
}

/// A full deferred list has 510.
const MAX_ELEMENTS: usize = 1024;

/// Refuses a list that cannot take one more element.
pub(super) fn check_room(list: &[Element]) -> Result<(), Error> {
    if list.len() < MAX_ELEMENTS {
        return Ok(());
    }
    Err(Error::Limit {
        what: "the number of elements",
        limit: MAX_ELEMENTS,
    })
}

/// Appends a TLV-E element whose value is `pieces` joined. If that is too long, appends nothing.
pub(super) fn write(out: &mut Vec<u8>, id: u8, pieces: &[&[u8]]) -> Result<(), Error> {
    let length =
        u16::try_from(pieces.iter().map(|piece| piece.len()).sum::<usize>()).map_err(|_| {
            Error::Limit {
                what: "the length of an element",
                limit: MAX_VALUE,
            }
        })?;
    out.push(id);
    out.extend(length.to_be_bytes());
    pieces.iter().for_each(|piece| out.extend_from_slice(piece));
    Ok(())
}
