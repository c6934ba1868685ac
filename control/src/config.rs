//! The server's settings.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::clock::DAY;
use crate::directory::{Alias, FieldError, Group, User};
use crate::fd::FilesConfig;
use crate::ipcon::IpConfig;
use crate::mbms::MbmsConfig;
use crate::partner::Partner;
use crate::rules::Urgency;
use crate::unicast::UnicastConfig;

/// The settings of an MCData server.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Config {
    /// The public service identity, which is also the one for MBMS.
    pub identity: String,
    /// Where SIP is served over UDP and TCP.
    pub listen: SocketAddr,
    /// Where SIP is served over TLS, when the server has a certificate.
    pub tls_listen: SocketAddr,
    /// The host named in MSRP paths, where clients cannot reach the engine's own address.
    pub msrp_host: Option<String>,
    /// IMS cores whose asserted identities and third-party registrations are believed.
    pub trusted_cores: Vec<IpNet>,
    /// Into how many shares a cluster divides its groups. Each has one owner, and bearers of its own.
    pub shares: usize,
    /// Where SIP and MSRP may come from without TLS, when the server has TLS. Trusted cores always may.
    pub plain_networks: Vec<IpNet>,
    /// Timers.
    pub timers: Timers,
    /// Limits on what one user may ask.
    pub limits: Limits,
    /// What happens when the server is asked for more than it can deliver.
    pub congestion: Congestion,
    /// The `Resource-Priority` values of media-plane communications.
    pub resource_priority: ResourcePriority,
    /// Limits of the SIP transport.
    pub sip: mbcast_sip::Limits,
    /// MB2 bearers.
    pub mbms: MbmsConfig,
    /// File distribution.
    pub files: FilesConfig,
    /// What to ask a PCRF for.
    pub unicast: UnicastConfig,
    /// IP connectivity.
    pub ip: IpConfig,
    /// Interconnected systems.
    pub partners: Vec<Partner>,
    /// Users that the admin API cannot change.
    pub users: Vec<User>,
    /// Groups that the admin API cannot change.
    pub groups: Vec<Group>,
    /// Functional aliases that the admin API cannot change.
    pub aliases: Vec<Alias>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            identity: "sip:mcdata@lab.example".into(),
            listen: (Ipv4Addr::LOCALHOST, 5060).into(),
            tls_listen: (Ipv4Addr::LOCALHOST, 5061).into(),
            msrp_host: None,
            trusted_cores: Vec::new(),
            shares: 3,
            plain_networks: vec![
                IpNet::new_assert(Ipv4Addr::new(127, 0, 0, 0).into(), 8),
                IpAddr::from(Ipv6Addr::LOCALHOST).into(),
            ],
            timers: Timers::default(),
            limits: Limits::default(),
            congestion: Congestion::default(),
            resource_priority: ResourcePriority::default(),
            sip: mbcast_sip::Limits::default(),
            mbms: MbmsConfig::default(),
            files: FilesConfig::default(),
            unicast: UnicastConfig::default(),
            ip: IpConfig::default(),
            partners: Vec::new(),
            users: Vec::new(),
            groups: Vec::new(),
            aliases: Vec::new(),
        }
    }
}

impl Config {
    /// Every fault that would keep the server from starting. Members are not checked against
    /// users, as these may be stored rather than configured.
    pub fn faults(&self) -> Vec<FieldError> {
        let mut faults = Vec::new();
        if let Err(fault) = crate::directory::canonical("identity", &mut self.identity.clone()) {
            faults.push(fault);
        }
        let timers = &self.timers;
        let zeros = [
            ("timers.resend", timers.resend.is_zero()),
            ("timers.map-repeat", timers.map_repeat.is_zero()),
            ("timers.registration", timers.registration.as_secs() == 0),
            ("timers.pending", timers.pending.is_zero()),
            ("limits.devices", self.limits.devices == 0),
            (
                "limits.messages-per-second",
                self.limits.messages_per_second == 0,
            ),
            (
                "limits.requests-per-second",
                self.limits.requests_per_second == 0,
            ),
            ("limits.sessions", self.limits.sessions == 0),
            ("congestion.deliveries", self.congestion.deliveries == 0),
            ("congestion.sessions", self.congestion.sessions == 0),
        ];
        for (field, _) in zeros.into_iter().filter(|(_, zero)| *zero) {
            faults.push(FieldError::new(field, "must be more than zero"));
        }
        if !(1..=crate::rules::MAX_SHARES).contains(&self.shares) {
            faults.push(FieldError::new("shares", "must be from 1 to 64"));
        }
        let tables = [
            ("mbms", self.mbms.faults()),
            ("files", self.files.faults()),
            ("ip", self.ip.faults()),
        ];
        for (table, found) in tables {
            faults.extend(found.into_iter().map(|fault| fault.within(table)));
        }
        faults.extend(crate::partner::faults(&self.partners));
        faults.extend(crate::directory::list_faults("users", &self.users));
        faults.extend(crate::directory::list_faults("groups", &self.groups));
        faults.extend(crate::directory::list_faults("aliases", &self.aliases));
        faults
    }

    pub(crate) fn trusts(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        self.trusted_cores
            .iter()
            .any(|core| core.contains(&address))
    }
}

