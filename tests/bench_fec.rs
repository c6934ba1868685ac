//! `mbcast bench fec` runs what it is asked to. No figure is judged here.

#![allow(clippy::unwrap_used)]

mod launch;

use std::process::Output;

use mbcast_fec::Kernel;
use serde_json::Value;

fn bench(arguments: &str) -> Output {
    let arguments = format!("bench fec --duration 1ms --json {arguments}");
    launch::mbcast()
        .args(arguments.split(' '))
        .output()
        .unwrap()
}

#[test]
fn a_sweep_gives_a_row_for_each_combination() {
    let output = bench(
        "--fec none,raptor,raptorq --block-symbols 4,50 --symbol-size 102 --loss 0,100 --kernel all",
    );
    assert!(output.status.success(), "{output:?}");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let rows = report["tables"][0]["rows"].as_array().unwrap();
    assert_eq!(rows.len(), 3 * 2 * 2 * Kernel::available().count());
    for row in rows {
        assert_eq!(
            row["symbol-size"],
            if row["fec"] == "none" { 102 } else { 100 }
        );
        assert!(row["decode-mb-per-s"].as_f64().unwrap() > 0.0);
    }
}

#[test]
fn an_impossible_setting_is_a_usage_error_that_names_it() {
    for (arguments, message) in [
        (
            "--block-symbols 10,9000",
            "raptor: the number of symbols in a block is 9000",
        ),
        ("--kernel mmx", "this processor runs only"),
    ] {
        let output = bench(arguments);
        assert_eq!(output.status.code(), Some(2));
        assert!(
            String::from_utf8_lossy(&output.stderr).contains(message),
            "{output:?}"
        );
    }
}
