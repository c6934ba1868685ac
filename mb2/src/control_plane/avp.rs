//! The AVPs of MB2-C (TS 29.468 6.4) and those it takes from TS 29.061, TS 29.212 and TS 29.229.

use std::net::IpAddr;
use std::time::SystemTime;

use mbcast_diameter::Avps;
use mbcast_diameter::base::VENDOR_3GPP as V;

use super::{
    AllocationRequest, AllocationResponse, AllocationResult, BearerAction, BearerEvent,
    BearerNotice, BearerRequest, BearerResponse, BearerResult, DeallocationResponse,
    DeallocationResult, Lifetime, QosRequest,
};
use crate::{Arp, CellList, FlowId, ServiceArea, Tmgi};

mbcast_diameter::attributes! {
    pub MAX_REQUESTED_BANDWIDTH_DL: u32 = ("Max-Requested-Bandwidth-DL", 515, V, true);
    pub SUPPORTED_FEATURES: Avps = ("Supported-Features", 628, V, false);
    pub FEATURE_LIST_ID: u32 = ("Feature-List-ID", 629, V, false);
    pub FEATURE_LIST: u32 = ("Feature-List", 630, V, false);
    pub TMGI: Tmgi = ("TMGI", 900, V, true);
    pub START_STOP_INDICATION: BearerAction = ("MBMS-StartStop-Indication", 902, V, true);
    pub SERVICE_AREA: ServiceArea = ("MBMS-Service-Area", 903, V, true);
    pub SESSION_DURATION: Lifetime = ("MBMS-Session-Duration", 904, V, true);
    pub FLOW_IDENTIFIER: FlowId = ("MBMS-Flow-Identifier", 920, V, true);
    pub RESTART_COUNTER: u32 = ("Restart-Counter", 932, V, false);
    pub CELL_LIST: CellList = ("MBMS-Cell-List", 934, V, false);
    pub QOS_INFORMATION: QosRequest = ("QoS-Information", 1016, V, true);
    pub GUARANTEED_BITRATE_DL: u32 = ("Guaranteed-Bitrate-DL", 1025, V, true);
    pub QOS_CLASS_IDENTIFIER: u32 = ("QoS-Class-Identifier", 1028, V, true);
    pub ALLOCATION_RETENTION_PRIORITY: Arp = ("Allocation-Retention-Priority", 1034, V, false);
    pub PRIORITY_LEVEL: u32 = ("Priority-Level", 1046, V, false);
    pub PREEMPTION_CAPABILITY: u32 = ("Pre-emption-Capability", 1047, V, false);
    pub PREEMPTION_VULNERABILITY: u32 = ("Pre-emption-Vulnerability", 1048, V, false);
    pub BMSC_ADDRESS: IpAddr = ("BMSC-Address", 3500, V, true);
    pub BMSC_PORT: u32 = ("BMSC-Port", 3501, V, true);
    pub BEARER_EVENT: BearerEvent = ("MBMS-Bearer-Event", 3502, V, true);
    pub BEARER_EVENT_NOTIFICATION: BearerNotice = ("MBMS-Bearer-Event-Notification", 3503, V, true);
    pub BEARER_REQUEST: BearerRequest = ("MBMS-Bearer-Request", 3504, V, true);
    pub BEARER_RESPONSE: BearerResponse = ("MBMS-Bearer-Response", 3505, V, true);
    pub BEARER_RESULT: BearerResult = ("MBMS-Bearer-Result", 3506, V, true);
    pub START_TIME: SystemTime = ("MBMS-Start-Time", 3507, V, true);
    pub RADIO_FREQUENCY: u32 = ("Radio-Frequency", 3508, V, true);
    pub ALLOCATION_REQUEST: AllocationRequest = ("TMGI-Allocation-Request", 3509, V, true);
    pub ALLOCATION_RESPONSE: AllocationResponse = ("TMGI-Allocation-Response", 3510, V, true);
    pub ALLOCATION_RESULT: AllocationResult = ("TMGI-Allocation-Result", 3511, V, true);
    pub DEALLOCATION_REQUEST: Avps = ("TMGI-Deallocation-Request", 3512, V, true);
    pub DEALLOCATION_RESPONSE: DeallocationResponse = ("TMGI-Deallocation-Response", 3513, V, true);
    pub DEALLOCATION_RESULT: DeallocationResult = ("TMGI-Deallocation-Result", 3514, V, true);
    pub TMGI_EXPIRY: Avps = ("TMGI-Expiry", 3515, V, true);
    pub TMGI_NUMBER: u32 = ("TMGI-Number", 3516, V, true);
    pub MB2U_SECURITY: u32 = ("MB2U-Security", 3517, V, true);
}
