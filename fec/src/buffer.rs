//! Bytes that are used again from block to block.

use std::{fmt, ops};

use crate::kernel::LANE;

/// A buffer that starts on a cache line, never shrinks, and is not cleared between uses.
#[derive(Default)]
pub(crate) struct Buffer {
    bytes: Vec<u8>,
    start: usize,
}

impl Buffer {
    /// Makes room for `len` bytes and one lane more. If it has to grow, the contents are lost.
    pub(crate) fn reserve(&mut self, len: usize) {
        if self.len() < len + LANE {
            // Freed first, and zeroed by the allocator: pages count only once they are written.
            self.bytes = Vec::new();
            self.bytes = vec![0; len + 2 * LANE];
            self.start = self.bytes.as_ptr().addr().wrapping_neg() % LANE;
        }
    }
}

impl ops::Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

impl ops::DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..]
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buffer({} bytes)", self.len())
    }
}
