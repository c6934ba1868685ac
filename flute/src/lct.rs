//! The ALC packet: an LCT header (RFC 3451 §5.1), a FEC payload id and symbols (RFC 3450 §4).

use mbcast_fec::{Oti, OtiError, PayloadId, SymbolError};

const EXT_FTI: u8 = 64;
const EXT_FDT: u8 = 192;
const EXT_CENC: u8 = 193;

const FLAG_CLOSE_OBJECT: u8 = 0x01;
const FLAG_CLOSE_SESSION: u8 = 0x02;
/// H alone: TSI and TOI are 16 bits each (TS 26.346 §7.2.7).
const FLAG_HALF_WORD: u8 = 0x10;

const FIXED_LEN: usize = 12;
/// Bytes before the symbol of a file packet.
pub const FILE_HEADER_LEN: usize = FIXED_LEN + PayloadId::LEN;
/// Bytes before the symbol of an FDT packet, which also has EXT_FDT and EXT_FTI.
pub(crate) const FDT_HEADER_LEN: usize = FILE_HEADER_LEN + 4 + 2 + Oti::FTI_LEN;
/// RFC 3926 §3.4.1: the FDT Instance ID is 20 bits wide.
pub(crate) const FDT_ID_MASK: u32 = (1 << 20) - 1;

/// Why a packet was discarded.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PacketError {
    /// The packet ends inside its header.
    #[error("packet is shorter than its header")]
    Truncated,
    /// The first four bits are not those of LCT.
    #[error("unknown LCT version {0}")]
    Version(u8),
    /// A header extension has no length, or runs past the header.
    #[error("header extension {0} has a bad length")]
    Extension(u8),
    /// EXT_FDT names a FLUTE version other than 1 or 2.
    #[error("unknown FLUTE version {0}")]
    FluteVersion(u8),
    /// Something that the packet must carry is absent.
    #[error("packet lacks {0}")]
    Missing(&'static str),
    /// The FEC parameters cannot be used.
    #[error("bad FEC parameters: {0}")]
    Oti(#[from] OtiError),
    /// The object has no such source block.
    #[error("no source block {0}")]
    Block(u32),
    /// The symbol does not belong in its block.
    #[error("bad symbol: {0}")]
    Symbol(#[from] SymbolError),
    /// The packet completed an FDT Instance that cannot be used.
    #[error("bad FDT: {0}")]
    Fdt(String),
}

/// A parsed ALC packet. Any field width is accepted, as are FLUTE versions 1 and 2.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Packet<'a> {
    /// Transport session identifier.
    pub(crate) tsi: u64,
    /// Transport object identifier: 0 for the FDT, and when the field is absent.
    pub(crate) toi: u128,
    /// The FEC encoding id.
    pub(crate) codepoint: u8,
    /// The A flag.
    pub(crate) close_session: bool,
    /// The B flag.
    pub(crate) close_object: bool,
    /// The instance id of EXT_FDT.
    pub(crate) fdt_instance: Option<u32>,
    /// The algorithm of EXT_CENC.
    pub(crate) content_encoding: Option<u8>,
    /// EXT_FTI after its type and length.
    pub(crate) fti: Option<&'a [u8]>,
    /// The FEC payload id, absent in a packet that only carries flags.
    pub(crate) payload_id: Option<[u8; PayloadId::LEN]>,
    /// One or more consecutive encoding symbols.
    pub(crate) symbols: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Parses a UDP payload.
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, PacketError> {
        let &[first, flags, words, codepoint] =
            bytes.first_chunk().ok_or(PacketError::Truncated)?;
        if first >> 4 != 1 {
            return Err(PacketError::Version(first >> 4));
        }
        let mut body = bytes;
        let mut header = take(&mut body, usize::from(words) * 4)?;
        let bits = |shift: u8, mask: u8| usize::from(flags >> shift & mask);
        take(&mut header, 4 + 4 * (usize::from(first >> 2 & 3) + 1))?;
        let tsi = number(take(&mut header, 4 * bits(7, 1) + 2 * bits(4, 1))?);
        let toi = number(take(&mut header, 4 * bits(5, 3) + 2 * bits(4, 1))?);
        // TS 26.346 §L.4.7: the two time words (T and R) are skipped.
        take(&mut header, 4 * (bits(3, 1) + bits(2, 1)))?;
        let (payload_id, symbols) = match body.split_first_chunk() {
            Some((id, symbols)) => (Some(*id), symbols),
            None if body.is_empty() => (None, body),
            None => return Err(PacketError::Truncated),
        };
        let mut packet = Self {
            tsi: tsi as u64,
            toi,
            codepoint,
            close_session: flags & FLAG_CLOSE_SESSION != 0,
            close_object: flags & FLAG_CLOSE_OBJECT != 0,
            fdt_instance: None,
            content_encoding: None,
            fti: None,
            payload_id,
            symbols,
        };
        packet.read_extensions(header)?;
        Ok(packet)
    }

    fn read_extensions(&mut self, mut rest: &'a [u8]) -> Result<(), PacketError> {
        while let &[kind, second, ..] = rest {
            let len = if kind < 128 {
                usize::from(second) * 4
            } else {
                4
            };
            if len == 0 {
                return Err(PacketError::Extension(kind));
            }
            let extension = take(&mut rest, len).map_err(|_| PacketError::Extension(kind))?;
            match kind {
                EXT_FTI => self.fti = Some(&extension[2..]),
                EXT_CENC => self.content_encoding = Some(second),
                EXT_FDT if matches!(second >> 4, 1 | 2) => {
                    self.fdt_instance = Some(number(extension) as u32 & FDT_ID_MASK);
                }
                EXT_FDT => return Err(PacketError::FluteVersion(second >> 4)),
                _ => {}
            }
        }
        Ok(())
    }
}

fn take<'a>(bytes: &mut &'a [u8], len: usize) -> Result<&'a [u8], PacketError> {
    bytes.split_off(..len).ok_or(PacketError::Truncated)
}

