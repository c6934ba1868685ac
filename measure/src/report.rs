//! What a benchmark found, as text, JSON and an HdrHistogram log.

use std::time::{Duration, SystemTime};
use std::{fmt, io};

use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use serde_json::{Value, json};

use crate::host::Host;
use crate::{Latencies, Plot, Table};

/// What a benchmark found, and on which host. Displayed, it is the text for a terminal.
#[derive(Debug)]
pub struct Report {
    pub(crate) benchmark: String,
    pub(crate) host: Host,
    started: SystemTime,
    pub(crate) notes: Vec<String>,
    pub(crate) tables: Vec<Table>,
    pub(crate) plots: Vec<Plot>,
    /// Each with its label, and how long after the start it was added.
    pub(crate) latencies: Vec<(String, Latencies, Duration)>,
}

impl Report {
    /// An empty report. Make it before pinning the thread, or the host is seen to have one CPU.
    pub fn new(benchmark: impl Into<String>) -> Self {
        Self {
            benchmark: benchmark.into(),
            host: Host::detect(),
            started: SystemTime::now(),
            notes: Vec::new(),
            tables: Vec::new(),
            plots: Vec::new(),
            latencies: Vec::new(),
        }
    }

    /// Adds a line about the method or the set-up, unless it is there already.
    pub fn note(&mut self, text: impl Into<String>) {
        let text = text.into();
        if !self.notes.contains(&text) {
            self.notes.push(text);
        }
    }

    /// Adds a table.
    pub fn table(&mut self, table: Table) {
        self.tables.push(table);
    }

    /// Adds a plot, which only the HTML page shows.
    pub fn plot(&mut self, plot: Plot) {
        self.plots.push(plot);
    }

    /// Adds a histogram to the percentile plot and the log, for the time since the last one.
    pub fn latencies(&mut self, label: impl Into<String>, latencies: &Latencies) {
        let end = self.started.elapsed().unwrap_or_default();
        self.latencies.push((label.into(), latencies.clone(), end));
    }

    /// The host, notes and tables.
    pub fn to_json(&self) -> Value {
        let tables: Vec<_> = self.tables.iter().map(Table::to_json).collect();
        json!({
            "benchmark": self.benchmark,
            "host": self.host,
            "notes": self.notes,
            "tables": tables,
        })
    }

    /// The histograms as an HdrHistogram interval log, in nanoseconds, each tagged with its label.
    pub fn histogram_log(&self) -> io::Result<Vec<u8>> {
        let (mut log, mut serializer) = (Vec::new(), V2DeflateSerializer::new());
        let mut writer = IntervalLogWriterBuilder::new()
            .add_comment(&format!("mbcast bench {}: {}", self.benchmark, self.host))
            .with_start_time(self.started)
            .with_base_time(self.started)
            .with_max_value_divisor(1e6)
            .begin_log_with(&mut log, &mut serializer)?;
        let mut start = Duration::ZERO;
        for (label, latencies, end) in &self.latencies {
            let tag = label
                .replace(", ", "_")
                .replace([' ', ',', '\r', '\n'], "-");
            let length = end.saturating_sub(start);
            let written = writer.write_histogram(&latencies.0, start, length, Tag::new(&tag));
            written.map_err(io::Error::other)?;
            start = *end;
        }
        Ok(log)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.host)?;
        (self.notes.iter()).try_for_each(|note| writeln!(f, "{note}"))?;
        (self.tables.iter()).try_for_each(|table| write!(f, "\n{table}"))
    }
}

#[cfg(test)]
mod tests {
    use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};

    use super::*;

    fn report() -> Report {
        let mut table = Table::new("A <b>", &[("name", "name"), ("rate", "MB/s")]);
        table.row(["first".into(), 12.345.into()]);
        table.row(["<second>".into()]);
        let mut latencies = Latencies::new();
        (1..=1000).for_each(|n| latencies.record(Duration::from_micros(n)));
        let mut report = Report::new("test");
        report.table(table);
        report.latencies("100 bearers, max", &latencies);
        report.plot(
            Plot::new("Nothing to draw", "x", "y")
                .log_y()
                .series("zero", vec![(0.0, 0.0)]),
        );
        report
    }

    #[test]
    fn each_form_holds_the_figures() {
        let report = report();
        let table = "A <b>\n  name      MB/s\n  first     12.3\n  <second>     -\n";
        assert!(report.to_string().ends_with(table), "{report}");
        assert_eq!(report.to_json()["tables"][0]["rows"][0]["rate"], 12.345);
        let page = report.to_html();
        assert!(page.contains("<td>&lt;second&gt;</td>") && page.contains("99.9%"));
        assert_eq!(page.matches("<svg").count(), 2);
    }

    #[test]
    fn an_empty_table_says_so() {
        let table = Table::new("Faults", &[("name", "name")]);
        assert_eq!(table.to_string(), "Faults\n  none\n");
    }

    #[test]
    fn the_log_has_a_tagged_interval_for_each_histogram() {
        let log = report().histogram_log().unwrap();
        let mut entries = IntervalLogIterator::new(&log).map(Result::unwrap);
        let Some(LogEntry::Interval(interval)) = entries.nth(2) else {
            panic!("no interval after the start and base times");
        };
        assert_eq!(interval.tag().unwrap().as_str(), "100-bearers_max");
        assert_eq!(interval.max(), 1.0);
    }
}
