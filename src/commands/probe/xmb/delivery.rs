//! Checks of push and pull ingest, and of what then comes out on the downlink.

use std::time::{Duration, Instant, UNIX_EPOCH};

use bytes::Bytes;
use mbcast_xmb::{Feature, FileEntry, FileStatus, Session, message};
use serde_json::{Value, json};

use super::super::report::{Checked, Exchange, Verdict, require};
use super::Probe;
use super::call::Call;
use super::life::{now, pushed, reaches_site, unique_name};
use super::tunnel::Tunnel;

/// Enough symbols for any FEC code, in a fraction of a second on air.
const FILE_BYTES: usize = 30_000;

/// A file that only this check knows.
pub(super) struct Sample {
    pub(super) name: String,
    pub(super) content: Bytes,
}

impl Sample {
    fn new() -> Self {
        Self {
            name: unique_name(),
            content: std::iter::repeat_with(rand::random::<u8>)
                .take(FILE_BYTES)
                .collect(),
        }
    }

    /// The `file-list` entry for it, served by the probe.
    fn entry(&self, probe: &Probe) -> Result<FileEntry, Verdict> {
        let mut entry = FileEntry::default();
        entry.file_url = Some(probe.site()?.page(&self.name, Some(self.content.clone())));
        entry.file_display_url = Some(format!("http://probe.example/{}", self.name));
        Ok(entry)
    }
}

impl Probe {
    fn tunnel(&self) -> Result<&Tunnel, Verdict> {
        self.tunnel
            .as_ref()
            .ok_or_else(|| Verdict::skipped("needs --downlink"))
    }

    async fn push(&self, log: &mut Exchange, session: &Session, sample: &Sample) -> Checked {
        let base = session
            .files_session
            .as_ref()
            .and_then(|files| files.push_url.as_deref())
            .filter(|url| !url.is_empty());
        let url = format!(
            "{}/{}",
            base.ok_or_else(|| Verdict::fail("push-url is missing"))?
                .trim_end_matches('/'),
            sample.name
        );
        let put = Call::new("PUT", &url).body("application/octet-stream", sample.content.clone());
        self.peer.send(log, put).await?.expect(&[201]).map(drop)
    }

    /// Starts a pull session with one file.
    async fn pull(&self, log: &mut Exchange, path: &str, entry: FileEntry, start: u64) -> Checked {
        let properties = json!({"session-start": start, "files-session": {"ingest-mode": "Pull", "file-list": [entry]}});
        reaches_site(self.schedule(log, path, properties).await?)
    }

    /// Waits until the session's one file is as `reached` wants it.
    async fn listed(
        &self,
        log: &mut Exchange,
        path: &str,
        what: &str,
        reached: impl Fn(&FileEntry) -> bool,
    ) -> Result<FileEntry, Verdict> {
        let found = async |log: &mut Exchange| {
            let list = self
                .peer
                .read_session(log, path)
                .await?
                .files_session
                .and_then(|files| files.file_list);
            Ok(list.and_then(|mut list| list.pop()).filter(&reached))
        };
        self.peer.wait(log, what, Duration::ZERO, found).await
    }

    /// Pushes a file while listening, and returns the time from the start of the push to air.
    async fn push_and_hear(&self, log: &mut Exchange) -> Result<Duration, Verdict> {
        let (tunnel, sample) = (self.tunnel()?, Sample::new());
        let path = self.new_session(log, &[Feature::FilePush]).await?;
        let session = self.activate(log, &path, pushed()).await?;
        let announcement = self.announcement(log, &session).await?;
        let channel = announcement
            .iter()
            .flat_map(|file| file.sessions())
            .map(|(_, channel)| channel)
            .next();
        let started = Instant::now();
        let ((), heard) = tokio::try_join!(
            self.push(log, &session, &sample),
            tunnel.hear(&sample, channel, self.peer.timeout)
        )?;
        let (first, whole) = (heard.first - started, heard.whole - started);
        log.note(format_args!(
            "on air after {} ms, whole after {} ms",
            first.as_millis(),
            whole.as_millis()
        ));
        Ok(first)
    }
}

pub(super) async fn push_ingest(probe: &Probe, log: &mut Exchange) -> Checked {
    let path = probe.new_session(log, &[Feature::FilePush]).await?;
    let session = probe.activate(log, &path, pushed()).await?;
    probe.push(log, &session, &Sample::new()).await?;
    probe
        .peer
        .notified(log, &path, message::FILE_SENT)
        .await
        .map(drop)
}

