//! `mbcast demo`: the main job from end to end.

use serde_json::Value;

use crate::site::Site;

/// Runs the demo for three clients, and compares their copies with the original.
fn demo(size: usize, args: &[&str]) -> Value {
    let site = Site::empty();
    let original: Vec<u8> = rand::random_iter().take(size).collect();
    site.write("plan é.bin", &original);
    let common = [
        "demo",
        "--json",
        "--clients",
        "3",
        "--out",
        "out",
        "--file",
        "plan é.bin",
    ];
    let result: Value = serde_json::from_str(&site.ok(&[&common, args].concat())).unwrap();
    assert_eq!(std::fs::read_dir(site.path("out")).unwrap().count(), 3);
    for client in result["clients"].as_array().unwrap() {
        let folder = site.path("out").join(client["name"].as_str().unwrap());
        assert!(std::fs::read(folder.join("plan é.bin")).unwrap() == original);
        assert_eq!(std::fs::read_dir(folder).unwrap().count(), 1);
    }
    for report in ["message", "file"].map(|kind| &result["reports"][kind]) {
        assert_eq!(
            (&report["successful"], &report["reports"]),
            (&3.into(), &1.into())
        );
    }
    let parts = ["broadcast-bytes", "recovered-bytes", "repaired-bytes"];
    assert_eq!(
        parts.map(|part| sum(&result, part)).iter().sum::<u64>(),
        3 * size as u64
    );
    result
}

fn sum(result: &Value, field: &str) -> u64 {
    let clients = result["clients"].as_array().unwrap();
    clients
        .iter()
        .map(|client| client[field].as_u64().unwrap())
        .sum()
}

#[test]
fn heavy_loss_is_made_good_by_fec_repair_and_resends() {
    for code in ["raptor", "raptorq"] {
        let result = demo(400_000, &["--loss", "45", "--fec", code]);
        assert!(sum(&result, "recovered-bytes") > 0, "{result}");
        assert!(
            (1..800_000).contains(&sum(&result, "repaired-bytes")),
            "{result}"
        );
        assert!(
            result["fan-out"]["by-unicast"].as_u64().unwrap() > 0,
            "{result}"
        );
    }
}

#[test]
fn without_a_code_http_repairs_what_is_lost() {
    let result = demo(400_000, &["--fec", "none"]);
    assert_eq!(sum(&result, "recovered-bytes"), 0);
    assert!(
        (1..600_000).contains(&sum(&result, "repaired-bytes")),
        "{result}"
    );
}

#[test]
fn a_client_that_hears_nothing_gets_everything_by_unicast() {
    let result = demo(50_000, &["--loss", "100"]);
    assert_eq!(sum(&result, "repaired-bytes"), 150_000);
    assert_eq!(result["fan-out"]["by-broadcast"], 0);
}

#[test]
fn the_smallest_files_arrive() {
    for size in [0, 1] {
        assert_eq!(demo(size, &["--loss", "0"])["file-bytes"], size);
    }
}

#[test]
fn wrong_usage_is_named() {
    let site = Site::empty();
    assert!(
        site.fails(2, &["demo", "--file", "absent.bin"])
            .contains("absent.bin")
    );
    assert!(
        site.fails(2, &["demo", "--loss", "101"])
            .contains("0 to 100")
    );
    assert!(
        site.fails(2, &["demo", "--clients", "0"])
            .contains("--clients")
    );
}
