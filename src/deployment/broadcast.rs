//! The BM-SC, built in or external, and the server's two connections to it.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use mbcast_access::Scope;
use mbcast_bmsc::{Bmsc, Mb2Peer, StartError};
use mbcast_engine::Engine;
use mbcast_mb2::{GcsAs, GcsBuilder, GcsConfig};
use mbcast_net::{Dialer, HttpClient, Tls};

use super::Base;
use crate::config::{Config, ExternalBmsc, read_text};
use crate::failure::Failure;

/// The server's name as a content provider of the built-in BM-SC.
const PROVIDER: &str = "mcdata.mbcast.invalid";
/// The token for the built-in BM-SC never leaves the process, and must outlast it.
const FOR_GOOD: Duration = Duration::from_secs(100 * 365 * 86_400);

/// The most shares into which a cluster divides its groups. Each is a GCS AS of its own.
const MAX_SHARES: usize = 64;
/// In a cluster, a lost connection means that the BM-SC is moving to another node.
const CLUSTER_REDIAL: Duration = Duration::from_millis(250);

/// Where the MCData server's broadcasts go.
pub(super) struct Broadcast {
    pub(super) built_in: Option<Bmsc>,
    pub(super) mb2: Option<GcsBuilder>,
    pub(super) xmb: Option<mbcast_xmb::Client>,
}

pub(crate) async fn start_bmsc(
    config: &Config,
    base: &Base,
    engine: &Engine,
) -> Result<Bmsc, Failure> {
    if config.bmsc.downlinks.is_empty() {
        tracing::warn!("the BM-SC has no downlink, so broadcast packets go nowhere");
    }
    let mut bmsc = Bmsc::builder(config.bmsc.clone(), base.folder().join("bmsc"))
        .lab(config.lab)
        .engine(engine.clone())
        .database(base.database.clone())
        .verifier(base.verifier.clone())
        .tap(base.tap.clone());
    if let Some(tls) = &base.tls {
        bmsc = bmsc.tls(tls.clone());
    }
    if let Some((cluster, bucket)) = base.cluster.as_ref().zip(base.bucket.as_ref()) {
        bmsc = bmsc.cluster(cluster.clone(), bucket.bmsc());
    }
    bmsc.start().await.map_err(|error| match error {
        StartError::Config(_) | StartError::Downlink(_) => Failure::usage(error),
        _ => error.into(),
    })
}

impl Broadcast {
    pub(super) async fn start(
        config: &mut Config,
        base: &mut Base,
        engine: &Engine,
    ) -> Result<Self, Failure> {
        match &config.external_bmsc {
            Some(external) => Self::external(external, base),
            None => Self::built_in(config, base, engine).await,
        }
    }

    /// The server meets the built-in BM-SC as it would any other: over sockets, with credentials.
    async fn built_in(config: &mut Config, base: &Base, engine: &Engine) -> Result<Self, Failure> {
        let mut mb2 = GcsConfig::default();
        mb2.tls = config.secure() && config.bmsc.mb2.tls;
        let source = reachable(config.bmsc.mb2.listen).ip();
        let (mut hosts, mut sources) = (vec![mb2.origin_host.clone()], vec![source]);
        if base.cluster.is_some() {
            hosts.extend((0..MAX_SHARES).map(|share| format!("share{share}.{}", mb2.origin_host)));
            // To the node that is the BM-SC, that stands for the host of any node.
            sources.push(Ipv4Addr::LOCALHOST.into());
            mb2.timers.max_redial = CLUSTER_REDIAL;
        }
        let networks = || sources.iter().filter(|_| !mb2.tls).map(|&ip| ip.into());
        (config.bmsc.mb2.peers).extend(hosts.iter().map(|host| Mb2Peer::new(host, networks())));
        let xmb = &mut config.bmsc.xmb;
        xmb.mc_providers.push(PROVIDER.into());
        if !xmb.providers.is_empty() {
            xmb.providers.push(PROVIDER.into());
        }
        let mut dialer = Dialer::new().tap(base.tap.clone());
        if let Some(tls) = &base.tls {
            let names: Vec<_> = [PROVIDER]
                .into_iter()
                .chain(hosts.iter().map(String::as_str))
                .collect();
            dialer = dialer.tls(tls.insider(&names)?);
        }
        let bmsc = start_bmsc(config, base, engine).await?;
        mb2.peer = reachable(bmsc.mb2_address()).to_string();
        let token = match config.lab {
            true => PROVIDER.into(),
            false => base.key.issue(PROVIDER, Scope::Xmb, FOR_GOOD),
        };
        // The BM-SC's URLs may name a load balancer or another node, which do not know this client.
        let own_port = base.cluster.as_ref().map(|_| reachable(bmsc.xmb_address()));
        let http = HttpClient::new(own_port.into_iter().fold(dialer.clone(), Dialer::via));
        let xmb = mbcast_xmb::Client::new(http, bmsc.xmb_url());
        Ok(Self {
            mb2: Some(GcsAs::builder(mb2).dialer(dialer)),
            xmb: Some(xmb.with_token(token)),
            built_in: Some(bmsc),
        })
    }

    fn external(external: &ExternalBmsc, base: &mut Base) -> Result<Self, Failure> {
        let tls = Tls::load(&external.tls)
            .map_err(|error| Failure::usage(format!("external-bmsc.tls: {error}")))?;
        let dialer = Dialer::new()
            .tap(base.tap.clone())
            .tls(base.keep_current(tls));
        let token = external.token_file.as_deref().map(read_text).transpose()?;
        let xmb = external.xmb_url.clone().map(|url| {
            let client = mbcast_xmb::Client::new(HttpClient::new(dialer.clone()), url);
            let client = client.with_spelling(external.xmb_spelling);
            match &token {
                Some(token) => client.with_token(token.trim()),
                None => client,
            }
        });
        let mb2 = (external.mb2.clone()).map(|mb2| GcsAs::builder(mb2).dialer(dialer));
        Ok(Self {
            built_in: None,
            mb2,
            xmb,
        })
    }
}

/// The address at which this host reaches one of its own listeners.
pub(crate) fn reachable(listener: SocketAddr) -> SocketAddr {
    match listener {
        _ if !listener.ip().is_unspecified() => listener,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, listener.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, listener.port()).into(),
    }
}
