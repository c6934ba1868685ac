//! File distribution (clause 10).

mod broadcast;
mod download;
mod offer;
mod repair;
mod send;
mod staging;
mod upload;

pub use download::ReceivedFile;
pub(crate) use download::{Download, Fetched};
pub use offer::FileOffer;
pub use repair::SharedReceiver;
pub use send::OutgoingFile;
pub use upload::Uploaded;
