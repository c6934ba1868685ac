//! The delivery planner: for each area, unicast or broadcast, and how much FEC.
//!
//! It minimises the bytes sent. A broadcast costs the file and its repair symbols once in each
//! area, and then whatever each listener still has to fetch; unicast costs the file for each.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, SystemTime};

use mbcast_signalling::Reception;
use serde::{Deserialize, Serialize};

/// Receptions remembered for each area.
const SAMPLES: usize = 1024;
/// After this an area's loss is learnt anew, so one that was given up for unicast gets another chance.
const MEMORY: Duration = Duration::from_secs(3600);
/// A smaller file has too few packets to show a loss rate.
const MIN_SAMPLE_BYTES: u64 = 100_000;
/// Blocks differ in their loss, and a decoder needs a few symbols more than were lost.
const MARGIN_FACTOR: f64 = 1.15;
const MARGIN: f64 = 0.01;
/// Beyond this, sending the file twice would do as well.
const MAX_REPAIR_PERCENT: u16 = 150;

/// How an area gets its files and sessions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum DeliveryMode {
    /// As the planner finds best.
    #[default]
    Auto,
    /// By broadcast, if anyone listens.
    Broadcast,
    /// By unicast.
    Unicast,
}

/// An operator's choice for an area.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct AreaOverride {
    /// Unicast or broadcast.
    pub(crate) delivery: DeliveryMode,
    /// Repair symbols as a percentage of the file.
    pub(crate) repair_percent: Option<u16>,
}

/// The recipients of a file in one area.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Demand {
    /// The service area.
    pub(crate) area: u16,
    /// Devices there that can receive a broadcast.
    pub(crate) listeners: usize,
    /// What the operator has set.
    pub(crate) set: AreaOverride,
}

impl Demand {
    /// `listeners` devices can receive a broadcast in the service area `area`.
    pub fn new(area: u16, listeners: usize) -> Self {
        Self {
            area,
            listeners,
            set: AreaOverride::default(),
        }
    }
}

/// How a file is to be delivered.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Plan {
    /// A choice for each area.
    pub areas: Vec<AreaChoice>,
    /// Repair symbols as a percentage of the file. With nothing to go by, the BM-SC chooses.
    pub repair_percent: Option<u16>,
    /// Why.
    pub repair_reason: String,
}

/// How a file reaches one area.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct AreaChoice {
    /// The service area.
    pub area: u16,
    /// Devices there that can receive a broadcast.
    pub listeners: usize,
    /// Whether it is broadcast there.
    pub broadcast: bool,
    /// Why.
    pub reason: String,
}

/// What is known of an area.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct AreaLoss {
    /// The service area.
    pub(crate) area: u16,
    /// Receptions remembered.
    pub(crate) samples: usize,
    /// Their mean loss.
    pub(crate) loss_percent: f64,
}

/// One listener's reception of one file.
#[derive(Clone, Copy, Debug)]
struct Sample {
    time: SystemTime,
    loss: f64,
    /// The overhead that would have spared it a repair. Infinite if it heard nothing.
    needed: f64,
}

impl Sample {
    /// The part of a file that this listener would have to fetch.
    fn shortfall(&self, overhead: f64) -> f64 {
        if self.needed.is_finite() {
            ((self.needed - overhead) * (1.0 - self.loss)).clamp(0.0, 1.0)
        } else {
            1.0
        }
    }
}

/// Learns each area's loss from download reports, and plans by it. It has no clock and does no I/O.
///
/// ```
/// use mbcast_control::{Demand, Planner};
///
/// let plan = Planner::new(2).plan(std::time::SystemTime::now(), &[Demand::new(1, 200), Demand::new(2, 1)]);
/// assert!(plan.areas[0].broadcast && !plan.areas[1].broadcast);
/// ```
#[derive(Clone, Debug)]
pub struct Planner {
    min_listeners: usize,
    samples: BTreeMap<u16, VecDeque<Sample>>,
}

impl Planner {
    /// A planner that never broadcasts to fewer than `min_listeners` in an area, unless told to.
    pub fn new(min_listeners: usize) -> Self {
        Self {
            min_listeners,
            samples: BTreeMap::new(),
        }
    }

    /// Takes in how one listener received a file that was broadcast with `repair_percent`.
    pub fn observe(
        &mut self,
        now: SystemTime,
        area: u16,
        reception: &Reception,
        repair_percent: u16,
    ) {
        let [direct, recovered, repaired] = [
            reception.broadcast_bytes,
            reception.recovered_bytes,
            reception.repaired_bytes,
        ]
        .map(|bytes| bytes as f64);
        let size = direct + recovered + repaired;
        if !reception.success || size < MIN_SAMPLE_BYTES as f64 {
            return;
        }
        let (heard, used) = (direct / size, f64::from(repair_percent) / 100.0);
        let by_rate = (1.0 - heard) / heard * MARGIN_FACTOR + MARGIN;
        // Bursts fall unevenly on blocks, so a repair may show more to be needed than the rate does.
        let needed = if repaired > 0.0 {
            by_rate.max(used + repaired / size / heard + MARGIN)
        } else {
            by_rate
        };
        let samples = self.samples.entry(area).or_default();
        if samples.len() == SAMPLES {
            samples.pop_front();
        }
        samples.push_back(Sample {
            time: now,
            loss: 1.0 - heard,
            needed,
        });
    }

