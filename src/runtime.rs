//! The async runtime and the signals that stop a command.

use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};

use crate::failure::Failure;

/// How long blocking work, such as a read of standard input, may delay the exit.
const EXIT_GRACE: Duration = Duration::from_secs(2);

/// Runs a command's async body on a multi-threaded runtime.
pub(crate) fn block_on<T>(body: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    raise_descriptor_limit();
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(body);
    runtime.shutdown_timeout(EXIT_GRACE);
    outcome
}

/// The same on the calling thread alone, for a benchmark that has pinned it.
pub(crate) fn block_on_this_thread<T>(
    body: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    raise_descriptor_limit();
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().build()?.block_on(body)
}

/// Catches SIGINT and SIGTERM from this call on. The future resolves at the first of them.
pub(crate) fn stop_signal() -> Result<impl Future<Output = ()>, Failure> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Awaits `work`, unless SIGINT or SIGTERM comes first, which is a failure.
pub(crate) async fn unless_stopped<T>(work: impl Future<Output = T>) -> Result<T, Failure> {
    let stop = stop_signal()?;
    tokio::select! {
        outcome = work => Ok(outcome),
        () = stop => Err(Failure::job("interrupted")),
    }
}

/// Does without huge pages from here on. The allocator asks for them, which makes each thread's
/// buffers some 10 MB more resident than what they hold.
pub(crate) fn use_small_pages() {
    // A kernel that refuses leaves the process larger, but no less correct.
    let _ = rustix::thread::disable_transparent_huge_pages(true);
}

/// The usual soft limit of 1,024 descriptors would cap a server at a few hundred clients.
fn raise_descriptor_limit() {
    use rustix::process::{Resource, getrlimit, setrlimit};
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    if let Err(error) = setrlimit(Resource::Nofile, limit) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}
