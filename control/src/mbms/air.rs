//! What is on the bearer, and who hears it.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use mbcast_engine::{Attachment, Bearer, Priority, Relay};
use mbcast_mb2::{ActiveBearer, Arp, BearerSpec, GcsAs, Qos, ServiceArea};
use mbcast_signalling::{BearerSdp, MbmsUsage, Mcdm, Subchannel, Tmgi};

use super::{BearerStatus, MbmsConfig};
use crate::id::Id;
use crate::rules::{DeviceId, Template, Urgency};

const BEARER_NAME: &str = "groups";
/// An Unmap has no acknowledgement, so it is sent this often.
const UNMAPS: u8 = 3;
/// Data subchannels take this many addresses in turn, so that none is reused while a client still listens.
const SUBCHANNELS: u32 = 4096;

struct Up {
    active: ActiveBearer,
    tmgi: Tmgi,
    bearer: Bearer,
    announcement: Arc<Template>,
    announced: HashSet<DeviceId>,
    /// Devices that hear the general purpose subchannel.
    listeners: HashSet<DeviceId>,
    /// Unmaps still to be repeated, and how often.
    unmaps: Vec<(Id, Subchannel, u8)>,
}

struct Session {
    id: String,
    group: Id,
    relay: Arc<Relay>,
    tell: Box<dyn Fn(DeviceId, bool) + Send>,
    urgency: Urgency,
    members: HashSet<DeviceId>,
    /// Members that hear the bearer.
    in_reach: usize,
    /// Members that have reported this session, and get no unicast.
    listening: HashSet<DeviceId>,
    mapped: Option<(Subchannel, Attachment)>,
}

impl Session {
    fn set_listening(&mut self, device: DeviceId, on: bool) {
        if if on {
            self.listening.insert(device)
        } else {
            self.listening.remove(&device)
        } {
            (self.tell)(device, on);
        }
    }

    /// Back to unicast.
    fn unmap(&mut self) -> Option<Subchannel> {
        self.listening
            .drain()
            .for_each(|device| (self.tell)(device, false));
        self.mapped.take().map(|(subchannel, _)| subchannel)
    }
}

pub(super) struct Air {
    config: MbmsConfig,
    gcs: GcsAs,
    up: Option<Up>,
    problem: String,
    /// Oldest first. A Map names only a group, so only one of a group's sessions is mapped at a time.
    sessions: Vec<Session>,
    next_subchannel: u32,
    ssrc: u32,
}

impl Air {
    pub(super) fn new(config: MbmsConfig, gcs: GcsAs) -> Self {
        let problem = "waiting for the BM-SC".into();
        Self {
            config,
            gcs,
            up: None,
            problem,
            sessions: Vec::new(),
            next_subchannel: 0,
            ssrc: rand::random(),
        }
    }

    /// Asks the BM-SC for the bearer, with the priority of the most urgent session on it.
    pub(super) fn request_bearer(&self) {
        let config = &self.config;
        let urgent = self
            .sessions
            .iter()
            .any(|session| session.urgency != Urgency::Normal);
        let arp = Arp::new(
            if urgent {
                config.emergency_arp
            } else {
                config.arp
            },
            urgent,
            !urgent,
        );
        // The configuration has been checked.
        if let (Ok(area), Ok(arp)) = (ServiceArea::new(config.service_areas.clone()), arp) {
            self.gcs.set_bearer(
                BEARER_NAME,
                BearerSpec::new(area, Qos::new(config.qci, config.rate).with_arp(arp)),
            );
        }
    }

    pub(super) fn is_up_as(&self, active: &ActiveBearer) -> bool {
        self.up
            .as_ref()
            .is_some_and(|up| (up.active.tmgi, up.active.address) == (active.tmgi, active.address))
    }

    pub(super) fn raise(
        &mut self,
        active: ActiveBearer,
        bearer: Bearer,
        announcement: Arc<Template>,
    ) {
        let (tmgi, announced, listeners) = (
            active.tmgi.to_bytes().into(),
            HashSet::new(),
            HashSet::new(),
        );
        self.up = Some(Up {
            active,
            tmgi,
            bearer,
            announcement,
            announced,
            listeners,
            unmaps: Vec::new(),
        });
    }

    /// Returns the TMGI that was up, and the devices that know of it.
    pub(super) fn lower(&mut self, problem: String) -> Option<(Tmgi, Vec<DeviceId>)> {
        self.problem = problem;
        for session in &mut self.sessions {
            session.unmap();
            session.in_reach = 0;
        }
        self.up
            .take()
            .map(|up| (up.tmgi, up.announced.into_iter().collect()))
    }

