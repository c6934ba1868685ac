//! MBMS over MB2: bearers, their announcement, who hears them, and the sessions mapped onto them
//! (TS 24.282 19, TS 24.582 6.5).

mod air;
mod config;
mod dormancy;
mod held;
mod offers;
mod routing;
mod session;
mod source;
mod station;
mod zone;

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::join_all;
use mbcast_mb2::GcsBuilder;
use mbcast_signalling::MbmsUsage;
use parking_lot::RwLock;
use prometheus_client::registry::Registry;
use serde::Serialize;

pub use config::MbmsConfig;
use held::Held;
use session::Session;
pub(crate) use source::{Ciphered, Source};
use station::Station;
pub(crate) use station::share_announced_as;

use crate::id::Id;
use crate::node::Node;
use crate::rules::{DeviceId, Event, Share, Urgency, share_of};

/// An MB2 bearer.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct BearerStatus {
    /// Its TMGI in hexadecimal, while it is announced.
    pub tmgi: Option<String>,
    /// Whether it is up.
    pub active: bool,
    /// Why it is not.
    pub problem: Option<String>,
    /// Whether it was established on demand, and goes when idle.
    pub dynamic: bool,
    /// Whether it has the general purpose subchannel.
    pub control: bool,
    /// Whether sessions may be mapped onto it.
    pub data: bool,
    /// Whether its priority is raised for an emergency or imminent peril.
    pub urgent: bool,
    /// Where it is broadcast.
    pub service_areas: Vec<u16>,
    /// Its guaranteed rate in bit/s.
    pub rate: u32,
    /// Devices that have reported hearing it.
    pub listeners: usize,
    /// The groups mapped onto it.
    pub groups: Vec<String>,
    /// Packets sent on it.
    pub packets: u64,
    /// Their bytes, from the inner IP header up.
    pub bytes: u64,
}

/// How a session reaches one area, and why.
#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct SessionChoice {
    session: String,
    group: String,
    service_areas: Vec<u16>,
    devices: usize,
    listeners: usize,
    broadcast: bool,
    reason: &'static str,
}

/// The bearers of the shares that this node serves.
pub(crate) struct Mbms {
    gcs: Option<GcsBuilder>,
    /// How many shares there are; `None` in an embedded server.
    shares: Option<usize>,
    stations: RwLock<BTreeMap<Share, Arc<Station>>>,
}

/// A session's claim to broadcast. The group is unmapped when it is dropped.
pub(crate) struct Mapping {
    station: Arc<Station>,
    session: String,
}

impl Mbms {
    pub(crate) fn new(gcs: Option<GcsBuilder>, shares: Option<usize>) -> Self {
        Self {
            gcs,
            shares,
            stations: RwLock::default(),
        }
    }

    fn station_of(&self, group: &Id) -> Option<Arc<Station>> {
        let share = share_of(group, self.shares.unwrap_or(1));
        self.stations.read().get(&share).cloned()
    }

    fn stations(&self) -> Vec<Arc<Station>> {
        self.stations.read().values().cloned().collect()
    }

    /// Offers a session for broadcast. `listening` is told, and must not block, whenever one of
    /// the session's devices begins or ceases to receive it that way.
    pub(crate) fn map(
        &self,
        group: &Id,
        session: &str,
        source: Arc<dyn Source>,
        listening: impl Fn(DeviceId, bool) + Send + 'static,
    ) -> Option<Mapping> {
        self.gcs.as_ref()?;
        let station = self.station_of(group)?;
        let offered = Session::new(session, group.clone(), source, Box::new(listening));
        station.change(|air| air.sessions.push(offered));
        Some(Mapping {
            station,
            session: session.into(),
        })
    }

    /// For each device, the service areas in which it would receive a file's broadcast to `group`, if any.
    pub(crate) fn coverage(
        &self,
        group: &Id,
        devices: impl Iterator<Item = DeviceId>,
    ) -> Vec<Option<Arc<[u16]>>> {
        let station = self.station_of(group);
        let air = station.as_ref().map(|station| station.air.lock());
        devices
            .map(|device| air.as_ref()?.coverage(device))
            .collect()
    }

    pub(crate) fn handle_usage(&self, device: DeviceId, usage: &MbmsUsage) {
        for station in self.stations() {
            station.change(|air| air.handle_usage(device, usage));
        }
    }

    pub(crate) fn follow(&self, node: &Node, event: &Event) {
        match event {
            Event::Affiliated(device, group) | Event::Deaffiliated(device, group) => {
                if let Some(station) = self.shares.and_then(|_| self.station_of(group)) {
                    station.locate(node, *device);
                }
            }
            Event::Reachable(_) | Event::Unreachable(_) | Event::Moved(_) | Event::Overridden => {
                (self.stations().iter()).for_each(|station| station.follow(node, event));
            }
            _ => {}
        }
    }

    pub(crate) fn status(&self) -> Vec<BearerStatus> {
        (self.stations().iter())
            .flat_map(|station| station.air.lock().status())
            .collect()
    }

    pub(crate) fn links(&self) -> Vec<mbcast_mb2::GcsStatus> {
        let client = |station: &Arc<Station>| station.air.lock().gcs.clone();
        let clients = Vec::from_iter(self.stations().iter().filter_map(client));
        clients.iter().map(mbcast_mb2::GcsAs::status).collect()
    }

    pub(crate) fn choices(&self) -> Vec<SessionChoice> {
        (self.stations().iter())
            .flat_map(|station| station.air.lock().choices())
            .collect()
    }

    pub(crate) fn register_metrics(&self, registry: &mut Registry) {
        self.gcs
            .iter()
            .for_each(|gcs| gcs.register_metrics(registry));
    }
}

impl Mapping {
    fn change(&self, change: impl FnOnce(&mut Session)) {
        self.station
            .change(|air| air.session(&self.session).map(change));
    }

    pub(crate) fn add(&self, device: DeviceId) {
        self.change(|session| session.set_member(device, true));
    }

    pub(crate) fn remove(&self, device: DeviceId) {
        self.change(|session| session.set_member(device, false));
    }

    pub(crate) fn set_urgency(&self, urgency: Urgency) {
        self.change(|session| session.urgency = urgency);
    }

    /// Maps the session now, rather than in a moment, so that [`reaches`](Self::reaches) is current.
    pub(crate) fn settle(&self) {
        self.station
            .change(|air| air.rearrange(self.station.clock.now()));
    }

    /// Whether the session is on a bearer that the device hears, so that its report is to be expected.
    pub(crate) fn reaches(&self, device: DeviceId) -> bool {
        self.station.air.lock().reaches(&self.session, device)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        self.station.change(|air| air.remove_session(&self.session));
    }
}

/// Sets up the bearers of a share, taking over those that its last owner `held`.
pub(crate) fn open(node: &Arc<Node>, share: Share, held: Vec<(String, Held)>) {
    let station = Arc::new(Station::new(node, share, held));
    node.mbms.stations.write().insert(share, station.clone());
    station.start(node);
}

/// Stops sending on the bearers of a share. A cluster leaves them up for the next owner.
pub(crate) async fn close(node: &Node, share: Share) {
    let station = node.mbms.stations.write().remove(&share);
    if let Some(station) = station {
        station.close(node).await;
    }
}

pub(crate) async fn shutdown(node: &Node) {
    let stations = node.mbms.stations();
    join_all(stations.iter().map(|station| station.close(node))).await;
}
