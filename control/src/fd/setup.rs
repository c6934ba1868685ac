//! Sets up a file's xMB session (TS 29.116), and finds out what recipients need to know of it.

use std::sync::Arc;
use std::time::Duration;

use mbcast_content_store::{FileInfo, Upload};
use mbcast_signalling::{MbmsDownload, Part, mime};
use mbcast_xmb::{FileFec, FilesSession, IngestMode, McExtension, Session};
use tokio::time::timeout;

use super::broadcast::{Failure, Transfer, split_url};
use super::broadcaster::Broadcaster;
use super::pipe::Pipe;
use super::{Coverage, Ingest};
use crate::node::Node;
use crate::rules::Urgency;

/// How long an offer waits for the BM-SC before it goes out for download by HTTP instead.
const SETUP: Duration = Duration::from_secs(5);
/// A slow rate for the push, from which recipients are told when to stop expecting a broadcast.
const PUSH_BYTES_PER_SECOND: f64 = 5e6;
/// A session lasts this many times the file's bare time on air, which covers any FEC, and a minute more.
const AIR_TIME_MARGIN: u32 = 4;
/// A session allows this rate, and a minute more, for a file that is still arriving. A push gives up sooner.
const ARRIVAL_BYTES_PER_SECOND: u64 = 32_000;

/// What a session has to know of its file.
struct Outline<'a> {
    url: &'a str,
    size: u64,
    /// How long it may take until the file is whole.
    arrival: Duration,
}

impl Transfer {
    /// `None` if no broadcast is planned, or the BM-SC has no room or does not answer.
    pub(crate) async fn prepare(
        node: &Arc<Node>,
        file: &FileInfo,
        urgency: Urgency,
        coverage: &Coverage,
    ) -> Option<Self> {
        let outline = Outline {
            url: &file.url,
            size: file.size,
            arrival: Duration::ZERO,
        };
        Self::open(node, &outline, urgency, coverage).await
    }

    /// Begins to push a file of `size` bytes that has yet to arrive. Also `None` with pull ingest.
    pub(crate) async fn prepare_ahead(
        node: &Arc<Node>,
        upload: &Upload,
        size: u64,
        urgency: Urgency,
        coverage: &Coverage,
    ) -> Option<Self> {
        if size == 0 || node.config.files.ingest != Ingest::Push {
            return None;
        }
        let (url, content_type) = (upload.url(), upload.content_type().to_owned());
        let outline = Outline {
            url: &url,
            size,
            arrival: Duration::from_secs(60 + size / ARRIVAL_BYTES_PER_SECOND),
        };
        let mut transfer = Self::open(node, &outline, urgency, coverage).await?;
        let (client, push_url) = (transfer.client.clone(), transfer.push_url.clone());
        transfer.pipe = Some(Pipe::open(size, |body| async move {
            client
                .push(&push_url, split_url(&url).1, &content_type, size, body)
                .await
        }));
        Some(transfer)
    }

    async fn open(
        node: &Arc<Node>,
        file: &Outline<'_>,
        urgency: Urgency,
        coverage: &Coverage,
    ) -> Option<Self> {
        let broadcaster = node
            .files
            .broadcaster
            .as_ref()
            .filter(|_| coverage.is_broadcast())?;
        let outcome = timeout(
            SETUP,
            Self::create(node, broadcaster, file, urgency, coverage),
        )
        .await;
        match outcome.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            Ok(transfer) => Some(transfer),
            Err(error) => {
                tracing::warn!(%error, "the BM-SC took no session, so the file goes by HTTP");
                node.metrics.fault("xmb_session");
                // The BM-SC may have lost the service.
                if let Ok(mut service) = broadcaster.service.try_lock() {
                    *service = None;
                }
                None
            }
        }
    }

    async fn create(
        node: &Arc<Node>,
        broadcaster: &Broadcaster,
        file: &Outline<'_>,
        urgency: Urgency,
        coverage: &Coverage,
    ) -> Result<Self, Failure> {
        let (config, client) = (&node.config.files, &broadcaster.client);
        let (service, service_id) = broadcaster.service(&node.identity, config.ingest).await?;
        let session = client.create_session(service).await?;
        let bare_time =
            Duration::from_secs_f64(file.size as f64 * 8.0 / config.broadcast_rate as f64);
        let air_time = bare_time * AIR_TIME_MARGIN * config.repetitions + Duration::from_secs(60);
        let mut transfer = Self::watch(node, broadcaster, session, air_time);
        transfer.listeners = (coverage.listeners.iter())
            .map(|(user, _)| user.clone())
            .collect();
        transfer.service_areas = coverage.service_areas.clone();

        let start_within = config.answer_wait
            + SETUP
            + Duration::from_secs_f64(file.size as f64 / PUSH_BYTES_PER_SECOND);
        let lifetime = file.arrival + start_within + air_time;
        let wanted = describe(node, file.url, urgency, coverage, lifetime);
        let granted = transfer.client.patch_session(session, &wanted).await?;
        let files = granted.files_session.unwrap_or_default();
        if config.ingest == Ingest::Push {
            transfer.push_url = files.push_url.ok_or("the session has no push-url")?;
        }
        let sa_file = transfer
            .client
            .sa_file(&files.sa_file_url.ok_or("the session has no sa-file-url")?)
            .await?;

        let mut download = MbmsDownload::new(service_id, file.url);
        download.tmgi = granted
            .mc_extension
            .and_then(|extension| extension.tmgi?.parse().ok());
        download.start_within = Some(start_within);
        download.idle = Some(config.idle);
        download.repair_spread =
            Some(Duration::from_secs(coverage.listeners.len() as u64) / config.repairs_per_second);
        transfer.parts = vec![Part::of(&download), Part::new(mime::SA_FILE, sa_file)];
        Ok(transfer)
    }
}

fn describe(
    node: &Node,
    url: &str,
    urgency: Urgency,
    coverage: &Coverage,
    lifetime: Duration,
) -> Session {
    let (config, mbms, now) = (&node.config.files, &node.config.mbms, node.clock.now());
    let urgent = urgency != Urgency::Normal;
    let mut extension = McExtension::default();
    extension.gbr = Some(config.broadcast_rate as f64 / 1000.0);
    extension.qci = Some(mbms.qci);
    extension.arp_priority_level = Some(if urgent { mbms.emergency_arp } else { mbms.arp });
    extension.arp_pre_emption_capability = Some(urgent);
    extension.arp_pre_emption_vulnerability = Some(!urgent);
    let mut files = FilesSession::default();
    files.ingest_mode = Some(if config.ingest == Ingest::Pull {
        IngestMode::Pull
    } else {
        IngestMode::Push
    });
    files.display_base_url = Some(split_url(url).0.into());
    let mut session = Session::default();
    // A second early, so that a BM-SC whose clock is a little behind starts at once.
    session.session_start = Some(now.seconds().saturating_sub(1));
    session.session_stop = Some((now + lifetime).seconds());
    session.geographical_area = Some(coverage.service_areas.iter().map(u16::to_string).collect());
    session.mc_extension = Some(extension);
    session.files_session = Some(files);
    session.file_fec = coverage.plan.repair_percent.map(|percent| {
        let mut fec = FileFec::default();
        fec.repair_percent = Some(percent);
        fec
    });
    session
}
