//! The instruments that `mbcast bench` and the comparisons with peers share.
//!
//! ```
//! use mbcast_measure::{Report, Table};
//!
//! let mut table = Table::new("Encoding", &[("k", "K"), ("mb-per-s", "MB/s")]);
//! table.row([1000.into(), 3186.4.into()]);
//! let mut report = Report::new("fec");
//! report.table(table);
//! assert!(report.to_string().contains("3186"));
//! ```

mod affinity;
mod cost;
mod fanout;
mod fec;
mod host;
mod html;
mod lab_server;
mod latencies;
mod plot;
mod process;
mod report;
mod sink;
mod table;
mod transfer;
mod usage;

pub use affinity::{allowed_cpus, pin_thread};
pub use cost::{Cost, run_on_one_core};
pub use fanout::{Load, Outcome, Receiver, Rig, serve_sink};
pub use fec::FecWorkload;
pub use lab_server::LabServer;
pub use latencies::Latencies;
pub use plot::Plot;
pub use process::{Process, family_cpu};
pub use report::Report;
pub use sink::Sink;
pub use table::Table;
pub use transfer::{send_to_receiver, send_to_sink, trial_file};
pub use usage::{megabytes_per_second, process_cpu, resident_bytes, thread_cpu};
