//! One TMGI and the bearers on it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Instant;

use mbcast_mb2::{Area, FlowId, Qos, Tmgi};
use serde::Serialize;

use crate::mb2::forwarder::Forwarder;
use crate::mb2::store::BearerRecord;
use crate::radio::{Grant, TmgiLease};

pub(super) struct Allocation {
    pub(super) lease: TmgiLease,
    pub(super) holder: String,
    pub(super) expires: Instant,
    /// An earlier end, which the `mb2-expire` fault sets and no refresh moves.
    pub(super) doomed: Option<Instant>,
    /// Its place among the timers.
    pub(super) timer: Instant,
    pub(super) last_flow: FlowId,
    pub(super) bearers: BTreeMap<FlowId, Bearer>,
}

pub(super) struct Bearer {
    pub(super) record: BearerRecord,
    pub(super) grant: Grant,
    pub(super) forwarder: Forwarder,
    /// When it is to be activated, until it has been.
    pub(super) activates: Option<Instant>,
    /// When the `mb2-terminate` fault ends it.
    pub(super) doomed: Option<Instant>,
}

/// How one MB2 bearer stands.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Mb2BearerStatus {
    /// Its TMGI.
    pub tmgi: Tmgi,
    /// Its flow within the TMGI.
    pub flow: FlowId,
    /// The GCS AS that holds it.
    pub holder: String,
    /// Where it is broadcast.
    pub area: Area,
    /// What it was promised.
    pub qos: Qos,
    /// Where its MB2-U is received.
    pub address: SocketAddr,
    /// Whether its start time has come.
    pub active: bool,
    /// Packets forwarded since this process started.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
    /// Packets dropped for coming from another address.
    pub wrong_source: u64,
    /// Packets dropped for exceeding the guaranteed rate.
    pub over_rate: u64,
    /// Datagrams dropped for not being one IP packet.
    pub malformed: u64,
}

impl Allocation {
    pub(super) fn end(&self) -> Instant {
        self.doomed
            .map_or(self.expires, |doomed| doomed.min(self.expires))
    }

    pub(super) fn next_deadline(&self) -> Instant {
        let bearers = self
            .bearers
            .values()
            .flat_map(|bearer| [bearer.activates, bearer.doomed]);
        bearers.flatten().fold(self.end(), Instant::min)
    }

    /// Opens the bearers whose time has come. Returns them, and those that a fault is to end.
    pub(super) fn advance(&mut self, now: Instant) -> (Vec<FlowId>, Vec<FlowId>) {
        let (mut activated, mut doomed) = (Vec::new(), Vec::new());
        for (&flow, bearer) in &mut self.bearers {
            if bearer.activates.take_if(|at| *at <= now).is_some() {
                bearer.record.start_time = None;
                bearer.forwarder.activate();
                activated.push(flow);
            }
            if bearer.doomed.is_some_and(|at| at <= now) {
                doomed.push(flow);
            }
        }
        (activated, doomed)
    }

    /// Flows are numbered in turn, so that late news of an old one is not taken for a new one's.
    pub(super) fn free_flow(&self) -> Option<FlowId> {
        (1..=u16::MAX)
            .map(|step| FlowId(self.last_flow.0.wrapping_add(step)))
            .find(|flow| !self.bearers.contains_key(flow))
    }

    /// Whether a bearer other than `except` is broadcast somewhere in `area`.
    pub(super) fn overlaps(&self, area: &Area, except: Option<FlowId>) -> bool {
        let mut others = self
            .bearers
            .iter()
            .filter(|(flow, _)| Some(**flow) != except);
        others.any(|(_, bearer)| bearer.record.area.overlaps(area))
    }

    pub(super) fn bearer_status(&self) -> impl Iterator<Item = Mb2BearerStatus> {
        self.bearers.values().map(|bearer| {
            let (record, stats) = (&bearer.record, bearer.forwarder.stats());
            Mb2BearerStatus {
                tmgi: self.lease.tmgi(),
                flow: record.flow,
                holder: self.holder.clone(),
                area: record.area.clone(),
                qos: record.qos,
                address: record.address,
                active: bearer.activates.is_none(),
                packets: stats.packets,
                bytes: stats.bytes,
                wrong_source: stats.wrong_source,
                over_rate: stats.over_rate,
                malformed: stats.malformed,
            }
        })
    }
}
