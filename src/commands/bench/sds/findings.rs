//! The runs as a report.

use std::collections::BTreeMap;

use mbcast_measure::{Plot, Report, Table};
use serde_json::Value;

use super::{Run, Subject};

pub(super) struct Findings {
    report: Report,
    table: Table,
    /// CPU for a delivery against clients, for each server and size.
    curves: BTreeMap<String, Vec<(f64, f64)>>,
}

impl Findings {
    pub(super) fn new() -> Self {
        let columns = [
            ("server", "server"),
            ("clients", "clients"),
            ("size", "payload"),
            ("deliveries", "delivered"),
            ("deliveries-per-s", "per s"),
            ("deliveries-per-cpu-s", "per CPU s"),
            ("cpu-us-per-delivery", "CPU µs each"),
            ("database-cpu-us-per-delivery", "database µs each"),
            ("cpu-us-per-log-on", "log-on µs"),
            ("p50-us", "p50 µs"),
            ("p99-us", "p99 µs"),
            ("resident-mb", "resident MB"),
        ];
        Self {
            report: Report::new("sds"),
            table: Table::new("Group short data by SIP MESSAGE", &columns),
            curves: Default::default(),
        }
    }

    pub(super) fn add(
        &mut self,
        subject: &Subject,
        size: usize,
        mut runs: Vec<Run>,
        resident: Option<u64>,
    ) {
        runs.sort_by(|a, b| a.cpu_micros().total_cmp(&b.cpu_micros()));
        let run = &runs[runs.len() / 2];
        let (clients, deliveries) = (subject.crowd.recipients() + 1, run.latencies.len());
        self.table.row([
            subject.name.into(),
            clients.into(),
            size.into(),
            deliveries.into(),
            (deliveries as f64 / run.elapsed.as_secs_f64()).into(),
            (1e6 / run.cpu_micros()).into(),
            run.cpu_micros().into(),
            (run.database_cpu).map_or(Value::Null, |cpu| {
                (cpu.as_secs_f64() * 1e6 / deliveries as f64).into()
            }),
            subject.log_on_micros.into(),
            run.latencies.micros(50.0).into(),
            run.latencies.micros(99.0).into(),
            resident.map_or(Value::Null, |bytes| (bytes as f64 / 1e6).into()),
        ]);
        let label = format!("{}, {size} bytes", subject.name);
        self.report
            .latencies(format!("{label}, {clients} clients"), &run.latencies);
        self.curves
            .entry(label)
            .or_default()
            .push((clients as f64, run.cpu_micros()));
    }

    pub(super) fn into_report(mut self) -> Report {
        self.report.table(self.table);
        let plot = Plot::new(
            "Cost against group size",
            "clients",
            "CPU µs for a delivery",
        )
        .log_x();
        self.report.plot(
            self.curves
                .into_iter()
                .fold(plot, |plot, (label, points)| plot.series(&label, points)),
        );
        self.report.note(
            "A delivery is a MESSAGE and its 200. CPU is the server's, user and system, to 10 ms.",
        );
        self.report.note(
            "One message is in flight at a time; latency is from its sending to each delivery.",
        );
        self.report
    }
}
