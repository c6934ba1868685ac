use std::path::PathBuf;
use std::time::Duration;

use mbcast_net::{Tap, Tls};
use mbcast_signalling::{Application, LocationReport};
use uuid::Uuid;

use crate::{Barring, Downlink, Loss};

/// How SIP is carried.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transport {
    /// One connection, which also carries the server's requests.
    #[default]
    Tcp,
    /// Datagrams; large requests move to TCP (RFC 3261 §18.1.1).
    Udp,
    /// As TCP, under TLS. MSRP is then offered under TLS too, and HTTP in clear is refused.
    Tls,
}

/// Which request authorises the user (7.2).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum LogOn {
    /// REGISTER.
    #[default]
    Register,
    /// PUBLISH of the client's settings.
    Publish,
}

/// Who a client is, and what it does by itself. The defaults suit a server in lab mode.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The server, or a SIP proxy before it, as `host:port`.
    pub server: String,
    /// Other nodes of the same system. When a server is lost or busy, the client logs on at the next.
    pub fallback_servers: Vec<String>,
    /// After this much silence the server is pinged, and after as much again it counts as lost: 30 s.
    /// It is also the longest pause between attempts to log on again, up to 10 s.
    pub keep_alive: Duration,
    /// The user's MCData ID.
    pub user: String,
    /// The access token. Without one the MCData ID is sent, as lab mode expects.
    pub token: Option<String>,
    /// The server's public service identity.
    pub service: String,
    /// The user's SIP identity, if it is not the MCData ID.
    pub sip_identity: Option<String>,
    /// This device. By default the one kept in `state_dir`, or else a new one.
    pub client_id: Option<Uuid>,
    /// How SIP is carried.
    pub transport: Transport,
    /// The trust and client certificate for TLS. By default the operating system's authorities.
    pub tls: Option<Tls>,
    /// Where traffic is recorded.
    pub tap: Tap,
    /// Which request authorises the user.
    pub log_on: LogOn,
    /// The groups to affiliate to. With none, the server's implicit affiliations stand.
    pub groups: Vec<String>,
    /// The functional aliases to activate.
    pub aliases: Vec<String>,
    /// Where the client is, reported at log-on.
    pub location: Option<LocationReport>,
    /// Where broadcast is received. Without it, everything comes by unicast.
    pub downlink: Option<Downlink>,
    /// Broadcast packets to drop, as a radio link would.
    pub loss: Loss,
    /// Whether to take messages and files. A client that only sends leaves them for another.
    pub receive: bool,
    /// Whether a message counts as read once its event is queued.
    pub auto_read: bool,
    /// Whether to download files that are not mandatory without being asked.
    pub auto_accept: bool,
    /// Whether to believe file offers on a bearer that is in clear, where nothing proves who sent them.
    /// Even so, the file must be on a host that the settings or the server have named.
    pub bearer_offers: bool,
    /// The applications that are present. Data for any other is dropped (9.2.1.2).
    pub applications: Vec<Application>,
    /// Whose requests for IP connectivity are refused. By default everyone's.
    pub barring: Barring,
    /// Where received files go. Without it files are refused.
    pub download_dir: Option<PathBuf>,
    /// Whether a received file replaces another of its name, rather than getting a number.
    pub overwrite: bool,
    /// The largest file to take: 64 GiB.
    pub max_file_bytes: u64,
    /// Where files are uploaded. By default the server is asked (10.2.1.3).
    pub content_url: Option<String>,
    /// Other addresses of the store at `content_url`, for uploads and downloads when that one fails.
    pub fallback_content_urls: Vec<String>,
    /// The server's admin API, which holds the history. By default port 8081 of the server's host.
    pub admin_url: Option<String>,
    /// A folder for this client alone. With it the client ID, the record of what was shown, and
    /// unfinished downloads outlive the process.
    pub state_dir: Option<PathBuf>,
    /// How long a request may take, reconnection included: 30 s.
    pub patience: Duration,
}

impl Config {
    /// The settings for `user` at `server`.
    pub fn new(server: impl ToString, user: impl Into<String>) -> Self {
        Self {
            server: server.to_string(),
            fallback_servers: Vec::new(),
            keep_alive: Duration::from_secs(30),
            user: user.into(),
            token: None,
            service: "sip:mcdata@lab.example".into(),
            sip_identity: None,
            client_id: None,
            transport: Transport::default(),
            tls: None,
            tap: Tap::default(),
            log_on: LogOn::default(),
            groups: Vec::new(),
            aliases: Vec::new(),
            location: None,
            downlink: None,
            loss: Loss::default(),
            receive: true,
            auto_read: false,
            auto_accept: false,
            bearer_offers: false,
            applications: Vec::new(),
            barring: Barring::default(),
            download_dir: None,
            overwrite: false,
            max_file_bytes: 64 << 30,
            content_url: None,
            fallback_content_urls: Vec::new(),
            admin_url: None,
            state_dir: None,
            patience: Duration::from_secs(30),
        }
    }

    pub(crate) fn sip_identity(&self) -> &str {
        self.sip_identity.as_deref().unwrap_or(&self.user)
    }

    pub(crate) fn is_secure(&self) -> bool {
        self.transport == Transport::Tls
    }
}

/// Shows no secret.
impl std::fmt::Debug for Config {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut fields = f.debug_struct("Config");
        fields
            .field("server", &self.server)
            .field("user", &self.user)
            .finish_non_exhaustive()
    }
}