pub(super) async fn push_on_air(probe: &Probe, log: &mut Exchange) -> Checked {
    probe.push_and_hear(log).await.map(drop)
}

pub(super) async fn push_air_time(probe: &Probe, log: &mut Exchange) -> Checked {
    let time = probe.push_and_hear(log).await?;
    require(time <= probe.max_air_time, || {
        format!(
            "later than --max-air-time, {} ms",
            probe.max_air_time.as_millis()
        )
    })
}

pub(super) async fn pull_ingest(probe: &Probe, log: &mut Exchange) -> Checked {
    let sample = Sample::new();
    let (entry, path) = (
        sample.entry(probe)?,
        probe.new_session(log, &[Feature::FilePull]).await?,
    );
    probe.pull(log, &path, entry, now()).await?;
    probe
        .listed(log, &path, "file-status sent", |entry| {
            entry.file_status == Some(FileStatus::Sent)
        })
        .await?;
    require(!probe.site()?.visits(&sample.name).is_empty(), || {
        "the file is shown as sent but was never fetched".into()
    })
}

pub(super) async fn pull_on_air(probe: &Probe, log: &mut Exchange) -> Checked {
    let (tunnel, sample) = (probe.tunnel()?, Sample::new());
    let (entry, path) = (
        sample.entry(probe)?,
        probe.new_session(log, &[Feature::FilePull]).await?,
    );
    let started = Instant::now();
    let ((), heard) = tokio::try_join!(
        probe.pull(log, &path, entry, now()),
        tunnel.hear(&sample, None, probe.peer.timeout)
    )?;
    log.note(format_args!(
        "on air after {} ms",
        (heard.first - started).as_millis()
    ));
    Ok(())
}

pub(super) async fn pull_window(probe: &Probe, log: &mut Exchange) -> Checked {
    const AHEAD: Duration = Duration::from_secs(4);
    let (site, sample) = (probe.site()?, Sample::new());
    let (mut entry, path) = (
        sample.entry(probe)?,
        probe.new_session(log, &[Feature::FilePull]).await?,
    );
    let opens = UNIX_EPOCH + Duration::from_secs(now()) + AHEAD;
    entry.file_earliest_fetch_time = Some(opens);
    probe.pull(log, &path, entry, now()).await?;
    let fetched =
        async |_: &mut Exchange| Ok(site.visits(&sample.name).first().map(|visit| visit.time));
    let early = opens
        .duration_since(probe.peer.wait(log, "the fetch", AHEAD, fetched).await?)
        .unwrap_or_default();
    // Half a second of slack, for the two clocks.
    require(early.as_millis() < 500, || {
        format!(
            "fetched {} ms before file-earliest-fetch-time",
            early.as_millis()
        )
    })
}

pub(super) async fn pull_repetition(probe: &Probe, log: &mut Exchange) -> Checked {
    const ROUNDS: u32 = 2;
    let (mut entry, path) = (
        Sample::new().entry(probe)?,
        probe.new_session(log, &[Feature::FilePull]).await?,
    );
    entry.file_repetition = Some(ROUNDS);
    probe.pull(log, &path, entry, now() + 300).await?;
    let waiting = probe.listed(log, &path, "the file list", |_| true).await?;
    require(waiting.file_repetition == Some(ROUNDS), || {
        format!("the repetition is not {ROUNDS} before the session starts")
    })?;
    probe.activate(log, &path, Value::Null).await?;
    probe
        .listed(log, &path, "the repetition to reach 0", |entry| {
            entry.file_repetition == Some(0)
        })
        .await
        .map(drop)
}

pub(super) async fn pull_error(probe: &Probe, log: &mut Exchange) -> Checked {
    let mut entry = FileEntry::default();
    entry.file_url = Some(probe.site()?.page(&unique_name(), None));
    let path = probe.new_session(log, &[Feature::FilePull]).await?;
    probe.pull(log, &path, entry, now()).await?;
    let error = probe
        .peer
        .notified(log, &path, message::FILE_FETCH_ERROR)
        .await?;
    let code = error.get("http-error-code").unwrap_or("missing");
    require(code == "404", || {
        format!("http-error-code is {code}, not 404")
    })?;
    let entry = probe.listed(log, &path, "the file list", |_| true).await?;
    require(
        entry
            .file_status
            .is_none_or(|status| status == FileStatus::Pending),
        || "the file is no longer pending".into(),
    )
}
