use std::sync::Arc;

use bytes::Bytes;
use mbcast_signalling::msrp::Flag;

use super::inlet::Piece;
use super::ranges::Ranges;

/// What all the unfinished messages of a session may hold: the most that a DATA PAYLOAD can.
const MAX_BYTES: usize = 17 << 20;
/// A broadcast message that lost a chunk stays unfinished until it is pushed out.
const MAX_OPEN: usize = 32;

/// The separate runs of bytes in one message. Each costs memory, however short it is.
const MAX_RUNS: usize = 4096;

/// A message is larger than [`MAX_BYTES`], or in more than [`MAX_RUNS`] pieces.
pub(super) struct TooLarge;

struct Open {
    message: Arc<str>,
    data: Vec<u8>,
    have: Ranges,
    length: Option<u64>,
}

/// Joins the pieces of short data, in any order and from either path (TS 24.582 6.5).
#[derive(Default)]
pub(super) struct Reassembly {
    /// Oldest first.
    open: Vec<Open>,
}

impl Reassembly {
    /// Gives the message that `piece` completes.
    pub(super) fn accept(&mut self, piece: &Piece) -> Result<Option<Bytes>, TooLarge> {
        let known = self
            .open
            .extract_if(.., |open| open.message == piece.message)
            .next();
        if piece.end().max(piece.total.unwrap_or(0)) > MAX_BYTES as u64 {
            return Err(TooLarge);
        } else if piece.flag == Some(Flag::Aborted) {
            return Ok(None);
        }
        let mut open = known.unwrap_or_else(|| Open {
            message: piece.message.clone(),
            data: Vec::new(),
            have: Ranges::default(),
            length: None,
        });
        let (start, end) = (piece.offset as usize, piece.end() as usize);
        open.data.resize(open.data.len().max(end), 0);
        open.data[start..end].copy_from_slice(&piece.data);
        open.have.insert(piece.offset..piece.end());
        open.length = open.length.or(piece.message_length());
        if let Some(length) = open
            .length
            .filter(|length| piece.flag.is_some() && open.have.is_whole(*length))
        {
            open.data.truncate(length as usize);
            return Ok(Some(open.data.into()));
        }
        if open.have.runs() > MAX_RUNS {
            return Err(TooLarge);
        }
        self.open.push(open);
        while self.open.len() > MAX_OPEN
            || self.open.iter().map(|open| open.data.len()).sum::<usize>() > MAX_BYTES
        {
            self.open.remove(0);
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_in_too_many_pieces_is_refused() {
        let mut reassembly = Reassembly::default();
        let taken = (0..2 * MAX_RUNS as u64).take_while(|run| {
            let piece = Piece {
                message: "m".into(),
                content_type: "text/plain".into(),
                offset: 2 * run,
                total: None,
                data: Bytes::from_static(b"x"),
                flag: Some(Flag::More),
                via: crate::Via::Unicast,
                arrived: std::time::Instant::now(),
            };
            reassembly.accept(&piece).is_ok()
        });
        assert_eq!(taken.count(), MAX_RUNS);
        assert!(reassembly.open.is_empty());
    }
}
