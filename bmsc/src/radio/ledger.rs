//! Who holds how much of each area, and who gives way (TS 23.203 6.1.7.3).

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};

use mbcast_mb2::{Area, Ecgi, Qos};

use super::{RadioConfig, RadioError};

pub(super) type OnPreempted = Box<dyn FnOnce() + Send>;

/// What has a capacity: a service area or, where none is known to hold it, a cell.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Zone {
    Area(u16),
    Cell(Ecgi),
}

struct Holding {
    zones: BTreeSet<Zone>,
    qos: Qos,
    on_preempted: OnPreempted,
}

impl Holding {
    fn rate(&self) -> u64 {
        self.qos.guaranteed_bitrate.into()
    }
}

pub(super) struct Ledger {
    common_capacity: Option<u64>,
    areas: HashMap<u16, Option<u64>>,
    cells: HashMap<Ecgi, Vec<u16>>,
    qcis: Vec<u8>,
    used: HashMap<Zone, u64>,
    holdings: HashMap<u64, Holding>,
    last_id: u64,
}

impl Ledger {
    pub(super) fn new(config: &RadioConfig) -> Self {
        let mut cells = HashMap::<_, Vec<_>>::new();
        for area in &config.areas {
            for cell in &area.cells {
                cells.entry(*cell).or_default().push(area.id);
            }
        }
        Self {
            common_capacity: config.capacity,
            areas: config
                .areas
                .iter()
                .map(|area| (area.id, area.capacity))
                .collect(),
            cells,
            qcis: config.qcis.clone(),
            used: HashMap::new(),
            holdings: HashMap::new(),
            last_id: 0,
        }
    }

    /// Returns the new holding's id, and the callbacks of those it displaced.
    pub(super) fn admit(
        &mut self,
        area: &Area,
        qos: Qos,
        on_preempted: OnPreempted,
    ) -> Result<(u64, Vec<OnPreempted>), RadioError> {
        let (zones, displaced) = self.make_room(area, qos)?;
        self.last_id += 1;
        self.insert(
            self.last_id,
            Holding {
                zones,
                qos,
                on_preempted,
            },
        );
        Ok((self.last_id, displaced))
    }

    pub(super) fn change(
        &mut self,
        id: u64,
        area: &Area,
        qos: Qos,
    ) -> Result<Vec<OnPreempted>, RadioError> {
        let mut holding = self.remove(id).ok_or(RadioError::Preempted)?;
        let outcome = self.make_room(area, qos).map(|(zones, displaced)| {
            (holding.zones, holding.qos) = (zones, qos);
            displaced
        });
        self.insert(id, holding);
        outcome
    }

    pub(super) fn release(&mut self, id: u64) -> Option<OnPreempted> {
        self.remove(id).map(|holding| holding.on_preempted)
    }

    pub(super) fn lies_within(&self, area: &Area, ids: &[u16]) -> Result<bool, RadioError> {
        let listed = |zone: &Zone| matches!(zone, Zone::Area(id) if ids.contains(id));
        Ok(self.zones(area)?.iter().all(listed))
    }

    /// Displaces nobody unless that makes room in every zone.
    fn make_room(
        &mut self,
        area: &Area,
        qos: Qos,
    ) -> Result<(BTreeSet<Zone>, Vec<OnPreempted>), RadioError> {
        if !self.qcis.is_empty() && !self.qcis.contains(&qos.qci) {
            return Err(RadioError::Qci(qos.qci));
        }
        let zones = self.zones(area)?;
        let mut victims = BTreeSet::new();
        for &zone in &zones {
            self.choose_victims(zone, qos, &mut victims)?;
        }
        let displaced = victims.into_iter().filter_map(|id| self.release(id));
        Ok((zones, displaced.collect()))
    }

    fn choose_victims(
        &self,
        zone: Zone,
        qos: Qos,
        victims: &mut BTreeSet<u64>,
    ) -> Result<(), RadioError> {
        let own_capacity = match zone {
            Zone::Area(id) => self.areas.get(&id).copied().flatten(),
            Zone::Cell(_) => None,
        };
        let Some(capacity) = own_capacity.or(self.common_capacity) else {
            return Ok(());
        };
        let wanted = u64::from(qos.guaranteed_bitrate);
        let free = capacity.saturating_sub(self.used.get(&zone).copied().unwrap_or(0));
        if wanted <= free {
            return Ok(());
        }
        let mut candidates: Vec<_> = (self.holdings.iter())
            .filter(|(_, held)| held.zones.contains(&zone))
            .filter(|(_, held)| qos.arp.may_preempt() && held.qos.arp.preemptable())
            .filter(|(_, held)| held.qos.arp.level() > qos.arp.level())
            .collect();
        // Those that go anyway, then the lowest priority, then the newest.
        candidates
            .sort_by_key(|&(id, held)| Reverse((victims.contains(id), held.qos.arp.level(), *id)));
        let mut room = free;
        for (&id, held) in candidates {
            victims.insert(id);
            room += held.rate();
            if wanted <= room {
                return Ok(());
            }
        }
        let place = match zone {
            Zone::Area(id) => format!("service area {id}"),
            Zone::Cell(cell) => format!("cell {cell}"),
        };
        Err(RadioError::Capacity {
            place,
            wanted,
            free,
        })
    }

    fn zones(&self, area: &Area) -> Result<BTreeSet<Zone>, RadioError> {
        let mut zones = BTreeSet::new();
        for &id in area.ids() {
            if !self.areas.is_empty() && !self.areas.contains_key(&id) {
                return Err(RadioError::UnknownArea(id));
            }
            zones.insert(Zone::Area(id));
        }
        for &cell in area.cells() {
            match self.cells.get(&cell) {
                Some(ids) => zones.extend(ids.iter().copied().map(Zone::Area)),
                None if !self.cells.is_empty() => return Err(RadioError::UnknownCell(cell)),
                // The cells only narrow a service area that is counted already.
                None if !area.ids().is_empty() => {}
                None if self.areas.is_empty() => {
                    zones.insert(Zone::Cell(cell));
                }
                // Admitting it would get round the capacities of the listed areas.
                None => return Err(RadioError::UnknownCell(cell)),
            }
        }
        Ok(zones)
    }

    fn insert(&mut self, id: u64, holding: Holding) {
        for &zone in &holding.zones {
            *self.used.entry(zone).or_default() += holding.rate();
        }
        self.holdings.insert(id, holding);
    }

    fn remove(&mut self, id: u64) -> Option<Holding> {
        let holding = self.holdings.remove(&id)?;
        for zone in &holding.zones {
            match self.used.remove(zone).unwrap_or(0) - holding.rate() {
                0 => {}
                left => drop(self.used.insert(*zone, left)),
            }
        }
        Some(holding)
    }
}
