//! The bodies of the four messages (TS 29.468 6.6). A [`Node`](mbcast_diameter::Node) adds the rest.

use mbcast_diameter::{Avps, Group, Identity, Message, ResultCode, Violation, base};

use super::{
    APPLICATION, AllocationRequest, AllocationResponse, BearerNotice, BearerRequest,
    BearerResponse, DeallocationResponse, Features, avp,
};
use crate::Tmgi;

/// Auth-Session-State: a Diameter session is one request and its answer (TS 29.468 6.2).
const NO_STATE_MAINTAINED: u32 = 1;
const FEATURE_LIST: u32 = 1;

/// Checks that `request` is a `command` with what every request must have, and says who sent it.
pub fn sender_of(request: &Message, command: u32) -> Result<Identity, Violation> {
    if request.header.command != command {
        let problem = format!("command {} is not served here", request.header.command);
        return Err(Violation::new(ResultCode::COMMAND_UNSUPPORTED, problem));
    }
    let avps = &request.avps;
    avps.required(base::SESSION_ID)?;
    avps.required(base::AUTH_APPLICATION_ID)?;
    avps.required(base::AUTH_SESSION_STATE)?;
    avps.required(base::DESTINATION_REALM)?;
    avps.check_known(avp::DICTIONARY)?;
    Identity::origin_of(request)
}

/// What every answer has besides its result. It is the whole body of a GCS-Notification-Answer.
pub fn answer_avps(restart_counter: Option<u32>) -> Avps {
    Avps::new()
        .with(base::AUTH_APPLICATION_ID, &APPLICATION.id)
        .with(base::AUTH_SESSION_STATE, &NO_STATE_MAINTAINED)
        .with_each(avp::RESTART_COUNTER, &restart_counter)
}

fn request_avps(restart_counter: Option<u32>) -> Avps {
    Avps::new()
        .with(base::AUTH_SESSION_STATE, &NO_STATE_MAINTAINED)
        .with_each(avp::RESTART_COUNTER, &restart_counter)
}

fn write_features(features: Features) -> Avps {
    Avps::new()
        .with(base::VENDOR_ID, &APPLICATION.vendor)
        .with(avp::FEATURE_LIST_ID, &FEATURE_LIST)
        .with(avp::FEATURE_LIST, &features.bits())
}

/// A peer that lists no features has none beyond the base.
fn read_features(avps: &Avps) -> Result<Features, Violation> {
    for list in avps.all(avp::SUPPORTED_FEATURES)? {
        let name = (
            list.required(base::VENDOR_ID)?,
            list.required(avp::FEATURE_LIST_ID)?,
        );
        if name == (APPLICATION.vendor, FEATURE_LIST) {
            return list
                .required(avp::FEATURE_LIST)
                .map(Features::from_bits_retain);
        }
    }
    Ok(Features::empty())
}

fn write_tmgis(tmgis: &[Tmgi]) -> Avps {
    Avps::new().with_each(avp::TMGI, tmgis)
}

fn read_tmgis(group: Option<Avps>) -> Result<Option<Vec<Tmgi>>, Violation> {
    group.map(|group| group.all(avp::TMGI)).transpose()
}

/// A GCS-Action-Request. With a restart counter and no operation, it is a heartbeat.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ActionRequest {
    /// The features that the GCS AS has.
    pub features: Features,
    /// Grows each time the GCS AS loses its state.
    pub restart_counter: Option<u32>,
    /// TMGIs to allocate or refresh.
    pub allocation: Option<AllocationRequest>,
    /// TMGIs to give back. An empty list means all of them.
    pub deallocation: Option<Vec<Tmgi>>,
    /// Operations on bearers.
    pub bearers: Vec<BearerRequest>,
}

impl ActionRequest {
    /// Asks for `count` new TMGIs and refreshes `refresh`.
    pub fn allocate(count: u32, refresh: Vec<Tmgi>) -> Self {
        let allocation = Some(AllocationRequest::new(count, refresh));
        Self {
            allocation,
            ..Self::default()
        }
    }