    fn recent(&self, now: SystemTime, area: u16) -> impl Iterator<Item = &Sample> + Clone {
        let fresh =
            move |sample: &&Sample| now.duration_since(sample.time).unwrap_or_default() < MEMORY;
        self.samples.get(&area).into_iter().flatten().filter(fresh)
    }

    /// What a broadcast in an area would cost in all, in copies of the file. `None` with no reports.
    fn cost(&self, now: SystemTime, demand: &Demand, percent: u16) -> Option<f64> {
        let overhead = f64::from(percent) / 100.0;
        let samples = self.recent(now, demand.area);
        let usable = overhead - unseen_tail(samples.clone(), demand.listeners);
        let shortfall = mean(samples.map(|sample| sample.shortfall(usable)))?;
        Some(1.0 + overhead + demand.listeners as f64 * shortfall)
    }

    /// The one overhead that is cheapest for these areas together.
    fn best(&self, now: SystemTime, demands: &[&Demand]) -> Option<u16> {
        let total = |percent| {
            demands
                .iter()
                .filter_map(|demand| self.cost(now, demand, percent))
                .reduce(|sum, cost| sum + cost)
        };
        let mut best = (0, total(0)?);
        // The cost is convex but for listeners who hear next to nothing, so the first rise is the minimum.
        while best.0 < MAX_REPAIR_PERCENT
            && let Some(cost) = total(best.0 + 1).filter(|&cost| cost < best.1)
        {
            best = (best.0 + 1, cost);
        }
        Some(best.0)
    }

    fn choose(&self, now: SystemTime, demand: &Demand) -> AreaChoice {
        let Demand {
            area,
            listeners,
            set,
        } = *demand;
        let cost = || {
            self.cost(
                now,
                demand,
                set.repair_percent.or_else(|| self.best(now, &[demand]))?,
            )
        };
        let (broadcast, reason) = match set.delivery {
            DeliveryMode::Unicast => (false, "the operator chose unicast".into()),
            DeliveryMode::Broadcast => (listeners > 0, "the operator chose broadcast".into()),
            DeliveryMode::Auto if listeners < self.min_listeners.max(1) => (
                false,
                format!("fewer than {} listeners", self.min_listeners.max(1)),
            ),
            DeliveryMode::Auto => match cost() {
                None => (true, format!("{listeners} listeners, and no loss is known")),
                Some(cost) => (
                    cost < listeners as f64,
                    format!(
                        "a broadcast with its repairs costs {cost:.2} times the file, unicast {listeners}"
                    ),
                ),
            },
        };
        AreaChoice {
            area,
            listeners,
            broadcast,
            reason,
        }
    }

    /// Plans one file. One session serves all the areas chosen, so they share an overhead.
    pub fn plan(&self, now: SystemTime, demands: &[Demand]) -> Plan {
        let areas: Vec<_> = demands
            .iter()
            .map(|demand| self.choose(now, demand))
            .collect();
        let chosen: Vec<_> = demands
            .iter()
            .zip(&areas)
            .filter(|(_, choice)| choice.broadcast)
            .map(|(demand, _)| demand)
            .collect();
        let samples = chosen
            .iter()
            .flat_map(|demand| self.recent(now, demand.area));
        let (repair_percent, repair_reason) = match (
            chosen
                .iter()
                .filter_map(|demand| demand.set.repair_percent)
                .max(),
            self.best(now, &chosen),
        ) {
            _ if chosen.is_empty() => (None, "nothing is broadcast".into()),
            (Some(percent), _) => (Some(percent), "set by the operator".into()),
            (None, None) => (None, "no loss is known, so the BM-SC chooses".into()),
            (None, best) => {
                let loss =
                    100.0 * mean(samples.clone().map(|sample| sample.loss)).unwrap_or_default();
                (
                    best,
                    format!(
                        "the fewest bytes for {} receptions that lost {loss:.1}% on average",
                        samples.count()
                    ),
                )
            }
        };
        Plan {
            areas,
            repair_percent,
            repair_reason,
        }
    }

    /// What has been learnt of each area.
    pub(crate) fn losses(&self, now: SystemTime) -> Vec<AreaLoss> {
        let of_area = |&area: &u16| {
            let loss_percent = 100.0 * mean(self.recent(now, area).map(|sample| sample.loss))?;
            Some(AreaLoss {
                area,
                samples: self.recent(now, area).count(),
                loss_percent,
            })
        };
        self.samples.keys().filter_map(of_area).collect()
    }
}

