//! The commands and AVPs of Rx (TS 29.214 5.3, 5.4, 5.6).

use std::net::IpAddr;

use bytes::Bytes;
use mbcast_diameter::base::{self, VENDOR_3GPP as V};
use mbcast_diameter::{Application, Avps, Message, ResultCode, Violation};

use crate::resources::Flow;
use crate::{Resources, RxConfig};

pub(crate) const APPLICATION: Application = Application::new(V, 16_777_236);
/// Reservation-Priority is ETSI's, so the capabilities exchange must name ETSI (table 5.4.0.1).
pub(crate) const VENDOR_ETSI: u32 = 13_019;

pub(crate) const AA: u32 = 265;
pub(crate) const SESSION_TERMINATION: u32 = 275;
const RE_AUTH: u32 = 258;
const ABORT_SESSION: u32 = 274;

mbcast_diameter::attributes! {
    FRAMED_IP_ADDRESS: Bytes = ("Framed-IP-Address", 8, 0, true);
    CLASS: Bytes = ("Class", 25, 0, true);
    FRAMED_IPV6_PREFIX: Bytes = ("Framed-IPv6-Prefix", 97, 0, true);
    RESERVATION_PRIORITY: u32 = ("Reservation-Priority", 458, VENDOR_ETSI, false);
    ABORT_CAUSE: u32 = ("Abort-Cause", 500, V, true);
    AF_APPLICATION_IDENTIFIER: String = ("AF-Application-Identifier", 504, V, true);
    FLOW_DESCRIPTION: String = ("Flow-Description", 507, V, true);
    FLOW_NUMBER: u32 = ("Flow-Number", 509, V, true);
    FLOW_STATUS: u32 = ("Flow-Status", 511, V, true);
    SPECIFIC_ACTION: u32 = ("Specific-Action", 513, V, true);
    MAX_REQUESTED_BANDWIDTH_DL: u32 = ("Max-Requested-Bandwidth-DL", 515, V, true);
    MAX_REQUESTED_BANDWIDTH_UL: u32 = ("Max-Requested-Bandwidth-UL", 516, V, true);
    MEDIA_COMPONENT_DESCRIPTION: Avps = ("Media-Component-Description", 517, V, true);
    MEDIA_COMPONENT_NUMBER: u32 = ("Media-Component-Number", 518, V, true);
    MEDIA_SUB_COMPONENT: Avps = ("Media-Sub-Component", 519, V, true);
    MEDIA_TYPE: u32 = ("Media-Type", 520, V, true);
    RX_REQUEST_TYPE: u32 = ("Rx-Request-Type", 533, V, false);
    RETRY_INTERVAL: u32 = ("Retry-Interval", 541, V, false);
    MCPTT_IDENTIFIER: String = ("MCPTT-Identifier", 547, V, false);
    PRIORITY_SHARING_INDICATOR: u32 = ("Priority-Sharing-Indicator", 550, V, false);
    SUPPORTED_FEATURES: Avps = ("Supported-Features", 628, V, false);
    FEATURE_LIST_ID: u32 = ("Feature-List-ID", 629, V, false);
    FEATURE_LIST: u32 = ("Feature-List", 630, V, false);
}

/// Table 5.4.1.1.
const RELEASES_8_TO_10: u32 = 1 << 0 | 1 << 1 | 1 << 4;
const DEFERRED_SERVICE: u32 = 1 << 12;
const MCPTT: u32 = 1 << 17;
const PRIORITY_SHARING: u32 = 1 << 18;
const FEATURES: u32 = RELEASES_8_TO_10 | DEFERRED_SERVICE | MCPTT | PRIORITY_SHARING;

/// Flow-Status (5.3.11).
const ENABLED: u32 = 2;
const REMOVED: u32 = 4;

/// Specific-Action (5.3.13).
const LOSS_OF_BEARER: u32 = 2;
const RECOVERY_OF_BEARER: u32 = 3;
const RELEASE_OF_BEARER: u32 = 4;
const FAILED_ALLOCATION: u32 = 9;

/// Termination-Cause (RFC 6733 8.15).
const LOGOUT: u32 = 1;

/// What the PCRF's first answer settled for the rest of a session.
#[derive(Default)]
pub(crate) struct Terms {
    features: u32,
    /// RFC 6733 8.20: to be given back at the end.
    classes: Vec<Bytes>,
    /// The most flows that were ever asked for, all of which an update must account for.
    pub(crate) flows: usize,
}

impl Terms {
    pub(crate) fn from_answer(answer: &Avps, flows: usize) -> Self {
        let lists = answer.all(SUPPORTED_FEATURES).unwrap_or_default();
        let first_list = lists
            .iter()
            .find(|list| list.required(FEATURE_LIST_ID) == Ok(1));
        Self {
            features: first_list
                .and_then(|list| list.required(FEATURE_LIST).ok())
                .unwrap_or(0),
            classes: answer.all(CLASS).unwrap_or_default(),
            flows,
        }
    }

    pub(crate) fn termination(&self) -> Avps {
        Avps::new()
            .with(base::TERMINATION_CAUSE, &LOGOUT)
            .with_each(CLASS, &self.classes)
    }
}

