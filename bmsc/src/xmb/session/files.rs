//! The files that a session holds, and push ingest (TS 29.116 6.2.2).

use std::time::{Duration, SystemTime};

use http::{HeaderMap, header};
use mbcast_xmb::{FileStatus, MessageClass, Notification, encode_name, message};

use super::check::display_url;
use super::plan::Ingest;
use super::{Event, Live, RETRY};
use crate::xmb::refusal::Refusal;
use crate::xmb::spool::Spooled;
use crate::xmb::store::{FileRecord, Origin, Record};
use crate::xmb::unix_now;

/// Where a file stands with the session's sender.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// The sender does not have it.
    Held,
    Queued,
    Transmitting,
    /// The sender could not send it; the next sender will try again.
    Failed,
}

pub(super) struct StoredFile {
    pub(super) record: FileRecord,
    pub(super) unsaved: bool,
    pub(super) stage: Stage,
    /// When it arrived or was restored, since the Unix epoch.
    pub(super) since: Duration,
    pub(super) listing: Listing,
}

/// What a file's list entry says about sending it. A pushed file has the defaults.
#[derive(Clone, Default)]
pub(super) struct Listing {
    pub(super) position: usize,
    pub(super) deadline: Option<SystemTime>,
    /// Whether the content provider serves repair at the display URL.
    pub(super) repaired_by_provider: bool,
    pub(super) etag: Option<String>,
}

impl StoredFile {
    pub(super) fn new(record: FileRecord) -> Self {
        Self {
            record,
            unsaved: false,
            stage: Stage::Held,
            since: unix_now(),
            listing: Listing::default(),
        }
    }

    pub(super) fn status(&self) -> FileStatus {
        match self.stage {
            _ if self.record.rounds_left == 0 => FileStatus::Sent,
            Stage::Held | Stage::Failed => FileStatus::Fetched,
            Stage::Queued => FileStatus::Prepared,
            Stage::Transmitting => FileStatus::Transmitting,
        }
    }
}

impl FileRecord {
    /// The URL by which the content provider knows the file.
    pub(super) fn provider_url(&self) -> &str {
        self.origin
            .as_ref()
            .map_or(&self.location, |origin| &origin.url)
    }

    /// The entity tag under which the BM-SC serves repair.
    pub(in crate::xmb) fn etag(&self) -> String {
        format!("\"{:032x}\"", u128::from_be_bytes(self.md5))
    }
}

/// The media type for the FDT, which the download profile requires (TS 26.346 L.4.2).
pub(in crate::xmb) fn content_type(headers: &HeaderMap) -> String {
    let given = headers
        .get(header::CONTENT_TYPE)
        .and_then(|value| value.to_str().ok());
    let sound = |text: &&str| text.len() <= 255 && text.contains('/') && !text.contains('\t');
    given
        .filter(sound)
        .unwrap_or("application/octet-stream")
        .to_owned()
}

impl Live {
    /// Whether a push would be taken now. Asked before the body is read, and again after.
    pub(in crate::xmb) fn check_push(&self) -> Result<(), Refusal> {
        let limit = self.shared.config.max_files;
        if self.plan.ingest != Ingest::Push {
            Err(Refusal::forbidden(
                "not_push",
                "the session's ingest-mode is not Push",
            ))
        } else if unix_now().as_secs() >= self.plan.stop {
            Err(Refusal::forbidden(
                "stopped",
                "the session's stop time has passed",
            ))
        } else if self
            .files
            .iter()
            .filter(|file| file.record.rounds_left > 0)
            .count()
            >= limit
        {
            Err(Refusal::limit("unsent files in a session", limit))
        } else {
            Ok(())
        }
    }

