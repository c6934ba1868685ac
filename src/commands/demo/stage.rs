//! The demo's server and clients.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use mbcast_access::Scope;
use mbcast_client::{Client, Downlink, Event, Loss, Transport};
use mbcast_control::{Group, Rights, User};
use mbcast_net::{Tap, Tls};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::{Args, say};
use crate::config::Config;
use crate::deployment::Deployment;
use crate::deployment::certificates::OwnCertificates;
use crate::failure::Failure;

pub(super) const GROUP: &str = "sip:crew@demo.example";
/// With the console, a second group: the dispatcher and every other client, from the first.
pub(super) const MEDICS: &str = "sip:medics@demo.example";
const SERVICE: &str = "sip:mcdata@demo.example";
/// Far above a real bearer's rate, so that nobody has to wait.
const BROADCAST_RATE: u64 = 60_000_000;
/// With the console, a file is slowed to about this many seconds on air, so that it can be seen.
const WATCHED_AIR_SECONDS: u64 = 5;
const TOKEN_LIFETIME: Duration = Duration::from_hours(24 * 30);
/// How long nothing at all may happen before the demo gives up.
const PATIENCE: Duration = Duration::from_secs(60);

/// Whose event it is.
#[derive(Clone, Copy)]
pub(super) enum Actor {
    Dispatcher,
    Receiver(usize),
}

pub(super) struct Stage {
    pub(super) deployment: Deployment,
    pub(super) downlink: Downlink,
    pub(super) dispatcher: Client,
    pub(super) receivers: Vec<Client>,
    /// The UDP ports inside the tunnels: MCDM, MSRP in RTP, and FLUTE.
    inner_ports: [u16; 3],
    pub(super) events: mpsc::Receiver<(Actor, Event)>,
    _forwarders: JoinSet<()>,
}

impl Actor {
    pub(super) fn name(self) -> String {
        match self {
            Self::Dispatcher => "dispatcher".into(),
            Self::Receiver(index) => format!("client{}", index + 1),
        }
    }

    fn is_medic(self) -> bool {
        !matches!(self, Self::Receiver(index) if index % 2 == 1)
    }

    fn id(self) -> String {
        format!("sip:{}@demo.example", self.name())
    }
}

impl Stage {
    pub(super) async fn set_up(
        args: &Args,
        scratch: &Path,
        out: &Path,
        file: &Path,
        tap: Tap,
    ) -> Result<Self, Failure> {
        let receivers = (0..args.clients.into()).map(Actor::Receiver);
        let actors: Vec<Actor> = receivers.chain([Actor::Dispatcher]).collect();
        let downlink = Downlink::tunnel((Ipv4Addr::LOCALHOST, 0).into())?;
        let tunnel = downlink
            .local_addr()
            .context("the downlink has no address")?;
        let mut config = server_config(args, scratch, &actors, tunnel);
        if args.console {
            suit_console(&mut config, &actors, file.metadata()?.len());
        }
        // A capture is of no use unless the bearer is in clear too.
        config.mcdata.mbms.protect = Some(args.pcap.is_none());
        let mbms = &config.mcdata.mbms;
        let inner_ports = [mbms.control.port(), mbms.data.port(), config.bmsc.xmb.port];
        let deployment = Deployment::start(config, tap.clone()).await?;
        let sip = deployment
            .addresses
            .sip_tls
            .context("the server has no TLS port")?;
        let backend = deployment.services.engine.backend();
        say(format!(
            "the server and the BM-SC are up; the data plane runs on {backend}"
        ));

        let ca = std::fs::read_to_string(OwnCertificates::of(deployment.base.folder()).ca())?;
        let tls = Tls::from_pem(None, Some(&ca))?;
        let (sender, events) = mpsc::channel(1024);
        let (mut clients, mut forwarders) = (Vec::new(), JoinSet::new());
        for actor in actors {
            let mut config = mbcast_client::Config::new(sip, actor.id());
            let key = &deployment.base.key;
            config.token = Some(key.issue(&actor.id(), Scope::User, TOKEN_LIFETIME));
            config.service = SERVICE.into();
            config.groups = vec![GROUP.into()];
            (config.groups).extend((args.console && actor.is_medic()).then(|| MEDICS.into()));
            (config.transport, config.tls) = (Transport::Tls, Some(tls.clone()));
            config.tap = tap.clone();
            if let Actor::Receiver(_) = actor {
                config.downlink = Some(downlink.clone());
                config.loss = Loss::random(args.loss);
                config.download_dir = Some(out.join(actor.name()));
                (config.auto_read, config.auto_accept, config.overwrite) = (true, true, true);
                config.max_file_bytes = u64::MAX;
            } else if args.console {
                // It too gets the files that are sent from the console.
                config.download_dir = Some(scratch.join(actor.name()));
            }
            let (client, mut own) = (Client::connect(config).await)
                .with_context(|| format!("{} cannot log on", actor.name()))?;
            clients.push(client);
            let sender = sender.clone();
            forwarders.spawn(async move {
                while let Some(event) = own.recv().await
                    && sender.send((actor, event)).await.is_ok()
                {}
            });
        }
        say(format!(
            "a dispatcher and {} clients have joined {GROUP}; each client loses {}% of the broadcast",
            args.clients, args.loss
        ));
        Ok(Self {
            deployment,
            downlink,
            dispatcher: clients.pop().context("there is no dispatcher")?,
            receivers: clients,
            inner_ports,
            events,
            _forwarders: forwarders,
        })
    }

