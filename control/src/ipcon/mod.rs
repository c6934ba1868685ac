//! IP connectivity: a SIP dialog and a GRE tunnel for each device, joined by one of the engine's
//! IP relays (TS 23.282 5.11; TS 24.282 20; TS 24.582 13). The group form is our own.

mod config;
mod invitation;
mod member;
mod open;
mod pool;
mod run;
mod tunnel;

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;

use ipnet::Ipv4Net;
use mbcast_engine::{Endpoint, EndpointStats};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::mpsc;

pub use config::{IpConfig, IpLimits, IpUser};
pub(crate) use open::invite;
use run::Input;

use crate::id::Id;
use crate::rules::Event;

/// An IP connectivity communication.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct IpStatus {
    /// The user part of its session identity.
    pub id: String,
    /// The user who started it.
    pub initiator: String,
    /// The group, or the other user.
    pub target: String,
    /// When it began, in Unix seconds.
    pub started: u64,
    /// The subnet that it was lent.
    pub subnet: Ipv4Net,
    /// Its tunnels.
    pub tunnels: Vec<TunnelStatus>,
}

/// One device's tunnel.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct TunnelStatus {
    /// The device's user.
    pub user: String,
    /// The address that it was lent.
    pub address: Ipv4Addr,
    /// Where the tunnel ends at the server.
    pub endpoint: std::net::SocketAddr,
    /// Whether it gets the group's packets by broadcast.
    pub listening: bool,
    /// What it has carried and dropped.
    pub traffic: EndpointStats,
}

struct Live {
    /// Each input stands for a SIP transaction, a change of state or a limit, which bounds their number.
    inbox: mpsc::UnboundedSender<Input>,
    group: Option<Id>,
    /// Whether it is for all of its group, so that a member who calls the group joins it.
    open_to_group: bool,
    status: IpStatus,
    /// In the order of `status.tunnels`.
    endpoints: Vec<Arc<Endpoint>>,
}

#[derive(Default)]
struct Table {
    live: BTreeMap<String, Live>,
    lent: pool::Lent,
}

/// The running communications.
#[derive(Default)]
pub(crate) struct Communications(Mutex<Table>);

impl Communications {
    pub(crate) fn status(&self) -> Vec<IpStatus> {
        let fresh = |live: &Live| {
            let mut status = live.status.clone();
            status
                .tunnels
                .iter_mut()
                .zip(&live.endpoints)
                .for_each(|(tunnel, endpoint)| tunnel.traffic = endpoint.stats());
            status
        };
        self.0.lock().live.values().map(fresh).collect()
    }

    /// Has the communications that an event may concern look again at who belongs in them.
    pub(crate) fn follow(&self, event: &Event) {
        let (group, device) = match event {
            Event::Distress(_) => (None, None),
            Event::Affiliated(device, group) | Event::Deaffiliated(device, group) => {
                (Some(group), Some(*device))
            }
            Event::Group(group) => (Some(group), None),
            Event::Reachable(device) | Event::Unreachable(device) => (None, Some(*device)),
            _ => return,
        };
        for live in self
            .0
            .lock()
            .live
            .values()
            .filter(|live| group.is_none() || live.group.as_ref() == group)
        {
            let _ = live.inbox.send(Input::Review(device));
        }
    }

    /// Releases a communication on an operator's behalf. Returns whether there is one of that name.
    pub(crate) fn release(&self, id: &str) -> bool {
        self.0
            .lock()
            .live
            .get(id)
            .is_some_and(|live| live.inbox.send(Input::Release).is_ok())
    }

    fn remove(&self, id: &str) {
        let mut table = self.0.lock();
        if let Some(live) = table.live.remove(id) {
            table.lent.give_back(live.status.subnet);
        }
    }
}
