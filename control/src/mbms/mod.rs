//! MBMS over MB2: the bearer, its announcement, who hears it, and the sessions mapped onto it
//! (TS 24.282 19, TS 24.582 6.5).

mod air;
mod config;

use std::sync::Arc;

use mbcast_engine::{BearerConfig, Destination, Relay};
use mbcast_mb2::{BearerState, GcsAs};
use mbcast_signalling::{Announcement, BearerSdp, Info, MbmsUsage, Part, Service};
use parking_lot::Mutex;
use prometheus_client::registry::Registry;
use serde::Serialize;

use air::Air;
pub use config::MbmsConfig;

use crate::Config;
use crate::id::Id;
use crate::node::Node;
use crate::rules::{DeviceId, Event, Template, Urgency};

/// An MB2 bearer.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct BearerStatus {
    /// Its TMGI in hexadecimal, while it is active.
    pub tmgi: Option<String>,
    /// Whether it is up.
    pub active: bool,
    /// Why it is not.
    pub problem: Option<String>,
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

pub(crate) struct Mbms {
    gcs: Option<GcsAs>,
    /// `None` where no bearer is wanted.
    air: Option<Arc<Mutex<Air>>>,
}

/// A session's claim to broadcast. The group is unmapped when it is dropped.
pub(crate) struct Mapping {
    air: Arc<Mutex<Air>>,
    session: String,
}

impl Mbms {
    pub(crate) fn new(config: &Config, gcs: Option<GcsAs>) -> Self {
        let air = gcs
            .clone()
            .filter(|_| config.mbms.bearer)
            .map(|gcs| Air::new(config.mbms.clone(), gcs));
        Self {
            gcs,
            air: air.map(|air| Arc::new(Mutex::new(air))),
        }
    }

    /// Offers a session for broadcast. `listening` is told, and must not block, whenever one of
    /// the session's devices begins or ceases to receive it that way.
    pub(crate) fn map(
        &self,
        group: &Id,
        session: &str,
        relay: Arc<Relay>,
        listening: impl Fn(DeviceId, bool) + Send + 'static,
    ) -> Option<Mapping> {
        let air = self.air.clone()?;
        air.lock()
            .add_session(session, group.clone(), relay, Box::new(listening));
        Some(Mapping {
            air,
            session: session.into(),
        })
    }

    /// How many of `devices` have reported that they hear a bearer.
    pub(crate) fn listeners(&self, devices: &[DeviceId]) -> usize {
        self.air
            .as_ref()
            .map_or(0, |air| air.lock().count_listeners(devices))
    }

    pub(crate) fn handle_usage(&self, device: DeviceId, usage: &MbmsUsage) {
        self.air
            .iter()
            .for_each(|air| air.lock().handle_usage(device, usage));
    }

    pub(crate) fn follow(&self, node: &Node, event: &Event) {
        let Some(air) = &self.air else { return };
        let device = match *event {
            Event::Unreachable(device) => return air.lock().forget(device),
            Event::Reachable(device) => {
                air.lock().forget(device);
                device
            }
            Event::Moved(device) => device,
            _ => return,
        };
        let announcement = air.lock().announcement_for(device);
        if let Some(template) = announcement
            && announce(node, &[device], &template)
        {
            air.lock().note_announced(&[device]);
        }
    }

    pub(crate) fn status(&self) -> Vec<BearerStatus> {
        self.air.iter().map(|air| air.lock().status()).collect()
    }

    pub(crate) fn register_metrics(&self, registry: &mut Registry) {
        self.gcs
            .iter()
            .for_each(|gcs| gcs.register_metrics(registry));
    }

    pub(crate) async fn shutdown(&self) {
        self.air
            .iter()
            .for_each(|air| drop(air.lock().lower("the server has stopped".into())));
        if let Some(gcs) = &self.gcs {
            gcs.shutdown().await;
        }
    }
}

impl Mapping {
    pub(crate) fn add(&self, device: DeviceId) {
        self.air.lock().set_member(&self.session, device, true);
    }

    pub(crate) fn remove(&self, device: DeviceId) {
        self.air.lock().set_member(&self.session, device, false);
    }

