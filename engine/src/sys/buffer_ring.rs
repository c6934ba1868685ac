//! Buffers that the kernel picks from for multishot receives.

use std::alloc::{Layout, alloc_zeroed, dealloc, handle_alloc_error};
use std::io;
use std::ptr::NonNull;

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

/// The ring must start on a page, and this is a multiple of every page size in use.
const ALIGNMENT: usize = 64 << 10;

/// A ring of provided buffers. Only the ring's page is locked in memory; the buffers are plain,
/// and cost nothing until the kernel first writes to them.
pub(super) struct BufferRing {
    /// The ring's entries, and from [`ALIGNMENT`] on the buffers.
    memory: NonNull<u8>,
    layout: Layout,
    count: u16,
    size: usize,
    tail: u16,
}

impl BufferRing {
    /// Registers `count` buffers, a power of two, of `size` bytes as `group`.
    ///
    /// # Safety
    /// The result must not be dropped while `ring` has a receive in flight on this group.
    pub(super) unsafe fn register(
        ring: &IoUring,
        group: u16,
        count: u16,
        size: usize,
    ) -> io::Result<Self> {
        assert!(count.is_power_of_two());
        assert!(usize::from(count) * size_of::<BufRingEntry>() <= ALIGNMENT);
        // Aligned by hand: allocators zero an over-aligned request by touching every page.
        let bytes = 2 * ALIGNMENT + usize::from(count) * size;
        let layout = Layout::array::<u8>(bytes).map_err(io::Error::other)?;
        // SAFETY: the layout's size is not zero.
        let memory = NonNull::new(unsafe { alloc_zeroed(layout) });
        let mut buffers = Self {
            memory: memory.unwrap_or_else(|| handle_alloc_error(layout)),
            layout,
            count,
            size,
            tail: 0,
        };
        let address = buffers.entries() as u64;
        // SAFETY: the memory is aligned, holds `count` entries, and by this function's contract
        // lives as long as the kernel may use it.
        unsafe { (ring.submitter()).register_buf_ring_with_flags(address, count, group, 0) }?;
        (0..count).for_each(|id| buffers.give_back(id));
        Ok(buffers)
    }

    fn entries(&self) -> *mut BufRingEntry {
        let start = self.memory.as_ptr();
        let aligned = start.map_addr(|address| address.next_multiple_of(ALIGNMENT));
        aligned.cast()
    }

    fn buffer(&self, id: u16) -> *mut u8 {
        assert!(id < self.count);
        let start = self.entries().cast::<u8>();
        start.wrapping_add(ALIGNMENT + usize::from(id) * self.size)
    }

    /// Lends out the first `len` bytes of buffer `id`, and then returns it to the kernel.
    ///
    /// # Safety
    /// A completion must have named `id` since it was last returned.
    pub(super) unsafe fn consume(&mut self, id: u16, len: usize, read: impl FnOnce(&[u8])) {
        // SAFETY: the range lies in the allocation and was zeroed, and the kernel leaves a buffer
        // alone from its completion until it is given back.
        read(unsafe { std::slice::from_raw_parts(self.buffer(id), len.min(self.size)) });
        self.give_back(id);
    }

    fn give_back(&mut self, id: u16) {
        let slot = usize::from(self.tail & (self.count - 1));
        // SAFETY: the slot is within the ring, and the kernel does not read it before the tail
        // has moved past it. The setters leave the tail, which shares entry 0, untouched.
        let entry = unsafe { &mut *self.entries().add(slot) };
        entry.set_addr(self.buffer(id) as u64);
        entry.set_len(self.size as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: this is the base of the ring, and the entry before the new tail is complete.
        unsafe { BufRingEntry::publish_tail(self.entries(), self.tail) };
    }
}

impl Drop for BufferRing {
    fn drop(&mut self) {
        // SAFETY: it was allocated with this layout, and `register` has the promise that the
        // kernel is done with it.
        unsafe { dealloc(self.memory.as_ptr(), self.layout) };
    }
}
