//! A server outside lab mode, with users, a partner system, and credentials good and bad.

use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use mbcast_access::{Scope, SigningKey, Verifier};
use mbcast_client::{Barring, Client, Events, Transport};
use mbcast_net::{Authority, ClientAuth, Credential, HttpServer, Listener, Tls};
use mbcast_sip::{Endpoint, Event, Response};
use parking_lot::Mutex;
use tokio::net::TcpSocket;

use super::secrets::{assert_hidden, keys_of};
use crate::site::{PATIENCE, Server, Site};

/// Has all rights, and owns whatever a table asks for.
pub(super) const ANN: &str = "sip:ann@example.org";
/// Is in the crew with her, and takes messages only from her.
pub(super) const BOB: &str = "sip:bob@example.org";
/// A user who has nothing to do with them.
pub(super) const EVE: &str = "sip:eve@example.org";
pub(super) const CREW: &str = "sip:crew@example.org";
pub(super) const SERVICE: &str = "sip:mcdata@example.org";
pub(super) const PARTNER: &str = "police.example";
/// What the partner's content server answers.
pub(super) const PARTNERS_FILE: &str = "wanted";
const HOUR: Duration = Duration::from_secs(3600);

pub(super) struct World {
    pub(super) site: Site,
    pub(super) server: Server,
    /// Where the server serves its partner: SIP, then files.
    pub(super) for_partner: [SocketAddr; 2],
    authority: Authority,
    key: SigningKey,
    secrets: Mutex<Vec<String>>,
    _partner: (Endpoint, HttpServer, [TcpSocket; 2]),
}

/// A partner that accepts every SIP request and has one file.
async fn partner(tls: Tls) -> (Endpoint, HttpServer) {
    let any = "127.0.0.1:0".parse().unwrap();
    let sip = Endpoint::builder().listen_tls(any, tls.clone());
    let (sip, mut events) = sip.start().await.unwrap();
    tokio::spawn(async move {
        while let Some(event) = events.recv().await {
            if let Event::Request(request) = event {
                request.respond(Response::new(202));
            }
        }
    });
    let files = Listener::bind(any).unwrap().tls(tls, ClientAuth::None);
    let routes = Router::new().fallback(PARTNERS_FILE);
    (sip, HttpServer::start(files.unwrap(), routes))
}

impl World {
    pub(super) async fn start() -> Self {
        Self::with("").await
    }

    /// `settings` are further lines of the configuration, with whole dotted keys.
    pub(super) async fn with(settings: &str) -> Self {
        let site = Site::init();
        let authority = std::fs::read_to_string(site.path("mbcast-data/tls/ca.key")).unwrap();
        let authority = Authority::from_key(&authority).unwrap();
        let own = authority.issue(&["example.org", "127.0.0.1"]).unwrap();
        site.write("example.org.pem", own.certificate);
        site.write("example.org.key", own.key);
        let (sip, files) = partner(authority.tls(&[PARTNER, "127.0.0.1"]).unwrap()).await;
        // Bound but not listening, these stay ours until the server takes them.
        let ports = [(); 2].map(|()| {
            let socket = TcpSocket::new_v4().unwrap();
            socket.set_reuseaddr(true).unwrap();
            socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
            socket
        });
        let for_partner = ports.each_ref().map(|port| port.local_addr().unwrap());
        let [listen, files_listen] = for_partner;
        let (partner_sip, partner_files) = (sip.tls_addr().unwrap(), files.base_url());
        let free = "admin.listen msrp.listen msrp.tls-listen mcdata.listen mcdata.tls-listen \
                    content-store.listen bmsc.xmb.listen bmsc.mb2.listen";
        let free: String = (free.split(' '))
            .map(|key| format!("{key} = '127.0.0.1:0'\n"))
            .collect();
        let config = format!(
            "{free}{settings}
             engine = {{ shards = 1, pin = false }}
             bmsc.mb2.peers = [{{ host = 'as.example' }}, {{ host = 'other.example' }}]
             mcdata.identity = '{SERVICE}'
             mcdata.timers.invite = '60s'
             mcdata.users = [
                 {{ id = '{ANN}', rights = ['all'] }},
                 {{ id = '{BOB}', receive-from = ['{ANN}'] }},
                 {{ id = '{EVE}' }},
             ]
             mcdata.groups = [{{ id = '{CREW}', members = ['{ANN}', '{BOB}'] }}]
             mcdata.aliases = [{{ id = 'sip:duty@example.org', users = ['{ANN}'] }}]
             [[mcdata.partners]]
             name = '{PARTNER}'
             identity = 'sip:mcdata@{PARTNER}'
             domains = ['{PARTNER}']
             sip = '{partner_sip}'
             files = '{partner_files}'
             listen = '{listen}'
             files-listen = '{files_listen}'
             timeout = '30s'
             tls = {{ certificate = 'example.org.pem', key = 'example.org.key', ca = 'mbcast-data/tls/ca.pem' }}"
        );
        site.write("mbcast.toml", config);
        let arguments = ["serve", "--json", "--config=mbcast.toml", "--log=trace"];
        // The server may call on the test's own listeners as it starts.
        let server = tokio::task::block_in_place(|| site.launch(site.command(&arguments)));
        Self {
            key: SigningKey::load(&site.path("mbcast-data/token.key")).unwrap(),
            secrets: Mutex::new(keys_of(&site.path("mbcast-data"))),
            _partner: (sip, files, ports),
            for_partner,
            authority,
            server,
            site,
        }
    }

