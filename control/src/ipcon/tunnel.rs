//! A member's tunnel: its address and limits, and where it ends.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use ipnet::IpNet;
use mbcast_engine::EndpointConfig;
use mbcast_signalling::IpSdp;
use tokio_util::sync::CancellationToken;

use super::member::Member;
use super::open::check_address;
use super::run::{Communication, Input};
use crate::directory::listed;
use crate::id::Id;
use crate::refusal::Refusal;
use crate::rules::DeviceId;
use crate::unicast::{Claim, Traffic};

impl Communication {
    pub(super) fn add(
        &mut self,
        device: DeviceId,
        user: Id,
        peer: SocketAddr,
        called: bool,
    ) -> Result<(), Refusal> {
        let (node, config) = (&self.node, &self.node.config.ip);
        let (networks, limits) = config.terms(&user);
        let time = limits.time_left(node.clock.now());
        if time == Some(Duration::ZERO)
            || self.released.contains(&user)
            || !node.read(|state| self.admits(state, device))
        {
            return Err(Refusal::forbidden(
                "the user may not take part in this communication",
            ));
        }
        let silent = node.read(|state| {
            self.group
                .as_ref()
                .and_then(|id| state.directory.groups.get(id))
                .is_some_and(|group| listed(&group.receive_only, &user))
        });
        // Of the callee's devices only the first to accept stays, so all are offered one address.
        let rivals = |member: &&Member| self.group.is_none() && !member.called;
        let taken: HashSet<_> = self
            .members
            .values()
            .filter(|member| !rivals(member))
            .map(|member| member.address)
            .collect();
        let address = self.subnet.hosts().find(|address| !taken.contains(address));
        let address =
            address.ok_or_else(|| Refusal::busy("the communication has no address left"))?;

        let listen = config.listen.unwrap_or(node.config.listen.ip());
        let mut endpoint = EndpointConfig::new((listen, 0).into())
            .uplink_limit(if silent {
                0
            } else {
                limits.uplink_bytes.unwrap_or(u64::MAX)
            })
            .downlink_limit(limits.downlink_bytes.unwrap_or(u64::MAX));
        // Between two users there is nothing to route, so any hosts may be behind either.
        if self.group.is_some() {
            let own = IpNet::from(IpAddr::from(address));
            endpoint = networks
                .iter()
                .copied()
                .chain([own])
                .fold(endpoint, EndpointConfig::address);
        }
        let unavailable = |error: &dyn std::fmt::Display| {
            tracing::warn!(%error, "cannot open a tunnel");
            Refusal::busy("the media plane is not available")
        };
        let endpoint = self
            .relay
            .endpoint(endpoint)
            .map_err(|error| unavailable(&error))?;
        let host = config
            .public_address
            .map_or_else(|| address_towards(listen, peer), Ok)
            .map_err(|error| unavailable(&error))?;
        let mut sdp = IpSdp::new((host, endpoint.local_addr().port()).into());
        (sdp.assigned, sdp.bandwidth_kbps) = (
            Some(format!("{address}/{}", self.subnet.prefix_len())),
            self.bandwidth_kbps,
        );

        let (endpoint, gone) = (Arc::new(endpoint), CancellationToken::new());
        let _guard = gone.clone().drop_guard();
        let member = Member {
            user,
            address,
            endpoint,
            sdp,
            peer,
            dialog: None,
            called,
            silent,
            listening: false,
            claim: None,
            interval: None,
            gone,
            _guard,
        };
        self.members.insert(device, member);
        if let Some(time) = time {
            self.wait_for(
                device,
                tokio::time::sleep(time).map(move |()| Input::TimeUp(device)),
            );
        }
        Ok(())
    }

    /// Lets packets pass between the relay and the end that `sdp` describes.
    pub(super) fn connect(&mut self, device: DeviceId, sdp: &IpSdp) -> Result<(), Refusal> {
        let member = self
            .members
            .get_mut(&device)
            .ok_or_else(|| Refusal::new(481, ""))?;
        check_address(&self.node, member.peer.ip(), sdp)?;
        let source = SocketAddr::new(
            sdp.address.ip(),
            sdp.source_port.unwrap_or(sdp.address.port()),
        );
        member
            .endpoint
            .set_peer(sdp.address, source)
            .map_err(|error| Refusal::new(488, error.to_string()))?;
        // A device that sends from one port and receives on another is known by its address alone.
        let far_end = if source == sdp.address {
            source
        } else {
            SocketAddr::new(source.ip(), 0)
        };
        if member
            .claim
            .as_ref()
            .is_none_or(|claim| claim.device != far_end)
        {
            let traffic = Traffic::Ip {
                kbps: self.bandwidth_kbps,
            };
            member.claim = Claim::new(
                &self.node,
                traffic,
                far_end,
                member.sdp.address,
                self.urgency,
            );
        }
        Ok(())
    }
}

/// The address at which `peer` reaches a socket bound to `listen`. Nothing is sent.
fn address_towards(listen: IpAddr, peer: SocketAddr) -> std::io::Result<IpAddr> {
    if !listen.is_unspecified() {
        return Ok(listen);
    }
    let socket = UdpSocket::bind((listen, 0))?;
    socket.connect(peer)?;
    Ok(socket.local_addr()?.ip().to_canonical())
}
