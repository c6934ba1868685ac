//! The audit log: a folder with a file for each day, and a line of JSON for each entry.

use std::fs::{self, DirBuilder, File};
use std::io::{self, BufRead, BufReader, Write};
use std::net::IpAddr;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;

const EXTENSION: &str = "jsonl";
/// Anybody can cause a refusal. With the longest texts these come to about 300 MB a day.
const REFUSALS_A_MINUTE: u64 = 120;
const MAX_TEXT_BYTES: usize = 512;

/// Who did, or tried, what.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct AuditEntry {
    /// When it was recorded: RFC 3339 in UTC, to the millisecond.
    pub time: String,
    /// Where it happened, such as `admin` or `sip`.
    pub interface: String,
    /// The holder of the credentials, if they were valid.
    pub who: Option<String>,
    /// The caller's address.
    pub from: Option<IpAddr>,
    /// What was asked.
    pub action: String,
    /// Whether it was turned down.
    pub refused: bool,
    /// The answer's status, where the protocol has one.
    pub status: Option<u16>,
    /// Particulars. Never a secret, nor the content of a message.
    #[serde(skip_serializing_if = "Value::is_null")]
    pub detail: Value,
}

impl AuditEntry {
    /// Something that was carried out.
    pub fn new(interface: &str, action: impl Into<String>) -> Self {
        Self {
            interface: interface.into(),
            action: action.into(),
            ..Self::default()
        }
    }

    /// A request from `from`. It counts as refused unless `status` is below 400.
    pub fn request(interface: &str, action: impl Into<String>, from: IpAddr, status: u16) -> Self {
        Self {
            from: Some(from.to_canonical()),
            refused: status >= 400,
            status: Some(status),
            ..Self::new(interface, action)
        }
    }

    /// Names the caller.
    #[must_use]
    pub fn by(mut self, who: Option<&str>) -> Self {
        self.who = who.map(String::from);
        self
    }

    /// Adds particulars.
    #[must_use]
    pub fn with(mut self, detail: Value) -> Self {
        self.detail = detail;
        self
    }
}

/// Writes the audit log. Clones share it, and the default writes nothing.
///
/// Each entry is one append, so several processes may write to one folder.
#[derive(Clone, Debug, Default)]
pub struct Audit(Option<Arc<Mutex<Log>>>);

#[derive(Debug)]
struct Log {
    folder: PathBuf,
    keep: Duration,
    /// The day whose file is open.
    open: Option<(String, Arc<File>)>,
    minute: u64,
    /// Refusals in that minute, recorded or not.
    refusals: u64,
    /// Entries that could not be written since the last one that could.
    lost: u64,
}

impl Audit {
    /// Writes to `folder`, which it makes for its owner alone. Days older than `keep` are deleted.
    pub fn open(folder: &Path, keep: Duration) -> io::Result<Self> {
        if !folder.is_dir() {
            let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
            made.and_then(|()| File::open(folder))
                .map(|made| hand_over(&made, folder))
                .map_err(|error| naming(folder, &error))?;
        }
        Ok(Self(Some(Arc::new(Mutex::new(Log {
            folder: folder.into(),
            keep,
            open: None,
            minute: 0,
            refusals: 0,
            lost: 0,
        })))))
    }

    /// Appends an entry, which then outlives the process.
    ///
    /// A log that cannot be written stops no service: that is logged, and the next entry that can
    /// be written says how many were lost. So are refusals past 120 in a minute.
    pub fn record(&self, entry: AuditEntry) {
        if let Some(log) = &self.0 {
            log.lock().record(SystemTime::now(), entry);
        }
    }

    /// Blocks until what has been recorded is on disk. Fails if the last entry was lost.
    pub fn flush(&self) -> io::Result<()> {
        let Some(log) = &self.0 else { return Ok(()) };
        let log = log.lock();
        if log.lost > 0 {
            let error = io::Error::other("an entry could not be written");
            return Err(naming(&log.folder, &error));
        }
        let file = log.open.as_ref().map(|(_, file)| file.clone());
        drop(log);
        file.map_or(Ok(()), |file| file.sync_data())
    }

