//! Which CPUs a thread runs on.

use std::io;
use std::panic::resume_unwind;
use std::thread::{self, ScopedJoinHandle};

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// The CPUs that the calling thread may run on, in ascending order.
pub fn allowed_cpus() -> Vec<usize> {
    sched_getaffinity(None).map_or(Vec::new(), |mask| {
        Vec::from_iter((0..CpuSet::MAX_CPU).filter(|cpu| mask.is_set(*cpu)))
    })
}

/// Keeps the calling thread, and the threads and processes that it starts, on one CPU.
pub fn pin_thread(cpu: usize) -> io::Result<()> {
    if cpu >= CpuSet::MAX_CPU {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    let mut only = CpuSet::new();
    only.set(cpu);
    sched_setaffinity(None, &only).map_err(Into::into)
}

/// Does `work` on a thread of its own, so that the caller is not pinned with it.
pub(crate) fn on_cpu<T: Send>(
    cpu: Option<usize>,
    work: impl FnOnce() -> io::Result<T> + Send,
) -> io::Result<T> {
    let pinned = || cpu.map_or(Ok(()), pin_thread).and_then(|()| work());
    thread::scope(|scope| joined(scope.spawn(pinned)))
}

/// What a thread returned. Its panic becomes the caller's.
pub(crate) fn joined<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| resume_unwind(panic))
}