/// The body of an AA-Request: the first of a session (4.4.1), or with `terms`, an update (4.4.2).
pub(crate) fn authorisation(
    config: &RxConfig,
    resources: &Resources,
    terms: Option<&Terms>,
) -> Avps {
    let has = |feature| terms.map_or(FEATURES, |terms| terms.features) & feature != 0;
    let priority = u32::from(resources.priority.level());
    let mut component = Avps::new().with(MEDIA_COMPONENT_NUMBER, &1);
    // What an update leaves out stays as it was, so a flow that has gone must be named.
    for index in 0..resources
        .flows
        .len()
        .max(terms.map_or(0, |terms| terms.flows))
    {
        let numbered = Avps::new().with(FLOW_NUMBER, &(index as u32 + 1));
        let sub_component = match resources.flows.get(index) {
            Some(flow) => numbered
                .with_each(FLOW_DESCRIPTION, &filters(resources.ue, flow))
                .with(FLOW_STATUS, &ENABLED),
            None => numbered.with(FLOW_STATUS, &REMOVED),
        };
        component = component.with(MEDIA_SUB_COMPONENT, &sub_component);
    }
    let sharing = has(PRIORITY_SHARING).then_some(u32::from(!resources.shared_priority));
    let component = component
        .with(MEDIA_TYPE, &(resources.kind as u32))
        .with(MAX_REQUESTED_BANDWIDTH_UL, &resources.uplink)
        .with(MAX_REQUESTED_BANDWIDTH_DL, &resources.downlink)
        .with(FLOW_STATUS, &ENABLED)
        .with_each(PRIORITY_SHARING_INDICATOR, &sharing)
        .with(RESERVATION_PRIORITY, &priority);

    let mut body = Avps::new()
        .with(AF_APPLICATION_IDENTIFIER, &config.application)
        .with(MEDIA_COMPONENT_DESCRIPTION, &component)
        .with(RESERVATION_PRIORITY, &priority)
        .with_each(MCPTT_IDENTIFIER, has(MCPTT).then_some(&config.namespace))
        .with(RX_REQUEST_TYPE, &u32::from(terms.is_some()));
    body.push(match resources.ue {
        IpAddr::V4(address) => FRAMED_IP_ADDRESS.raw(address.octets().to_vec()),
        // RFC 3162 2.3: a reserved octet and the prefix length come first.
        IpAddr::V6(address) => FRAMED_IPV6_PREFIX.raw([&[0, 128][..], &address.octets()].concat()),
    });
    if terms.is_some() {
        return body;
    }
    let features = Avps::new()
        .with(base::VENDOR_ID, &V)
        .with(FEATURE_LIST_ID, &1)
        .with(FEATURE_LIST, &FEATURES);
    body.with_each(
        SPECIFIC_ACTION,
        &[
            LOSS_OF_BEARER,
            RECOVERY_OF_BEARER,
            RELEASE_OF_BEARER,
            FAILED_ALLOCATION,
        ],
    )
    .with(SUPPORTED_FEATURES, &features)
}

/// 5.3.8: "out" is the downlink and "in" the uplink.
fn filters(ue: IpAddr, flow: &Flow) -> [String; 2] {
    let device = flow
        .ue_port
        .map_or(ue.to_string(), |port| format!("{ue} {port}"));
    let server = match flow.server.ip().to_canonical() {
        wildcard if wildcard.is_unspecified() => format!("any {}", flow.server.port()),
        address => format!("{address} {}", flow.server.port()),
    };
    let protocol = flow.protocol as u8;
    [
        format!("permit out {protocol} from {server} to {device}"),
        format!("permit in {protocol} from {device} to {server}"),
    ]
}

/// The seconds for which the PCRF does not want to be asked again (5.3.39).
pub(crate) fn retry_interval(answer: &Avps) -> Option<u32> {
    answer.required(RETRY_INTERVAL).ok()
}

/// What the PCRF says of a session by itself (4.4.6). A later variant outweighs an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum News {
    Lost,
    Recovered,
    Released,
    Aborted(u32),
}

/// The session that a request is about, and its news if that is of any concern.
pub(crate) fn read_news(request: &Message) -> Result<(String, Option<News>), Violation> {
    let news = match request.header.command {
        ABORT_SESSION => Some(News::Aborted(request.avps.required(ABORT_CAUSE)?)),
        RE_AUTH => {
            let actions = request.avps.all(SPECIFIC_ACTION)?.into_iter();
            let news = actions.filter_map(|action| match action {
                LOSS_OF_BEARER => Some(News::Lost),
                RECOVERY_OF_BEARER => Some(News::Recovered),
                RELEASE_OF_BEARER | FAILED_ALLOCATION => Some(News::Released),
                _ => None,
            });
            news.max()
        }
        command => {
            let problem = format!("command {command} is not served here");
            return Err(Violation::new(ResultCode::COMMAND_UNSUPPORTED, problem));
        }
    };
    Ok((request.avps.required(base::SESSION_ID)?, news))
}
