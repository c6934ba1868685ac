//! Unicast resources, asked of a PCRF over Rx (TS 23.282 7.12.2). No communication waits for them.

mod config;

use std::net::SocketAddr;

use mbcast_rx::{MediaKind, Priority, Protocol, Reservation, Resources, RxClient};

pub use config::UnicastConfig;

use crate::node::Node;
use crate::rules::Urgency;
use crate::{Config, FieldError};

/// A file's rate over that of the acknowledgements that come back for it.
const ACKNOWLEDGEMENT_RATIO: u32 = 20;

/// What passes between a device and the server.
#[derive(Clone, Copy)]
pub(crate) enum Traffic {
    Sds,
    MediaFile {
        upload: bool,
    },
    HttpFile {
        upload: bool,
    },
    /// A tunnel, with the kbit/s that its request asks for.
    Ip {
        kbps: Option<u64>,
    },
}

/// The resources of one flow, until this is dropped.
pub(crate) struct Claim {
    reservation: Reservation,
    resources: Resources,
    pub(crate) device: SocketAddr,
}

impl Claim {
    /// Starts asking for resources. A `device` port of 0 means any. There is no claim without a PCRF.
    pub(crate) fn new(
        node: &Node,
        traffic: Traffic,
        device: SocketAddr,
        server: SocketAddr,
        urgency: Urgency,
    ) -> Option<Self> {
        let (rx, config): (&RxClient, _) = (node.rx.as_ref()?, &node.config.unicast);
        let file = |kind, upload| match (config.file_rate, config.file_rate / ACKNOWLEDGEMENT_RATIO)
        {
            (forth, back) if upload => (kind, Protocol::Tcp, forth, back),
            (forth, back) => (kind, Protocol::Tcp, back, forth),
        };
        let (kind, protocol, uplink, downlink) = match traffic {
            Traffic::Sds => (
                MediaKind::Message,
                Protocol::Tcp,
                config.sds_rate,
                config.sds_rate,
            ),
            Traffic::MediaFile { upload } => file(MediaKind::Message, upload),
            Traffic::HttpFile { upload } => file(MediaKind::Application, upload),
            Traffic::Ip { kbps } => {
                let asked = kbps.and_then(|kbps| u32::try_from(kbps.checked_mul(1000)?).ok());
                let rate = asked
                    .filter(|rate| (1..config.ip_rate).contains(rate))
                    .unwrap_or(config.ip_rate);
                (MediaKind::Data, Protocol::Udp, rate, rate)
            }
        };
        let resources = Resources::new(device.ip(), kind, uplink, downlink)
            .flow(
                protocol,
                Some(device.port()).filter(|port| *port != 0),
                server,
            )
            .shared_priority(config.shared_priority);
        let reservation = rx.reserve(resources.clone().priority(priority(&node.config, urgency)));
        Some(Self {
            reservation,
            resources,
            device,
        })
    }

    /// Raises or lowers the priority, if it differs.
    pub(crate) fn set_urgency(&self, node: &Node, urgency: Urgency) {
        self.reservation.modify(
            self.resources
                .clone()
                .priority(priority(&node.config, urgency)),
        );
    }
}

/// TS 29.214 A.13.2: the level is that of the `Resource-Priority` value.
fn level(config: &Config, urgency: Urgency) -> Option<Priority> {
    let value = config.resource_priority.of(urgency);
    Priority::new(value.rsplit_once('.')?.1.parse().ok()?)
}

fn priority(config: &Config, urgency: Urgency) -> Priority {
    level(config, urgency).unwrap_or_default()
}

/// Refuses settings under which an emergency would silently get the lowest priority.
pub(crate) fn check(config: &Config) -> Result<(), FieldError> {
    let urgencies = [Urgency::Normal, Urgency::ImminentPeril, Urgency::Emergency];
    if urgencies
        .into_iter()
        .all(|urgency| level(config, urgency).is_some())
    {
        return Ok(());
    }
    Err(FieldError::new(
        "resource-priority",
        "with a PCRF, each value must end in a level from .0 to .15",
    ))
}
