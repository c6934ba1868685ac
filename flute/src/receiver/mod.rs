//! The receiving side of FLUTE sessions.

mod assembly;
mod catalogue;
mod config;
mod download;
mod downloads;
mod early;
mod event;
mod intake;
mod publish;
mod range_set;
mod resume;
mod store;
mod symbols;

use std::collections::VecDeque;
use std::ops::Range;
use std::path::PathBuf;
use std::{fmt, fs, io};

use mbcast_fec::BlockDecoder;

use self::assembly::Assembly;
use self::catalogue::Catalogue;
pub use self::config::ReceiverConfig;
use self::download::Download;
use self::downloads::Downloads;
use self::early::EarlyPackets;
pub use self::event::{ObjectId, Progress, ReceiveError, ReceiverEvent, ReceiverStats};
use self::store::Store;
use crate::FileEntry;
use crate::name::{location_path, safe_path};

/// Events kept for a caller that does not poll them: twice what one FDT can announce.
const MAX_EVENTS: usize = 32_768;

/// Turns the packets of FLUTE sessions into files. It has no socket and no clock, but its calls
/// block on the disk and on decoding.
///
/// Its memory is bounded whatever the size of the files and the loss.
pub struct Receiver {
    config: ReceiverConfig,
    assembly: Assembly,
    catalogue: Catalogue,
    early: EarlyPackets,
    downloads: Downloads,
    decoder: BlockDecoder,
    events: VecDeque<ReceiverEvent>,
    /// Ends of transmissions, told only after everything that could be decoded has been.
    hints: VecDeque<ReceiverEvent>,
    closed_session: Option<u64>,
    stats: ReceiverStats,
}

impl Receiver {
    /// Makes the folders, checks that files can be written, and resumes what is in the state folder.
    pub fn new(config: ReceiverConfig) -> io::Result<Self> {
        fs::create_dir_all(&config.out_dir)?;
        tempfile::tempfile_in(&config.out_dir)?;
        let saved = config
            .state_dir
            .as_ref()
            .map(|dir| resume::load_all(&config, dir))
            .transpose()?;
        let mut receiver = Self {
            config,
            assembly: Assembly::default(),
            catalogue: Catalogue::default(),
            early: EarlyPackets::default(),
            downloads: Downloads::default(),
            decoder: BlockDecoder::new(),
            events: VecDeque::new(),
            hints: VecDeque::new(),
            closed_session: None,
            stats: ReceiverStats::default(),
        };
        for resume::Saved {
            id,
            entry,
            expires,
            download,
        } in saved.into_iter().flatten()
        {
            receiver.report(ReceiverEvent::Announced {
                id,
                entry: entry.clone(),
            });
            receiver.catalogue.insert(id, entry, expires);
            receiver.downloads.insert(id, download);
        }
        Ok(receiver)
    }

    /// The next event. Blocks are decoded and files published here, once earlier events have been
    /// taken, so an answer to [`ReceiverEvent::Announced`] is always in time.
    pub fn poll_event(&mut self) -> Option<ReceiverEvent> {
        while self.events.is_empty()
            && let Some(id) = self.downloads.pop_ready()
        {
            let whole = self
                .downloads
                .update(id, |d| d.decode(&mut self.decoder).map(|()| d.is_whole()));
            match whole {
                Ok(true) => self.complete(id),
                Ok(false) => self.enforce_limits(),
                Err(error) => self.fail(id, error),
            }
        }
        self.events.pop_front().or_else(|| {
            std::iter::from_fn(|| self.hints.pop_front()).find(|hint| match hint {
                ReceiverEvent::TransmissionEnded { id } => {
                    self.catalogue.get(*id).is_some_and(|l| l.wanted)
                }
                _ => true,
            })
        })
    }

    /// The description of a file.
    pub fn entry(&self, id: ObjectId) -> Option<&FileEntry> {
        self.catalogue.get(id).map(|listing| &listing.entry)
    }

