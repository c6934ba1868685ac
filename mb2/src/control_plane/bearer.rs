//! Starting, updating and stopping bearers (TS 29.468 5.3).

use std::net::SocketAddr;
use std::time::SystemTime;

use bytes::{Bytes, BytesMut};
use mbcast_diameter::{Avps, Group, Value, Violation};

use super::{BearerEvent, BearerResult, Lifetime, avp};
use crate::{Area, Arp, FlowId, Qos, Tmgi};

/// What a [`BearerRequest`] asks for (TS 29.061 17.7.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BearerAction {
    /// Activate a new bearer.
    Start = 0,
    /// Deactivate a bearer.
    Stop = 1,
    /// Change a bearer's area or priority.
    Update = 2,
}

impl Value for BearerAction {
    const MIN_LEN: usize = 4;

    fn encode(&self, out: &mut BytesMut) {
        (*self as u32).encode(out);
    }

    fn decode(data: &Bytes) -> Result<Self, Violation> {
        match u32::decode(data)? {
            0 => Ok(Self::Start),
            1 => Ok(Self::Stop),
            2 => Ok(Self::Update),
            other => Err(Violation::invalid_value(format_args!(
                "{other} is not start, stop or update"
            ))),
        }
    }
}

/// QoS-Information as it is on the wire, where every member is optional.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct QosRequest {
    /// The QoS class.
    pub qci: Option<u8>,
    /// The rate to reserve, in bit/s.
    pub guaranteed_bitrate: Option<u32>,
    /// The highest rate, in bit/s.
    pub max_bitrate: Option<u32>,
    /// The priority.
    pub arp: Option<Arp>,
}

impl QosRequest {
    /// The QoS of a new bearer, which needs a class and a rate. One rate stands for both.
    pub fn complete(&self) -> Option<Qos> {
        let given = |rate: Option<u32>| rate.filter(|&rate| rate != 0);
        let guaranteed = given(self.guaranteed_bitrate).or(given(self.max_bitrate))?;
        Some(Qos {
            qci: self.qci?,
            guaranteed_bitrate: guaranteed,
            max_bitrate: given(self.max_bitrate).unwrap_or(guaranteed),
            arp: self.arp.unwrap_or_default(),
        })
    }

    /// `qos` with the members that are present here put in.
    pub fn applied_to(&self, qos: Qos) -> Qos {
        Qos {
            qci: self.qci.unwrap_or(qos.qci),
            guaranteed_bitrate: self.guaranteed_bitrate.unwrap_or(qos.guaranteed_bitrate),
            max_bitrate: self.max_bitrate.unwrap_or(qos.max_bitrate),
            arp: self.arp.unwrap_or(qos.arp),
        }
    }
}

impl From<Qos> for QosRequest {
    fn from(qos: Qos) -> Self {
        Self {
            qci: Some(qos.qci),
            guaranteed_bitrate: Some(qos.guaranteed_bitrate),
            max_bitrate: Some(qos.max_bitrate),
            arp: Some(qos.arp),
        }
    }
}

impl Group for QosRequest {
    fn to_avps(&self) -> Avps {
        Avps::new()
            .with_each(avp::QOS_CLASS_IDENTIFIER, &self.qci.map(u32::from))
            .with_each(avp::MAX_REQUESTED_BANDWIDTH_DL, &self.max_bitrate)
            .with_each(avp::GUARANTEED_BITRATE_DL, &self.guaranteed_bitrate)
            .with_each(avp::ALLOCATION_RETENTION_PRIORITY, &self.arp)
    }

    fn from_avps(avps: &Avps) -> Result<Self, Violation> {
        let qci = avps.optional(avp::QOS_CLASS_IDENTIFIER)?.map(u8::try_from);
        Ok(Self {
            qci: qci
                .transpose()
                .map_err(|_| Violation::invalid_value("the QCI is over 255"))?,
            guaranteed_bitrate: avps.optional(avp::GUARANTEED_BITRATE_DL)?,
            max_bitrate: avps.optional(avp::MAX_REQUESTED_BANDWIDTH_DL)?,
            arp: avps.optional(avp::ALLOCATION_RETENTION_PRIORITY)?,
        })
    }
}

/// One operation on a bearer (TS 29.468 6.4.6).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BearerRequest {
    /// The operation.
    pub action: BearerAction,
    /// The bearer's TMGI. A start without one has the BM-SC allocate it.
    pub tmgi: Option<Tmgi>,
    /// Which of the TMGI's bearers to update or stop.
    pub flow: Option<FlowId>,
    /// The quality of service. An update may change only the priority.
    pub qos: Option<QosRequest>,
    /// Where to broadcast.
    pub area: Option<Area>,
    /// When to begin, if not at once.
    pub start_time: Option<SystemTime>,
    /// Whether MB2-U security is asked for. The BM-SC decides.
    pub secure: bool,
}

impl BearerRequest {
    /// Starts a bearer.
    pub fn start(tmgi: Option<Tmgi>, area: Area, qos: Qos) -> Self {
        Self {
            qos: Some(qos.into()),
            area: Some(area),
            ..Self::bare(BearerAction::Start, tmgi, None)
        }
    }

    /// Changes a bearer's area, its priority or both.
    pub fn update(tmgi: Tmgi, flow: FlowId, area: Option<Area>, qos: Option<Qos>) -> Self {
        Self {
            qos: qos.map(QosRequest::from),
            area,
            ..Self::bare(BearerAction::Update, Some(tmgi), Some(flow))
        }
    }

    /// Stops a bearer. Its TMGI stays allocated.
    pub fn stop(tmgi: Tmgi, flow: FlowId) -> Self {
        Self::bare(BearerAction::Stop, Some(tmgi), Some(flow))
    }

