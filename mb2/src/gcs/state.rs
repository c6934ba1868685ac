//! What is asked of a bearer, and how it stands.

use std::net::SocketAddr;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::{Area, FlowId, Qos, Tmgi};

/// A bearer as it should be.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct BearerSpec {
    pub(super) area: Area,
    pub(super) qos: Qos,
    pub(super) start_time: Option<SystemTime>,
    pub(super) dormant: bool,
}

impl BearerSpec {
    /// A bearer that starts at once.
    pub fn new(area: impl Into<Area>, qos: Qos) -> Self {
        Self {
            area: area.into(),
            qos,
            start_time: None,
            dormant: false,
        }
    }

    /// Reserves the bearer now and has it start at `time`. It is down until then.
    #[must_use]
    pub fn start_time(mut self, time: SystemTime) -> Self {
        self.start_time = Some(time);
        self
    }

    /// While `dormant`, the bearer is stopped but has a TMGI, which is refreshed and can be
    /// announced. Its state is then [`DownReason::Dormant`].
    #[must_use]
    pub fn dormant(mut self, dormant: bool) -> Self {
        self.dormant = dormant;
        self
    }

    /// Whether an update can turn `self` into `other`: only area and ARP may change
    /// (TS 29.468 6.4.6).
    pub(super) fn can_become(&self, other: &Self) -> bool {
        self.qos.with_arp(other.qos.arp) == other.qos
            && self.start_time == other.start_time
            && self.dormant == other.dormant
    }
}

/// Whether a bearer can be used.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum BearerState {
    /// It cannot, for now. Attempts go on.
    Down(DownReason),
    /// It can.
    Up(ActiveBearer),
}

/// A bearer that carries traffic.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ActiveBearer {
    /// What receivers tune to.
    pub tmgi: Tmgi,
    /// Its flow within the TMGI.
    pub flow: FlowId,
    /// Where to send MB2-U.
    pub address: SocketAddr,
    /// The frequencies it is on, if the BM-SC says.
    pub frequencies: Vec<u32>,
}

/// What another process needs to [take a bearer over](super::GcsBuilder::adopt). It can be stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    pub(super) spec: BearerSpec,
    pub(super) tmgi: Tmgi,
    pub(super) active: Option<ActiveBearer>,
}

impl Holding {
    /// For a bearer that was asked for as `spec`. None unless `state` names a TMGI.
    pub fn of(spec: BearerSpec, state: &BearerState) -> Option<Self> {
        let (tmgi, active) = match state {
            BearerState::Up(active) => (active.tmgi, Some(active.clone())),
            BearerState::Down(DownReason::Dormant(tmgi)) => (*tmgi, None),
            BearerState::Down(_) => return None,
        };
        Some(Self { spec, tmgi, active })
    }
}

/// Why a bearer is down.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum DownReason {
    /// It has yet to be started, or is being replaced.
    #[error("being set up")]
    Pending,
    /// The BM-SC accepted it, and will activate it later.
    #[error("waiting to be activated")]
    Activating,
    /// The BM-SC does not answer.
    #[error("the BM-SC cannot be reached")]
    Unreachable,
    /// The BM-SC would not give a TMGI or start it.
    #[error("the BM-SC refused it: {0}")]
    Refused(String),
    /// Its TMGI ran out, or the BM-SC no longer knows it.
    #[error("its TMGI expired")]
    Expired,
    /// The BM-SC ended it, as when a higher priority displaces it.
    #[error("the BM-SC ended it")]
    Terminated,
    /// The BM-SC lost its state.
    #[error("the BM-SC restarted")]
    Restarted,
    /// It is not wanted yet, and will have this TMGI when it is.
    #[error("not needed yet")]
    Dormant(Tmgi),
}

impl DownReason {
    pub(super) const fn label(&self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Activating => "activating",
            Self::Unreachable => "unreachable",
            Self::Refused(_) => "refused",
            Self::Expired => "expired",
            Self::Terminated => "terminated",
            Self::Restarted => "restarted",
            Self::Dormant(_) => "dormant",
        }
    }
}
