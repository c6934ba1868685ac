//! MBMS over MB2: bearers, their announcement, who hears them, and the sessions mapped onto them
//! (TS 24.282 19, TS 24.582 6.5).

mod air;
mod config;
mod dormancy;
mod offers;
mod routing;
mod source;
mod zone;

use std::sync::Arc;

use mbcast_engine::Engine;
use mbcast_mb2::GcsAs;
use mbcast_signalling::{MbmsUsage, Service};
use mbcast_sip::{Flow, Transport};
use parking_lot::Mutex;
use prometheus_client::registry::Registry;
use serde::Serialize;
use tokio::sync::Notify;

use air::Air;
pub use config::MbmsConfig;
use routing::Session;
pub(crate) use source::{Ciphered, Source};

use crate::clock::Clock;
use crate::id::Id;
use crate::node::Node;
use crate::rules::{DeviceId, Event, Urgency};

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

struct Shared {
    air: Mutex<Air>,
    clock: Clock,
    /// Has the task rearrange the sessions and send what is in the outbox.
    stirred: Notify,
}

impl Shared {
    fn change<T>(&self, change: impl FnOnce(&mut Air) -> T) -> T {
        let outcome = change(&mut self.air.lock());
        self.stirred.notify_one();
        outcome
    }
}

pub(crate) struct Mbms {
    gcs: Option<GcsAs>,
    shared: Arc<Shared>,
}

/// A session's claim to broadcast. The group is unmapped when it is dropped.
pub(crate) struct Mapping {
    shared: Arc<Shared>,
    session: String,
}

impl Mbms {
    pub(crate) fn new(
        config: &MbmsConfig,
        gcs: Option<GcsAs>,
        engine: Engine,
        clock: Clock,
    ) -> Self {
        let air = Mutex::new(Air::new(config.clone(), gcs.clone(), engine, clock.now()));
        Self {
            gcs,
            shared: Arc::new(Shared {
                air,
                clock,
                stirred: Notify::new(),
            }),
        }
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
        self.shared.change(|air| {
            air.sessions.push(Session::new(
                session,
                group.clone(),
                source,
                Box::new(listening),
            ))
        });
        Some(Mapping {
            shared: self.shared.clone(),
            session: session.into(),
        })
    }

    /// For each device, the service areas in which it would receive a file's broadcast, if any.
    pub(crate) fn coverage(
        &self,
        devices: impl Iterator<Item = DeviceId>,
    ) -> Vec<Option<Arc<[u16]>>> {
        let air = self.shared.air.lock();
        devices.map(|device| air.coverage(device)).collect()
    }

    pub(crate) fn handle_usage(&self, device: DeviceId, usage: &MbmsUsage) {
        self.shared.change(|air| air.handle_usage(device, usage));
    }

    pub(crate) fn follow(&self, node: &Node, event: &Event) {
        match *event {
            Event::Unreachable(device) => self.shared.change(|air| air.forget(device)),
            Event::Reachable(device) => {
                self.shared.change(|air| air.forget(device));
                self.locate(node, device);
            }
            Event::Moved(device) => self.locate(node, device),
            Event::Overridden => {
                let modes = node.read(|state| {
                    state
                        .overrides
                        .iter()
                        .map(|(area, set)| (*area, set.delivery))
                        .collect()
                });
                self.shared.change(|air| air.modes = modes);
            }
            _ => {}
        }
    }

    /// A plain SIP tool in lab mode gives neither a client ID nor a location, and is left in peace.
    /// The announcement of a protected bearer holds its key, so it goes only over TLS.
    fn locate(&self, node: &Node, id: DeviceId) {
        let may_hear =
            |flow: &Flow| !node.config.mbms.is_protected() || flow.transport() == Transport::Tls;
        let place = node.read(|state| {
            let device = state
                .registry
                .get(id)
                .filter(|device| device.binding.flow.as_ref().is_some_and(may_hear))?;
            (device.binding.named || device.place.is_some()).then(|| device.place.clone())
        });
        place
            .into_iter()
            .for_each(|place| self.shared.change(|air| air.locate(id, place.as_ref())));
    }

    pub(crate) fn status(&self) -> Vec<BearerStatus> {
        self.shared.air.lock().status()
    }

    pub(crate) fn choices(&self) -> Vec<SessionChoice> {
        self.shared.air.lock().choices()
    }

    pub(crate) fn register_metrics(&self, registry: &mut Registry) {
        self.gcs
            .iter()
            .for_each(|gcs| gcs.register_metrics(registry));
    }

    pub(crate) async fn shutdown(&self) {
        self.shared
            .air
            .lock()
            .zones
            .values_mut()
            .flat_map(|zone| &mut zone.slots)
            .for_each(|slot| slot.up = None);
        if let Some(gcs) = &self.gcs {
            gcs.shutdown().await;
        }
    }
}

impl Mapping {
    fn change(&self, change: impl FnOnce(&mut Session)) {
        self.shared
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
        self.shared
            .change(|air| air.rearrange(self.shared.clock.now()));
    }

    /// Whether the session is on a bearer that the device hears, so that its report is to be expected.
    pub(crate) fn reaches(&self, device: DeviceId) -> bool {
        self.shared.air.lock().reaches(&self.session, device)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        self.shared.change(|air| air.remove_session(&self.session));
    }
}

pub(crate) fn start(node: &Arc<Node>) {
    let devices: Vec<_> = node.read(|state| state.registry.all().map(|device| device.id).collect());
    devices
        .into_iter()
        .for_each(|device| node.mbms.locate(node, device));
    node.mbms.follow(node, &Event::Overridden);
    if let Some(gcs) = node.mbms.gcs.clone() {
        node.spawn(run(node.clone(), gcs));
    }
}

async fn run(node: Arc<Node>, gcs: GcsAs) {
    let (shared, clock) = (&node.mbms.shared, node.clock);
    let mut next_repeat = clock.now();
    loop {
        tokio::select! {
            Some((name, state)) = gcs.next_change() => shared.air.lock().handle_state(&name, state),
            () = shared.stirred.notified() => {}
            () = tokio::time::sleep_until(clock.instant(next_repeat)) => {}
        }
        let notices = {
            let (mut air, now) = (shared.air.lock(), clock.now());
            if now >= next_repeat {
                air.repeat();
                next_repeat = now + node.config.timers.map_repeat;
            }
            air.rearrange(now);
            std::mem::take(&mut air.outbox)
        };
        for (devices, template) in notices {
            let targets: Vec<_> = node.read(|state| {
                devices
                    .iter()
                    .filter_map(|&id| state.registry.get(id)?.target())
                    .collect()
            });
            targets
                .iter()
                .for_each(|target| node.tell(target, Service::Base, &template));
        }
    }
}
