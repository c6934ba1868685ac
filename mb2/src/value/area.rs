//! Where a bearer is broadcast.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Plmn, ValueError, parse_hex};

/// From 1 to 256 MBMS service area identities (TS 29.061 17.7.6), kept in ascending order.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "Vec<u16>")]
pub struct ServiceArea(Vec<u16>);

impl ServiceArea {
    /// The area made of `ids`. Repeated ones count once.
    pub fn new(ids: impl IntoIterator<Item = u16>) -> Result<Self, ValueError> {
        let ids = sorted_set(ids);
        match ids.len() {
            1..=256 => Ok(Self(ids)),
            count => Err(ValueError::ServiceAreaSize(count)),
        }
    }

    /// The area of one identity.
    pub fn single(id: u16) -> Self {
        Self(vec![id])
    }

    /// The identities, in ascending order.
    pub fn ids(&self) -> &[u16] {
        &self.0
    }
}

impl TryFrom<Vec<u16>> for ServiceArea {
    type Error = ValueError;

    fn try_from(ids: Vec<u16>) -> Result<Self, ValueError> {
        Self::new(ids)
    }
}

/// An E-UTRAN cell global identity, written as its PLMN and its 28-bit identity in hexadecimal:
/// `001-01-0000a1b`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ecgi {
    plmn: Plmn,
    cell_id: u32,
}

impl Ecgi {
    /// The cell `cell_id` of a network.
    pub fn new(plmn: Plmn, cell_id: u32) -> Result<Self, ValueError> {
        if cell_id >> 28 != 0 {
            return Err(ValueError::Cell(format!("{plmn}-{cell_id:x}")));
        }
        Ok(Self { plmn, cell_id })
    }

    /// The network that the cell belongs to.
    pub const fn plmn(self) -> Plmn {
        self.plmn
    }

    /// The identity of the cell within its network.
    pub const fn cell_id(self) -> u32 {
        self.cell_id
    }
}

impl FromStr for Ecgi {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        text.rsplit_once('-')
            .and_then(|(plmn, cell)| {
                Self::new(plmn.parse().ok()?, parse_hex(cell)?.try_into().ok()?).ok()
            })
            .ok_or_else(|| ValueError::Cell(text.to_owned()))
    }
}

impl fmt::Display for Ecgi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:07x}", self.plmn, self.cell_id)
    }
}

serde_as_text!(Ecgi);

/// From 1 to 4096 cells (TS 29.061 20.5a.12), kept in ascending order.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "Vec<Ecgi>")]
pub struct CellList(Vec<Ecgi>);

impl CellList {
    /// The list of `cells`. Repeated ones count once.
    pub fn new(cells: impl IntoIterator<Item = Ecgi>) -> Result<Self, ValueError> {
        let cells = sorted_set(cells);
        match cells.len() {
            1..=4096 => Ok(Self(cells)),
            count => Err(ValueError::CellListSize(count)),
        }
    }

    /// The cells, in ascending order.
    pub fn cells(&self) -> &[Ecgi] {
        &self.0
    }
}

impl TryFrom<Vec<Ecgi>> for CellList {
    type Error = ValueError;

    fn try_from(cells: Vec<Ecgi>) -> Result<Self, ValueError> {
        Self::new(cells)
    }
}

/// Where a bearer is broadcast: a service area, a list of cells, or both.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", try_from = "Parts")]
pub struct Area {
    #[serde(skip_serializing_if = "Option::is_none")]
    service_area: Option<ServiceArea>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cells: Option<CellList>,
}

/// An [`Area`] before it is checked.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Parts {
    service_area: Option<ServiceArea>,
    cells: Option<CellList>,
}

impl Area {
    /// An area of either part or both.
    pub fn new(
        service_area: Option<ServiceArea>,
        cells: Option<CellList>,
    ) -> Result<Self, ValueError> {
        if service_area.is_none() && cells.is_none() {
            return Err(ValueError::EmptyArea);
        }
        Ok(Self {
            service_area,
            cells,
        })
    }

    /// The service area, if there is one.
    pub fn service_area(&self) -> Option<&ServiceArea> {
        self.service_area.as_ref()
    }

    /// The cell list, if there is one.
    pub fn cell_list(&self) -> Option<&CellList> {
        self.cells.as_ref()
    }

    /// The service area identities; empty when only cells are named.
    pub fn ids(&self) -> &[u16] {
        self.service_area().map_or(&[], ServiceArea::ids)
    }

    /// The cells; empty when only a service area is named.
    pub fn cells(&self) -> &[Ecgi] {
        self.cell_list().map_or(&[], CellList::cells)
    }

    /// Whether the two have a service area identity or a cell in common.
    pub fn overlaps(&self, other: &Self) -> bool {
        intersect(self.ids(), other.ids()) || intersect(self.cells(), other.cells())
    }
}

impl TryFrom<Parts> for Area {
    type Error = ValueError;

    fn try_from(parts: Parts) -> Result<Self, ValueError> {
        Self::new(parts.service_area, parts.cells)
    }
}

impl From<ServiceArea> for Area {
    fn from(service_area: ServiceArea) -> Self {
        Self {
            service_area: Some(service_area),
            cells: None,
        }
    }
}

impl From<CellList> for Area {
    fn from(cells: CellList) -> Self {
        Self {
            service_area: None,
            cells: Some(cells),
        }
    }
}

fn sorted_set<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.into_iter().collect();
    items.sort_unstable();
    items.dedup();
    items
}

fn intersect<T: Ord>(these: &[T], sorted: &[T]) -> bool {
    these.iter().any(|item| sorted.binary_search(item).is_ok())
}