    pub(super) fn announcement_for(&self, device: DeviceId) -> Option<Arc<Template>> {
        self.up
            .as_ref()
            .filter(|up| !up.announced.contains(&device))
            .map(|up| up.announcement.clone())
    }

    pub(super) fn note_announced(&mut self, devices: &[DeviceId]) {
        self.up
            .iter_mut()
            .for_each(|up| up.announced.extend(devices));
    }

    pub(super) fn forget(&mut self, device: DeviceId) {
        self.set_hearing(device, false);
        if let Some(up) = &mut self.up {
            up.announced.remove(&device);
        }
    }

    pub(super) fn count_listeners(&self, devices: &[DeviceId]) -> usize {
        devices.iter().filter(|&&device| self.hears(device)).count()
    }

    fn hears(&self, device: DeviceId) -> bool {
        self.up
            .as_ref()
            .is_some_and(|up| up.listeners.contains(&device))
    }

    /// TS 24.282 19.2.3. A report about a bearer that is gone changes nothing.
    pub(super) fn handle_usage(&mut self, device: DeviceId, usage: &MbmsUsage) {
        let Some(tmgi) = self.up.as_ref().map(|up| up.tmgi) else {
            return;
        };
        // A TMGI may be written without its PLMN.
        let ours = |tmgis: &[Tmgi]| {
            tmgis
                .iter()
                .any(|other| tmgi.as_bytes().starts_with(other.as_bytes()))
        };
        for status in usage.listening.iter().filter(|status| ours(&status.tmgis)) {
            let named = status
                .session
                .as_deref()
                .and_then(|uri| Id::parse(uri.trim_matches(['<', '>'])));
            let session = self
                .sessions
                .iter_mut()
                .find(|session| named.as_ref().and_then(Id::user_part) == Some(&session.id));
            if let Some(session) = session
                .filter(|session| session.mapped.is_some() && session.members.contains(&device))
            {
                session.set_listening(device, status.listening);
            }
            if status.session.is_none() || status.general_purpose == Some(true) {
                self.set_hearing(device, status.listening);
            }
        }
        // A device whose bearer is about to be suspended moves to unicast before it misses anything.
        if usage
            .suspensions
            .iter()
            .any(|status| status.suspending && ours(&status.suspended))
        {
            self.set_hearing(device, false);
        } else if usage
            .suspensions
            .iter()
            .any(|status| !status.suspending && ours(&status.suspended))
        {
            self.set_hearing(device, true);
        }
    }

    fn set_hearing(&mut self, device: DeviceId, on: bool) {
        let Some(up) = &mut self.up else { return };
        let changed = if on {
            up.listeners.insert(device)
        } else {
            up.listeners.remove(&device)
        };
        for session in self
            .sessions
            .iter_mut()
            .filter(|session| session.members.contains(&device))
        {
            if changed {
                session.in_reach = if on {
                    session.in_reach + 1
                } else {
                    session.in_reach - 1
                };
            }
            if !on {
                session.set_listening(device, false);
            }
        }
        self.rearrange();
    }

    pub(super) fn add_session(
        &mut self,
        id: &str,
        group: Id,
        relay: Arc<Relay>,
        tell: Box<dyn Fn(DeviceId, bool) + Send>,
    ) {
        let (members, listening) = Default::default();
        let urgency = Urgency::Normal;
        self.sessions.push(Session {
            id: id.into(),
            group,
            relay,
            tell,
            urgency,
            members,
            in_reach: 0,
            listening,
            mapped: None,
        });
    }

    pub(super) fn remove_session(&mut self, id: &str) {
        if let Some(index) = self.sessions.iter().position(|session| session.id == id) {
            self.unmap(index);
            if self.sessions.remove(index).urgency != Urgency::Normal {
                self.request_bearer();
            }
            self.rearrange();
        }
    }

    pub(super) fn set_member(&mut self, id: &str, device: DeviceId, member: bool) {
        let hears = usize::from(self.hears(device));
        let Some(session) = self.sessions.iter_mut().find(|session| session.id == id) else {
            return;
        };
        if member && session.members.insert(device) {
            session.in_reach += hears;
        } else if !member && session.members.remove(&device) {
            session.in_reach -= hears;
            session.listening.remove(&device);
        }
        self.rearrange();
    }

    pub(super) fn reaches(&self, id: &str, device: DeviceId) -> bool {
        self.hears(device)
            && self
                .sessions
                .iter()
                .any(|session| session.id == id && session.mapped.is_some())
    }

    pub(super) fn set_urgency(&mut self, id: &str, urgency: Urgency) {
        if let Some(session) = self
            .sessions
            .iter_mut()
            .find(|session| session.id == id && session.urgency != urgency)
        {
            session.urgency = urgency;
            self.request_bearer();
        }
    }