/// How much more the unluckiest of many listeners will need than the unluckiest of fewer samples did,
/// taking the tail to fall by a factor of e in half a standard deviation.
fn unseen_tail<'a>(samples: impl Iterator<Item = &'a Sample> + Clone, listeners: usize) -> f64 {
    let needs = samples
        .map(|sample| sample.needed)
        .filter(|needed| needed.is_finite());
    let Some(usual) = mean(needs.clone()) else {
        return 0.0;
    };
    let deviation = mean(needs.clone().map(|needed| (needed - usual).powi(2)))
        .unwrap_or_default()
        .sqrt();
    deviation / 2.0 * (listeners as f64 / needs.count() as f64).max(1.0).ln()
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (count, sum) = values.fold((0_u32, 0.0), |(count, sum), value| (count + 1, sum + value));
    (count > 0).then(|| sum / f64::from(count))
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: SystemTime = SystemTime::UNIX_EPOCH;

    /// Reports as an ideal code would give them for a 1 MB file sent with `percent` of repair.
    fn teach(planner: &mut Planner, area: u16, percent: u16, losses: &[(usize, f64)]) {
        for &(listeners, loss) in losses {
            let repaired = (1.0 - (1.0 + f64::from(percent) / 100.0) * (1.0 - loss)).max(0.0);
            let mut reception = Reception::default();
            reception.success = true;
            [
                reception.broadcast_bytes,
                reception.recovered_bytes,
                reception.repaired_bytes,
            ] = [1.0 - loss, loss - repaired, repaired].map(|part| (part * 1e6) as u64);
            (0..listeners).for_each(|_| planner.observe(NOW, area, &reception, percent));
        }
    }

    #[test]
    fn the_overhead_follows_the_loss_in_both_directions() {
        for (loss, range) in [(0.0, 0..=2), (0.05, 6..=9), (0.3, 43..=52)] {
            let mut planner = Planner::new(2);
            assert_eq!(
                planner.plan(NOW, &[Demand::new(1, 200)]).repair_percent,
                None
            );
            teach(&mut planner, 1, 20, &[(200, loss)]);
            let percent = planner
                .plan(NOW, &[Demand::new(1, 200)])
                .repair_percent
                .unwrap();
            assert!(range.contains(&percent), "{percent}% for a loss of {loss}");
        }
    }

    #[test]
    fn one_bad_listener_is_repaired_but_many_get_more_fec() {
        let percent = |bad| {
            let mut planner = Planner::new(2);
            teach(&mut planner, 1, 20, &[(200 - bad, 0.05), (bad, 0.4)]);
            planner
                .plan(NOW, &[Demand::new(1, 200)])
                .repair_percent
                .unwrap()
        };
        assert!(
            percent(1) < 10 && percent(5) > 60,
            "{} and {}",
            percent(1),
            percent(5)
        );
    }

    #[test]
    fn a_larger_audience_than_was_sampled_gets_a_wider_margin() {
        let mut planner = Planner::new(2);
        teach(&mut planner, 1, 20, &[(100, 0.03), (100, 0.07)]);
        let percent = |listeners| {
            planner
                .plan(NOW, &[Demand::new(1, listeners)])
                .repair_percent
                .unwrap()
        };
        assert!(
            (percent(200) + 3..25).contains(&percent(100_000)),
            "{} and {}",
            percent(200),
            percent(100_000)
        );
    }

    #[test]
    fn an_area_that_hears_nothing_gets_unicast_until_that_is_forgotten() {
        let mut planner = Planner::new(2);
        teach(&mut planner, 1, 20, &[(10, 1.0)]);
        teach(&mut planner, 2, 20, &[(10, 0.05)]);
        let chosen = |now| {
            planner
                .plan(
                    now,
                    &[Demand::new(1, 10), Demand::new(2, 2), Demand::new(3, 1)],
                )
                .areas
                .iter()
                .map(|area| area.broadcast)
                .collect::<Vec<_>>()
        };
        assert_eq!(chosen(NOW), [false, true, false]);
        assert_eq!(chosen(NOW + MEMORY), [true, true, false]);
    }

    #[test]
    fn the_operator_overrides_both_choices() {
        let set = |area, listeners, delivery, repair_percent| Demand {
            area,
            listeners,
            set: AreaOverride {
                delivery,
                repair_percent,
            },
        };
        let plan = Planner::new(2).plan(
            NOW,
            &[
                set(1, 500, DeliveryMode::Unicast, Some(90)),
                set(2, 1, DeliveryMode::Broadcast, Some(35)),
            ],
        );
        assert_eq!(
            (
                plan.areas[0].broadcast,
                plan.areas[1].broadcast,
                plan.repair_percent
            ),
            (false, true, Some(35))
        );
        assert!(
            plan.areas[0].reason.contains("operator") && plan.repair_reason.contains("operator")
        );
    }
}
