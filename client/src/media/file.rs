//! Receiving a file on the media plane (10.2.5; TS 24.582 7).

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use mbcast_signalling::mime;
use mbcast_signalling::msrp::Flag;
use tokio::time::Instant;

use super::inlet::Piece;
use super::outlet::Outlet;
use super::ranges::Ranges;
use crate::client::Shared;
use crate::file::{Download, Fetched};
use crate::{Error, FileOffer, Via};

/// After this much silence, what a bearer has not brought is taken to be lost.
const SILENCE: Duration = Duration::from_secs(1);
/// After the last chunk or a repair, chunks that were under way get this long to arrive.
const SETTLE: Duration = Duration::from_millis(100);
const GAPS_A_ROUND: usize = 256;
/// Beyond this many separate runs, broadcast chunks are left for the repair.
const MAX_RUNS: usize = 1 << 20;
/// The status of a REPORT that asks for a range again, which is our own use of it.
const LOST: u16 = 408;

/// Writes a file's chunks in place, in any order and from either path.
pub(super) struct FileSink {
    /// Gone once the file has been published or given up.
    download: Option<Download>,
    file: File,
    message: Arc<str>,
    size: Option<u64>,
    have: Ranges,
    broadcast_bytes: u64,
    /// When to ask for what is missing. Only a bearer loses chunks.
    repair_due: Option<Instant>,
    /// The bytes that were asked for and have not come; none before the first request.
    awaited: Option<u64>,
}

impl FileSink {
    pub(super) fn new(shared: &Arc<Shared>, offer: FileOffer) -> Result<Self, Error> {
        let (message, size) = (
            offer.signalling.ids.message.simple().to_string().into(),
            offer.size(),
        );
        let download = Download::begin(shared, offer, false)?;
        let path = download.staging.file();
        let file = File::create(&path).map_err(Error::at(&path))?;
        Ok(Self {
            download: Some(download),
            file,
            message,
            size,
            have: Ranges::default(),
            broadcast_bytes: 0,
            repair_due: None,
            awaited: None,
        })
    }

    pub(super) fn expect_broadcast(&mut self) {
        // The sender starts only when the other members are ready.
        self.repair_due = Some(Instant::now() + 3 * SILENCE);
    }

    pub(super) fn repair_due(&self) -> Option<Instant> {
        self.repair_due.filter(|_| self.download.is_some())
    }

    /// Gives the MSRP status that the piece's chunk has earned.
    pub(super) async fn accept(&mut self, piece: &Piece, outlet: &Outlet) -> u16 {
        let Some(download) = &mut self.download else {
            return if self.size.is_some_and(|size| self.have.is_whole(size)) {
                200
            } else {
                413
            };
        };
        // Map names a group, so its subchannel may also carry other sessions of that group.
        let foreign = !mime::is(&piece.content_type, mime::FILE)
            || piece.total.zip(self.size).is_some_and(|(a, b)| a != b);
        if piece.via == Via::Broadcast && (foreign || self.have.runs() >= MAX_RUNS) {
            return 200;
        }
        self.size = self.size.or(piece.message_length());
        let written = if piece.flag == Some(Flag::Aborted) {
            Err(Error::protocol("the sender gave the file up"))
        } else if piece.end() > download.limit() {
            Err(Error::Corrupt)
        } else {
            // This reaches only the page cache, and is too brief to hand to another thread.
            self.file
                .write_all_at(&piece.data, piece.offset)
                .map_err(Error::at(&download.staging.file()))
        };
        if let Err(error) = written {
            self.conclude(Err(error)).await;
            return 413;
        }
        self.message = piece.message.clone();
        let new = self.have.insert(piece.offset..piece.end());
        self.broadcast_bytes += if piece.via == Via::Broadcast { new } else { 0 };
        download.progress(self.have.covered());
        self.awaited = self.awaited.map(|awaited| awaited.saturating_sub(new));
        let nothing_more_is_coming = self
            .awaited
            .map_or(Some(piece.end()) == self.size, |awaited| awaited == 0);
        self.repair_due = self.repair_due.map(|_| {
            Instant::now()
                + if nothing_more_is_coming {
                    SETTLE
                } else {
                    SILENCE
                }
        });
        let Some(size) = self
            .size
            .filter(|size| piece.flag.is_some() && self.have.is_whole(*size))
        else {
            return 200;
        };
        let fetched = Fetched {
            broadcast_bytes: self.broadcast_bytes,
            ..Fetched::at(download.staging.file())
        };
        let status = if self.conclude(Ok(fetched)).await {
            200
        } else {
            400
        };
        outlet.report(&self.message, 0..size, size, status).await;
        status
    }

    /// Asks for each missing range again, by unicast.
    pub(super) async fn request_gaps(&mut self, outlet: &Outlet) {
        self.repair_due = Some(Instant::now() + SILENCE);
        let Some(size) = self.size else { return };
        let gaps: Vec<_> = self.have.gaps(size).take(GAPS_A_ROUND).collect();
        self.awaited = Some(gaps.iter().map(|gap| gap.end - gap.start).sum());
        for gap in gaps {
            outlet.report(&self.message, gap, size, LOST).await;
        }
    }

    /// The session is over. A file that is not whole is fetched by HTTP, if the offer says from where.
    pub(super) async fn abandon(mut self) {
        match self
            .download
            .take_if(|download| download.offer.signalling.file_url().is_some())
        {
            Some(download) => {
                let prefix = self
                    .size
                    .and_then(|size| self.have.gaps(size).next())
                    .map_or(0, |gap| gap.start);
                match self.file.set_len(prefix) {
                    Ok(()) => download.run(None).await,
                    Err(error) => {
                        let error = Error::at(&download.staging.file())(error);
                        download.fail(error).await;
                    }
                }
            }
            None => drop(self.conclude(Err(Error::SessionEnded)).await),
        }
    }

    /// Publishes the file or gives it up, and says whether it was published.
    async fn conclude(&mut self, outcome: Result<Fetched, Error>) -> bool {
        match self.download.take() {
            Some(download) => download.conclude(outcome).await,
            None => false,
        }
    }
}