/// How long the server waits.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Timers {
    /// TDC1: from a message's first report until its aggregate leaves.
    #[serde(with = "humantime_serde")]
    pub aggregation: Duration,
    /// TDP1: from a failed delivery, or an UNDELIVERED report, until the next attempt.
    #[serde(with = "humantime_serde")]
    pub resend: Duration,
    /// From a broadcast until those who have not confirmed it are sent a unicast copy.
    #[serde(with = "humantime_serde")]
    pub confirm: Duration,
    /// Between two Map Group To Bearer messages.
    #[serde(with = "humantime_serde")]
    pub map_repeat: Duration,
    /// The longest that the answer to an INVITE waits for slow members.
    #[serde(with = "humantime_serde")]
    pub invite: Duration,
    /// TDC3: from the notice of a release until the release. Zero releases without notice.
    #[serde(with = "humantime_serde")]
    pub release_notice: Duration,
    /// What the server grants, once, to a sender who asks for more time. Zero refuses.
    #[serde(with = "humantime_serde")]
    pub extension: Duration,
    /// The longest registration granted.
    #[serde(with = "humantime_serde")]
    pub registration: Duration,
    /// How long an accepted message waits for a recipient who cannot be reached.
    #[serde(with = "humantime_serde")]
    pub pending: Duration,
    /// How long messages and their reports stay in the history.
    #[serde(with = "humantime_serde")]
    pub history: Duration,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            aggregation: Duration::from_secs(5),
            resend: Duration::from_secs(60),
            confirm: Duration::from_secs(1),
            map_repeat: Duration::from_millis(500),
            invite: Duration::from_secs(2),
            release_notice: Duration::from_secs(15),
            extension: Duration::from_secs(60),
            registration: Duration::from_secs(3600),
            pending: DAY,
            history: 30 * DAY,
        }
    }
}

/// Limits for every user. A size equal to its limit passes.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Limits {
    /// The largest short data payload in a SIP MESSAGE (warning 203).
    pub signalling_bytes: u64,
    /// The largest short data payload (warnings 217 and 218), unless a group sets a lower one.
    pub sds_bytes: u64,
    /// The largest one-to-one file (warning 220).
    pub file_bytes: Option<u64>,
    /// How long a media-plane communication may last, unless its group says otherwise.
    #[serde(with = "humantime_serde")]
    pub session_time: Option<Duration>,
    /// How much a media-plane communication may carry, unless its group says otherwise.
    pub session_bytes: Option<u64>,
    /// Devices logged on at once, unless the user's entry says otherwise (warning 228).
    pub devices: u32,
    /// Groups that one device may be affiliated to (warning 102).
    pub affiliations: u32,
    /// Messages, files and sessions that one user may start in a second. Not applied in lab mode.
    pub messages_per_second: u32,
    /// Log-ons, publications, subscriptions and location reports of one user in a second.
    /// Not applied in lab mode.
    pub requests_per_second: u32,
    /// Media-plane and IP communications that one user has started and that still run.
    /// Not applied in lab mode.
    pub sessions: u32,
    /// Messages kept waiting for one user. Beyond it the oldest is given up.
    pub waiting_messages: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            signalling_bytes: 16_384,
            sds_bytes: 1_000_000,
            file_bytes: None,
            session_time: None,
            session_bytes: None,
            devices: 8,
            affiliations: 256,
            messages_per_second: 2000,
            requests_per_second: 200,
            sessions: 256,
            waiting_messages: 10_000,
        }
    }
}

/// Congestion control (TS 23.282 5.1). Emergency and imminent peril traffic is exempt.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Congestion {
    /// What is done with a request while the server is congested.
    pub policy: CongestionPolicy,
    /// Unfinished deliveries at which the server is congested.
    pub deliveries: usize,
    /// Media-plane communications at which the server is congested.
    pub sessions: usize,
    /// Requests that may be queued. Further ones are rejected.
    pub queue: usize,
    /// How long a sender's permission is withheld.
    #[serde(with = "humantime_serde")]
    pub withhold: Duration,
}

impl Default for Congestion {
    fn default() -> Self {
        Self {
            policy: CongestionPolicy::Reject,
            deliveries: 200_000,
            sessions: 10_000,
            queue: 1000,
            withhold: Duration::from_secs(10),
        }
    }
}

/// What is done with a request that arrives during congestion.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum CongestionPolicy {
    /// Answer 500 with `Retry-After`.
    Reject,
    /// Accept with warning 215, and deliver when there is room.
    Queue,
    /// Answer 403 with warning 200, and go on doing so to that sender for a while.
    Withhold,
}

/// `Resource-Priority` values (RFC 4412, with the namespaces of RFC 8101).
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct ResourcePriority {
    /// In an emergency.
    pub emergency: String,
    /// In imminent peril.
    pub imminent_peril: String,
    /// Once either is cancelled.
    pub normal: String,
}

impl ResourcePriority {
    pub(crate) fn of(&self, urgency: Urgency) -> &str {
        match urgency {
            Urgency::Normal => &self.normal,
            Urgency::ImminentPeril => &self.imminent_peril,
            Urgency::Emergency => &self.emergency,
        }
    }
}

impl Default for ResourcePriority {
    fn default() -> Self {
        Self {
            emergency: "mcpttp.15".into(),
            imminent_peril: "mcpttp.10".into(),
            normal: "mcpttp.0".into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_unusable_setting_is_named_with_its_table() {
        let mut config = Config::default();
        assert_eq!(config.faults(), []);
        (config.congestion.deliveries, config.shares) = (0, 65);
        (config.mbms.arp, config.files.repetitions) = (16, 2);
        config.ip.limits.hours = Some("always".into());
        let fields = Vec::from_iter(config.faults().into_iter().map(|fault| fault.field));
        assert_eq!(
            fields,
            [
                "congestion.deliveries",
                "shares",
                "mbms.arp",
                "files.repetitions",
                "ip.limits.hours"
            ]
        );
    }
}