    /// The next event of any client. `awaited` names what is missing if none comes.
    pub(super) async fn event(&mut self, awaited: &str) -> Result<(Actor, Event), Failure> {
        match tokio::time::timeout(PATIENCE, self.events.recv()).await {
            Ok(Some((actor, Event::FileFailed { error, .. }))) => Err(Failure::job(format!(
                "{} did not get the file: {error}",
                actor.name()
            ))),
            Ok(Some(event)) => Ok(event),
            _ => Err(Failure::job(format!("gave up waiting for {awaited}"))),
        }
    }

    /// Opens the console and signs in. A browser does not send the fragment that holds the token.
    pub(super) fn console_link(&self) -> String {
        let Deployment {
            addresses, base, ..
        } = &self.deployment;
        let token = base.key.issue("demo", Scope::Admin, TOKEN_LIFETIME);
        let url = addresses.admin.as_deref().unwrap_or_default();
        format!("{url}/#token={token}")
    }

    /// The rules that Wireshark needs, because the ports are not the usual ones.
    pub(super) fn decode_as(&self) -> Vec<String> {
        let addresses = &self.deployment.addresses;
        let mut rules = Vec::new();
        let mut rule = |transport: &str, port: u16, protocol: &str| {
            rules.push(format!("{transport}.port=={port},{protocol}"));
        };
        for (listeners, protocol) in [
            (addresses.sip_tls.as_slice(), "sip"),
            (&addresses.msrp[..], "msrp"),
            (addresses.mb2.as_slice(), "diameter"),
        ] {
            listeners
                .iter()
                .for_each(|address| rule("tcp", address.port(), protocol));
        }
        let bearers = self
            .deployment
            .services
            .bmsc
            .iter()
            .flat_map(|bmsc| bmsc.status().mb2.bearers);
        for tunnel in bearers
            .map(|bearer| bearer.address)
            .chain(self.downlink.local_addr())
        {
            rule("udp", tunnel.port(), "ip");
        }
        for (port, protocol) in self.inner_ports.into_iter().zip(["rtcp", "rtp", "alc"]) {
            rule("udp", port, protocol);
        }
        rules
    }

    pub(super) async fn take_down(self) {
        drop(self.events);
        let clients = self.receivers.iter().chain([&self.dispatcher]);
        futures_util::future::join_all(clients.map(Client::log_off)).await;
        self.deployment.shutdown().await;
    }
}

fn server_config(args: &Args, scratch: &Path, actors: &[Actor], tunnel: SocketAddr) -> Config {
    let mut config = Config {
        data: Some(scratch.join("data")),
        ..Config::default()
    };
    config.use_free_ports();
    config.bmsc.downlinks = vec![mbcast_bmsc::Downlink::Tunnel(tunnel)];
    config.bmsc.xmb.fec = args.fec;
    let ids: Vec<String> = actors.iter().map(|actor| actor.id()).collect();
    let mcdata = &mut config.mcdata;
    mcdata.identity = SERVICE.into();
    mcdata.users = ids.iter().map(User::new).collect();
    let mut group = Group::new(GROUP, ids);
    group.aggregate = true;
    mcdata.groups = vec![group];
    // Loopback answers at once, so timers meant for a radio network are shortened.
    mcdata.timers.confirm = Duration::from_millis(400);
    mcdata.timers.map_repeat = Duration::from_millis(25);
    // Every client reports in the end, and the aggregate goes out as soon as the last has.
    mcdata.timers.aggregation = Duration::from_secs(3600);
    mcdata.files.min_listeners = 1;
    mcdata.files.broadcast_rate = BROADCAST_RATE;
    mcdata.files.repair_percent = Some(args.repair);
    config
}

fn suit_console(config: &mut Config, actors: &[Actor], file_bytes: u64) {
    config.admin.in_clear = true;
    let mcdata = &mut config.mcdata;
    let medics = actors.iter().filter(|actor| actor.is_medic());
    (mcdata.groups).push(Group::new(MEDICS, medics.map(|actor| actor.id())));
    for (group, name) in mcdata.groups.iter_mut().zip(["Crew", "Medics"]) {
        group.name = Some(name.into());
    }
    // The first client ends the emergencies that it begins.
    mcdata.users[0].rights = Rights::all();
    mcdata.timers.history = Duration::from_mins(15);
    let rate = file_bytes.saturating_mul(8) / WATCHED_AIR_SECONDS;
    mcdata.files.broadcast_rate = rate.clamp(BROADCAST_RATE / 60, BROADCAST_RATE);
}
