//! Each check of `mbcast probe xmb` passes against our BM-SC, and fails when that misbehaves.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::time::Duration;

use mbcast_access::{Scope, SigningKey, Verifier};
use mbcast_bmsc::{Bmsc, Config};
use mbcast_net::Authority;
use serde_json::Value;

use crate::process::{Process, mbcast};

/// Each fault with the checks that it makes fail, and what they then say.
const FAULTS: &[(&str, &[(&str, &str)])] = &[
    ("xmb-refuse", &[("service-create", "expected 201, got 403")]),
    (
        "xmb-omit-properties",
        &[
            ("service-defaults", "service-class is missing"),
            ("session-defaults", "max-ingest-bitrate is missing"),
            ("mc-extension", "no tmgi"),
            ("transport-mode", "parameters is missing"),
        ],
    ),
    (
        "xmb-empty-lists",
        &[
            ("service-list", "not listed"),
            ("session-list", "is 0, not 2"),
        ],
    ),
    (
        "xmb-swap-methods",
        &[
            ("service-patch", "left alone"),
            ("service-put", "outlived the PUT"),
            ("session-patch", "left alone"),
            ("session-put", "left out"),
        ],
    ),
    (
        "xmb-ignore-delete",
        &[
            ("service-delete", "expected 404, got 200"),
            ("session-delete", "expected 404, got 200"),
        ],
    ),
    (
        "xmb-accept-features",
        &[
            ("features-optional", "only FilePush was named"),
            ("features-required", "expected 412"),
        ],
    ),
    (
        "xmb-hide-errors",
        &[
            ("error-not-found", "expected 404"),
            ("error-malformed", "expected 400"),
            ("error-read-only", "service-id in the answer"),
            ("reports", "expected 404"),
        ],
    ),
    (
        "xmb-ignore-times",
        &[
            ("life-cycle", "waiting for the session"),
            ("pull-window", "before file-earliest-fetch-time"),
        ],
    ),
    ("xmb-ignore-repetition", &[("pull-repetition", "is not 2")]),
    (
        "xmb-silent",
        &[
            ("notifications-poll", "waiting for session-state-change"),
            ("notifications-push", "waiting for a posted"),
            ("pull-error", "waiting for file-fetch-error"),
        ],
    ),
    ("xmb-bad-sa-file", &[("sa-file", "SA file")]),
    (
        "xmb-air-delay=1h",
        &[
            ("push-ingest", "waiting for file-successfully-sent"),
            ("pull-ingest", "waiting for file-status sent"),
        ],
    ),
    (
        "xmb-air-delay=2100ms",
        &[("push-air-time", "later than --max-air-time")],
    ),
    (
        "xmb-corrupt-files",
        &[("push-on-air", "differs"), ("pull-on-air", "differs")],
    ),
    (
        "downlink-loss",
        &[
            ("push-on-air", "never appeared"),
            ("pull-on-air", "never appeared"),
        ],
    ),
];

/// A tunnel on an address that nothing else in this process or its neighbours uses.
fn free_tunnel() -> String {
    let host = format!(
        "127.{}.{}.1",
        rand::random_range(1..255),
        rand::random::<u8>()
    );
    format!(
        "tunnel:{}",
        UdpSocket::bind((host, 0)).unwrap().local_addr().unwrap()
    )
}

fn probe(url: &str, args: &[&str]) -> (Option<i32>, Vec<Value>) {
    let output = mbcast()
        .args(["probe", "xmb", url, "--json"])
        .args(args)
        .output()
        .unwrap();
    let report: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    (
        output.status.code(),
        report["checks"].as_array().unwrap().clone(),
    )
}