    /// Notes something that must reach no log.
    pub(super) fn secret(&self, text: &str) -> String {
        self.secrets.lock().push(text.into());
        text.into()
    }

    fn issue(&self, key: &SigningKey, subject: &str, scope: Scope, lifetime: Duration) -> String {
        let token = key.issue(subject, scope, lifetime);
        self.secret(token.rsplit('.').next().unwrap());
        token
    }

    pub(super) fn token(&self, subject: &str, scope: Scope) -> String {
        self.issue(&self.key, subject, scope, HOUR)
    }

    /// As another deployment would issue it.
    pub(super) fn foreign_token(&self, subject: &str, scope: Scope) -> String {
        self.issue(&SigningKey::generate(), subject, scope, HOUR)
    }

    pub(super) async fn expired_token(&self, subject: &str, scope: Scope) -> String {
        let token = self.issue(&self.key, subject, scope, Duration::ZERO);
        while Verifier::new(&self.key).verify(&token, scope).is_ok() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        token
    }

    pub(super) fn anonymous(&self) -> Tls {
        self.site.tls(None)
    }

    pub(super) fn certified(&self, name: &str) -> Tls {
        self.authority.tls(&[name]).unwrap()
    }

    /// Certificates for `name` that no handshake must get past.
    pub(super) fn bad_certificates(&self, name: &str) -> [(&'static str, Tls); 2] {
        let mut ours = rcgen::CertificateParams::default();
        (ours.distinguished_name).push(rcgen::DnType::CommonName, "mbcast private authority");
        let issuer = rcgen::Issuer::new(
            ours,
            rcgen::KeyPair::from_pem(&self.authority.key()).unwrap(),
        );
        let foreign = Authority::generate().unwrap().issue(&[name]).unwrap();
        let mut params = rcgen::CertificateParams::new([name.into()]).unwrap();
        params.not_after = rcgen::date_time_ymd(2001, 1, 1);
        let mut expired = foreign.clone();
        let key = rcgen::KeyPair::from_pem(&expired.key).unwrap();
        expired.certificate = params.signed_by(&key, &issuer).unwrap().pem();
        let showing = |own: &Credential| {
            Tls::from_pem(Some(own), Some(&self.authority.certificate())).unwrap()
        };
        [
            ("an expired certificate", showing(&expired)),
            ("another authority's certificate", showing(&foreign)),
        ]
    }

    pub(super) fn address(&self, name: &str) -> SocketAddr {
        self.server.address(name).parse().unwrap()
    }

    /// Our own client, logged on and affiliated to the crew.
    pub(super) async fn member(&self, user: &str) -> (Client, Events) {
        Client::connect(self.settings(user)).await.unwrap()
    }

    pub(super) fn settings(&self, user: &str) -> mbcast_client::Config {
        let mut config = mbcast_client::Config::new(self.server.address("sip-tls"), user);
        (config.transport, config.tls) = (Transport::Tls, Some(self.anonymous()));
        (config.token, config.service) = (Some(self.token(user, Scope::User)), SERVICE.into());
        (config.groups, config.patience) = (vec![CREW.into()], PATIENCE);
        (config.auto_accept, config.barring) = (true, Barring::Origins(Vec::new()));
        config.download_dir = Some(self.site.path("downloads"));
        config
    }

    /// Stops the server, and searches its log and its audit log for every secret of the run.
    pub(super) fn finish(self) -> Site {
        let Self { server, site, .. } = self;
        assert!(tokio::task::block_in_place(|| server.terminate()).success());
        let log = std::fs::read_to_string(site.path("serve.log")).unwrap();
        assert!(log.contains("engine started"), "{log}");
        assert_hidden(
            &(log + &site.ok(&["audit", "--json"])),
            &self.secrets.lock(),
        );
        site
    }
}
