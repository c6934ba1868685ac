//! The record as a report.

use std::collections::BTreeMap;
use std::time::{Instant, UNIX_EPOCH};

use mbcast_measure::{Report, Table};
use serde_json::Value;

use super::{Audit, Counts, EXAMPLES, Kind, Lane};

impl Audit {
    /// The findings, and how many things were lost or shown twice.
    pub(crate) fn report(&self) -> (Report, u64) {
        let (mut counts, mut examples) = (self.counts.clone(), self.examples.clone());
        for item in &self.items {
            for (client, shown, reports) in self.fates(item) {
                let counts = counts.entry(item.lane.0).or_default();
                let (count, fault) = match (shown, reports) {
                    (false, _) => (&mut counts.lost, "was never shown to"),
                    (true, 0) => (&mut counts.lost_reports, "has no report from"),
                    (true, 1) => continue,
                    (true, _) => (&mut counts.twice, "was reported on twice by"),
                };
                *count += 1;
                if examples.len() < EXAMPLES {
                    examples.push(format!(
                        "{} {}, sent at {:.3}, {fault} {}",
                        self.name(item.lane),
                        item.acknowledged.unwrap_or_default(),
                        self.unix_time(item.sent),
                        self.names.1[client]
                    ));
                }
            }
        }
        let mut report = Report::new("load");
        report.table(self.totals(&counts));
        report.table(self.misses());
        report.table(self.gaps());
        for (kind, latencies) in &self.latencies {
            report.latencies(kind.name(), latencies);
        }
        examples.into_iter().for_each(|fault| report.note(fault));
        let faults = |counts: &Counts| counts.lost + counts.lost_reports + counts.twice;
        (report, counts.values().map(faults).sum())
    }

    fn totals(&self, counts: &BTreeMap<Kind, Counts>) -> Table {
        let columns = [
            ("kind", "kind"),
            ("sent", "sent"),
            ("acknowledged", "acknowledged"),
            ("refused", "refused"),
            ("unanswered", "unanswered"),
            ("shown", "copies shown"),
            ("by-broadcast", "by broadcast"),
            ("lost", "lost"),
            ("lost-reports", "reports lost"),
            ("twice", "shown twice"),
            ("p50-ms", "p50 ms"),
            ("p99-ms", "p99 ms"),
        ];
        let mut table = Table::new("Requests", &columns);
        let mut all = [0; 9];
        for (kind, c) in counts {
            let figures = [
                c.sent,
                c.acknowledged,
                c.refused,
                c.unanswered,
                c.shown,
                c.by_broadcast,
                c.lost,
                c.lost_reports,
                c.twice,
            ];
            all = std::array::from_fn(|column| all[column] + figures[column]);
            let latencies = self.latencies.get(kind).into_iter();
            let millis = latencies.flat_map(|all| [50.0, 99.0].map(|p| all.micros(p) / 1e3));
            let cells = figures.map(Value::from).into_iter();
            let cells = cells.chain(millis.map(Value::from));
            table.row(std::iter::once(kind.name().into()).chain(cells));
        }
        table.row(std::iter::once("all".into()).chain(all.map(Value::from)));
        table
    }

    fn misses(&self) -> Table {
        let columns = [("kind", "kind"), ("outcome", "outcome"), ("count", "count")];
        let mut table = Table::new("Requests that were not acknowledged", &columns);
        for ((kind, miss), count) in &self.misses {
            table.row([kind.name().into(), miss.to_string().into(), (*count).into()]);
        }
        table
    }

    fn gaps(&self) -> Table {
        let columns = [
            ("lane", "lane"),
            ("from", "from (Unix time)"),
            ("seconds", "seconds"),
        ];
        let mut table = Table::new("The longest gaps in service", &columns);
        let mut gaps: Vec<_> = (self.services.iter())
            .flat_map(|(lane, service)| service.gaps.iter().map(move |gap| (*gap, *lane)))
            .collect();
        gaps.sort_unstable_by(|a, b| b.cmp(a));
        for ((length, from), lane) in gaps {
            let (name, from) = (self.name(lane), self.unix_time(from));
            table.row([name.into(), from.into(), length.as_secs_f64().into()]);
        }
        table
    }

    fn name(&self, (kind, group): Lane) -> String {
        match group {
            Some(group) => format!("{} {}", kind.name(), self.names.0[group]),
            None => kind.name().into(),
        }
    }

    fn unix_time(&self, moment: Instant) -> f64 {
        let time = self.started.1 + moment.saturating_duration_since(self.started.0);
        time.duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_secs_f64()
    }
}
