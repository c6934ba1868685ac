//! Receiving a file by the MBMS download method (TS 23.282 7.5.2.10).

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mbcast_flute::{ObjectId, Receiver, ReceiverConfig, ReceiverEvent, ServiceAnnouncement};
use mbcast_signalling::{Body, MbmsDownload, mime};
use tokio::time::{Instant, timeout_at};

use super::SharedReceiver;
use super::download::{Download, Fetched};
use crate::Error;
use crate::client::{Shared, blocking};
use crate::radio::{Packet, Subscription};
use crate::retry::persist;

// These two stand where the server gives no figure.
const START_WITHIN: Duration = Duration::from_secs(5);
const IDLE: Duration = Duration::from_secs(1);
/// How long the packets that follow the first sign of the end are awaited.
const SETTLE: Duration = Duration::from_millis(50);
/// How long other files on the same session may keep this one waiting.
const QUEUE_LIMIT: Duration = Duration::from_secs(600);
const BATCH: usize = 512;

/// A FLUTE session that has been joined for the sake of one file.
pub(crate) struct Broadcast {
    subscription: Subscription,
    tsi: u64,
    plan: MbmsDownload,
}

/// What is known of the file.
#[derive(Default)]
struct Watch {
    id: Option<ObjectId>,
    /// Other files are ignored, so the receiver's count is this file's.
    symbols: u64,
    bytes: u64,
    ended: bool,
    outcome: Option<Result<Fetched, Error>>,
}

impl Broadcast {
    /// Joins the session that an offer announces, if it announces one that can be received.
    pub(super) fn join(shared: &Shared, offer: &Body) -> Option<Self> {
        let sa_file = offer.part(mime::SA_FILE).filter(|_| {
            shared
                .in_coverage
                .load(std::sync::atomic::Ordering::Relaxed)
        })?;
        let read = || {
            Ok::<_, Error>((
                offer.get::<MbmsDownload>()?,
                ServiceAnnouncement::parse(&sa_file.data).map_err(Error::protocol)?,
            ))
        };
        let (plan, announcement) = read()
            .inspect_err(|error| tracing::warn!(%error, "cannot read a broadcast's announcement"))
            .ok()?;
        let plan = plan?;
        let named = announcement
            .sessions()
            .find(|(service, _)| service.id == plan.service_id);
        let (_, session) = named.or_else(|| announcement.sessions().next())?;
        Some(Self {
            subscription: shared.tune(session.destination)?,
            tsi: session.tsi,
            plan,
        })
    }

    /// After a restart the broadcast is either under way or over.
    pub(super) fn resumed(mut self) -> Self {
        self.plan.start_within = Some(self.plan.idle.unwrap_or(IDLE));
        self
    }

    /// Receives until the file is whole or its broadcast is over, and then repairs it.
    pub(super) async fn receive(mut self, download: &mut Download) -> Result<Fetched, Error> {
        let folder = download.staging.folder().to_owned();
        let mut config = ReceiverConfig::new(folder.join("broadcast"));
        (config.tsi, config.state_dir) = (
            Some(self.tsi),
            download.staging.resumable.then(|| folder.join("state")),
        );
        config.max_file_bytes = download.shared.config.max_file_bytes;
        let receiver = SharedReceiver::new(
            blocking(move || Receiver::new(config).map_err(Error::at(&folder))).await?,
        );

        let (idle, began) = (self.plan.idle.unwrap_or(IDLE), Instant::now());
        let mut deadline = began + self.plan.start_within.unwrap_or(START_WITHIN);
        let mut watch = self.feed(&receiver, Watch::default(), Vec::new()).await?;
        while watch.outcome.is_none() {
            let mut batch = Vec::new();
            if !matches!(
                timeout_at(
                    deadline,
                    self.subscription.packets.recv_many(&mut batch, BATCH)
                )
                .await,
                Ok(1..)
            ) {
                break;
            }
            let (before, arrived) = (watch.symbols, batch[0].arrived);
            watch = self.feed(&receiver, watch, batch).await?;
            download.progress(watch.bytes);
            if watch.symbols > before {
                deadline = Instant::now() + if watch.ended { SETTLE.min(idle) } else { idle };
            } else if watch.symbols == 0 && began.elapsed() < QUEUE_LIMIT {
                deadline = deadline.max(Instant::now() + idle);
            } else if arrived > deadline.into_std() {
                break;
            }
        }
        if let Some(outcome) = watch.outcome {
            return outcome;
        }

        // TS 26.346 9.3.4: clients spread their requests over time, even those who heard nothing.
        tokio::time::sleep(
            self.plan
                .repair_spread
                .unwrap_or_default()
                .mul_f64(rand::random()),
        )
        .await;
        let id = watch
            .id
            .ok_or(Error::protocol("no description of the file was received"))?;
        let (url, headers) = download.source()?;
        persist(|| receiver.repair(id, download.shared.http(), &url, &headers)).await?;
        let repaired = self.feed(&receiver, watch, Vec::new()).await?;
        repaired
            .outcome
            .unwrap_or(Err(Error::protocol("the repair left the file unfinished")))
    }

    async fn feed(
        &self,
        receiver: &SharedReceiver,
        mut watch: Watch,
        batch: Vec<Arc<Packet>>,
    ) -> Result<Watch, Error> {
        let location = self.plan.content_uri.clone();
        receiver
            .with(move |receiver| {
                let now = SystemTime::now();
                for packet in batch {
                    // The receiver counts what it refuses.
                    let _ = receiver.handle_packet(now, &packet.payload);
                    if watch.symbols == 0 {
                        watch.update(receiver, &location);
                    }
                }
                watch.update(receiver, &location);
                Ok(watch)
            })
            .await
    }
}

impl Watch {
    fn update(&mut self, receiver: &mut Receiver, location: &str) {
        while let Some(event) = receiver.poll_event() {
            match event {
                ReceiverEvent::Announced { id, entry, .. } if entry.location == location => {
                    self.id = Some(id);
                    receiver.set_name(id, "file");
                }
                ReceiverEvent::Announced { id, .. } => receiver.ignore(id),
                ReceiverEvent::Completed {
                    entry,
                    path,
                    progress,
                    ..
                } if entry.location == location => {
                    self.outcome = Some(Ok(Fetched {
                        path,
                        broadcast_bytes: progress.broadcast_bytes,
                        recovered_bytes: progress.fec_bytes,
                    }));
                }
                ReceiverEvent::Failed { entry, error, .. } if entry.location == location => {
                    self.outcome = Some(Err(Error::protocol(error)))
                }
                ReceiverEvent::TransmissionEnded { id, .. } => self.ended |= Some(id) == self.id,
                ReceiverEvent::SessionClosed { .. } => self.ended = true,
                _ => {}
            }
        }
        if let Some(progress) = self.id.and_then(|id| receiver.progress(id)) {
            self.bytes = progress.received();
            self.symbols = receiver.stats().new_symbols;
        }
    }
}
