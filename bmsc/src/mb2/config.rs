//! The settings of the MB2 side.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use mbcast_diameter::{ConfigCheck, Timers};
use mbcast_mb2::control_plane::Lifetime;
use serde::{Deserialize, Serialize};

/// The most TMGIs whose deallocation is reported within one Diameter message of a megabyte.
const MAX_TMGIS: usize = 20_000;

/// The `[bmsc.mb2]` table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct Mb2Config {
    /// Where MB2-C listens.
    pub listen: SocketAddr,
    /// Whether MB2-C uses TLS, given that the BM-SC has a certificate and is not in lab mode.
    pub tls: bool,
    /// The BM-SC's Diameter name.
    pub origin_host: String,
    /// Its Diameter realm.
    pub origin_realm: String,
    /// Where MB2-U listens; by default, the address at which the bearer's request arrived.
    pub user_plane_address: Option<IpAddr>,
    /// The first and the last UDP port for MB2-U, one to a bearer.
    pub user_plane_ports: [u16; 2],
    /// How long a TMGI lasts unless it is refreshed.
    #[serde(with = "humantime_serde")]
    pub tmgi_lifetime: Duration,
    /// How often to ask an idle GCS AS whether it has restarted.
    #[serde(with = "humantime_serde")]
    pub heartbeat: Duration,
    /// The most TMGIs, and the most bearers, of all servers together.
    pub max_tmgis: usize,
    /// The servers and relays that are admitted outside lab mode.
    pub peers: Vec<Mb2Peer>,
    /// The timers of Diameter connections.
    pub timers: Timers,
}

impl Default for Mb2Config {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 3868).into(),
            tls: true,
            origin_host: "bmsc.lab.example".to_owned(),
            origin_realm: "lab.example".to_owned(),
            user_plane_address: None,
            // Below the ports that Linux hands out, so that they are still free after a restart.
            user_plane_ports: [12_000, 32_767],
            tmgi_lifetime: Duration::from_secs(3600),
            heartbeat: Duration::from_secs(30),
            max_tmgis: MAX_TMGIS,
            peers: Vec::new(),
            timers: Timers::default(),
        }
    }
}

impl Mb2Config {
    /// Every setting that cannot work, as `key: why`.
    pub(crate) fn faults(&self, lab: bool) -> Vec<String> {
        let mut check = ConfigCheck::default();
        let lifetimes = |least| least..=Lifetime::MAX;
        check
            .name("origin-host", &*self.origin_host)
            .name("origin-realm", &*self.origin_realm)
            .duration(
                "tmgi-lifetime",
                self.tmgi_lifetime,
                lifetimes(Duration::from_secs(1)),
            )
            .duration(
                "heartbeat",
                self.heartbeat,
                lifetimes(*Timers::RANGE.start()),
            )
            .timers(&self.timers);
        for (key, ip) in [
            ("listen", Some(self.listen.ip())),
            ("user-plane-address", self.user_plane_address),
        ] {
            if lab && ip.is_some_and(|ip| !ip.is_loopback()) {
                check.fault(key, "lab mode listens only on loopback");
            }
        }
        if (self.user_plane_address).is_some_and(|ip| ip.is_unspecified() || ip.is_multicast()) {
            let why = "it is told to servers, so it must be one address of this host";
            check.fault("user-plane-address", why);
        }
        let [first, last] = self.user_plane_ports;
        if first == 0 || first > last {
            check.fault("user-plane-ports", "must be a first and a last port");
        }
        if self.max_tmgis > MAX_TMGIS {
            check.fault("max-tmgis", format_args!("must be at most {MAX_TMGIS}"));
        }
        (0..self.peers.len()).for_each(|index| self.check_peer(index, &mut check));
        let found = check.finish().err().map(|error| error.to_string());
        found.unwrap_or_default().lines().map(Into::into).collect()
    }

    fn check_peer(&self, index: usize, check: &mut ConfigCheck) {
        let (peer, key) = (&self.peers[index], |name| format!("peers[{index}].{name}"));
        check.name(&key("host"), &*peer.host);
        if self.peers[..index].iter().any(|other| other.is(&peer.host)) {
            check.fault(&key("host"), format_args!("{} is listed twice", peer.host));
        }
        if !(1..=15).contains(&peer.highest_priority) {
            check.fault(&key("highest-priority"), "must be from 1 to 15");
        }
        for relay in &peer.via {
            if !self.peer(relay).is_some_and(|listed| listed.relay) {
                check.fault(
                    &key("via"),
                    format_args!("{relay} is not listed as a relay"),
                );
            }
        }
        if !peer.via.is_empty() && peer.sources.is_empty() {
            let why = "needed behind a relay, or anyone could send on its bearers";
            check.fault(&key("sources"), why);
        }
    }

    pub(super) fn peer(&self, host: &str) -> Option<&Mb2Peer> {
        self.peers.iter().find(|peer| peer.is(host))
    }
}

/// A GCS AS or a relay that is admitted: one `[[bmsc.mb2.peers]]`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct Mb2Peer {
    /// Its Origin-Host.
    pub host: String,
    /// The networks it may connect from. With none, it needs a certificate that names `host`.
    #[serde(default)]
    pub addresses: Vec<IpNet>,
    /// Whether it is a relay, which speaks for others and has no bearers of its own.
    #[serde(default)]
    pub relay: bool,
    /// The relays through which its requests may come.
    #[serde(default)]
    pub via: Vec<String>,
    /// The addresses its MB2-U may come from; by default, that of its Diameter connection.
    #[serde(default)]
    pub sources: Vec<IpAddr>,
    /// The service areas it may use; by default, any.
    #[serde(default)]
    pub areas: Vec<u16>,
    /// The QoS classes it may use; by default, any.
    #[serde(default)]
    pub qcis: Vec<u8>,
    /// The highest ARP priority it may use, where 1 is the highest of all and the default.
    #[serde(default = "top_priority")]
    pub highest_priority: u8,
    /// The most TMGIs, and the most bearers, it may hold.
    pub max_tmgis: Option<usize>,
}

const fn top_priority() -> u8 {
    1
}

impl Mb2Peer {
    /// A GCS AS with every right, which may connect from `addresses`.
    pub fn new(host: impl Into<String>, addresses: impl IntoIterator<Item = IpNet>) -> Self {
        Self {
            host: host.into(),
            addresses: addresses.into_iter().collect(),
            relay: false,
            via: Vec::new(),
            sources: Vec::new(),
            areas: Vec::new(),
            qcis: Vec::new(),
            highest_priority: top_priority(),
            max_tmgis: None,
        }
    }

    fn is(&self, host: &str) -> bool {
        self.host.eq_ignore_ascii_case(host)
    }
}
