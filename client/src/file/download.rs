//! One download, from its acceptance to its report.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use http::header::RANGE;
use http::{HeaderValue, Method, StatusCode};
use mbcast_net::Body;
use mbcast_signalling::{FdDisposition, Part, Reception};
use tokio::io::AsyncWriteExt;
use tokio_util::sync::CancellationToken;

use super::broadcast::Broadcast;
use super::staging::{Staging, digest, publish};
use crate::client::{Shared, blocking};
use crate::retry::{ATTEMPTS, Backoff};
use crate::{Error, Event, FileOffer, Urgency, web};

const MAX_DOWNLOADS: usize = 64;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// A file that has arrived whole.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReceivedFile {
    /// Its offer.
    pub offer: FileOffer,
    /// Where it is.
    pub path: PathBuf,
    /// Its size, which is the sum of the next three.
    pub size: u64,
    /// Bytes that came by broadcast as they were sent.
    pub broadcast_bytes: u64,
    /// Bytes that were lost and that FEC recovered.
    pub recovered_bytes: u64,
    /// Bytes that came by unicast: by HTTP or, on the media plane, by MSRP.
    pub repaired_bytes: u64,
    /// Its SHA-256 digest.
    pub sha256: [u8; 32],
    /// Whether the sender gave a digest to check that against. A file that differs is not kept.
    pub verified: bool,
}

/// A whole file in its staging folder, not yet checked.
pub(crate) struct Fetched {
    pub(crate) path: PathBuf,
    pub(crate) broadcast_bytes: u64,
    pub(crate) recovered_bytes: u64,
}

impl Fetched {
    /// A file that came by unicast.
    pub(crate) fn at(path: PathBuf) -> Self {
        Self {
            path,
            broadcast_bytes: 0,
            recovered_bytes: 0,
        }
    }
}

/// A place among the client's downloads, given up when this is dropped.
pub(crate) struct Download {
    pub(super) shared: Arc<Shared>,
    pub(crate) offer: FileOffer,
    pub(crate) staging: Staging,
    /// Cancelled when the server says that the file is gone.
    gone: CancellationToken,
    last_progress: Instant,
}

impl Download {
    pub(crate) fn begin(
        shared: &Arc<Shared>,
        offer: FileOffer,
        resumable: bool,
    ) -> Result<Self, Error> {
        let (config, key) = (&shared.config, offer.download_key());
        let folder = config
            .download_dir
            .as_ref()
            .ok_or(Error::invalid("this client has no folder for files"))?;
        if offer
            .size()
            .is_some_and(|size| size > config.max_file_bytes)
        {
            return Err(Error::invalid(format!(
                "the file is larger than the limit of {} bytes",
                config.max_file_bytes
            )));
        }
        let downloads = &mut shared.state.lock().downloads;
        if downloads.contains_key(&key) {
            return Err(Error::invalid("the file is being downloaded already"));
        } else if downloads.len() == MAX_DOWNLOADS {
            return Err(Error::invalid(format!(
                "a client has at most {MAX_DOWNLOADS} downloads at once"
            )));
        }
        let staging = Staging::create(
            folder,
            shared.client_id,
            offer.key(),
            resumable.then_some(&offer.body),
        )?;
        let gone = downloads.entry(key).or_default().clone();
        Ok(Self {
            shared: shared.clone(),
            offer,
            staging,
            gone,
            last_progress: Instant::now(),
        })
    }

    /// The most bytes that the file may have.
    pub(crate) fn limit(&self) -> u64 {
        self.offer
            .size()
            .unwrap_or(self.shared.config.max_file_bytes)
    }

    pub(crate) fn progress(&mut self, received: u64) {
        if self.last_progress.elapsed() >= PROGRESS_INTERVAL {
            self.last_progress = Instant::now();
            let event = Event::FileProgress {
                ids: self.offer.signalling.ids,
                received,
                size: self.offer.size(),
            };
            let _ = self.shared.events.try_send(Box::new(event));
        }
    }

    /// The file's URL, and the headers that admit the user there.
    pub(super) fn source(&self) -> Result<(String, http::HeaderMap), Error> {
        let url = self.offer.signalling.file_url().unwrap_or_default();
        let url = self.shared.relocate(url);
        let emergency = self.offer.origin.urgency == Urgency::Emergency;
        let headers = self.shared.credentials(&url, emergency)?;
        Ok((url, headers))
    }

    /// Gets the file by broadcast and repair if it can, and otherwise by HTTP alone.
    pub(crate) async fn run(mut self, broadcast: Option<Broadcast>) {
        let gone = self.gone.clone();
        let work = async {
            if let Some(broadcast) = broadcast {
                let outcome = match broadcast.receive(&mut self).await {
                    Ok(fetched) => self.publish(fetched).await,
                    Err(error) => Err(error),
                };
                match outcome {
                    Ok(file) => return Ok(file),
                    Err(error) => {
                        tracing::info!(%error, "fetching a whole file that was to be broadcast")
                    }
                }
            }
            self.fetch().await?;
            self.publish(Fetched::at(self.staging.file())).await
        };
        let outcome = gone.run_until_cancelled(work).await;
        self.report(outcome.unwrap_or(Err(Error::Http {
            status: 404,
            message: "the file is gone".into(),
        })))
        .await;
    }

