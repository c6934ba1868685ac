//! Bytes that are used again from block to block.

/// A buffer that never shrinks and is not cleared between uses.
#[derive(Default)]
pub(crate) struct Buffer(Vec<u8>);

impl Buffer {
    /// Makes room for `len` bytes, whose values are then unspecified.
    pub(crate) fn reserve(&mut self, len: usize) {
        if self.0.len() < len {
            // Freed first, and zeroed by the allocator: pages count only once they are written.
            self.0 = Vec::new();
            self.0 = vec![0; len];
        }
    }
}

impl std::ops::Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl std::ops::DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl std::fmt::Debug for Buffer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Buffer({} bytes)", self.0.len())
    }
}
