//! Progress bars on standard error. They are drawn only on a terminal.

use std::io::{self, Write};
use std::sync::LazyLock;
use std::time::Duration;

use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressStyle};

/// How often a bar is brought up to date.
pub(crate) const TICK: Duration = Duration::from_millis(200);

/// There is one terminal, so bars, logs and results take turns through this.
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// A bar that goes when it is dropped.
pub(crate) struct Bar(ProgressBar);

impl Bar {
    /// For a transfer of `total` bytes.
    pub(crate) fn bytes(what: &str, total: u64) -> Self {
        let template = "{prefix} {wide_bar} {percent:>3}% {decimal_bytes_per_sec} {eta}";
        Self::new(what, Some(total), template)
    }

    /// For `total` steps. It is drawn only between them, and so disturbs no measurement.
    pub(crate) fn steps(what: &str, total: usize) -> Self {
        let template = "{prefix} {wide_bar} {pos}/{len} {eta}";
        Self::new(what, Some(total as u64), template)
    }

    /// For work whose extent is not known.
    pub(crate) fn busy(what: &str) -> Self {
        let bar = Self::new(what, None, "{spinner} {prefix} {elapsed}");
        if is_shown() {
            bar.0.enable_steady_tick(TICK);
        }
        bar
    }

    fn new(what: &str, total: Option<u64>, template: &str) -> Self {
        let style = ProgressStyle::with_template(template).expect("the templates are constant");
        let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden());
        let what = what.replace(char::is_control, " ");
        let bar = BARS.add(bar.with_style(style).with_prefix(what));
        bar.tick();
        Self(bar)
    }

    pub(crate) fn set(&self, done: u64) {
        self.0.set_position(done);
    }

    pub(crate) fn set_total(&self, total: u64) {
        self.0.set_length(total);
    }

    pub(crate) fn advance(&self, by: u64) {
        self.0.inc(by);
    }

    /// Awaits `work`, and meanwhile shows what `done` says.
    pub(crate) async fn follow<T>(
        self,
        work: impl Future<Output = T>,
        done: impl Fn() -> u64,
    ) -> T {
        let mut work = std::pin::pin!(work);
        loop {
            match tokio::time::timeout(TICK, &mut work).await {
                Ok(outcome) => return outcome,
                Err(_) => self.set(done()),
            }
        }
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
        BARS.remove(&self.0);
    }
}

pub(crate) fn is_shown() -> bool {
    !BARS.is_hidden()
}

/// Takes the bars off the terminal while `write` prints whole lines.
pub(crate) fn aside<T>(write: impl FnOnce() -> T) -> T {
    match is_shown() {
        true => BARS.suspend(write),
        false => write(),
    }
}

/// Standard error, for logs.
pub(crate) struct Stderr;

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        aside(|| io::stderr().write_all(line)).and(Ok(line.len()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