    /// The files that are announced, and neither completed nor given up for good.
    pub fn unfinished(&self) -> Vec<ObjectId> {
        self.catalogue
            .iter()
            .filter(|(_, listing)| listing.wanted)
            .map(|(id, _)| id)
            .collect()
    }

    /// How far an unfinished file has come.
    pub fn progress(&self, id: ObjectId) -> Option<Progress> {
        let entry = &self
            .catalogue
            .get(id)
            .filter(|listing| listing.wanted)?
            .entry;
        let length = entry
            .known_oti()
            .map(|oti| oti.transfer_length())
            .or(entry.length)
            .unwrap_or(0);
        Some(self.downloads.get(id).map_or(
            Progress {
                length,
                ..Progress::default()
            },
            |d| d.progress,
        ))
    }

    /// Stores a file under `name`, kept inside the output folder, instead of its location's path.
    pub fn set_name(&mut self, id: ObjectId, name: &str) {
        if let Some(listing) = self.catalogue.get_mut(id) {
            listing.name = safe_path(name);
        }
    }

    /// Drops what is held of a file, and its packets from now on.
    pub fn ignore(&mut self, id: ObjectId) {
        self.drop_download(id);
        if let Some(listing) = self.catalogue.get_mut(id) {
            listing.wanted = false;
        }
    }

    /// The first `max` byte ranges, ascending, of what FEC cannot recover.
    ///
    /// Fetch them, pass them to [`handle_repair`](Self::handle_repair) and ask again. When none is
    /// left, [`poll_event`](Self::poll_event) gives the outcome.
    pub fn missing(&mut self, id: ObjectId, max: usize) -> Result<Vec<Range<u64>>, ReceiveError> {
        if self.is_finished(id) {
            return Ok(Vec::new());
        }
        self.start(id)?;
        self.downloads.update(id, |download| {
            download.decode(&mut self.decoder)?;
            download.missing(max)
        })
    }

    /// Takes bytes of the file, as transferred, that were fetched by other means: in any order and any pieces.
    pub fn handle_repair(
        &mut self,
        id: ObjectId,
        mut offset: u64,
        mut bytes: &[u8],
    ) -> Result<(), ReceiveError> {
        if self.is_finished(id) {
            return Ok(());
        }
        self.start(id)?;
        let length = self.progress(id).map_or(0, |progress| progress.length);
        if offset
            .checked_add(bytes.len() as u64)
            .is_none_or(|end| end > length)
        {
            return Err(ReceiveError::RepairOutOfRange(offset));
        }
        let clock = self.stats.packets;
        while !bytes.is_empty() {
            let taken = self
                .downloads
                .update(id, |download| -> Result<usize, ReceiveError> {
                    let block = download
                        .oti
                        .block_at(offset)
                        .ok_or(ReceiveError::RepairOutOfRange(offset))?;
                    let piece = &bytes[..bytes.len().min((block.range().end - offset) as usize)];
                    download.used = clock;
                    self.stats.new_symbols += download.repair(&block, offset, piece)?;
                    // A long answer would otherwise pile up until the caller polls.
                    download.decode(&mut self.decoder)?;
                    Ok(piece.len())
                })?;
            (offset, bytes) = (offset + taken as u64, &bytes[taken..]);
            self.enforce_limits();
        }
        Ok(())
    }

    /// Writes the unfinished files to the state folder and waits for the disk. Dropping the receiver
    /// does the same; a killed process loses only the symbols that were in memory.
    ///
    /// Only a file with a digest is kept, since nothing else would show damage after a power cut.
    pub fn save(&mut self) -> io::Result<()> {
        let mut result = Ok(());
        for id in self.downloads.ids() {
            if let Err(error) = self.downloads.update(id, Download::save) {
                result = Err(io::Error::other(error.to_string()));
                self.fail(id, error);
            }
        }
        result
    }

    /// Bytes in memory for unfinished blocks; see [`ReceiverConfig::memory_bytes`].
    pub fn buffered_bytes(&self) -> usize {
        self.downloads.memory()
    }

