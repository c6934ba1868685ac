//! The options that say who the user is and where the server is.

use std::path::PathBuf;
use std::time::Duration;

use mbcast_client::signalling::{Coordinate, Ecgi, LocationReport};
use mbcast_client::{Client, Config, Error, Events, LogOn, Transport};
use mbcast_net::Tls;

use crate::failure::Failure;
use crate::units::parse_duration;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Carrier {
    Tcp,
    Udp,
    Tls,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub(super) struct Connection {
    /// The user's MCData ID
    #[arg(long, global = true, env = "MBCAST_USER", value_name = "URI")]
    user: Option<String>,
    /// The server, or a SIP proxy before it; or several, to fail over between [default: 127.0.0.1:5060, or 5061 with TLS]
    #[arg(
        long,
        global = true,
        env = "MBCAST_SERVER",
        value_name = "HOST:PORT",
        value_delimiter = ','
    )]
    server: Vec<String>,
    /// Ping the server after this much silence, and give it up after as much again
    #[arg(long, global = true, value_name = "DURATION", default_value = "30s", value_parser = parse_keep_alive)]
    keep_alive: Duration,
    /// The access token; a server in lab mode needs none
    #[arg(long, global = true, env = "MBCAST_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Read the access token from a file, out of sight of other users of this host
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The server's public service identity
    #[arg(
        long,
        global = true,
        env = "MBCAST_SERVICE",
        value_name = "URI",
        default_value = "sip:mcdata@lab.example"
    )]
    service: String,
    /// How SIP is carried [default: tcp, or tls with --ca]
    #[arg(long, global = true, value_enum)]
    transport: Option<Carrier>,
    /// Trust the authorities in this PEM file rather than the system's
    #[arg(long, global = true, env = "MBCAST_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// A client certificate, in PEM
    #[arg(long, global = true, value_name = "FILE", requires = "key")]
    certificate: Option<PathBuf>,
    /// The client certificate's private key
    #[arg(long, global = true, value_name = "FILE", requires = "certificate")]
    key: Option<PathBuf>,
    /// Log on by PUBLISH rather than REGISTER
    #[arg(long, global = true)]
    publish: bool,
    /// The user's SIP identity, if it is not the MCData ID
    #[arg(long, global = true, value_name = "URI")]
    sip_identity: Option<String>,
    /// Where files are uploaded; or several addresses of one store [default: ask the server]
    #[arg(long, global = true, value_name = "URL", value_delimiter = ',')]
    content_url: Vec<url::Url>,
    /// Activate this functional alias; what is sent is sent as the first
    #[arg(long, global = true, value_name = "URI")]
    alias: Vec<String>,
    /// Take the aliases over from the users who hold them
    #[arg(long, global = true, requires = "alias")]
    take_over: bool,
    /// Report this cell, such as 001-01-0000a1b
    #[arg(long, global = true)]
    cell: Option<Ecgi>,
    /// Report this MBMS service area
    #[arg(long, global = true)]
    area: Option<u16>,
    /// Report this point, in degrees north and east
    #[arg(long, global = true, value_name = "LAT,LON", value_parser = parse_point, allow_hyphen_values = true)]
    position: Option<Coordinate>,
}

impl Connection {
    /// The settings of a client that only sends.
    pub(super) fn config(&self) -> Result<Config, Failure> {
        let user = self.user.as_ref().ok_or(Failure::usage(
            "say who you are with --user, such as --user sip:user1@lab.example",
        ))?;
        let (transport, port) = match (self.transport, &self.ca) {
            (Some(Carrier::Tls), _) | (None, Some(_)) => (Transport::Tls, 5061),
            (Some(Carrier::Udp), _) => (Transport::Udp, 5060),
            (Some(Carrier::Tcp) | None, _) => (Transport::Tcp, 5060),
        };
        let with_port = |server: &str| match server.contains(':') && !server.ends_with(']') {
            true => server.to_owned(),
            false => format!("{server}:{port}"),
        };
        let mut servers = self.server.iter().map(|server| with_port(server));
        let first = servers.next().unwrap_or_else(|| with_port("127.0.0.1"));
        let mut config = Config::new(first, user);
        (config.fallback_servers, config.keep_alive) = (servers.collect(), self.keep_alive);
        (config.transport, config.receive) = (transport, false);
        config.token = match &self.token_file {
            Some(path) => Some(crate::config::read_text(path)?.trim().to_owned()),
            None => self.token.clone(),
        };
        if self.ca.is_some() || self.certificate.is_some() {
            let files = crate::tls::files(
                self.ca.as_deref(),
                self.certificate.as_deref(),
                self.key.as_deref(),
            );
            config.tls = Some(Tls::load(&files).map_err(Failure::usage)?);
        }
        (config.service, config.sip_identity) = (self.service.clone(), self.sip_identity.clone());
        config.log_on = if self.publish {
            LogOn::Publish
        } else {
            LogOn::Register
        };
        let mut stores = self.content_url.iter().map(ToString::to_string);
        (config.content_url, config.fallback_content_urls) = (stores.next(), stores.collect());
        let mut location = LocationReport::default();
        (location.cell, location.service_area, location.coordinate) =
            (self.cell, self.area, self.position);
        config.location = (location != LocationReport::default()).then_some(location);
        Ok(config)
    }

    pub(super) async fn connect(&self, config: Config) -> Result<(Client, Events), Failure> {
        let server = [
            std::slice::from_ref(&config.server),
            &config.fallback_servers,
        ]
        .concat();
        let (server, has_token) = (server.join(" or "), config.token.is_some());
        Client::connect(config).await.map_err(|error| {
            let advice = match &error {
                Error::Connection(_) | Error::Timeout => {
                    "; check --server, --transport and --ca, and that `mbcast serve` is running"
                }
                Error::Refused {
                    status: 401 | 403, ..
                } if !has_token => "; outside lab mode give --token, which `mbcast token` issues",
                Error::Refused {
                    status: 401 | 403, ..
                } => "; the token must be this user's and still valid, and the server must know the user",
                _ => "",
            };
            Failure::job(format!("cannot log on at {server}: {error}{advice}"))
        })
    }

    pub(super) async fn activate_aliases(&self, client: &Client) -> Result<(), Failure> {
        if self.alias.is_empty() {
            return Ok(());
        }
        let active = client.activate_aliases(&self.alias, self.take_over).await?;
        match self.alias.iter().find(|alias| !active.contains(alias)) {
            Some(alias) => Err(Failure::job(format!(
                "the server did not activate {alias}: this user may not use it, or another holds it (see --take-over)"
            ))),
            None => Ok(()),
        }
    }
}

pub(crate) fn parse_keep_alive(text: &str) -> Result<Duration, String> {
    match parse_duration(text)? {
        interval if interval < Duration::from_millis(100) => {
            Err("it must be at least 100ms".into())
        }
        interval => Ok(interval),
    }
}

pub(super) fn parse_point(text: &str) -> Result<Coordinate, String> {
    let degrees = |text: &str| text.trim().parse().ok();
    let point = text
        .split_once(',')
        .and_then(|(north, east)| Coordinate::from_degrees(degrees(north)?, degrees(east)?));
    point.ok_or_else(|| {
        format!("`{text}` is not a point: write latitude and longitude in degrees, like 51.5,-0.12")
    })
}
