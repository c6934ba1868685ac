//! MCData wire formats (3GPP TS 24.282 and TS 24.582), without I/O.

mod body;
mod error;
pub mod gre;
pub mod mime;
pub mod msrp;
mod multipart;
pub mod rtp;

pub use body::{Body, Format, Part};
pub use error::Error;
