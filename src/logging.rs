//! Logs, on standard error.

use std::io::IsTerminal;

use tracing_subscriber::EnvFilter;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::FormatFields;
use tracing_subscriber::fmt::format::debug_fn;

use crate::failure::Failure;
use crate::inert::Inert;

#[derive(clap::Args)]
#[group(id = "logging")]
#[command(next_help_heading = "Logging")]
pub(crate) struct Args {
    /// What to log: a level from error to trace, or a filter such as `warn,mbcast_sip=debug`
    #[arg(long, global = true, env = "MBCAST_LOG", value_name = "FILTER")]
    log: Option<String>,
    /// Log one JSON object a line
    #[arg(long, global = true)]
    log_json: bool,
}

pub(crate) fn start(args: &Args, default: &str) -> Result<(), Failure> {
    let wanted = args.log.as_deref().unwrap_or(default);
    let filter = EnvFilter::try_new(wanted)
        .map_err(|error| Failure::usage(format!("--log {wanted}: {error}")))?;
    let logger = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(|| crate::progress::Stderr);
    if args.log_json {
        logger.json().flatten_event(true).init();
    } else {
        logger
            .with_ansi(std::io::stderr().is_terminal())
            .with_target(false)
            .fmt_fields(inert_fields())
            .init();
    }
    Ok(())
}

/// Fields often quote a peer, who must not be able to start a line of the log.
fn inert_fields() -> impl for<'a> FormatFields<'a> {
    let field = debug_fn(|out, field, value| {
        let value = Inert(format!("{value:?}"));
        match field.name() {
            "message" => write!(out, "{value}"),
            name => write!(out, "{name}={value}"),
        }
    });
    field.delimited(" ")
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_peers_text_stays_on_its_line_of_the_log() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let logger = tracing_subscriber::fmt()
            .with_writer(file.reopen().unwrap())
            .with_ansi(false)
            .fmt_fields(super::inert_fields());
        let name = "a\r\nERROR \x1b[2J\u{9b}\u{202e}é";
        tracing::subscriber::with_default(logger.finish(), || tracing::warn!(%name, "from {name}"));
        let shown = r"a\r\nERROR \u{1b}[2J\u{9b}\u{202e}é";
        let log = std::fs::read_to_string(file.path()).unwrap();
        assert!(
            log.ends_with(&format!("from {shown} name={shown}\n")),
            "{log}"
        );
    }
}
