//! Turning holdings into records, and back.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use mbcast_mb2::Tmgi;
use mbcast_mb2::control_plane::{BearerEvent, BearerResult};
use mbcast_storage::Statement;

use super::allocation::Bearer;
use super::{Holdings, Now, Server};
use crate::mb2::store::{self, BearerRecord, Saved, TmgiRecord};

/// What differs from the disk.
#[derive(Default)]
pub(super) struct Unsaved {
    pub(super) restart_counter: bool,
    pub(super) servers: BTreeSet<String>,
    pub(super) tmgis: BTreeSet<Tmgi>,
}

impl Holdings {
    /// Takes up where an earlier process left off. `admitted` says whether a server still is.
    /// If that may have been on another host, `here` is where bearers listen now.
    pub(in crate::mb2) fn restore(
        &mut self,
        saved: Saved,
        admitted: impl Fn(&str) -> bool,
        here: Option<IpAddr>,
        now: Now,
    ) {
        self.restart_counter = saved.restart_counter;
        for record in saved.servers {
            self.unsaved.servers.insert(record.host.clone());
            if admitted(&record.host) {
                self.servers
                    .insert(record.host.clone(), Server::new(record, now.steady));
            }
        }
        for record in saved.tmgis {
            self.unsaved.tmgis.insert(record.tmgi);
            if self.servers.contains_key(&record.holder) {
                self.restore_tmgi(record, here, now);
            }
        }
    }

    fn restore_tmgi(&mut self, record: TmgiRecord, here: Option<IpAddr>, now: Now) {
        let tmgi = record.tmgi;
        let Ok(lease) = self.radio.lease(Some(tmgi)) else {
            return tracing::warn!(%tmgi, "a stored TMGI is in other use, and is given up");
        };
        self.hold(lease, &record.holder, now.steady_at(record.expires), now);
        if record.expires <= now.wall {
            return self.expire(tmgi);
        }
        for bearer in record.bearers {
            let flow = bearer.flow;
            match self.reopen_bearer(tmgi, bearer, here, now) {
                Ok(bearer) => self.add_bearer(tmgi, bearer),
                Err(result) => {
                    tracing::warn!(%tmgi, %flow, %result, "a stored bearer cannot be started again");
                    self.report_event(tmgi, flow, BearerEvent::TERMINATED);
                }
            }
        }
        if let Some(allocation) = self.tmgis.get_mut(&tmgi) {
            allocation.last_flow = record.last_flow;
        }
    }

    fn reopen_bearer(
        &mut self,
        tmgi: Tmgi,
        mut record: BearerRecord,
        here: Option<IpAddr>,
        now: Now,
    ) -> Result<Bearer, BearerResult> {
        let Some(here) = here else {
            return self.open_bearer(tmgi, record, now);
        };
        if here == record.address.ip()
            && let Ok(bearer) = self.open_bearer(tmgi, record.clone(), now)
        {
            return Ok(bearer);
        }
        (record.address, record.moved) = (SocketAddr::new(here, 0), true);
        self.open_bearer(tmgi, record, now)
    }

    /// The statements that would bring the disk up to date.
    pub(in crate::mb2) fn unsaved(&self, now: Now) -> Vec<Statement> {
        let counter = self
            .unsaved
            .restart_counter
            .then(|| store::save_restart_counter(self.restart_counter));
        let servers = self.unsaved.servers.iter().map(|host| {
            let server = self.servers.get(host).filter(|server| server.tmgis > 0);
            store::save_server(host, server.map(|server| &server.record))
        });
        let tmgis = self.unsaved.tmgis.iter().map(|&tmgi| {
            let record = self.tmgis.get(&tmgi).map(|allocation| TmgiRecord {
                tmgi,
                holder: allocation.holder.clone(),
                expires: now.wall + (allocation.expires - now.steady),
                last_flow: allocation.last_flow,
                bearers: allocation
                    .bearers
                    .values()
                    .map(|bearer| bearer.record.clone())
                    .collect(),
            });
            store::save_tmgi(tmgi, record.as_ref())
        });
        counter.into_iter().chain(servers).chain(tmgis).collect()
    }

    /// Notes that the statements of [`unsaved`](Self::unsaved) were committed, with no change since.
    pub(in crate::mb2) fn mark_saved(&mut self) {
        self.unsaved = Unsaved::default();
    }
}
