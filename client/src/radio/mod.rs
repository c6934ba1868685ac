//! Broadcast reception: the downlink, and the bearers announced on it (clause 19).

mod bearer;
mod cipher;
mod downlink;
mod loss;
mod tuner;

pub(crate) use bearer::Bearer;
pub use downlink::{Downlink, DownlinkStats};
pub(crate) use downlink::{Packet, Subscription, open_socket};
pub use loss::Loss;
pub(crate) use tuner::{Mapping, Tuned, Tuner};
