//! The demo's result, as JSON and as a table.

use std::fmt;

use mbcast_measure::Latencies;
use serde::Serialize;

use crate::units::format_size;

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Outcome {
    pub(super) file_bytes: u64,
    pub(super) sha256: String,
    pub(super) clients: Vec<ClientOutcome>,
    pub(super) reports: Reports,
    pub(super) fan_out: Latency,
    pub(super) bytes: Bytes,
    /// Values for Wireshark's `-d`.
    pub(super) decode_as: Vec<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct ClientOutcome {
    pub(super) name: String,
    pub(super) message_by: &'static str,
    pub(super) broadcast_bytes: u64,
    pub(super) recovered_bytes: u64,
    pub(super) repaired_bytes: u64,
    pub(super) hash_matches: bool,
}

#[derive(Serialize)]
pub(super) struct Reports {
    pub(super) message: Reported,
    pub(super) file: Reported,
}

/// What the dispatcher was told.
#[derive(Default, Serialize)]
pub(super) struct Reported {
    pub(super) successful: usize,
    recipients: usize,
    /// The SIP requests that it took.
    reports: usize,
}

impl Reported {
    pub(super) fn note(&mut self, successful: u32, recipients: usize) {
        (self.successful, self.recipients) = (successful as usize, recipients);
        self.reports += 1;
    }
}

/// From the dispatcher's call to a client's reception by broadcast.
#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Latency {
    by_broadcast: u64,
    by_unicast: u64,
    /// Absent if nothing came by broadcast.
    microseconds: Option<Percentiles>,
}

#[derive(Serialize)]
struct Percentiles {
    p50: u64,
    p90: u64,
    p99: u64,
    max: u64,
}

impl Latency {
    pub(super) fn new(latencies: &Latencies, by_unicast: u64) -> Self {
        let [p50, p90, p99, max] = [50.0, 90.0, 99.0, 100.0].map(|p| latencies.micros(p) as u64);
        Self {
            by_broadcast: latencies.len(),
            by_unicast,
            microseconds: (!latencies.is_empty()).then_some(Percentiles { p50, p90, p99, max }),
        }
    }
}

/// The cost of the file.
#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Bytes {
    /// IP packets on the downlink, with FEC and headers.
    pub(super) on_air: u64,
    pub(super) repaired: u64,
    /// One copy for each client, without headers.
    pub(super) unicast: u64,
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut row = |[name, message, air, fec, http, hash]: [&str; 6]| {
            writeln!(
                f,
                "{name:<10} {message:<10} {air:>12} {fec:>13} {http:>13}  {hash}"
            )
        };
        row([
            "client",
            "message",
            "by broadcast",
            "FEC recovered",
            "HTTP repaired",
            "hash",
        ])?;
        for client in &self.clients {
            let [air, fec, http] = [
                client.broadcast_bytes,
                client.recovered_bytes,
                client.repaired_bytes,
            ]
            .map(format_size);
            let hash = if client.hash_matches {
                "matches"
            } else {
                "DIFFERS"
            };
            row([&client.name, client.message_by, &air, &fec, &http, hash])?;
        }
        writeln!(f, "\nmessage   delivered to {}", self.reports.message)?;
        writeln!(f, "file      downloaded by {}", self.reports.file)?;
        writeln!(f, "fan-out   {}", self.fan_out)?;
        writeln!(f, "on air    {}", self.bytes)
    }
}

impl fmt::Display for Reported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            successful,
            recipients,
            reports,
        } = self;
        let plural = if *reports == 1 { "" } else { "s" };
        write!(
            f,
            "{successful} of {recipients}, in {reports} aggregated report{plural}"
        )
    }
}

impl fmt::Display for Latency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(Percentiles { p50, p90, p99, max }) = self.microseconds {
            write!(
                f,
                "latency p50 {p50} µs, p90 {p90} µs, p99 {p99} µs, max {max} µs: "
            )?;
        }
        write!(
            f,
            "{} by broadcast, {} by unicast instead",
            self.by_broadcast, self.by_unicast
        )
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [air, repair, unicast] = [self.on_air, self.repaired, self.unicast].map(format_size);
        write!(
            f,
            "{air} and {repair} of repair, against {unicast} by unicast"
        )?;
        if self.unicast > self.on_air + self.repaired {
            let share = (self.on_air + self.repaired) as f64 / self.unicast as f64;
            write!(f, " ({:.0}%)", share * 100.0)?;
        }
        Ok(())
    }
}