#[test]
fn each_check_fails_against_the_matching_fault() {
    std::thread::scope(|scope| {
        for (fault, failures) in FAULTS {
            scope.spawn(move || {
                let (data, tunnel) = (tempfile::tempdir().unwrap(), free_tunnel());
                let bmsc =
                    Process::start(data.path(), &["--misbehave", fault, "--downlink", &tunnel]);
                for (name, says) in *failures {
                    // A check that must run out of time gets little of it.
                    let timeout = if says.contains("waiting") || says.contains("never") {
                        "1s"
                    } else {
                        "90s"
                    };
                    let (status, checks) = probe(
                        &bmsc.url,
                        &[
                            "--lab",
                            "--downlink",
                            &tunnel,
                            "--timeout",
                            timeout,
                            "--only",
                            name,
                        ],
                    );
                    let check = &checks[0];
                    assert!(
                        status == Some(1) && check["result"] == "fail",
                        "{fault}: {check:#}"
                    );
                    assert!(
                        check["detail"].as_str().unwrap().contains(says),
                        "{fault}: {check:#}"
                    );
                    assert!(
                        !check["exchange"].as_array().unwrap().is_empty(),
                        "{fault}: {check:#}"
                    );
                }
            });
        }
    });
}

#[test]
fn the_credentials_check_fails_against_a_bmsc_that_admits_anyone() {
    let data = tempfile::tempdir().unwrap();
    let bmsc = Process::start(data.path(), &[]);
    let (status, checks) = probe(
        &bmsc.url,
        &[
            "--lab",
            "--token",
            "a-secret",
            "--only",
            "error-credentials,push-on-air",
        ],
    );
    assert_eq!(
        (status, &checks[0]["detail"], &checks[1]["result"]),
        (Some(1), &"expected 401, got 201".into(), &"skipped".into())
    );
    assert!(!checks[0].to_string().contains("a-secret"));
}

#[tokio::test(flavor = "multi_thread")]
async fn every_check_passes_over_tls_and_nothing_is_left_behind() {
    let (data, tunnel) = (tempfile::tempdir().unwrap(), free_tunnel());
    let (authority, key) = (Authority::generate().unwrap(), SigningKey::generate());
    let own = authority.issue(&["probe", "127.0.0.1"]).unwrap();
    let write = |name: &str, pem: &str| {
        let path = data.path().join(name);
        std::fs::write(&path, pem).unwrap();
        format!("--{name}={}", path.display())
    };
    let files = [
        write("ca", &authority.certificate()),
        write("certificate", &own.certificate),
        write("key", &own.key),
    ];
    let mut config = Config::default();
    config.xmb.listen.set_port(0);
    config.mb2.listen.set_port(0);
    config.xmb.allowed_hosts = vec!["127.0.0.1".parse().unwrap()];
    config.xmb.mc_providers = vec!["probe".into()];
    config.xmb.allow_plain_transport = true;
    config.downlinks = vec![tunnel.parse().unwrap()];
    let tls = authority.tls(&["127.0.0.1"]).unwrap();
    let builder = Bmsc::builder(config, data.path())
        .tls(tls.clone())
        .dialer(mbcast_net::Dialer::new().tls(tls));
    let bmsc = builder.verifier(Verifier::new(&key)).start().await.unwrap();

    let token = key.issue("probe", Scope::Xmb, Duration::from_secs(3600));
    let mut args = vec![
        "--token",
        &token,
        "--downlink",
        &tunnel,
        "--timeout",
        "90s",
        "--max-air-time",
        "90s",
        "--spelling=tables",
    ];
    args.extend(files.iter().map(String::as_str));
    let (status, checks) = tokio::task::block_in_place(|| probe(bmsc.xmb_url().as_str(), &args));
    for check in &checks {
        assert_eq!(check["result"], "pass", "{check:#}");
    }
    assert_eq!((status, bmsc.status().xmb.services), (Some(0), 0));

    let run: BTreeSet<_> = checks
        .iter()
        .map(|check| check["name"].as_str().unwrap())
        .collect();
    let seen_to_fail = FAULTS
        .iter()
        .flat_map(|(_, failures)| failures.iter().map(|(name, _)| *name));
    assert_eq!(run, seen_to_fail.chain(["error-credentials"]).collect());
    bmsc.shutdown().await;
}
