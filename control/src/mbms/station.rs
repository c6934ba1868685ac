//! One share's bearers: its MB2 client, and the task that tells devices of them.

use std::sync::Arc;

use mbcast_mb2::GcsAs;
use mbcast_signalling::Service;
use mbcast_sip::{Flow, Method, Transport};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::air::Air;
use super::held::Held;
use crate::clock::Clock;
use crate::node::Node;
use crate::rules::{DeviceId, Event, Share};

/// The parameter of the MBMS public service identity that names a share.
const PARAMETER: &str = ";share=";
/// Each share's subchannels have their own ports, an RTP and RTCP pair for control and one for data.
const PORTS_A_SHARE: u16 = 4;

/// TS 24.282 19.3.3: a report goes to the identity that announced its bearer.
pub(crate) fn share_announced_as(uri: &str) -> Option<Share> {
    uri.split_once(PARAMETER)?.1.split(';').next()?.parse().ok()
}

pub(super) struct Station {
    share: Share,
    pub(super) air: Mutex<Air>,
    pub(super) clock: Clock,
    /// Has the task rearrange the sessions and send what is in the outbox.
    stirred: Notify,
    /// There are changed bearers to store.
    unsaved: Notify,
    closed: CancellationToken,
}

impl Station {
    pub(super) fn new(node: &Node, share: Share, held: Vec<(String, Held)>) -> Self {
        let mut gcs = node.mbms.gcs.clone();
        let mut config = node.config.mbms.clone();
        if let Some(membership) = &node.cluster {
            for address in [&mut config.control, &mut config.data] {
                address.set_port(address.port().wrapping_add(share as u16 * PORTS_A_SHARE));
            }
            let cluster = membership.cluster.clone();
            gcs = gcs.map(|gcs| {
                // To the BM-SC, each owner of the share is the same GCS AS, which never restarts.
                let gcs = (gcs.labelled(&format!("share{share}")))
                    .restart_counter(membership.founded)
                    .under_lease(move || cluster.is_valid());
                held.iter().fold(gcs, |gcs, (name, held)| {
                    gcs.adopt(name, held.holding.clone())
                })
            });
        }
        let now = node.clock.now();
        let mut air = Air::new(config, gcs.map(|gcs| gcs.start()), node.engine.clone(), now);
        air.unsaved = node.cluster.as_ref().map(|_| Default::default());
        air.take_over(held, now);
        Self {
            share,
            air: Mutex::new(air),
            clock: node.clock,
            stirred: Notify::new(),
            unsaved: Notify::new(),
            closed: node.stop.child_token(),
        }
    }

    pub(super) fn start(self: Arc<Self>, node: &Arc<Node>) {
        let devices: Vec<_> =
            node.read(|state| state.registry.all().map(|device| device.id).collect());
        devices
            .into_iter()
            .for_each(|device| self.locate(node, device));
        self.follow(node, &Event::Overridden);
        let Some(gcs) = self.air.lock().gcs.clone() else {
            return;
        };
        let owner = node.clone();
        node.spawn(async move {
            let work = async { tokio::join!(self.run(&owner, gcs), self.keep_saving(&owner)) };
            self.closed.run_until_cancelled(work).await;
        });
    }

    pub(super) fn change<T>(&self, change: impl FnOnce(&mut Air) -> T) -> T {
        let outcome = change(&mut self.air.lock());
        self.stirred.notify_one();
        outcome
    }

    pub(super) fn follow(&self, node: &Node, event: &Event) {
        match *event {
            Event::Unreachable(device) => self.change(|air| air.forget(device)),
            Event::Reachable(device) => {
                self.change(|air| air.forget(device));
                self.locate(node, device);
            }
            Event::Moved(device) => self.locate(node, device),
            Event::Overridden => {
                let modes = node.read(|state| {
                    (state.overrides.iter())
                        .map(|(area, set)| (*area, set.delivery))
                        .collect()
                });
                self.change(|air| air.modes = modes);
            }
            _ => {}
        }
    }

    /// A plain SIP tool in lab mode gives neither a client ID nor a location, and is left in peace.
    /// The announcement of a protected bearer holds its key, so it goes only over TLS.
    /// In a cluster a device hears only of the shares that it has a group in.
    pub(super) fn locate(&self, node: &Node, id: DeviceId) {
        let may_hear =
            |flow: &Flow| !node.config.mbms.is_protected() || flow.transport() == Transport::Tls;
        let place = node.read(|state| {
            let device = state.registry.get(id)?;
            let belongs = node.cluster.is_none()
                || (device.groups.iter()).any(|group| state.share_of(group) == self.share);
            let told = belongs
                && device.binding.flow.as_ref().is_some_and(may_hear)
                && (device.binding.named || device.place.is_some());
            told.then(|| device.place.clone())
        });
        self.change(|air| match place {
            Some(place) => air.locate(id, place.as_ref()),
            None => air.forget(id),
        });
    }

    async fn run(&self, node: &Node, gcs: GcsAs) {
        let announcer = match node.cluster {
            Some(_) => format!("<{}{PARAMETER}{}>", node.identity, self.share),
            None => node.asserted.clone(),
        };
        let mut next_repeat = self.clock.now();
        loop {
            tokio::select! {
                Some((name, state)) = gcs.next_change() => self.air.lock().handle_state(&name, state),
                () = self.stirred.notified() => {}
                () = tokio::time::sleep_until(self.clock.instant(next_repeat)) => {}
            }
            let notices = {
                let (mut air, now) = (self.air.lock(), self.clock.now());
                if now >= next_repeat {
                    air.repeat();
                    next_repeat = now + node.config.timers.map_repeat;
                }
                air.rearrange(now);
                if air
                    .unsaved
                    .as_ref()
                    .is_some_and(|unsaved| !unsaved.is_empty())
                {
                    self.unsaved.notify_one();
                }
                std::mem::take(&mut air.outbox)
            };
            for (devices, template) in notices {
                let targets: Vec<_> = node.read(|state| {
                    (devices.iter())
                        .filter_map(|&id| state.registry.get(id)?.target())
                        .collect()
                });
                for target in targets {
                    let mut request =
                        node.request(Method::Message, &target, Service::Base, &template);
                    request.headers_mut().set("P-Asserted-Identity", &announcer);
                    drop(node.endpoint.send(request, &target.flow));
                }
            }
        }
    }

    async fn keep_saving(&self, node: &Node) {
        loop {
            self.unsaved.notified().await;
            if !self.save(node).await {
                tokio::time::sleep(node.config.timers.map_repeat).await;
            }
        }
    }

    /// Stores the bearers that have changed, and says whether that worked.
    async fn save(&self, node: &Node) -> bool {
        let changed = self.air.lock().unsaved.clone().unwrap_or_default();
        if !changed.is_empty() && node.store.put_bearers(self.share, &changed).await.is_err() {
            return false;
        }
        if let Some(unsaved) = &mut self.air.lock().unsaved {
            unsaved.retain(|name, held| changed.get(name) != Some(held));
        }
        true
    }

    pub(super) async fn close(&self, node: &Node) {
        self.closed.cancel();
        let gcs = self.air.lock().fall_silent();
        self.save(node).await;
        if let Some(gcs) = gcs {
            gcs.shutdown().await;
        }
    }
}
