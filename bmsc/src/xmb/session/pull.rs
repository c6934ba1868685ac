//! Pull ingest: when to fetch what (TS 29.116 6.2.3 and the `file-list` of table 5.2.2.1-1).
//!
//! A session fetches one thing at a time, so that its files arrive in the order of the list.

use std::collections::HashMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mbcast_xmb::{FileEntry, Session, message};
use tokio_util::task::AbortOnDropHandle;

use super::fetch::{self, Fetched};
use super::files::{Listing, StoredFile};
use super::plan::Ingest;
use super::{Event, Live};
use crate::xmb::outbound::OutboundError;
use crate::xmb::refusal::Refusal;
use crate::xmb::store::Origin;
use crate::xmb::unix_now;

const LONGEST_BACK_OFF: Duration = Duration::from_secs(60);
/// A file whose window closes this soon is fetched out of turn.
const CLOSING: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Puller {
    /// The manifest, if there is one, and then the files.
    wanted: Vec<Wanted>,
    running: Option<Running>,
}

struct Running {
    serial: u64,
    /// An index into `wanted`.
    index: usize,
    _task: AbortOnDropHandle<()>,
}

struct Wanted {
    url: String,
    /// `None` for the manifest.
    entry: Option<FileEntry>,
    /// When to fetch next, since the Unix epoch.
    due: Option<Duration>,
    have: bool,
    failures: u32,
    /// The failure last notified, which is not notified again until another comes between.
    reported: Option<OutboundError>,
}

impl Wanted {
    fn key(&self) -> (&str, Option<&str>) {
        (&self.url, self.entry.as_ref().map(location_of))
    }

    fn latest(&self) -> Option<Duration> {
        self.entry.as_ref()?.file_latest_fetch_time.map(since_epoch)
    }

    /// How often to look for a new version.
    fn interval(&self, manifest_interval: Duration) -> Option<Duration> {
        let Some(entry) = &self.entry else {
            return Some(manifest_interval);
        };
        let intervals = [entry.keep_update_interval, entry.periodic_update_interval];
        let seconds = intervals
            .into_iter()
            .flatten()
            .find(|&seconds| seconds > 0.0)?;
        Some(Duration::from_secs_f64(seconds.clamp(1.0, u32::MAX.into())))
    }
}

impl Puller {
    /// Whether a file that is due has still to be tried for the first time.
    pub(super) fn is_gathering(&self, now: Duration) -> bool {
        self.wanted.iter().any(|wanted| {
            !wanted.have && wanted.failures == 0 && wanted.due.is_some_and(|due| due <= now)
        })
    }
}

/// The URL that UEs see.
pub(super) fn location_of(entry: &FileEntry) -> &str {
    entry
        .file_display_url
        .as_deref()
        .or(entry.file_url.as_deref())
        .unwrap_or_default()
}

pub(super) fn manifest_url(session: &Session) -> Option<&str> {
    session
        .files_session
        .as_ref()?
        .file_delivery_manifest_url
        .as_deref()
}

fn since_epoch(time: SystemTime) -> Duration {
    time.duration_since(UNIX_EPOCH).unwrap_or_default()
}

fn listing(position: usize, entry: &FileEntry) -> Listing {
    Listing {
        position,
        deadline: entry.target_reception_completion_time,
        repaired_by_provider: entry.byte_range == Some(true),
        etag: entry.e_tag.clone(),
    }
}

impl Live {
    /// The files to fetch, from the manifest or else the list.
    pub(super) fn entries(&self) -> &[FileEntry] {
        let listed = || {
            self.record
                .properties
                .files_session
                .as_ref()?
                .file_list
                .as_deref()
        };
        let entries = self.record.manifest.as_deref().or_else(listed);
        entries
            .filter(|_| self.plan.ingest == Ingest::Pull)
            .unwrap_or_default()
    }

    pub(super) fn awaits_manifest(&self) -> bool {
        self.plan.ingest == Ingest::Pull
            && manifest_url(&self.record.properties).is_some()
            && self.record.manifest.is_none()
    }

    /// The stored version of an entry's file.
    pub(super) fn file_of(&self, entry: &FileEntry) -> Option<&StoredFile> {
        self.files.iter().find(|file| is_version_of(file, entry))
    }