    /// Gives back `tmgis`, or with none listed, every TMGI of the GCS AS.
    pub fn deallocate(tmgis: Vec<Tmgi>) -> Self {
        Self {
            deallocation: Some(tmgis),
            ..Self::default()
        }
    }

    /// Operates on bearers.
    pub fn bearers(bearers: Vec<BearerRequest>) -> Self {
        Self {
            bearers,
            ..Self::default()
        }
    }
}

impl Group for ActionRequest {
    fn to_avps(&self) -> Avps {
        request_avps(self.restart_counter)
            .with(avp::SUPPORTED_FEATURES, &write_features(self.features))
            .with_each(avp::ALLOCATION_REQUEST, &self.allocation)
            .with_each(
                avp::DEALLOCATION_REQUEST,
                &self.deallocation.as_deref().map(write_tmgis),
            )
            .with_each(avp::BEARER_REQUEST, &self.bearers)
    }

    fn from_avps(avps: &Avps) -> Result<Self, Violation> {
        Ok(Self {
            features: read_features(avps)?,
            restart_counter: avps.optional(avp::RESTART_COUNTER)?,
            allocation: avps.optional(avp::ALLOCATION_REQUEST)?,
            deallocation: read_tmgis(avps.optional(avp::DEALLOCATION_REQUEST)?)?,
            bearers: avps.all(avp::BEARER_REQUEST)?,
        })
    }
}

/// A GCS-Action-Answer. Its Result-Code says only that the request was understood.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ActionAnswer {
    /// The features that both ends have.
    pub features: Features,
    /// Grows each time the BM-SC loses its state.
    pub restart_counter: Option<u32>,
    /// The outcome of the allocation.
    pub allocation: Option<AllocationResponse>,
    /// The outcome for each TMGI that was given back.
    pub deallocations: Vec<DeallocationResponse>,
    /// The outcome of each bearer operation, in the order of the request.
    pub bearers: Vec<BearerResponse>,
}

impl Group for ActionAnswer {
    fn to_avps(&self) -> Avps {
        answer_avps(self.restart_counter)
            .with(avp::SUPPORTED_FEATURES, &write_features(self.features))
            .with_each(avp::ALLOCATION_RESPONSE, &self.allocation)
            .with_each(avp::DEALLOCATION_RESPONSE, &self.deallocations)
            .with_each(avp::BEARER_RESPONSE, &self.bearers)
    }

    fn from_avps(avps: &Avps) -> Result<Self, Violation> {
        Ok(Self {
            features: read_features(avps)?,
            restart_counter: avps.optional(avp::RESTART_COUNTER)?,
            allocation: avps.optional(avp::ALLOCATION_RESPONSE)?,
            deallocations: avps.all(avp::DEALLOCATION_RESPONSE)?,
            bearers: avps.all(avp::BEARER_RESPONSE)?,
        })
    }
}

/// A GCS-Notification-Request. With a restart counter and no news, it is a heartbeat.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Notification {
    /// Grows each time the BM-SC loses its state.
    pub restart_counter: Option<u32>,
    /// TMGIs whose lifetime ran out. Their bearers have ended.
    pub expired: Vec<Tmgi>,
    /// What happened to bearers.
    pub bearers: Vec<BearerNotice>,
}

impl Group for Notification {
    fn to_avps(&self) -> Avps {
        let expiry = (!self.expired.is_empty()).then(|| write_tmgis(&self.expired));
        request_avps(self.restart_counter)
            .with_each(avp::TMGI_EXPIRY, &expiry)
            .with_each(avp::BEARER_EVENT_NOTIFICATION, &self.bearers)
    }

    fn from_avps(avps: &Avps) -> Result<Self, Violation> {
        Ok(Self {
            restart_counter: avps.optional(avp::RESTART_COUNTER)?,
            expired: read_tmgis(avps.optional(avp::TMGI_EXPIRY)?)?.unwrap_or_default(),
            bearers: avps.all(avp::BEARER_EVENT_NOTIFICATION)?,
        })
    }
}