fn number(bytes: &[u8]) -> u128 {
    bytes.iter().fold(0, |n, &b| n << 8 | u128::from(b))
}

/// The fields of an outgoing header that do not change from packet to packet.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Header {
    pub(crate) tsi: u16,
    pub(crate) toi: u16,
    pub(crate) oti: Oti,
}

impl Header {
    /// TS 26.346 §7.2.8: a file packet has no header extension.
    pub(crate) fn write_file(&self, id: PayloadId, close_object: bool, out: &mut [u8]) {
        let flags = if close_object { FLAG_CLOSE_OBJECT } else { 0 };
        self.write(id, flags, &mut out[..FILE_HEADER_LEN]);
    }

    /// TS 26.346 §7.2.8: every FDT packet has EXT_FDT, here of FLUTE version 1, and EXT_FTI.
    pub(crate) fn write_fdt(&self, instance: u32, id: PayloadId, close: bool, out: &mut [u8]) {
        let flags = if close { FLAG_CLOSE_SESSION } else { 0 };
        self.write(id, flags, &mut out[..FDT_HEADER_LEN]);
        let ext_fdt = u32::from(EXT_FDT) << 24 | 1 << 20 | instance;
        out[12..16].copy_from_slice(&ext_fdt.to_be_bytes());
        out[16..18].copy_from_slice(&[EXT_FTI, 4]);
        out[18..32].copy_from_slice(&self.oti.to_fti());
    }

    #[inline]
    fn write(&self, id: PayloadId, flags: u8, out: &mut [u8]) {
        let code = self.oti.code();
        let len = out.len() - PayloadId::LEN;
        let id = id
            .to_bytes(code)
            .expect("ids of a valid block fit their fields");
        out[..4].copy_from_slice(&[
            0x10,
            FLAG_HALF_WORD | flags,
            len as u8 / 4,
            code.encoding_id(),
        ]);
        // TS 26.346 §7.2.4: no congestion control.
        out[4..8].fill(0);
        out[8..10].copy_from_slice(&self.tsi.to_be_bytes());
        out[10..12].copy_from_slice(&self.toi.to_be_bytes());
        out[len..].copy_from_slice(&id);
    }
}

#[cfg(test)]
mod tests {
    use mbcast_fec::Code;

    use super::*;

    fn bytes(text: &str) -> Vec<u8> {
        hex::decode(text.replace(' ', "")).unwrap()
    }

    #[test]
    fn fdt_header_has_the_layout_of_the_download_profile() {
        let oti = Oti::from_fdt(Code::NoCode, 667, 1400, Some(64), None).unwrap();
        let mut out = [0xff; FDT_HEADER_LEN];
        Header {
            tsi: 1,
            toi: 0,
            oti,
        }
        .write_fdt(1, PayloadId { sbn: 0, esi: 0 }, false, &mut out);
        let expected =
            "10100800 00000000 00010000 c0100001 40040000 0000029b 00000578 00000040 00000000";
        assert_eq!(out[..], bytes(expected));
    }

    #[test]
    fn wide_fields_time_words_and_unknown_extensions_are_read_past() {
        let packet = bytes(
            "14dd0c01 0000000000000000 010203040506 0a0b0c0d0e0f10111213 1111111122222222 \
             0202000000000000 c9000000 00030007 abcd",
        );
        let packet = Packet::parse(&packet).unwrap();
        assert_eq!(
            (packet.tsi, packet.toi),
            (0x0102_0304_0506, 0x0a0b_0c0d_0e0f_1011_1213)
        );
        assert!(packet.close_object && !packet.close_session);
        assert_eq!(
            (packet.payload_id, packet.symbols),
            (Some([0, 3, 0, 7]), &[0xab, 0xcd][..])
        );
    }

    #[test]
    fn bad_headers_are_named() {
        for (packet, error) in [
            ("1010", PacketError::Truncated),
            ("20100300 00000000 00010001", PacketError::Version(2)),
            ("10100200 00000000 00010001", PacketError::Truncated),
            ("10100300 00000000 00010001 00", PacketError::Truncated),
            (
                "10100400 00000000 00010001 40000000",
                PacketError::Extension(64),
            ),
            (
                "10100400 00000000 00010001 40040000",
                PacketError::Extension(64),
            ),
            (
                "10100400 00000000 00010000 c0300001",
                PacketError::FluteVersion(3),
            ),
        ] {
            assert_eq!(Packet::parse(&bytes(packet)), Err(error));
        }
    }
}
