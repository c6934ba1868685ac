//! Constants from the RFCs.

mod random;
mod raptor;
mod raptorq;

pub(crate) use self::{random::RANDOM, raptor::RAPTOR_INDICES, raptorq::RAPTORQ_SIZES};
