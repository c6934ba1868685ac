//! What callers hold. Control calls never block and take effect in the order made; dropping a
//! handle closes what it stands for.

mod attachment;
mod bearer;
mod files;
mod ingress;
mod ip_relay;
mod leg;
mod relay;

pub use attachment::{Attachment, Subchannel};
pub use bearer::{Bearer, BearerConfig, BearerStats};
pub use files::{FileEvent, FileSession};
pub use ingress::{Ingress, IngressConfig, IngressStats};
pub use ip_relay::{
    Endpoint, EndpointConfig, EndpointId, EndpointStats, IpEvent, IpRelay, IpRelayConfig,
};
pub use leg::{Direction, Leg, LegConfig, LegStats};
pub use relay::{Collect, Oversize, Relay, RelayConfig};

use crate::Error;

fn check_rate(rate: Option<u64>) -> Result<(), Error> {
    match rate {
        Some(0) => Err(Error::invalid("a rate must be above zero")),
        _ => Ok(()),
    }
}
