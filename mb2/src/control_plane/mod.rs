//! The messages of MB2-C (TS 29.468 clause 6), for both ends.

pub mod avp;
mod bearer;
mod command;
mod encoding;
mod mask;
mod tmgi;

use mbcast_diameter::{Application, base};

pub use bearer::{BearerAction, BearerNotice, BearerRequest, BearerResponse, QosRequest};
pub use command::{ActionAnswer, ActionRequest, Notification, answer_avps, sender_of};
pub use encoding::Lifetime;
pub use mask::{AllocationResult, BearerEvent, BearerResult, DeallocationResult, Features};
pub use tmgi::{AllocationRequest, AllocationResponse, DeallocationResponse};

/// The MB2-C application.
pub const APPLICATION: Application = Application::new(base::VENDOR_3GPP, 16_777_335);
/// The command code of GCS-Action-Request and its answer.
pub const GCS_ACTION: u32 = 8_388_662;
/// The command code of GCS-Notification-Request and its answer.
pub const GCS_NOTIFICATION: u32 = 8_388_663;
