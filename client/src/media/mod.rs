//! The media plane: SIP dialogs with an MSRP connection, and perhaps a bearer (TS 24.582 6, 7).

mod driver;
mod file;
mod inlet;
mod offers;
mod outlet;
mod ranges;
mod reassembly;
mod session;
mod setup;

pub(crate) use offers::BearerOffers;
pub use session::Session;
