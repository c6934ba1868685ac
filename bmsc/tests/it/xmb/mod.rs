//! The xMB side.

mod access;
mod notifications;
mod origin;
mod pull;
mod push;
mod resources;
mod restart;
pub(crate) mod rig;
mod transport;
mod ue;