    fn bare(action: BearerAction, tmgi: Option<Tmgi>, flow: Option<FlowId>) -> Self {
        Self {
            action,
            tmgi,
            flow,
            qos: None,
            area: None,
            start_time: None,
            secure: false,
        }
    }
}

impl Group for BearerRequest {
    fn to_avps(&self) -> Avps {
        Avps::new()
            .with(avp::START_STOP_INDICATION, &self.action)
            .with_each(avp::TMGI, &self.tmgi)
            .with_each(avp::FLOW_IDENTIFIER, &self.flow)
            .with_each(avp::QOS_INFORMATION, &self.qos)
            .with_each(
                avp::SERVICE_AREA,
                self.area.as_ref().and_then(Area::service_area),
            )
            .with_each(avp::START_TIME, &self.start_time)
            .with_each(avp::MB2U_SECURITY, &self.secure.then_some(1))
            .with_each(avp::CELL_LIST, self.area.as_ref().and_then(Area::cell_list))
    }

    fn from_avps(avps: &Avps) -> Result<Self, Violation> {
        Ok(Self {
            action: avps.required(avp::START_STOP_INDICATION)?,
            tmgi: avps.optional(avp::TMGI)?,
            flow: avps.optional(avp::FLOW_IDENTIFIER)?,
            qos: avps.optional(avp::QOS_INFORMATION)?,
            area: Area::new(
                avps.optional(avp::SERVICE_AREA)?,
                avps.optional(avp::CELL_LIST)?,
            )
            .ok(),
            start_time: avps.optional(avp::START_TIME)?,
            secure: avps.optional(avp::MB2U_SECURITY)? == Some(1),
        })
    }
}

/// The outcome of one [`BearerRequest`] (TS 29.468 6.4.7).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BearerResponse {
    /// The outcome. A response without one reports success.
    pub result: BearerResult,
    /// The bearer's TMGI.
    pub tmgi: Option<Tmgi>,
    /// The bearer's flow.
    pub flow: Option<FlowId>,
    /// How long the TMGI has left.
    pub lifetime: Option<Lifetime>,
    /// Where to send MB2-U. Of two addresses, the first.
    pub address: Option<SocketAddr>,
    /// Whether MB2-U is secured, if the BM-SC says.
    pub secure: Option<bool>,
    /// The frequencies that the bearer is on.
    pub frequencies: Vec<u32>,
}

impl BearerResponse {
    /// Reports `result` for the bearer that `request` names.
    pub fn to(request: &BearerRequest, result: BearerResult) -> Self {
        Self {
            result,
            tmgi: request.tmgi,
            flow: request.flow,
            lifetime: None,
            address: None,
            secure: None,
            frequencies: Vec::new(),
        }
    }

    /// Whether the request was carried out, or accepted and is under way.
    pub fn is_success(&self) -> bool {
        self.result.contains(BearerResult::SUCCESS)
    }
}

impl Group for BearerResponse {
    fn to_avps(&self) -> Avps {
        Avps::new()
            .with_each(avp::TMGI, &self.tmgi)
            .with_each(avp::FLOW_IDENTIFIER, &self.flow)
            .with_each(avp::SESSION_DURATION, &self.lifetime)
            .with(avp::BEARER_RESULT, &self.result)
            .with_each(avp::BMSC_ADDRESS, &self.address.map(|address| address.ip()))
            .with_each(
                avp::BMSC_PORT,
                &self.address.map(|address| address.port().into()),
            )
            .with_each(avp::MB2U_SECURITY, &self.secure.map(u32::from))
            .with_each(avp::RADIO_FREQUENCY, &self.frequencies)
    }

    fn from_avps(avps: &Avps) -> Result<Self, Violation> {
        let ip = avps.all(avp::BMSC_ADDRESS)?.first().copied();
        let port = avps
            .optional(avp::BMSC_PORT)?
            .map(u16::try_from)
            .transpose();
        let port = port.map_err(|_| Violation::invalid_value("BMSC-Port is over 65535"))?;
        Ok(Self {
            result: avps
                .optional(avp::BEARER_RESULT)?
                .unwrap_or(BearerResult::SUCCESS),
            tmgi: avps.optional(avp::TMGI)?,
            flow: avps.optional(avp::FLOW_IDENTIFIER)?,
            lifetime: avps.optional(avp::SESSION_DURATION)?,
            address: ip.zip(port).map(SocketAddr::from),
            secure: avps.optional(avp::MB2U_SECURITY)?.map(|value| value == 1),
            frequencies: avps.all(avp::RADIO_FREQUENCY)?,
        })
    }
}

/// Something that happened to a bearer (TS 29.468 6.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BearerNotice {
    /// The bearer's TMGI.
    pub tmgi: Tmgi,
    /// The bearer's flow.
    pub flow: FlowId,
    /// What happened.
    pub event: BearerEvent,
}

impl BearerNotice {
    /// Reports `event` for a bearer.
    pub fn new(tmgi: Tmgi, flow: FlowId, event: BearerEvent) -> Self {
        Self { tmgi, flow, event }
    }
}

impl Group for BearerNotice {
    fn to_avps(&self) -> Avps {
        Avps::new()
            .with(avp::TMGI, &self.tmgi)
            .with(avp::FLOW_IDENTIFIER, &self.flow)
            .with(avp::BEARER_EVENT, &self.event)
    }

    fn from_avps(avps: &Avps) -> Result<Self, Violation> {
        Ok(Self {
            tmgi: avps.required(avp::TMGI)?,
            flow: avps.required(avp::FLOW_IDENTIFIER)?,
            event: avps.required(avp::BEARER_EVENT)?,
        })
    }
}
