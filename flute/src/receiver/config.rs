//! Settings and limits of a receiver.

use std::path::PathBuf;

use mbcast_fec::Oti;

use super::ReceiveError;

/// Settings of a [`Receiver`](crate::Receiver). Sizes that a sender declares are checked against them.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReceiverConfig {
    /// Where finished files go. It is created if need be.
    pub out_dir: PathBuf,
    /// The one session to receive; any, if `None`.
    pub tsi: Option<u64>,
    /// Where unfinished files are kept for the next receiver that names this folder.
    /// Without it they have no name, and vanish with the process.
    pub state_dir: Option<PathBuf>,
    /// Memory for the symbols of unfinished blocks. The rest go to disk.
    pub memory_bytes: usize,
    /// Memory for packets that come before the FDT that describes them.
    pub early_bytes: usize,
    /// The largest file accepted.
    pub max_file_bytes: u64,
    /// The largest source block accepted. Decoding takes up to three times a block's size.
    pub max_block_bytes: usize,
    /// Files received in part. Beyond this, the one that has been quiet the longest is given up.
    pub max_unfinished: usize,
}

impl ReceiverConfig {
    /// Receives every session into `out_dir`.
    pub fn new(out_dir: impl Into<PathBuf>) -> Self {
        Self {
            out_dir: out_dir.into(),
            tsi: None,
            state_dir: None,
            memory_bytes: 16 << 20,
            early_bytes: 4 << 20,
            max_file_bytes: 256 << 30,
            // The largest RaptorQ block, 56,403 symbols, at any symbol size that fits Ethernet.
            max_block_bytes: 96 << 20,
            max_unfinished: 1024,
        }
    }

    pub(super) fn admit(&self, oti: &Oti) -> Result<(), ReceiveError> {
        let block = oti.block(0).map_or(0, |block| block.padded_size());
        for (what, size, limit) in [
            ("file", oti.transfer_length(), self.max_file_bytes),
            ("source block", block as u64, self.max_block_bytes as u64),
        ] {
            if size > limit {
                return Err(ReceiveError::TooLarge { what, size, limit });
            }
        }
        Ok(())
    }
}
