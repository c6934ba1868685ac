//! The network that the BM-SC stands in front of.

use std::collections::HashSet;

use mbcast_mb2::{Ecgi, Tmgi};
use serde::{Deserialize, Serialize};

/// What there is to share out: the `[bmsc.radio]` table. By default there is no limit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct RadioConfig {
    /// The bit/s that can be guaranteed in each area that gives no figure of its own.
    pub capacity: Option<u64>,
    /// The service areas that exist. With none listed, any does.
    pub areas: Vec<AreaConfig>,
    /// The QoS classes on offer. With none listed, any is.
    pub qcis: Vec<u8>,
    /// The EARFCNs that MB2 reports for each bearer.
    pub frequencies: Vec<u32>,
    /// The lowest MBMS service id to make TMGIs of.
    pub first_service_id: u32,
    /// The highest.
    pub last_service_id: u32,
}

impl Default for RadioConfig {
    fn default() -> Self {
        Self {
            capacity: None,
            areas: Vec::new(),
            qcis: Vec::new(),
            frequencies: Vec::new(),
            first_service_id: 1,
            last_service_id: Tmgi::MAX_SERVICE_ID,
        }
    }
}

impl RadioConfig {
    /// Every setting that cannot work, as `key: why`.
    pub(crate) fn faults(&self) -> Vec<String> {
        let (first, last, most) = (
            self.first_service_id,
            self.last_service_id,
            Tmgi::MAX_SERVICE_ID,
        );
        let mut faults = Vec::new();
        if first > last {
            faults.push(format!(
                "first-service-id: {first} is above the last, {last}"
            ));
        }
        if last > most {
            faults.push(format!("last-service-id: {last} is above {most}"));
        }
        let mut seen = HashSet::new();
        for (index, area) in self.areas.iter().enumerate() {
            if !seen.insert(area.id) {
                faults.push(format!("areas[{index}].id: {} is listed twice", area.id));
            }
        }
        faults
    }
}

/// One service area.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct AreaConfig {
    /// Its MBMS service area identity.
    pub id: u16,
    /// The bit/s that can be guaranteed in it.
    pub capacity: Option<u64>,
    /// Its cells. A bearer in one of them counts against the whole area.
    #[serde(default)]
    pub cells: Vec<Ecgi>,
}

impl AreaConfig {
    /// The area `id`, with the common capacity and no cells.
    pub fn new(id: u16) -> Self {
        Self {
            id,
            capacity: None,
            cells: Vec::new(),
        }
    }
}
