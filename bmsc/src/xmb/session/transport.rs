//! Transport-mode sessions (TS 29.116 6.5): datagrams in, broadcast packets out.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use mbcast_engine::{Ingress, IngressConfig};
use mbcast_xmb::{DeliveryMode, Feature, MessageClass, message};

use super::Live;
use super::plan::{Ingest, Plan};
use crate::downlink::DownlinkBearer;
use crate::xmb::refusal::Refusal;
use crate::xmb::store::SessionRecord;

const SAMPLE: Duration = Duration::from_secs(1);
/// How long an active session may get nothing before `no-incoming-data`.
const SILENCE: Duration = Duration::from_secs(5);
const NTP_OFFSET: u64 = 2_208_988_800;

/// The open port of a session. It drops what comes while the session is not active.
pub(super) struct Transport {
    ingress: Ingress,
    _bearer: DownlinkBearer,
    mode: DeliveryMode,
    source: IpAddr,
    /// The rate that is policed, while the session is active.
    rate: Option<u32>,
    watch: Watch,
}

/// The counters at the last sample, and what has been said about them.
#[derive(Default)]
struct Watch {
    sampled_at: Duration,
    heard_at: Duration,
    packets: u64,
    over_rate: u64,
    told_silent: bool,
    told_over_rate: bool,
}

impl Transport {
    pub(super) fn set_active(&mut self, rate: Option<u32>, now: Duration) {
        if std::mem::replace(&mut self.rate, rate) != rate {
            self.ingress.set_rate(rate.map(u64::from));
            self.ingress.set_open(rate.is_some());
            self.watch = Watch {
                sampled_at: now,
                heard_at: now,
                told_silent: false,
                told_over_rate: false,
                ..self.watch
            };
        }
    }
}

/// The only host whose datagrams are taken.
fn source_of(record: &SessionRecord) -> Option<IpAddr> {
    record
        .properties
        .transport_mode_session
        .as_ref()
        .and_then(|transport| transport.source_address)
        .or(record.caller)
}

impl Live {
    /// Opens a port for `record`, if it needs one and the present one will not do.
    pub(super) fn prepare_transport(
        &self,
        record: &mut SessionRecord,
        plan: &Plan,
        caller: IpAddr,
    ) -> Result<Option<Transport>, Refusal> {
        let Ingest::Transport(mode) = plan.ingest else {
            (record.caller, record.ingest_port) = (None, None);
            return Ok(None);
        };
        record.caller.get_or_insert(caller.to_canonical());
        let source = source_of(record).unwrap_or(caller);
        if self
            .transport
            .as_ref()
            .is_some_and(|open| (open.mode, open.source) == (mode, source))
        {
            return Ok(None);
        }
        let transport = self
            .open_port(0, mode, source)
            .map_err(|why| Refusal::forbidden("capacity", why))?;
        record.ingest_port = Some(transport.ingress.local_addr().port());
        record.ingest_host = Some(self.shared.ingest_host);
        Ok(Some(transport))
    }

    /// Opens the port that the session had before a restart, or failing that another.
    pub(super) fn restore_transport(&mut self) {
        let (Ingest::Transport(mode), Some(port), Some(source)) = (
            self.plan.ingest,
            self.record.ingest_port,
            source_of(&self.record),
        ) else {
            return;
        };
        if self.shared.offered.contains(Feature::Transport) {
            self.transport = self
                .open_port(port, mode, source)
                .or_else(|_| self.open_port(0, mode, source))
                .ok();
        }
        if let Some(address) = self.ingest_address().filter(|address| {
            address.port() != port
                || self
                    .record
                    .ingest_host
                    .is_some_and(|host| host != address.ip())
        }) {
            tracing::warn!(session = %self.record.id, port, %address, "a transport-mode session has lost its port");
            self.record.ingest_host = Some(address.ip());
            (self.record.ingest_port, self.unsaved.record) = (Some(address.port()), true);
            self.notify(self.badly_configured(
                "mbcast-ingest-address",
                format_args!("the address is now {address}"),
            ));
        }
    }

    fn open_port(
        &self,
        port: u16,
        mode: DeliveryMode,
        source: IpAddr,
    ) -> Result<Transport, String> {
        let bearer = self
            .shared
            .downlinks
            .open(None)
            .map_err(|error| error.to_string())?;
        let mut config =
            IngressConfig::new(SocketAddr::new(self.shared.ingest_host, port)).allow(source);
        if mode == DeliveryMode::Proxy {
            config = config.opaque(self.shared.flow(self.record.tsi));
        }
        let ingress = bearer.ingress(config).map_err(|error| error.to_string())?;
        ingress.set_open(false);
        Ok(Transport {
            ingress,
            _bearer: bearer,
            mode,
            source,
            rate: None,
            watch: Watch::default(),
        })
    }