    /// Maps each session that enough members would hear, and unmaps one that nobody does.
    fn rearrange(&mut self) {
        for index in 0..self.sessions.len() {
            let session = &self.sessions[index];
            let taken = || {
                self.sessions
                    .iter()
                    .any(|other| other.group == session.group && other.mapped.is_some())
            };
            if session.mapped.is_some() && session.in_reach == 0 {
                self.unmap(index);
            } else if session.mapped.is_none()
                && session.in_reach >= self.config.min_listeners
                && !taken()
            {
                self.map(index);
            }
        }
    }

    fn map(&mut self, index: usize) {
        let (Some(up), session) = (&mut self.up, &mut self.sessions[index]) else {
            return;
        };
        let address = SocketAddr::new(
            offset(self.config.data.ip(), self.next_subchannel),
            self.config.data.port(),
        );
        self.next_subchannel = (self.next_subchannel + 1) % SUBCHANNELS;
        let attach = |flow| {
            session
                .relay
                .attach(
                    &up.bearer,
                    mbcast_engine::Subchannel::new(flow).ssrc(rand::random()),
                )
                .ok()
        };
        // The engine refuses only what is closing. The session then stays on unicast.
        let Some(attachment) = self.config.flow_to(address).and_then(attach) else {
            return;
        };
        let subchannel = Subchannel {
            tmgi: up.tmgi,
            line: BearerSdp::new(self.config.control).data_line,
            address,
        };
        let map = Mcdm::Map {
            group: session.group.to_string(),
            subchannel,
        };
        up.unmaps.retain(|(group, ..)| *group != session.group);
        session.mapped = Some((subchannel, attachment));
        self.transmit(&map);
    }

    fn unmap(&mut self, index: usize) {
        let session = &mut self.sessions[index];
        if let (Some(subchannel), Some(up)) = (session.unmap(), &mut self.up) {
            up.unmaps
                .push((session.group.clone(), subchannel, UNMAPS - 1));
            let unmap = Mcdm::Unmap {
                group: session.group.to_string(),
                subchannel: Some(subchannel),
            };
            self.transmit(&unmap);
        }
    }

    /// Sends every Map again, for those who lost it or joined late, and the Unmaps that are due.
    pub(super) fn repeat(&mut self) {
        let mut messages = Vec::new();
        for session in &self.sessions {
            let map = |(subchannel, _): &(Subchannel, _)| Mcdm::Map {
                group: session.group.to_string(),
                subchannel: *subchannel,
            };
            messages.extend(session.mapped.as_ref().map(map));
        }
        if let Some(up) = &mut self.up {
            up.unmaps.retain_mut(|(group, subchannel, left)| {
                messages.push(Mcdm::Unmap {
                    group: group.to_string(),
                    subchannel: Some(*subchannel),
                });
                *left -= 1;
                *left > 0
            });
        }
        messages.iter().for_each(|message| self.transmit(message));
    }

    /// Control goes ahead of all data. What finds the queue full is counted by the engine, and repeated.
    fn transmit(&self, message: &Mcdm) {
        let flow = self.config.flow_to(self.config.control);
        if let (Some(up), Some(flow), Ok(packet)) = (&self.up, flow, message.encode(self.ssrc)) {
            let _ = up.bearer.try_send(&flow, Priority::Emergency, &packet);
        }
    }

    pub(super) fn status(&self) -> BearerStatus {
        let mapped = self
            .sessions
            .iter()
            .filter(|session| session.mapped.is_some());
        let stats = self.up.as_ref().map(|up| up.bearer.stats());
        BearerStatus {
            tmgi: self.up.as_ref().map(|up| up.tmgi.to_string()),
            active: self.up.is_some(),
            problem: self.up.is_none().then(|| self.problem.clone()),
            service_areas: self.config.service_areas.clone(),
            rate: self.config.rate,
            listeners: self.up.as_ref().map_or(0, |up| up.listeners.len()),
            groups: mapped.map(|session| session.group.to_string()).collect(),
            packets: stats.as_ref().map_or(0, |stats| stats.packets),
            bytes: stats.as_ref().map_or(0, |stats| stats.bytes),
        }
    }
}

fn offset(base: IpAddr, by: u32) -> IpAddr {
    match base {
        IpAddr::V4(base) => Ipv4Addr::from_bits(base.to_bits().wrapping_add(by)).into(),
        IpAddr::V6(base) => Ipv6Addr::from_bits(base.to_bits().wrapping_add(by.into())).into(),
    }
}
