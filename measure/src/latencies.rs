//! Histograms of latency.

use std::io;
use std::time::Duration;

use hdrhistogram::Histogram;
use hdrhistogram::serialization::{Deserializer, Serializer, V2Serializer};

/// An hour, in nanoseconds. Longer latencies are recorded as this.
const LONGEST: u64 = 3_600_000_000_000;

/// An HdrHistogram of latencies, in nanoseconds to three digits.
///
/// Record the time since a request was due, not since it was sent: a generator that is held up
/// sends fewer requests, and would otherwise leave out the worst moments.
#[derive(Clone, Debug)]
pub struct Latencies(pub(crate) Histogram<u64>);

impl Default for Latencies {
    fn default() -> Self {
        Self(Histogram::new_with_max(LONGEST, 3).expect("the bounds are valid"))
    }
}

impl Latencies {
    /// An empty histogram.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds one latency.
    #[inline]
    pub fn record(&mut self, latency: Duration) {
        (self.0).saturating_record(latency.as_nanos().min(LONGEST.into()) as u64);
    }

    /// The latency at a percentile from 0 to 100, in microseconds.
    pub fn micros(&self, percentile: f64) -> f64 {
        self.0.value_at_percentile(percentile) as f64 / 1000.0
    }

    /// How many were recorded.
    pub fn len(&self) -> u64 {
        self.0.len()
    }

    /// Whether none were.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn write(&self, out: &mut impl io::Write) -> io::Result<()> {
        let written = V2Serializer::new().serialize(&self.0, out);
        written.map(drop).map_err(io::Error::other)
    }

    pub(crate) fn read(input: &mut impl io::Read) -> io::Result<Self> {
        let histogram = Deserializer::new().deserialize(input);
        histogram.map(Self).map_err(io::Error::other)
    }
}
