//! The capabilities exchange (RFC 6733 5.3).

use std::net::IpAddr;

use crate::{Avps, Identity, Message, Node, ResultCode, Violation, base};

/// RFC 6733 5.3.3: zero says that the field is to be ignored; the product has no enterprise number.
const NO_VENDOR: u32 = 0;

/// What the other end said of itself when the connection opened.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capabilities {
    /// Its name.
    pub identity: Identity,
    /// Its Product-Name, if it gave one.
    pub product: Option<String>,
    /// Whether it relays all applications, rather than serving ours.
    pub relay: bool,
}

impl Capabilities {
    /// Reads a request or an answer, which must offer `node`'s application or to relay it.
    pub(super) fn read(node: &Node, message: &Message) -> Result<Self, Violation> {
        let identity = Identity::origin_of(message)?;
        let avps = &message.avps;
        let mut offered = avps.all(base::AUTH_APPLICATION_ID)?;
        offered.extend(avps.all(base::ACCT_APPLICATION_ID)?);
        for group in avps.all(base::VENDOR_SPECIFIC_APPLICATION_ID)? {
            offered.extend(group.all(base::AUTH_APPLICATION_ID)?);
        }
        let relay = offered.contains(&base::RELAY_APPLICATION);
        if !relay && !offered.contains(&node.application.id) {
            let problem = format!("application {} is not offered", node.application.id);
            return Err(Violation::new(ResultCode::NO_COMMON_APPLICATION, problem));
        }
        Ok(Self {
            identity,
            product: avps.optional(base::PRODUCT_NAME)?,
            relay,
        })
    }
}

/// What `node` says of itself, after its origin.
pub(super) fn offer(node: &Node, local: IpAddr) -> Avps {
    let application = Avps::new()
        .with(base::VENDOR_ID, &node.application.vendor)
        .with(base::AUTH_APPLICATION_ID, &node.application.id);
    Avps::new()
        .with(base::HOST_IP_ADDRESS, &local.to_canonical())
        .with(base::VENDOR_ID, &NO_VENDOR)
        .with(base::PRODUCT_NAME, &"mbcast".to_owned())
        .with_each(base::SUPPORTED_VENDOR_ID, &node.vendors)
        // Some stacks look only at the plain AVP, and 3GPP asks for the vendor-specific one.
        .with(base::AUTH_APPLICATION_ID, &node.application.id)
        .with(base::VENDOR_SPECIFIC_APPLICATION_ID, &application)
}
