//! A short form of `mbcast bench overload`, against limits so low that any machine reaches them.

use serde_json::Value;

use crate::site::Site;

#[test]
fn ordinary_messages_are_refused_cleanly_and_every_emergency_is_delivered() {
    let site = Site::empty();
    site.write("low.toml", "mcdata.congestion.deliveries = 1");
    let size = [
        "--clients=5",
        "--stalled=40",
        "--duration=2s",
        "--factor=10",
    ];
    let output = site.run(
        &[
            &["bench", "overload", "--json", "--config=low.toml"],
            &size[..],
        ]
        .concat(),
    );
    // At this limit any two requests that meet are too many, also afterwards.
    let complaint = String::from_utf8(output.stderr).unwrap();
    let expected = [
        "",
        "error: requests were still refused after the overload\n",
    ];
    assert!(expected.contains(&&*complaint), "{complaint}");

    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let [ordinary, emergency] = [0, 1].map(|table| &report["tables"][table]["rows"][2]);
    assert_eq!(ordinary["phase"], "overload");
    assert!(
        ordinary["refused"] != 0 && ordinary["failed"] == 0,
        "{ordinary}"
    );
    assert!(
        emergency["sent"] == 40 && emergency["delivered"] == 40,
        "{emergency}"
    );
}
