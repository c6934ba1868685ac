//! Who may connect, and for whom a connection may speak.

use std::net::{IpAddr, Ipv4Addr};

use mbcast_diameter::{Connection, Identity, ResultCode, Violation};

use super::{Mb2Config, Mb2Peer};

/// The GCS AS behind a request.
pub(super) struct Caller {
    /// Its name, in lower case.
    pub(super) host: String,
    pub(super) realm: String,
    /// The peer that leads to it: itself or a relay.
    pub(super) route: String,
    /// Where its MB2-U is to be received.
    pub(super) user_plane: IpAddr,
    /// Where its MB2-U may come from; anywhere if empty.
    pub(super) sources: Vec<IpAddr>,
    pub(super) rights: Mb2Peer,
}

/// Whether a node that calls itself `identity` may connect, outside lab mode.
pub(super) fn admits(
    config: &Mb2Config,
    identity: &Identity,
    transport: &mbcast_net::Peer,
) -> bool {
    let Some(peer) = config.peer(&identity.host) else {
        return false;
    };
    let certified = transport
        .names
        .iter()
        .any(|name| name.eq_ignore_ascii_case(&peer.host));
    let address = transport.addr.ip().to_canonical();
    // In a cluster, loopback stands for the host of whichever node was called.
    let local = (transport.relay == Some(address)).then_some(IpAddr::from(Ipv4Addr::LOCALHOST));
    let is_from = |network: &ipnet::IpNet| {
        local
            .iter()
            .chain([&address])
            .any(|ip| network.contains(ip))
    };
    match &peer.addresses[..] {
        [] => certified,
        // A certificate in another's name outweighs the right address.
        networks => networks.iter().any(is_from) && (certified || transport.names.is_empty()),
    }
}

/// Decides whether `connection` may speak for `origin`, and with what rights.
pub(super) fn authorise(
    config: &Mb2Config,
    lab: bool,
    origin: Identity,
    connection: &Connection,
) -> Result<Caller, Violation> {
    let route = &connection.remote().identity.host;
    let is_route = |host: &String| host.eq_ignore_ascii_case(route);
    let direct = is_route(&origin.host);
    let rights = match config.peer(&origin.host) {
        _ if lab => Mb2Peer::new(&origin.host, []),
        Some(peer) if !peer.relay && (direct || peer.via.iter().any(is_route)) => peer.clone(),
        _ => {
            let problem = format!("{origin} is not admitted through {route}");
            return Err(Violation::new(ResultCode::AUTHORIZATION_REJECTED, problem));
        }
    };
    let transport = connection.transport();
    Ok(Caller {
        host: origin.host.to_ascii_lowercase(),
        realm: origin.realm,
        route: route.clone(),
        user_plane: config
            .user_plane_address
            .unwrap_or(transport.local.ip().to_canonical()),
        sources: match &rights.sources[..] {
            [] if direct => vec![transport.host()],
            listed => listed.to_vec(),
        },
        rights,
    })
}
