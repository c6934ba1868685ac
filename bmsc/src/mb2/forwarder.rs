//! MB2-U: a UDP port for each bearer, which the engine polices and forwards to the downlink.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use mbcast_engine::{Bearer, Error, Ingress, IngressConfig, IngressStats};

use super::store::BearerRecord;
use crate::DownlinkError;
use crate::downlink::{DownlinkBearer, Downlinks};

/// Opens forwarders, on ports taken in turn so that a late packet does not reach another bearer.
pub(super) struct UserPlane {
    downlinks: Downlinks,
    ports: RangeInclusive<u16>,
    next_port: u16,
}

/// Forwards until it is dropped.
pub(super) struct Forwarder {
    ingress: Ingress,
    _bearer: DownlinkBearer,
}

impl UserPlane {
    pub(super) fn new(downlinks: Downlinks, [first, last]: [u16; 2]) -> Self {
        Self {
            downlinks,
            ports: first..=last,
            next_port: rand::random_range(first..=last),
        }
    }

    /// Listens at the record's address, or if its port is 0, on the next free port.
    pub(super) fn open(&mut self, record: &BearerRecord) -> Result<Forwarder, DownlinkError> {
        // Not paced: policing drops what is over the rate, and the rest goes on without delay.
        let bearer = self.downlinks.open(None)?;
        let ingress = match record.address.port() {
            0 => self.listen_anywhere(&bearer, record)?,
            port => listen(&bearer, record, port)?,
        };
        if record.start_time.is_some() {
            ingress.set_open(false);
        }
        Ok(Forwarder {
            ingress,
            _bearer: bearer,
        })
    }

    fn listen_anywhere(
        &mut self,
        bearer: &Bearer,
        record: &BearerRecord,
    ) -> Result<Ingress, Error> {
        for _ in self.ports.clone() {
            let port = self.next_port;
            self.next_port = if port == *self.ports.end() {
                *self.ports.start()
            } else {
                port + 1
            };
            match listen(bearer, record, port) {
                Err(Error::Os { cause, .. }) if cause.kind() == ErrorKind::AddrInUse => {}
                outcome => return outcome,
            }
        }
        Err(Error::Invalid(
            "every port of user-plane-ports is in use".to_owned(),
        ))
    }
}

fn listen(bearer: &Bearer, record: &BearerRecord, port: u16) -> Result<Ingress, Error> {
    let config = IngressConfig::new(SocketAddr::new(record.address.ip(), port))
        // What was admitted is the guaranteed rate, so a higher maximum buys nothing.
        .police(record.qos.guaranteed_bitrate.into());
    bearer.ingress(
        record
            .sources
            .iter()
            .copied()
            .fold(config, IngressConfig::allow),
    )
}

impl Forwarder {
    pub(super) fn address(&self) -> SocketAddr {
        self.ingress.local_addr()
    }

    pub(super) fn set_sources(&self, sources: &[IpAddr]) {
        self.ingress.set_sources(sources);
    }

    pub(super) fn activate(&self) {
        self.ingress.set_open(true);
    }

    pub(super) fn stats(&self) -> IngressStats {
        self.ingress.stats()
    }
}
