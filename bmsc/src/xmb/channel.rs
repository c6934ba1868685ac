//! The service announcement channel (TS 26.346 annex L.2): one gzipped SA file, sent over and over,
//! that describes each announced or active session of the services in `SACH` mode.

use std::io::Write;
use std::sync::Arc;

use flate2::write::GzEncoder;
use mbcast_engine::FileSession;
use mbcast_flute::{Code, Object, Sender, SenderConfig, SenderEvent, ServiceAnnouncement};
use md5::{Digest, Md5};
use tokio::sync::Notify;

use super::catalog::Catalog;
use super::unix_now;

/// No session has this TSI.
const TSI: u16 = 0;
const BITS_PER_SECOND: u64 = 256_000;
const LOCATION: &str = "file:///bootstrap.multipart.gzip";

/// Starts the channel, if one is configured.
pub(super) fn start(catalog: &Arc<Catalog>) -> Result<(), Box<dyn std::error::Error>> {
    let shared = &catalog.shared;
    let Some(destination) = shared.config.announcement_channel else {
        return Ok(());
    };
    let flow = shared.config.flow_to(destination)?.with_ttl(shared.ttl);
    let bearer = shared.downlinks.open(Some(BITS_PER_SECOND))?;
    let mut config = SenderConfig::new(TSI);
    // The repeats make up for loss.
    config.code = Code::NoCode;
    config.repair_percent = 0;
    config.max_packet = config.max_packet.min(bearer.max_payload(&flow));
    // Nothing of the channel is stored, so its numbers start where a UE is unlikely to hold them.
    config.first_fdt_id = rand::random_range(0..1 << 20);
    let sent = Arc::new(Notify::new());
    let signal = sent.clone();
    let files = bearer.files(flow, Sender::new(config)?, move |event| {
        if !matches!(event.event, SenderEvent::Started { .. }) {
            signal.notify_one();
        }
    })?;
    let catalog = catalog.clone();
    shared.spawn(async move {
        let _bearer = bearer;
        carousel(&catalog, &files, &sent).await;
    });
    Ok(())
}

async fn carousel(catalog: &Catalog, files: &FileSession, sent: &Notify) {
    let (mut services, mut object) = (Vec::new(), None);
    let (mut version, mut toi) = (0, rand::random::<u16>());
    loop {
        let mut current = Vec::new();
        for session in catalog.sessions() {
            current.extend(
                session
                    .lock()
                    .await
                    .ok()
                    .and_then(|live| live.channel_announcement()),
            );
        }
        if current != services {
            // Counted from the clock, so that it also rises across a restart.
            version = (unix_now().as_secs() as u32).max(version + 1);
            toi = toi.checked_add(1).unwrap_or(1);
            object = merged(&current, version).map(|file| sa_object(&file, toi));
            services = current;
        }
        if let Some(object) = &object {
            match files.push(object.clone()).await {
                Ok(_) => sent.notified().await,
                Err(error) => tracing::warn!(%error, "cannot send the service announcement"),
            }
        }
        tokio::time::sleep(catalog.shared.config.announcement_interval).await;
    }
}

/// One announcement for all. The sessions of a service, which come together, share its description.
fn merged(announcements: &[ServiceAnnouncement], version: u32) -> Option<ServiceAnnouncement> {
    let (first, rest) = announcements.split_first()?;
    let mut all = first.clone();
    all.version = version;
    for next in rest {
        all.valid_from = all.valid_from.min(next.valid_from);
        all.valid_until = all.valid_until.max(next.valid_until);
        for service in next.services.iter().cloned() {
            match all.services.last_mut().filter(|last| last.id == service.id) {
                Some(last) => {
                    last.sessions.extend(service.sessions);
                    last.files.extend(service.files);
                    last.service_areas.extend(service.service_areas);
                    last.service_areas.sort_unstable();
                    last.service_areas.dedup();
                }
                None => all.services.push(service),
            }
        }
    }
    Some(all)
}

fn sa_object(announcement: &ServiceAnnouncement, toi: u16) -> Object {
    let mut gzip = GzEncoder::new(Vec::new(), flate2::Compression::default());
    let bytes = gzip
        .write_all(&announcement.to_bytes())
        .and_then(|()| gzip.finish())
        .expect("writing to memory cannot fail");
    let md5 = Md5::digest(&bytes).into();
    let mut object = Object::from_bytes(LOCATION, bytes.into());
    object.content_type = "application/gzip".to_owned();
    object.md5 = Some(md5);
    object.toi = Some(toi);
    object
}