    pub(super) fn ingest_address(&self) -> Option<SocketAddr> {
        Some(self.transport.as_ref()?.ingress.local_addr())
    }

    /// Raises the two warnings of table 5.2.4.1-2, each once until its cause has passed.
    pub(super) fn watch_transport(&mut self, now: Duration) {
        let Some(Transport {
            ingress,
            watch,
            rate: Some(_),
            ..
        }) = &mut self.transport
        else {
            return;
        };
        let elapsed = now.saturating_sub(watch.sampled_at);
        if elapsed < SAMPLE {
            return self.due_at(now + SAMPLE - elapsed);
        }
        let stats = ingress.stats();
        let (passed, dropped) = (
            stats.packets - watch.packets,
            stats.over_rate - watch.over_rate,
        );
        // The size of what was dropped is not counted; it is taken to be like the rest.
        let bytes = (passed + dropped) as f64 * stats.bytes as f64 / stats.packets.max(1) as f64;
        (watch.sampled_at, watch.packets, watch.over_rate) = (now, stats.packets, stats.over_rate);
        if passed + dropped > 0 {
            watch.heard_at = now;
        }
        let silent = now.saturating_sub(watch.heard_at) >= SILENCE;
        let fell_silent = !std::mem::replace(&mut watch.told_silent, silent) && silent;
        let went_over = !std::mem::replace(&mut watch.told_over_rate, dropped > 0) && dropped > 0;
        if fell_silent {
            self.notify(self.notification(MessageClass::Warning, message::NO_INCOMING_DATA));
        }
        if went_over {
            let kbps = (bytes * 8.0 / 1000.0 / elapsed.as_secs_f64()).round();
            self.notify(
                self.notification(MessageClass::Warning, message::BITRATE_EXCEEDED)
                    .with("incoming-bit-rate", kbps),
            );
        }
        self.due_at(now + SAMPLE);
    }

    /// The SDP for UEs: the content provider's, or else a bare one, with the TMGI added
    /// (TS 26.346 7.3.2.7) and in proxy mode the group and port that the BM-SC chose.
    pub(super) fn delivery_description(&self, mode: DeliveryMode) -> String {
        let flow = self.shared.flow(self.record.tsi);
        let (group, source) = (flow.destination(), flow.source().ip());
        let (family, ttl) = if group.is_ipv4() {
            ("IP4", format!("/{}", self.shared.ttl))
        } else {
            ("IP6", String::new())
        };
        let (start, stop) = (self.plan.start + NTP_OFFSET, self.plan.stop + NTP_OFFSET);
        let mut bare = format!(
            "v=0\no=- {} 1 IN {family} {source}\ns=-\nt={start} {stop}\n",
            self.record.id.session
        );
        if mode == DeliveryMode::Proxy {
            bare.push_str("m=application 0 udp octet-stream\n");
        }
        let transport = self.record.properties.transport_mode_session.as_ref();
        let given = transport.and_then(|transport| {
            transport
                .userplane_session_description_parameters
                .as_ref()?
                .user_plane_parameters
                .as_ref()
        });
        let mut lines: Vec<String> = Vec::new();
        for line in given
            .unwrap_or(&bare)
            .lines()
            .filter(|line| !line.is_empty() && !line.starts_with("a=mbms-mode"))
        {
            match (mode, line.splitn(3, ' ').collect::<Vec<_>>().as_slice()) {
                (DeliveryMode::Proxy, [media, _, format]) if media.starts_with("m=") => {
                    lines.push(format!("{media} {} {format}", group.port()));
                    lines.push(format!("c=IN {family} {}{ttl}", group.ip()));
                }
                (DeliveryMode::Proxy, _) if line.starts_with("c=") => {}
                _ => lines.push(line.to_owned()),
            }
        }
        let first_media = lines
            .iter()
            .position(|line| line.starts_with("m="))
            .unwrap_or(lines.len());
        lines.insert(
            first_media,
            format!("a=mbms-mode:broadcast-mbsfn {}", self.record.tmgi.to_u64()),
        );
        lines.join("\r\n") + "\r\n"
    }
}
