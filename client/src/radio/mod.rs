//! Broadcast reception: the downlink, and the bearers announced on it (clause 19).

mod bearer;
mod downlink;
mod loss;

pub(crate) use bearer::{Bearer, Mapping};
pub use downlink::{Downlink, DownlinkStats};
pub(crate) use downlink::{Packet, Subscription};
pub use loss::Loss;