    /// The entries in `folder` from `since` on, oldest first. A damaged line is an error of kind
    /// `InvalidData`, after which reading goes on.
    pub fn read(
        folder: &Path,
        since: SystemTime,
    ) -> io::Result<impl Iterator<Item = io::Result<AuditEntry>> + use<>> {
        let since = stamp(since);
        let mut days = days(folder).map_err(|error| naming(folder, &error))?;
        days.retain(|(day, _)| day.as_str() >= day_of(&since));
        let entries = days.into_iter().flat_map(|(_, path)| entries_in(path));
        Ok(entries.filter(move |entry| !matches!(entry, Ok(entry) if entry.time < since)))
    }
}

impl Log {
    fn record(&mut self, now: SystemTime, entry: AuditEntry) {
        let minute = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() / 60;
        if std::mem::replace(&mut self.minute, minute) != minute {
            self.sum_up_refusals(now);
        }
        self.refusals += u64::from(entry.refused);
        if !entry.refused || self.refusals <= REFUSALS_A_MINUTE {
            self.write(now, entry);
        }
    }

    fn sum_up_refusals(&mut self, now: SystemTime) {
        let left_out = std::mem::take(&mut self.refusals).saturating_sub(REFUSALS_A_MINUTE);
        if left_out > 0 {
            self.write(now, tally("refusals left out", left_out));
        }
    }

    fn write(&mut self, now: SystemTime, entry: AuditEntry) {
        let gap = (self.lost > 0).then(|| tally("entries lost", self.lost));
        match self.append(now, gap.into_iter().chain([entry])) {
            Ok(()) => self.lost = 0,
            Err(error) => {
                if self.lost == 0 {
                    tracing::error!(%error, "the audit log cannot be written");
                }
                (self.open, self.lost) = (None, self.lost + 1);
            }
        }
    }

    fn append(
        &mut self,
        now: SystemTime,
        entries: impl Iterator<Item = AuditEntry>,
    ) -> io::Result<()> {
        let (time, mut lines) = (stamp(now), Vec::new());
        for mut entry in entries {
            entry.time.clone_from(&time);
            for text in entry.who.iter_mut().chain([&mut entry.action]) {
                text.truncate(text.floor_char_boundary(MAX_TEXT_BYTES));
            }
            serde_json::to_writer(&mut lines, &entry)?;
            lines.push(b'\n');
        }
        let file = match &self.open {
            Some((day, file)) if day == day_of(&time) => file.clone(),
            _ => self.begin_day(now, day_of(&time))?,
        };
        (&*file).write_all(&lines)
    }

    fn begin_day(&mut self, now: SystemTime, day: &str) -> io::Result<Arc<File>> {
        let oldest = stamp(now.checked_sub(self.keep).unwrap_or(UNIX_EPOCH));
        for (old, path) in days(&self.folder)? {
            if old.as_str() < day_of(&oldest)
                && let Err(error) = fs::remove_file(&path)
            {
                tracing::warn!(path = %path.display(), %error, "cannot delete an old audit log");
            }
        }
        let mut options = File::options();
        options.read(true).append(true).mode(0o600);
        let path = self.folder.join(day).with_extension(EXTENSION);
        let made = options.clone().create_new(true).open(&path);
        let mut file = match made.inspect(|made| hand_over(made, &path)) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => options.open(&path),
            made => made,
        }?;
        // A full disk or a power cut may have left half a line, which must not spoil the next.
        let mut last = *b"\n";
        file.read_at(&mut last, file.metadata()?.len().saturating_sub(1))?;
        if last != *b"\n" {
            file.write_all(b"\n")?;
        }
        Ok(self.open.insert((day.into(), Arc::new(file))).1.clone())
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.sum_up_refusals(SystemTime::now());
    }
}

/// Gives something new to the owner of the folder around it. Otherwise a command run by root would
/// make a file that the server cannot write to.
fn hand_over(made: &File, path: &Path) {
    if let Some(Ok(around)) = path.parent().map(fs::metadata) {
        // Only root may do this, and only root needs to.
        let _ = fchown(made, Some(around.uid()), Some(around.gid()));
    }
}

fn tally(what: &str, count: u64) -> AuditEntry {
    AuditEntry::new("audit", what).with(serde_json::json!({ "count": count }))
}

/// Of a fixed width, so that times compare as text. The format has no room past the year 9999.
fn stamp(time: SystemTime) -> String {
    let last = UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_millis(time.clamp(UNIX_EPOCH, last)).to_string()
}

