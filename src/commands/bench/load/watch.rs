//! The servers' memory and open files over the run.

use std::time::{Duration, Instant};

use mbcast_measure::{Plot, Report, Table, resident_bytes};
use tokio_util::sync::CancellationToken;

/// The parts into which the table divides a run.
const ROWS: usize = 15;

struct Sample {
    seconds: f64,
    megabytes: f64,
    files: usize,
}

/// One process, sampled each second that it is there.
pub(super) struct Watch {
    pid: u32,
    samples: Vec<Sample>,
}

impl Watch {
    pub(super) async fn run(pid: u32, stop: &CancellationToken) -> Self {
        let (start, mut samples) = (Instant::now(), Vec::new());
        let mut clock = tokio::time::interval(Duration::from_secs(1));
        while stop.run_until_cancelled(clock.tick()).await.is_some() {
            let files = std::fs::read_dir(format!("/proc/{pid}/fd"));
            if let (Ok(bytes), Ok(files)) = (resident_bytes(pid), files) {
                samples.push(Sample {
                    seconds: start.elapsed().as_secs_f64(),
                    megabytes: bytes as f64 / 1e6,
                    files: files.count(),
                });
            }
        }
        Self { pid, samples }
    }

    pub(super) fn describe(&self, report: &mut Report) {
        let columns = [
            ("until-s", "until s"),
            ("resident-mb", "most resident MB"),
            ("least-files", "least open files"),
            ("most-files", "most open files"),
        ];
        let title = format!("Process {}", self.pid);
        let mut table = Table::new(&title, &columns);
        for part in self
            .samples
            .chunks(self.samples.len().div_ceil(ROWS).max(1))
        {
            let files = || part.iter().map(|sample| sample.files);
            table.row([
                part.last().map(|sample| sample.seconds).into(),
                part.iter()
                    .map(|sample| sample.megabytes)
                    .reduce(f64::max)
                    .into(),
                files().min().into(),
                files().max().into(),
            ]);
        }
        report.table(table);
        let points = self.samples.iter().map(|one| (one.seconds, one.megabytes));
        report.plot(
            Plot::new(&title, "seconds", "resident MB")
                .series("memory", points.collect::<Vec<_>>()),
        );
    }
}
