//! Allocating, refreshing and deallocating TMGIs (TS 29.468 5.2).

use mbcast_diameter::{Avps, Group, Violation};

use super::{AllocationResult, DeallocationResult, Lifetime, avp};
use crate::Tmgi;

/// Asks for new TMGIs, and for a new lifetime for ones already held.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AllocationRequest {
    /// How many new ones.
    pub count: u32,
    /// Those to refresh.
    pub refresh: Vec<Tmgi>,
}

impl AllocationRequest {
    /// Asks for `count` new TMGIs and refreshes `refresh`.
    pub fn new(count: u32, refresh: Vec<Tmgi>) -> Self {
        Self { count, refresh }
    }
}

impl Group for AllocationRequest {
    fn to_avps(&self) -> Avps {
        Avps::new()
            .with(avp::TMGI_NUMBER, &self.count)
            .with_each(avp::TMGI, &self.refresh)
    }

    fn from_avps(avps: &Avps) -> Result<Self, Violation> {
        Ok(Self::new(
            avps.required(avp::TMGI_NUMBER)?,
            avps.all(avp::TMGI)?,
        ))
    }
}

/// The TMGIs that were allocated or refreshed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AllocationResponse {
    /// The new and the refreshed ones.
    pub tmgis: Vec<Tmgi>,
    /// How long they all last.
    pub lifetime: Option<Lifetime>,
    /// The outcome. A response without one reports success.
    pub result: AllocationResult,
}

impl AllocationResponse {
    /// Grants `tmgis`, and gives `failures` as the reasons for any that are missing.
    pub fn new(tmgis: Vec<Tmgi>, lifetime: Lifetime, failures: AllocationResult) -> Self {
        let mut result = failures;
        result.set(
            AllocationResult::SUCCESS,
            !tmgis.is_empty() || failures.is_empty(),
        );
        Self {
            lifetime: (!tmgis.is_empty()).then_some(lifetime),
            tmgis,
            result,
        }
    }
}

impl Group for AllocationResponse {
    fn to_avps(&self) -> Avps {
        Avps::new()
            .with_each(avp::TMGI, &self.tmgis)
            .with_each(avp::SESSION_DURATION, &self.lifetime)
            .with(avp::ALLOCATION_RESULT, &self.result)
    }

    fn from_avps(avps: &Avps) -> Result<Self, Violation> {
        let result = avps.optional(avp::ALLOCATION_RESULT)?;
        Ok(Self {
            tmgis: avps.all(avp::TMGI)?,
            lifetime: avps.optional(avp::SESSION_DURATION)?,
            result: result.unwrap_or(AllocationResult::SUCCESS),
        })
    }
}

/// What became of one TMGI that was given back.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeallocationResponse {
    /// The TMGI.
    pub tmgi: Tmgi,
    /// The outcome. A response without one reports success.
    pub result: DeallocationResult,
}

impl DeallocationResponse {
    /// Reports `result` for `tmgi`.
    pub fn new(tmgi: Tmgi, result: DeallocationResult) -> Self {
        Self { tmgi, result }
    }
}

impl Group for DeallocationResponse {
    fn to_avps(&self) -> Avps {
        Avps::new()
            .with(avp::TMGI, &self.tmgi)
            .with(avp::DEALLOCATION_RESULT, &self.result)
    }

    fn from_avps(avps: &Avps) -> Result<Self, Violation> {
        let result = avps.optional(avp::DEALLOCATION_RESULT)?;
        Ok(Self::new(
            avps.required(avp::TMGI)?,
            result.unwrap_or(DeallocationResult::SUCCESS),
        ))
    }
}
