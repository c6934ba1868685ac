//! The commands and AVPs of the base protocol (RFC 6733 3.1 and 4.5).

use std::net::IpAddr;

use bytes::Bytes;

use crate::{Avps, ResultCode};

/// The application id of the base protocol's own messages.
pub const APPLICATION: u32 = 0;
/// What a relay advertises in place of applications.
pub(crate) const RELAY_APPLICATION: u32 = 0xffff_ffff;
/// The vendor id of 3GPP.
pub const VENDOR_3GPP: u32 = 10415;

/// Capabilities-Exchange.
pub const CAPABILITIES_EXCHANGE: u32 = 257;
/// Device-Watchdog.
pub const DEVICE_WATCHDOG: u32 = 280;
/// Disconnect-Peer.
pub const DISCONNECT_PEER: u32 = 282;

crate::attributes! {
    pub USER_NAME: String = ("User-Name", 1, 0, true);
    pub HOST_IP_ADDRESS: IpAddr = ("Host-IP-Address", 257, 0, true);
    pub AUTH_APPLICATION_ID: u32 = ("Auth-Application-Id", 258, 0, true);
    pub ACCT_APPLICATION_ID: u32 = ("Acct-Application-Id", 259, 0, true);
    pub VENDOR_SPECIFIC_APPLICATION_ID: Avps = ("Vendor-Specific-Application-Id", 260, 0, true);
    pub SESSION_ID: String = ("Session-Id", 263, 0, true);
    pub ORIGIN_HOST: String = ("Origin-Host", 264, 0, true);
    pub SUPPORTED_VENDOR_ID: u32 = ("Supported-Vendor-Id", 265, 0, true);
    pub VENDOR_ID: u32 = ("Vendor-Id", 266, 0, true);
    pub RESULT_CODE: ResultCode = ("Result-Code", 268, 0, true);
    pub PRODUCT_NAME: String = ("Product-Name", 269, 0, false);
    pub DISCONNECT_CAUSE: u32 = ("Disconnect-Cause", 273, 0, true);
    pub AUTH_SESSION_STATE: u32 = ("Auth-Session-State", 277, 0, true);
    pub ORIGIN_STATE_ID: u32 = ("Origin-State-Id", 278, 0, true);
    pub FAILED_AVP: Avps = ("Failed-AVP", 279, 0, true);
    pub ERROR_MESSAGE: String = ("Error-Message", 281, 0, false);
    pub ROUTE_RECORD: String = ("Route-Record", 282, 0, true);
    pub DESTINATION_REALM: String = ("Destination-Realm", 283, 0, true);
    pub PROXY_INFO: Bytes = ("Proxy-Info", 284, 0, true);
    pub DESTINATION_HOST: String = ("Destination-Host", 293, 0, true);
    pub TERMINATION_CAUSE: u32 = ("Termination-Cause", 295, 0, true);
    pub ORIGIN_REALM: String = ("Origin-Realm", 296, 0, true);
    pub EXPERIMENTAL_RESULT: Avps = ("Experimental-Result", 297, 0, true);
    pub EXPERIMENTAL_RESULT_CODE: u32 = ("Experimental-Result-Code", 298, 0, true);
    pub DRMP: u32 = ("DRMP", 301, 0, false);
}