    /// Stores a pushed file and queues it behind those that came before.
    pub(in crate::xmb) async fn push(
        &mut self,
        name: &str,
        content_type: String,
        content: Spooled,
    ) -> Result<(), Refusal> {
        self.check_push()?;
        let base = self
            .record
            .properties
            .files_session
            .as_ref()
            .and_then(|files| files.display_base_url.as_deref());
        let base = base.unwrap_or("file:///");
        let slash = if base.ends_with(char::is_alphanumeric) {
            "/"
        } else {
            ""
        };
        let location = format!("{base}{slash}{}", encode_name(name));
        display_url("the file's name behind display-base-url", &location)?;
        let record = self.file_record(location, content_type, &content, None, 1);
        let ready = self
            .ready(&record)
            .map_err(|why| Refusal::forbidden("too_large", why))?;
        self.shared
            .journal
            .commit(&self.service, vec![record.put()], &[ready])
            .await?;
        content.keep();
        self.shared.metrics.ingested_bytes.inc_by(record.length);

        self.files.push(StoredFile::new(record));
        let mut excess = self
            .files
            .len()
            .saturating_sub(self.shared.config.max_files);
        self.remove_files(|file| {
            let goes = excess > 0 && file.record.rounds_left == 0;
            excess -= usize::from(goes);
            goes
        });
        self.settle_now().await;
        Ok(())
    }

    pub(super) fn file_record(
        &self,
        location: String,
        content_type: String,
        content: &Spooled,
        origin: Option<Origin>,
        rounds: u32,
    ) -> FileRecord {
        FileRecord {
            id: content.id,
            session: self.record.id.session,
            location,
            length: content.length,
            md5: content.md5,
            content_type,
            origin,
            asked: rounds,
            rounds_left: rounds,
            rounds_sent: 0,
            sent_at: None,
            numbering: None,
        }
    }

    /// The notification that a file is stored, or why the session's FEC cannot send it.
    pub(super) fn ready(&self, file: &FileRecord) -> Result<Notification, String> {
        let size = self
            .sender_config()
            .transmission_size(file.length)
            .map_err(|error| error.to_string())?;
        Ok(self
            .about_file(message::FILE_READY, file.provider_url())
            .with("file-size", file.length)
            .with("transmission-size", size))
    }

    pub(super) fn about_file(&self, name: &str, url: &str) -> Notification {
        self.notification(MessageClass::Session, name)
            .with("file-url", url)
    }

    /// Takes files off the air; they leave the disk when that is stored.
    pub(super) fn remove_files(&mut self, mut goes: impl FnMut(&StoredFile) -> bool) {
        let flute = self.air.as_ref().and_then(|air| air.flute.as_ref());
        for mut file in self.files.extract_if(.., |file| goes(file)) {
            file.withdraw(flute);
            self.unsaved.removed.push(file.record);
        }
    }

    /// After a takeover, brings the files that are still to be sent to this node, one at a time.
    pub(super) fn reclaim_file(&mut self) {
        let spool = self.shared.spool.clone();
        if self.reclaiming.is_some_and(|id| spool.lacks(id)) {
            return;
        }
        let mut records = self.files.iter().map(|file| &file.record);
        let Some(record) = records.find(|record| record.rounds_left > 0 && spool.lacks(record.id))
        else {
            return;
        };
        self.reclaiming = Some(record.id);
        let (record, events, shared) = (record.clone(), self.events.clone(), self.shared.clone());
        let reclaim = async move {
            while let Err(error) = spool.hold(&record).await {
                tracing::warn!(%error, "an ingested file cannot be read from the object store yet");
                shared.metrics.failures.count("storage");
                tokio::time::sleep(RETRY).await;
            }
            let _ = events.send(Event::Wake);
        };
        self.shared.spawn(reclaim);
    }

    /// Removes pushed files whose time for repair is over.
    pub(super) fn expire_files(&mut self, now: Duration) {
        let window = self.shared.config.repair_window.as_secs();
        let expiry = |file: &StoredFile| {
            file.record
                .sent_at
                .filter(|_| file.record.origin.is_none())
                .map(|sent| sent + window)
        };
        self.remove_files(|file| expiry(file).is_some_and(|expiry| expiry <= now.as_secs()));
        if let Some(next) = self.files.iter().filter_map(expiry).min() {
            self.due_at(Duration::from_secs(next));
        }
    }

    /// The newest file that a UE's repair request may mean.
    pub(in crate::xmb) fn find_file(
        &self,
        wanted: impl Fn(&FileRecord) -> bool,
    ) -> Option<FileRecord> {
        // A file that has never been given to a sender is not public yet.
        let records = self.files.iter().rev().map(|file| &file.record);
        records
            .filter(|record| record.numbering.is_some())
            .find(|record| wanted(record))
            .cloned()
    }
}
