//! The `[bmsc.xmb]` table.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net};
use mbcast_fec::Code;
use mbcast_mb2::{ServiceArea, UdpFlow};
use serde::{Deserialize, Serialize};
use url::Url;

use super::HostRule;

/// The most that a bearer's 32-bit rate can say, rounded down; in kbit/s.
pub(super) const MAX_BITRATE: u32 = 4_000_000;
/// Ten repair symbols for each source symbol.
pub(super) const MAX_REPAIR_PERCENT: u16 = 1000;
/// Sessions are told apart by a 16-bit TSI, and 0 is the announcement channel's.
const MAX_SESSIONS: usize = 65_535;
/// What one FLUTE sender queues.
const MAX_FILES: usize = 4096;

/// Settings of the xMB side.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct XmbConfig {
    /// Where xMB listens.
    pub listen: SocketAddr,
    /// The origin that content providers use, if not the listener's address.
    pub public_url: Option<Url>,
    /// A listener in clear for UEs' repair requests and reports. Without it they go to `listen`.
    pub ue_listen: Option<SocketAddr>,
    /// The origin that UEs use, if not the listener's address.
    pub ue_url: Option<Url>,
    /// Whether content providers must have a client certificate. By default they must if the
    /// BM-SC has TLS; otherwise a token will do.
    pub require_certificate: Option<bool>,
    /// The content providers that may call. Empty admits any with valid credentials.
    pub providers: Vec<String>,
    /// Those who are offered `MCExtension`, and so may pre-empt bearers. In lab mode all are.
    pub mc_providers: Vec<String>,
    /// Hosts to fetch files from and post notifications to.
    pub allowed_hosts: Vec<HostRule>,
    /// Whether those may be reached without TLS.
    pub allow_plain_http: bool,
    /// Whether to offer transport-mode sessions outside the lab; their UDP ingest has no DTLS.
    pub allow_plain_transport: bool,
    /// The FEC code of a session that names none.
    pub fec: Code,
    /// The repair percentage of a session that implies none.
    pub repair_percent: u16,
    /// The bearer rate, in bit/s, of a session that gives no rate.
    pub default_rate: u32,
    /// The QCI of a session that gives none.
    pub default_qci: u8,
    /// The service area of a session that gives none.
    pub default_area: ServiceArea,
    /// Names for `geographical-area`, with the service area of each.
    pub areas: BTreeMap<String, ServiceArea>,
    /// The `service-class` of a service that gives none.
    pub service_class: String,
    /// The multicast groups that sessions are given.
    pub groups: IpNet,
    /// Their UDP port.
    pub port: u16,
    /// The source address of broadcast packets.
    pub source: Option<IpAddr>,
    /// The group and port on which services in `SACH` mode are announced.
    pub announcement_channel: Option<SocketAddr>,
    /// The time between repeats of the announcement.
    #[serde(with = "humantime_serde")]
    pub announcement_interval: Duration,
    /// Tries at a file that has no latest fetch time.
    pub fetch_attempts: u32,
    /// The time between readings of a file delivery manifest.
    #[serde(with = "humantime_serde")]
    pub manifest_interval: Duration,
    /// How long a pushed file stays for repair once it is sent.
    #[serde(with = "humantime_serde")]
    pub repair_window: Duration,
    /// The time over which UEs spread their repair requests and reports.
    #[serde(with = "humantime_serde")]
    pub ue_back_off: Duration,
    /// Whether the FDT names each file's repair URL, as well as the SA file. The `flute` crate
    /// cannot read an FDT that does.
    pub repair_url_in_fdt: bool,
    /// Requests of one content provider in a second. Not applied in lab mode.
    pub max_requests_per_second: u32,
    /// Services of one content provider.
    pub max_services: usize,
    /// Sessions in all.
    pub max_sessions: usize,
    /// Files of one session.
    pub max_files: usize,
    /// The size of one file.
    pub max_file_bytes: u64,
    /// The size of all stored files.
    pub max_stored_bytes: u64,
    /// Notifications kept for each content provider.
    pub max_notifications: u32,
    /// Reception reports kept for each session.
    pub max_reports: u32,
}

impl Default for XmbConfig {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8090).into(),
            public_url: None,
            ue_listen: None,
            ue_url: None,
            require_certificate: None,
            providers: Vec::new(),
            mc_providers: Vec::new(),
            allowed_hosts: Vec::new(),
            allow_plain_http: false,
            allow_plain_transport: false,
            fec: Code::Raptor,
            repair_percent: 20,
            default_rate: 20_000_000,
            default_qci: 4,
            default_area: ServiceArea::single(1),
            areas: BTreeMap::new(),
            service_class: "urn:oma:bcast:oma_bsc:st:1.0".to_owned(),
            groups: Ipv4Net::new_assert(Ipv4Addr::new(239, 193, 0, 0), 16).into(),
            port: 40100,
            source: None,
            announcement_channel: None,
            announcement_interval: Duration::from_secs(5),
            fetch_attempts: 4,
            manifest_interval: Duration::from_secs(60),
            repair_window: Duration::from_secs(3600),
            ue_back_off: Duration::from_secs(1),
            repair_url_in_fdt: false,
            max_requests_per_second: 5000,
            max_services: 10_000,
            max_sessions: 10_000,
            max_files: 1000,
            max_file_bytes: 16 << 30,
            max_stored_bytes: 256 << 30,
            max_notifications: 10_000,
            max_reports: 1000,
        }
    }
}