    /// Whether the session is on a bearer that the device hears, so that its report is to be expected.
    pub(crate) fn reaches(&self, device: DeviceId) -> bool {
        self.air.lock().reaches(&self.session, device)
    }

    pub(crate) fn set_urgency(&self, urgency: Urgency) {
        self.air.lock().set_urgency(&self.session, urgency);
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        self.air.lock().remove_session(&self.session);
    }
}

pub(crate) fn start(node: &Arc<Node>) {
    let (Some(gcs), Some(air)) = (node.mbms.gcs.clone(), node.mbms.air.clone()) else {
        return;
    };
    air.lock().request_bearer();
    node.spawn(follow_bearer(node.clone(), gcs, air.clone()));
    let interval = node.config.timers.map_repeat;
    node.spawn(async move {
        loop {
            tokio::time::sleep(interval).await;
            air.lock().repeat();
        }
    });
}

/// While the bearer is down all traffic goes by unicast. When it is back, it is announced anew.
async fn follow_bearer(node: Arc<Node>, gcs: GcsAs, air: Arc<Mutex<Air>>) {
    let config = &node.config.mbms;
    while let Some((_, state)) = gcs.next_change().await {
        let (active, problem) = match state {
            BearerState::Up(active) => (Some(active), String::new()),
            BearerState::Down(reason) => (None, reason.to_string()),
        };
        if active
            .as_ref()
            .is_some_and(|active| air.lock().is_up_as(active))
        {
            continue;
        }
        let lowered = air.lock().lower(problem);
        if let Some((tmgi, devices)) = lowered {
            // 19.2.2: an announcement without service areas cancels.
            announce(
                &node,
                &devices,
                &Template::new(
                    Info::default(),
                    [Part::of(&MbmsUsage::from(Announcement::new(tmgi)))],
                ),
            );
        }
        let Some(active) = active else { continue };
        let bearer = match node.engine.bearer(
            BearerConfig::new(Destination::Tunnel(vec![active.address])).rate(config.rate.into()),
        ) {
            Ok(bearer) => bearer,
            Err(error) => {
                tracing::warn!(%error, "the engine cannot send to the BM-SC");
                air.lock().lower(error.to_string());
                continue;
            }
        };
        tracing::info!(tmgi = %active.tmgi, "the MBMS bearer is up");
        let template = Arc::new(announcement(config, &active));
        air.lock().raise(active, bearer, template.clone());
        let devices: Vec<_> = node.read(|state| {
            state
                .registry
                .all()
                .filter(|device| wants_announcements(device))
                .map(|device| device.id)
                .collect()
        });
        air.lock().note_announced(&devices);
        announce(&node, &devices, &template);
    }
}

/// 19.2.2.
fn announcement(config: &MbmsConfig, active: &mbcast_mb2::ActiveBearer) -> Template {
    let sdp = BearerSdp::new(config.control);
    let mut announcement = Announcement::new(active.tmgi.to_bytes().into());
    announcement.qci = Some(config.qci);
    announcement.frequency = active
        .frequencies
        .first()
        .map(|&frequency| frequency.into());
    announcement.service_areas = config.service_areas.clone();
    announcement.control_line = Some(sdp.control_line);
    announcement.report_suspension = Some(true);
    let sdp = Part::of(&sdp).with_header("Content-Disposition", "render");
    Template::new(
        Info::default(),
        [sdp, Part::of(&MbmsUsage::from(announcement))],
    )
}

/// A plain SIP tool in lab mode gives neither a client ID nor a location, and is left in peace.
fn wants_announcements(device: &crate::rules::Device) -> bool {
    device.binding.named || device.place.is_some()
}

/// Returns whether anything was sent.
fn announce(node: &Node, devices: &[DeviceId], template: &Template) -> bool {
    let targets: Vec<_> = node.read(|state| {
        let devices = devices.iter().filter_map(|&id| state.registry.get(id));
        devices
            .filter(|device| wants_announcements(device))
            .filter_map(|device| device.target())
            .collect()
    });
    targets
        .iter()
        .for_each(|target| node.tell(target, Service::Base, template));
    !targets.is_empty()
}
