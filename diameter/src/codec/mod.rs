//! The wire format (RFC 6733 clauses 3 and 4).

mod attribute;
mod avp;
mod message;
mod result;
mod value;

pub use attribute::{Attribute, Definition, Dictionary};
pub use avp::{Avp, Avps};
pub use message::{FramingError, Header, Message};
pub use result::{Refusal, ResultCode, Violation};
pub use value::{Group, Value};