fn day_of(stamp: &str) -> &str {
    &stamp[.."2000-01-01".len()]
}

/// The log's files by their day, in order. Whatever else is in the folder is not ours.
fn days(folder: &Path) -> io::Result<Vec<(String, PathBuf)>> {
    let mut days = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.extension().is_some_and(|end| end == EXTENSION)
            && let Some(day) = path.file_stem().and_then(|stem| stem.to_str())
            && humantime::parse_rfc3339(&format!("{day}T00:00:00Z")).is_ok()
        {
            days.push((day.to_owned(), path.clone()));
        }
    }
    days.sort();
    Ok(days)
}

fn entries_in(path: PathBuf) -> Box<dyn Iterator<Item = io::Result<AuditEntry>>> {
    let lines = match File::open(&path) {
        Ok(file) => BufReader::new(file).split(b'\n').zip(1u64..),
        Err(error) => return Box::new([Err(naming(&path, &error))].into_iter()),
    };
    Box::new(lines.map(move |(line, number)| {
        serde_json::from_slice(&line.map_err(|error| naming(&path, &error))?).map_err(|_| {
            let damage = format!("line {number} is damaged");
            naming(&path, &io::Error::new(io::ErrorKind::InvalidData, damage))
        })
    }))
}

fn naming(path: &Path, error: &io::Error) -> io::Error {
    let message = format!("the audit log {}: {error}", path.display());
    io::Error::new(error.kind(), message)
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: Duration = Duration::from_secs(86_400);

    fn record_at(audit: &Audit, after: Duration, entry: AuditEntry) {
        let log = audit.0.as_ref().unwrap();
        log.lock().record(UNIX_EPOCH + after, entry);
    }

    fn actions(folder: &Path, since: Duration) -> Vec<String> {
        let entries = Audit::read(folder, UNIX_EPOCH + since).unwrap();
        let shown = |entry: AuditEntry| match entry.detail["count"].as_u64() {
            Some(count) => format!("{count} {}", entry.action),
            None => entry.action,
        };
        entries
            .map(|entry| entry.map_or_else(|error| format!("{:?}", error.kind()), shown))
            .collect()
    }

    #[test]
    fn days_are_kept_as_long_as_asked_and_other_files_are_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("0.jsonl"), "mine").unwrap();
        let audit = Audit::open(folder.path(), 2 * DAY).unwrap();
        for day in 1..=4 {
            record_at(&audit, day * DAY, AuditEntry::new("x", day.to_string()));
        }
        assert_eq!(actions(folder.path(), Duration::ZERO), ["2", "3", "4"]);
        assert_eq!(actions(folder.path(), 3 * DAY + DAY / 2), ["4"]);
        assert!(folder.path().join("0.jsonl").exists());
    }

    #[test]
    fn a_flood_of_refusals_is_counted_and_crowds_out_no_change() {
        let folder = tempfile::tempdir().unwrap();
        let audit = Audit::open(folder.path(), DAY).unwrap();
        let request = |action, status| AuditEntry::request("x", action, [0; 4].into(), status);
        for _ in 0..REFUSALS_A_MINUTE + 7 {
            record_at(&audit, DAY, request("try", 401));
        }
        record_at(&audit, DAY, request("change", 200));
        record_at(&audit, DAY + Duration::from_secs(60), request("try", 401));
        assert_eq!(
            actions(folder.path(), DAY)[REFUSALS_A_MINUTE as usize - 1..],
            ["try", "change", "7 refusals left out", "try"]
        );
    }

    #[test]
    fn what_cannot_be_written_is_owned_up_to_and_half_a_line_spoils_no_other() {
        let folder = tempfile::tempdir().unwrap();
        let audit = Audit::open(folder.path(), DAY).unwrap();
        let today = folder.path().join("1970-01-02.jsonl");
        fs::create_dir(&today).unwrap();
        record_at(&audit, DAY, AuditEntry::new("x", "lost"));
        assert!(audit.flush().is_err());

        fs::remove_dir(&today).unwrap();
        fs::write(&today, "{\"ti").unwrap();
        record_at(&audit, DAY, AuditEntry::new("x", "two\nlines"));
        audit.flush().unwrap();
        assert_eq!(
            actions(folder.path(), DAY),
            ["InvalidData", "1 entries lost", "two\nlines"]
        );
    }
}
