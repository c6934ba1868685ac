//! The audit log's place in the data folder, and what the commands put in it.

mod witness;

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use mbcast_access::{Audit, AuditEntry};
use serde_json::Value;

pub(super) use witness::watch;

pub(crate) fn folder(data: &Path) -> PathBuf {
    data.join("audit")
}

/// Records what a command is about to hand out. A host that only holds a signing key has no log.
pub(crate) fn record_command(data: &Path, action: &str, detail: Value) -> io::Result<()> {
    if !data.is_dir() {
        return Ok(());
    }
    // Only the server deletes old days: a command may have been given no configuration.
    let audit = Audit::open(&folder(data), Duration::MAX)?;
    let account = ["SUDO_USER", "USER"].map(|name| std::env::var(name).ok());
    let who = account.into_iter().flatten().next();
    let who = who.unwrap_or_else(|| format!("uid {}", rustix::process::getuid().as_raw()));
    audit.record(
        AuditEntry::new("command", action)
            .by(Some(&who))
            .with(detail),
    );
    audit.flush()
}