    /// Totals since the receiver was made.
    pub fn stats(&self) -> &ReceiverStats {
        &self.stats
    }

    fn is_finished(&self, id: ObjectId) -> bool {
        self.catalogue
            .get(id)
            .is_some_and(|listing| !listing.wanted)
    }

    /// Makes sure that a listed file has a download.
    fn start(&mut self, id: ObjectId) -> Result<(), ReceiveError> {
        if self.downloads.get(id).is_some() {
            return Ok(());
        }
        let listing = self.catalogue.get(id).ok_or(ReceiveError::UnknownObject)?;
        let oti = listing
            .entry
            .known_oti()
            .ok_or(ReceiveError::UnknownObject)?;
        self.config.admit(&oti)?;
        let has_digest = listing.entry.md5.is_some();
        let lasting = has_digest && self.config.state_dir.is_some();
        let description = lasting.then(|| listing.entry.to_instance(listing.expires));
        let store = Store::new(&self.config, id, &oti, description);
        self.downloads
            .insert(id, Download::new(oti, store, has_digest));
        Ok(())
    }

    fn complete(&mut self, id: ObjectId) {
        let Some(listing) = self.catalogue.get(id) else {
            return;
        };
        let (entry, serial) = (listing.entry.clone(), listing.serial);
        let name = listing
            .name
            .clone()
            .or_else(|| safe_path(&location_path(&entry.location)));
        let name = name.unwrap_or_else(|| PathBuf::from(format!("object-{}-{}", id.tsi, id.toi)));
        let published = self.downloads.update(id, |download| {
            publish::publish(&self.config, download, &entry, &name)
                .map(|path| (path, download.progress))
        });
        let (path, progress) = match published {
            Ok(published) => published,
            Err(error) => return self.fail(id, error),
        };
        self.ignore(id);
        // An earlier version that finished later would overwrite this one.
        let outdated: Vec<_> = (self.catalogue.iter())
            .filter(|(other, l)| {
                l.wanted
                    && other.tsi == id.tsi
                    && l.serial < serial
                    && l.entry.location == entry.location
            })
            .map(|(other, _)| other)
            .collect();
        self.stats.files_completed += 1;
        self.report(ReceiverEvent::Completed {
            id,
            entry,
            path,
            progress,
        });
        for other in outdated {
            self.fail(other, ReceiveError::Superseded);
        }
    }

    fn fail(&mut self, id: ObjectId, error: ReceiveError) {
        self.drop_download(id);
        let Some(listing) = self.catalogue.get_mut(id) else {
            return;
        };
        listing.wanted = matches!(error, ReceiveError::DigestMismatch | ReceiveError::Evicted);
        let entry = listing.entry.clone();
        self.stats.files_failed += 1;
        self.report(ReceiverEvent::Failed { id, entry, error });
    }

    fn drop_download(&mut self, id: ObjectId) {
        if let Some(download) = self.downloads.remove(id) {
            download.store.discard();
        }
    }

    fn enforce_limits(&mut self) {
        while let Err((id, error)) = self.downloads.enforce(&self.config) {
            self.fail(id, error);
        }
    }

    fn report(&mut self, event: ReceiverEvent) {
        push_bounded(&mut self.events, event);
    }

    fn hint(&mut self, event: ReceiverEvent) {
        push_bounded(&mut self.hints, event);
    }
}

fn push_bounded(events: &mut VecDeque<ReceiverEvent>, event: ReceiverEvent) {
    if events.len() == MAX_EVENTS {
        events.pop_front();
    }
    events.push_back(event);
}

impl Drop for Receiver {
    fn drop(&mut self) {
        // What cannot be saved is received again.
        let _ = self.save();
    }
}

impl fmt::Debug for Receiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receiver")
            .field("config", &self.config)
            .field("stats", &self.stats)
            .finish_non_exhaustive()
    }
}
