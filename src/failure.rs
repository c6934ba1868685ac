//! How a command fails, and the exit status that says so.

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

/// Why a command did not finish. `?` on any error gives [`Failure::Job`].
#[derive(Debug)]
pub(crate) enum Failure {
    /// The job failed: exit status 1.
    Job(anyhow::Error),
    /// Wrong usage or configuration: exit status 2.
    Usage(String),
}

impl Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Job(error) => f.write_str(&causes(error)),
            Self::Usage(message) => f.write_str(message),
        }
    }
}

impl Failure {
    pub(crate) fn job(message: impl Display) -> Self {
        Self::Job(anyhow::Error::msg(message.to_string()))
    }

    pub(crate) fn usage(message: impl Display) -> Self {
        Self::Usage(message.to_string())
    }

    /// Says what went wrong on standard error.
    pub(crate) fn report(self) -> ExitCode {
        let status = match self {
            Self::Job(_) => 1,
            Self::Usage(_) => 2,
        };
        let error = self.to_string();
        let tip = crate::remedy::of(&error).map(|remedy| format!("\n  tip: {remedy}"));
        // With standard error closed, the status is all that can be told.
        let _ = writeln!(
            std::io::stderr(),
            "error: {error}{}",
            tip.unwrap_or_default()
        );
        ExitCode::from(status)
    }
}

/// An error and its causes, less those that it quotes already.
fn causes(error: &anyhow::Error) -> String {
    let mut message = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        if !message.contains(&cause) {
            message = format!("{message}: {cause}");
        }
    }
    message
}

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Job(error.into())
    }
}
