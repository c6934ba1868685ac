//! Short data (clause 9).

mod receive;
mod send;

pub use receive::ReceivedSds;
pub(crate) use receive::Taken;
pub use send::Sds;
