//! What is asked for.

use std::net::{IpAddr, SocketAddr};

/// What the flows carry (TS 29.214 5.3.19).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MediaKind {
    /// IP connectivity.
    Data = 2,
    /// A file over HTTP.
    Application = 3,
    /// MSRP.
    Message = 6,
}

/// The transport of a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// TCP.
    Tcp = 6,
    /// UDP.
    Udp = 17,
}

/// A Reservation-Priority, from 0 to 15, which is the highest (TS 29.214 A.13.2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Priority(u8);

impl Priority {
    /// Ordinary traffic.
    pub const DEFAULT: Self = Self(0);
    /// The highest.
    pub const EMERGENCY: Self = Self(15);

    /// The priority `level`, unless that is over 15.
    pub const fn new(level: u8) -> Option<Self> {
        if level <= Self::EMERGENCY.0 {
            Some(Self(level))
        } else {
            None
        }
    }

    /// The level, from 0 to 15.
    pub const fn level(self) -> u8 {
        self.0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Flow {
    pub(crate) protocol: Protocol,
    pub(crate) ue_port: Option<u16>,
    pub(crate) server: SocketAddr,
}

/// The unicast resources of one communication with one device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resources {
    pub(crate) ue: IpAddr,
    pub(crate) kind: MediaKind,
    pub(crate) uplink: u32,
    pub(crate) downlink: u32,
    pub(crate) flows: Vec<Flow>,
    pub(crate) priority: Priority,
    pub(crate) shared_priority: bool,
}

impl Resources {
    /// Up to `uplink` and `downlink` bit/s for the device at `ue`, which must be the address that
    /// the mobile network gave it.
    pub fn new(ue: IpAddr, kind: MediaKind, uplink: u32, downlink: u32) -> Self {
        Self {
            ue: ue.to_canonical(),
            kind,
            uplink,
            downlink,
            flows: Vec::new(),
            priority: Priority::DEFAULT,
            shared_priority: false,
        }
    }

    /// Adds the packets, both ways, between `server` and a port of the device, or any port.
    #[must_use]
    pub fn flow(mut self, protocol: Protocol, ue_port: Option<u16>, server: SocketAddr) -> Self {
        self.flows.push(Flow {
            protocol,
            ue_port,
            server,
        });
        self
    }

    /// The same at another priority.
    #[must_use]
    pub fn priority(mut self, priority: Priority) -> Self {
        self.priority = priority;
        self
    }

    /// Whether the flows may share a priority, and so a bearer, with the device's other sessions
    /// that allow it (TS 29.214 4.4.8).
    #[must_use]
    pub fn shared_priority(mut self, shared: bool) -> Self {
        self.shared_priority = shared;
        self
    }
}
