//! MB2 (TS 29.468), the interface between a group communication server and a BM-SC.
//!
//! - The values that name and describe a bearer: [`Tmgi`], [`Area`], [`Qos`].
//! - MB2-U, where each UDP datagram holds one whole IP packet: [`UdpFlow`] writes such packets
//!   and [`UdpPacket`] reads them. Neither allocates nor does I/O.
//! - [`GcsAs`], the server's end of MB2-C, which keeps a set of bearers up.
//! - [`control_plane`], the messages of MB2-C, for a BM-SC or a test tool.
//!
//! ```
//! use mbcast_mb2::{UdpFlow, UdpPacket};
//!
//! let group = "239.1.1.1:4000".parse()?;
//! let datagram = UdpFlow::new("192.0.2.1:4000".parse()?, group)?.encapsulate(b"On scene")?;
//! let packet = UdpPacket::parse(&datagram)?;
//! assert_eq!((packet.destination, packet.payload), (group, &b"On scene"[..]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod control_plane;
mod gcs;
mod user_plane;
mod value;

pub use gcs::{
    ActiveBearer, BearerSpec, BearerState, DownReason, GcsAs, GcsBuilder, GcsConfig, GcsStatus,
    Holding,
};
pub use mbcast_diameter::{ConfigError, Timers};
pub use user_plane::{
    Checksum, IPV4_UDP_HEADER_LEN, IPV6_UDP_HEADER_LEN, IpPacket, PacketError, UdpFlow, UdpPacket,
};
pub use value::{Area, Arp, CellList, Ecgi, FlowId, Plmn, Qos, ServiceArea, Tmgi, ValueError};