impl XmbConfig {
    /// Every setting that cannot work, as `key: why`.
    pub(crate) fn faults(&self, lab: bool) -> Vec<String> {
        let mut faults = Vec::new();
        let listeners = [
            ("listen", Some(self.listen), "public-url", &self.public_url),
            ("ue-listen", self.ue_listen, "ue-url", &self.ue_url),
        ];
        for (key, address, url_key, url) in listeners {
            match (address, url) {
                (Some(address), _) if lab && !address.ip().is_loopback() => {
                    faults.push(format!(
                        "{key}: lab mode listens only on loopback, not on {address}"
                    ));
                }
                (Some(address), None) if address.ip().is_unspecified() => {
                    faults.push(format!(
                        "{url_key}: needed when listening on {address}, or the URLs handed out lead nowhere"
                    ));
                }
                (_, Some(url)) if !matches!(url.scheme(), "http" | "https") => {
                    faults.push(format!("{url_key}: {url} is not an http or https URL"));
                }
                _ => {}
            }
        }
        let ranges = [
            (
                "repair-percent",
                self.repair_percent.into(),
                0,
                MAX_REPAIR_PERCENT.into(),
            ),
            (
                "default-rate",
                self.default_rate.into(),
                1000,
                u64::from(MAX_BITRATE) * 1000,
            ),
            ("port", self.port.into(), 1, u16::MAX.into()),
            (
                "announcement-interval, in seconds",
                self.announcement_interval.as_secs(),
                1,
                86_400,
            ),
            ("fetch-attempts", self.fetch_attempts.into(), 1, 1000),
            (
                "manifest-interval, in seconds",
                self.manifest_interval.as_secs(),
                1,
                86_400,
            ),
            (
                "repair-window, in seconds",
                self.repair_window.as_secs(),
                0,
                u32::MAX.into(),
            ),
            (
                "ue-back-off, in seconds",
                self.ue_back_off.as_secs(),
                0,
                86_400,
            ),
            (
                "max-sessions",
                self.max_sessions as u64,
                1,
                MAX_SESSIONS as u64,
            ),
            ("max-files", self.max_files as u64, 1, MAX_FILES as u64),
            (
                "max-notifications",
                self.max_notifications.into(),
                1,
                100_000,
            ),
            (
                "max-requests-per-second",
                self.max_requests_per_second.into(),
                1,
                u32::MAX.into(),
            ),
            ("max-reports", self.max_reports.into(), 1, 100_000),
        ];
        for (key, value, least, most) in ranges {
            let (key, unit) = key.split_once(", in").unwrap_or((key, ""));
            if !(least..=most).contains(&value) {
                faults.push(format!(
                    "{key}: {value} is not between {least} and {most}{unit}"
                ));
            }
        }
        if !self.groups.network().is_multicast() || !self.groups.broadcast().is_multicast() {
            faults.push(format!("groups: {} is not a multicast range", self.groups));
        }
        if let Err(why) = self.flow_to(self.destination(1)) {
            faults.push(format!("source: {why}"));
        }
        let unfit =
            self.announcement_channel
                .and_then(|channel| match channel.ip().is_multicast() {
                    true => self.flow_to(channel).err(),
                    false => Some(format!("{channel} is not multicast")),
                });
        faults.extend(unfit.map(|why| format!("announcement-channel: {why}")));
        faults
    }

    /// Whether a content provider needs a client certificate.
    pub(super) fn is_mutual(&self, lab: bool, has_tls: bool) -> bool {
        !lab && self.require_certificate.unwrap_or(has_tls)
    }

    /// The group and port of the session with this TSI. In a small range, sessions share groups.
    pub(super) fn destination(&self, tsi: u16) -> SocketAddr {
        let group = match self.groups {
            IpNet::V4(range) => Ipv4Addr::from(
                range.network().to_bits() | u32::from(tsi) & range.hostmask().to_bits(),
            )
            .into(),
            IpNet::V6(range) => Ipv6Addr::from(
                range.network().to_bits() | u128::from(tsi) & range.hostmask().to_bits(),
            )
            .into(),
        };
        SocketAddr::new(group, self.port)
    }

    /// The headers of packets to `destination`. The default source is from a documentation range.
    pub(super) fn flow_to(&self, destination: SocketAddr) -> Result<UdpFlow, String> {
        let source = self.source.unwrap_or(match destination {
            SocketAddr::V4(_) => Ipv4Addr::new(192, 0, 2, 1).into(),
            SocketAddr::V6(_) => Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1).into(),
        });
        UdpFlow::new(SocketAddr::new(source, destination.port()), destination)
            .map_err(|error| error.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn errors_name_the_key() {
        let open = XmbConfig {
            listen: "0.0.0.0:8090".parse().unwrap(),
            ..XmbConfig::default()
        };
        assert!(open.faults(true)[0].starts_with("listen: lab mode"));
        assert!(open.faults(false)[0].starts_with("public-url"));
        let unicast = XmbConfig {
            groups: "10.0.0.0/8".parse().unwrap(),
            ..XmbConfig::default()
        };
        assert!(unicast.faults(false)[0].starts_with("groups"));
        let mixed = XmbConfig {
            source: "::1".parse().ok(),
            ..XmbConfig::default()
        };
        assert!(mixed.faults(false)[0].starts_with("source"));
        assert!(XmbConfig::default().faults(true).is_empty());
    }

    #[test]
    fn groups_stay_in_their_range() {
        let config = XmbConfig {
            groups: "239.1.1.0/30".parse().unwrap(),
            ..XmbConfig::default()
        };
        assert_eq!(config.destination(6).to_string(), "239.1.1.2:40100");
    }
}
