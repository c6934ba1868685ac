//! `mbcast bench fanout` counts what it says it does. No figure is judged here.

#![allow(clippy::unwrap_used)]

mod launch;

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use serde_json::Value;

fn fanout(arguments: &str) -> Command {
    let mut command = launch::mbcast();
    command.args(["bench", "fanout"]).args(arguments.split(' '));
    command
}

fn rows(command: &mut Command) -> Vec<Value> {
    let output = command
        .args(["--duration", "200ms", "--json"])
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    report["tables"][0]["rows"].as_array().unwrap().clone()
}

#[test]
fn a_sweep_gives_a_row_a_histogram_and_a_curve_for_each_combination() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = fanout("--rate 100 --size 300,1400 --bearers 3 --html a.html --hlog a.hlog");
    let rows = rows(command.current_dir(&folder));
    assert_eq!(
        Vec::from_iter(rows.iter().map(|row| &row["size"])),
        [300, 1400]
    );
    for row in rows {
        assert_eq!(row["packets"].as_u64().unwrap() % 3, 0);
        assert!(row["p50-us"].as_f64().unwrap() > 0.0);
    }
    let read = |name| std::fs::read_to_string(folder.path().join(name)).unwrap();
    assert_eq!(read("a.html").matches("<svg").count(), 2);
    assert_eq!(read("a.hlog").matches("\nTag=").count(), 2);
}

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn a_sink_in_another_process_does_the_counting() {
    let sink = fanout("--sink 127.0.0.1:0").stdout(Stdio::piped()).spawn();
    let mut sink = Running(sink.unwrap());
    let mut lines = BufReader::new(sink.0.stdout.take().unwrap()).lines();
    let first = lines.next().unwrap().unwrap();
    let address = first.strip_prefix("listening on ").unwrap();
    let rows = rows(&mut fanout(&format!(
        "--rate 100 --bearers 2 --to {address}"
    )));
    assert!(rows[0]["p99-us"].is_f64());
    let counted = format!("counted {} packets", rows[0]["packets"]);
    assert_eq!(lines.next().unwrap().unwrap(), counted);
}

#[test]
fn a_size_that_cannot_be_made_is_wrong_usage() {
    assert_eq!(fanout("--size 10").output().unwrap().status.code(), Some(2));
}