    /// A GET shows repetitions counting down, and a list is changed by sending it back whole. So a
    /// count that the file has had on its way down asks for nothing new.
    pub(super) fn keep_countdowns(&self, wanted: &mut Session) -> Result<(), Refusal> {
        for entry in wanted
            .files_session
            .iter_mut()
            .flat_map(|files| files.file_list.iter_mut().flatten())
        {
            match (
                self.file_of(entry).map(|file| &file.record),
                entry.file_repetition,
            ) {
                (Some(file), Some(count)) if (file.rounds_left..=file.asked).contains(&count) => {
                    entry.file_repetition = Some(file.asked)
                }
                (None, Some(0)) => {
                    return Err(Refusal::invalid(
                        "file-repeatition-duration",
                        "must be at least 1 for a new file",
                    ));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Brings the files and the fetches into line with the list. Those given up get a new start.
    pub(super) fn follow_list(&mut self) {
        let entries = self.entries().to_vec();
        let positions: HashMap<&str, usize> = entries.iter().map(location_of).zip(0..).collect();
        let position = |file: &StoredFile| {
            positions
                .get(&*file.record.location)
                .copied()
                .filter(|&at| is_version_of(file, &entries[at]))
        };
        self.remove_files(|file| file.record.origin.is_some() && position(file).is_none());
        let mut have = vec![false; entries.len()];
        let flute = self.air.as_ref().and_then(|air| air.flute.as_ref());
        for file in &mut self.files {
            let Some(at) = position(file) else { continue };
            have[at] = true;
            file.listing = listing(at, &entries[at]);
            let asked = entries[at].file_repetition.unwrap_or(1);
            if asked != file.record.asked {
                file.withdraw(flute);
                (file.record.asked, file.record.rounds_left, file.unsaved) = (asked, asked, true);
            }
        }

        let manifest =
            manifest_url(&self.record.properties).filter(|_| self.plan.ingest == Ingest::Pull);
        let manifest = manifest.map(|url| (url.to_owned(), None, self.record.manifest.is_some()));
        let files = entries.into_iter().zip(have).map(|(entry, have)| {
            (
                entry.file_url.clone().unwrap_or_default(),
                Some(entry),
                have,
            )
        });
        let old = std::mem::take(&mut self.puller.wanted);
        let before: HashMap<_, _> = old.iter().map(|wanted| (wanted.key(), wanted)).collect();
        let (now, manifest_interval) = (unix_now(), self.shared.config.manifest_interval);
        for (url, entry, have) in manifest.into_iter().chain(files) {
            let mut wanted = Wanted {
                url,
                entry,
                due: None,
                have,
                failures: 0,
                reported: None,
            };
            let earliest = wanted
                .entry
                .as_ref()
                .and_then(|entry| entry.file_earliest_fetch_time)
                .map(since_epoch);
            wanted.due = if have {
                let planned = before.get(&wanted.key()).and_then(|old| old.due);
                wanted
                    .interval(manifest_interval)
                    .map(|interval| planned.map_or(now, |due| due.min(now + interval)))
            } else {
                Some(earliest.unwrap_or_default())
            };
            self.puller.wanted.push(wanted);
        }
        self.puller.running = self.puller.running.take().and_then(|running| {
            let index = self
                .puller
                .wanted
                .iter()
                .position(|wanted| wanted.key() == old[running.index].key())?;
            Some(Running { index, ..running })
        });
    }

    /// Starts the next fetch that is due, if none is running.
    pub(super) fn start_fetch(&mut self, now: Duration) {
        if self.puller.running.is_some() || now.as_secs() >= self.plan.stop {
            return;
        }
        for index in 0..self.puller.wanted.len() {
            let wanted = &mut self.puller.wanted[index];
            // Times may be given in whole seconds, so the window includes its last second.
            let closed = wanted
                .latest()
                .is_some_and(|latest| latest.as_secs() < now.as_secs());
            if closed && wanted.due.take().is_some() && !wanted.have && wanted.reported.is_none() {
                self.report(
                    index,
                    OutboundError::failed("file-latest-fetch-time has passed"),
                );
            }
        }
        let due = self
            .puller
            .wanted
            .iter()
            .enumerate()
            .filter(|(_, wanted)| wanted.due.is_some_and(|due| due <= now));
        let next = due.min_by_key(|(_, wanted)| {
            let deadline = wanted
                .entry
                .as_ref()
                .and_then(|entry| entry.target_reception_completion_time);
            (
                wanted.have,
                wanted.failures,
                wanted.latest().is_none_or(|latest| latest > now + CLOSING),
                deadline.is_none(),
                deadline,
                wanted.due.filter(|_| wanted.have),
            )
        });
        let Some((index, wanted)) = next else {
            if let Some(due) = self
                .puller
                .wanted
                .iter()
                .filter_map(|wanted| wanted.due)
                .min()
            {
                self.due_at(due);
            }
            return;
        };
        let held = wanted
            .entry
            .as_ref()
            .and_then(|entry| self.file_of(entry)?.record.origin.clone());
        // The listed size is that of the first version.
        let size = wanted
            .entry
            .as_ref()
            .map(|entry| entry.file_size.filter(|_| held.is_none()));
        let known = held.unwrap_or(Origin {
            url: wanted.url.clone(),
            etag: None,
            last_modified: None,
        });
        let (serial, events, shared) =
            (self.next_serial(), self.events.clone(), self.shared.clone());
        let task = tokio::spawn(async move {
            let _turn = shared.fetches.acquire().await;
            let outcome = match size {
                Some(size) => fetch::file(&shared, known, size).await,
                None => fetch::manifest(&shared, &known.url).await,
            };
            drop(events.send(Event::Fetched {
                serial,
                outcome: Box::new(outcome),
            }));
        });
        self.puller.running = Some(Running {
            serial,
            index,
            _task: AbortOnDropHandle::new(task),
        });
    }

    pub(super) fn handle_fetched(&mut self, serial: u64, outcome: Result<Fetched, OutboundError>) {
        let Some(Running { index, .. }) = self
            .puller
            .running
            .take_if(|running| running.serial == serial)
        else {
            return;
        };
        let outcome = outcome.and_then(|fetched| self.accept(index, fetched));
        let (now, config, wanted) = (
            unix_now(),
            &self.shared.config,
            &mut self.puller.wanted[index],
        );
        let next_poll = wanted
            .interval(config.manifest_interval)
            .map(|interval| now + interval);
        match outcome {
            Ok(list_changed) => {
                (wanted.have, wanted.failures, wanted.reported, wanted.due) =
                    (true, 0, None, next_poll);
                if list_changed {
                    self.follow_list();
                    self.revise_announcement();
                }
            }
            Err(error) => {
                let back_off =
                    Duration::from_secs(1 << wanted.failures.min(6)).min(LONGEST_BACK_OFF);
                wanted.failures = wanted.failures.saturating_add(1);
                let again = !matches!(error, OutboundError::NotAllowed(_))
                    && (wanted.latest().is_some() || wanted.failures < config.fetch_attempts);
                wanted.due = again
                    .then_some(now + back_off)
                    .into_iter()
                    .chain(next_poll)
                    .min();
                self.report(index, error);
            }
        }
    }

    /// Takes in what was fetched, and says whether the list of files has changed.
    fn accept(&mut self, index: usize, fetched: Fetched) -> Result<bool, OutboundError> {
        match (fetched, self.puller.wanted[index].entry.clone()) {
            (Fetched::Manifest(mut entries), _) => {
                self.checker()
                    .entries(&mut entries)
                    .map_err(OutboundError::failed)?;
                let changed = self.record.manifest.as_ref() != Some(&entries);
                self.record.manifest = Some(entries);
                self.unsaved.record |= changed;
                return Ok(changed);
            }
            (
                Fetched::File {
                    content,
                    content_type,
                    origin,
                },
                Some(entry),
            ) => {
                if let Some(same) = self
                    .files
                    .iter_mut()
                    .find(|file| is_version_of(file, &entry) && file.record.md5 == content.md5)
                {
                    (same.record.origin, same.unsaved) = (Some(origin), true);
                    return Ok(false);
                }
                let rounds = entry.file_repetition.unwrap_or(1);
                let record = self.file_record(
                    location_of(&entry).to_owned(),
                    content_type,
                    &content,
                    Some(origin),
                    rounds,
                );
                self.notify(self.ready(&record).map_err(OutboundError::Failed)?);
                self.shared.metrics.ingested_bytes.inc_by(record.length);
                self.remove_files(|file| is_version_of(file, &entry));
                let position = index - usize::from(self.record.manifest.is_some());
                self.files.push(StoredFile {
                    unsaved: true,
                    listing: listing(position, &entry),
                    ..StoredFile::new(record)
                });
                content.keep();
            }
            _ => {}
        }
        Ok(false)
    }

    /// Raises `file-fetch-error`. Its `http-error-code` is 0 when no status was at fault.
    fn report(&mut self, index: usize, error: OutboundError) {
        let (reason, code) = match &error {
            OutboundError::NotAllowed(_) => ("fetch_not_allowed", 0),
            OutboundError::Status(status) => ("fetch_refused", status.as_u16()),
            OutboundError::Failed(_) => ("fetch_failed", 0),
        };
        self.shared.metrics.failures.count(reason);
        if self.puller.wanted[index]
            .reported
            .replace(error.clone())
            .as_ref()
            != Some(&error)
        {
            let wanted = &self.puller.wanted[index];
            let blocks_start = wanted.entry.is_none() && !wanted.have;
            self.notify(
                self.about_file(message::FILE_FETCH_ERROR, &wanted.url)
                    .with("http-error-code", code)
                    .with("reason", &error),
            );
            if blocks_start {
                self.notify(self.badly_configured("file-delivery-manifest-url", error));
            }
        }
    }
}

fn is_version_of(file: &StoredFile, entry: &FileEntry) -> bool {
    file.record.location == location_of(entry)
        && file.record.origin.as_ref().map(|origin| &origin.url) == entry.file_url.as_ref()
}