    /// Publishes a file that came on the media plane, or gives it up. Says whether it was published.
    pub(crate) async fn conclude(self, outcome: Result<Fetched, Error>) -> bool {
        let outcome = match outcome {
            Ok(fetched) => self.publish(fetched).await,
            Err(error) => Err(error),
        };
        let published = outcome.is_ok();
        self.report(outcome).await;
        published
    }

    pub(crate) async fn fail(self, error: Error) {
        self.report(Err(error)).await;
    }

    /// Downloads what the staged file lacks, and takes up again where a connection broke.
    async fn fetch(&mut self) -> Result<(), Error> {
        let path = self.staging.file();
        let mut file = tokio::fs::File::options()
            .create(true)
            .append(true)
            .open(&path)
            .await
            .map_err(Error::at(&path))?;
        let mut have = file.metadata().await.map_err(Error::at(&path))?.len();
        let (mut failures, mut backoff) = (0, Backoff::new());
        while have == 0 || Some(have) != self.offer.size() {
            let before = have;
            let outcome = self.fetch_rest(&mut file, &mut have).await;
            file.flush().await.map_err(Error::at(&path))?;
            if have > before {
                (failures, backoff) = (0, Backoff::new());
            }
            failures += 1;
            match outcome {
                Err(error) if error.is_transient() && failures < ATTEMPTS => backoff.wait().await,
                outcome => return outcome,
            }
        }
        Ok(())
    }

    async fn fetch_rest(
        &mut self,
        file: &mut tokio::fs::File,
        have: &mut u64,
    ) -> Result<(), Error> {
        let path = self.staging.file();
        let shared = self.shared.clone();
        let attempt = shared.content_turn.attempt();
        let (url, mut headers) = self.source()?;
        if *have > 0 {
            headers.extend(
                HeaderValue::try_from(format!("bytes={have}-")).map(|range| (RANGE, range)),
            );
        }
        let request = web::request(Method::GET, &url, headers, Body::empty())?;
        let response = attempt.served(shared.promptly(web::fetch(shared.http(), request)).await)?;
        if response.status() != StatusCode::PARTIAL_CONTENT {
            file.set_len(0).await.map_err(Error::at(&path))?;
            *have = 0;
        } else if !web::header(&response, "content-range")
            .is_some_and(|range| range.starts_with(&format!("bytes {have}-")))
        {
            return Err(Error::protocol(
                "the content server sent another range than was asked for",
            ));
        }
        let mut body = response.into_body().into_data_stream();
        while let Some(data) = body.try_next().await.map_err(Error::connection)? {
            if *have + data.len() as u64 > self.limit() {
                return Err(Error::Corrupt);
            }
            file.write_all(&data).await.map_err(Error::at(&path))?;
            *have += data.len() as u64;
            self.progress(*have);
        }
        Ok(())
    }

    /// Checks a whole file against its offer, and moves it into sight.
    async fn publish(&self, fetched: Fetched) -> Result<ReceivedFile, Error> {
        let (shared, offer) = (self.shared.clone(), self.offer.clone());
        blocking(move || {
            let Fetched {
                path: source,
                broadcast_bytes,
                recovered_bytes,
            } = fetched;
            let (size, sha256) = digest(&source).map_err(Error::at(&source))?;
            let expected = offer
                .signalling
                .metadata
                .as_ref()
                .and_then(|metadata| metadata.sha256);
            if offer.size().is_some_and(|expected| expected != size)
                || expected.is_some_and(|expected| expected != sha256)
            {
                return Err(Error::Corrupt);
            }
            let config = &shared.config;
            if config.state_dir.is_some() {
                std::fs::File::open(&source)
                    .and_then(|file| file.sync_data())
                    .map_err(Error::at(&source))?;
            }
            let folder = config.download_dir.as_deref().ok_or(Error::Closed)?;
            let path = publish(
                &source,
                (size, sha256),
                folder,
                &offer.name(),
                config.overwrite,
            )
            .map_err(Error::at(folder))?;
            let repaired_bytes = size.saturating_sub(broadcast_bytes + recovered_bytes);
            Ok(ReceivedFile {
                offer,
                path,
                size,
                broadcast_bytes,
                recovered_bytes,
                repaired_bytes,
                sha256,
                verified: expected.is_some(),
            })
        })
        .await
    }

    /// Tells the server and the user. Stage 3 has no word for a failure, so REJECTED stands for it.
    async fn report(mut self, outcome: Result<ReceivedFile, Error>) {
        let (shared, offer) = (self.shared.clone(), self.offer.clone());
        let mut reception = Reception::default();
        if let Ok(file) = &outcome {
            shared.state.lock().shown.insert(offer.key());
            (reception.success, reception.broadcast_bytes) = (true, file.broadcast_bytes);
            (reception.recovered_bytes, reception.repaired_bytes) =
                (file.recovered_bytes, file.repaired_bytes);
        }
        let kind = if reception.success {
            FdDisposition::Completed
        } else {
            FdDisposition::Rejected
        };
        if reception.success || !self.gone.is_cancelled() {
            shared.report(
                shared.file_notification(&offer, kind, Some(Part::of(&reception))),
                None,
            );
        }
        self.staging.resumable = false;
        drop(self);
        shared
            .emit(outcome.map_or_else(
                |error| Event::FileFailed { offer, error },
                Event::FileReceived,
            ))
            .await;
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        self.shared
            .state
            .lock()
            .downloads
            .remove(&self.offer.download_key());
    }
}
