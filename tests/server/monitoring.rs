//! Watching a running server: status, probes, logs and captures.

use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use mbcast_client::signalling::DispositionRequest;
use mbcast_client::{Client, Config, Envelope, Event, Events, Sds};
use mbcast_net::{Body, Dialer, HttpClient};
use serde_json::{Value, json};

use crate::site::{Server, Site, soon};

const ALL: &str = "sip:all@lab.example";

fn lab(args: &[&str]) -> (Site, Server) {
    let site = Site::empty();
    let server = site.serve(&[&["--lab", "--data", "mbcast-data"], args].concat());
    (site, server)
}

async fn log_on(server: &Server, number: u8) -> (Client, Events) {
    let mut config = Config::new(
        server.address("sip"),
        format!("sip:user{number}@lab.example"),
    );
    config.auto_read = true;
    Client::connect(config).await.unwrap()
}

/// `call` is a method and a path.
async fn open(server: &Server, call: &str, host: &str, body: Value) -> http::Response<Body> {
    let (method, path) = call.split_once(' ').unwrap();
    let request = http::Request::builder()
        .method(method)
        .uri(format!("{}{path}", server.address("admin")))
        .header("Host", host)
        .header("Content-Type", "application/json")
        .body(body.to_string().into());
    let client = HttpClient::new(Dialer::new());
    client.request(request.unwrap()).await.unwrap()
}

async fn read(answer: http::Response<Body>) -> bytes::Bytes {
    let body = axum::body::to_bytes(answer.into_body(), usize::MAX);
    soon(body).await.unwrap()
}

async fn ask(server: &Server, call: &str, body: Value) -> (u16, Value) {
    let answer = open(server, call, "localhost", body).await;
    let status = answer.status().as_u16();
    (
        status,
        serde_json::from_slice(&read(answer).await).unwrap_or_default(),
    )
}

async fn until(holds: impl AsyncFn() -> bool) {
    soon(async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    })
    .await;
}

#[test]
fn commands_find_a_server_by_its_configuration() {
    let site = Site::empty();
    site.write("c.toml", "data = 'elsewhere'\ntokens.key = 'own.key'");
    let server = site.serve(&["--config", "c.toml"]);
    site.ok(&["user", "add", "sip:a@x.example", "--config", "c.toml"]);
    let audit = site.ok(&["audit", "--json", "--config", "c.toml"]);
    assert!(audit.contains("\"POST /api/v1/users\""), "{audit}");
    let mut status = site.command(&["status", "--json"]);
    let status = status.env("MBCAST_CONFIG", "c.toml").output().unwrap();
    let status: Value = serde_json::from_slice(&status.stdout).unwrap();
    assert_eq!(status["mcdata"]["users"], 1);
    let text = site.ok(&["status", "--config", "c.toml"]);
    assert!(text.contains("1 in all, 0 devices logged on"), "{text}");
    assert!(text.contains(server.address("admin")), "{text}");
    // Without the configuration, the key is not where it is looked for.
    let refusal = site.fails(1, &["status", "--data", "elsewhere"]);
    assert!(refusal.contains("token is required"), "{refusal}");
}

#[tokio::test]
async fn lists_are_searched_and_paged() {
    let site = Site::empty();
    site.write(
        "c.toml",
        "mcdata.mbms.more-areas = [[2], [3, 30], [4], [5]]",
    );
    let server = site.serve(&["--lab", "--config", "c.toml"]);
    let areas = async |query: &str| {
        let call = format!("GET /api/v1/status/bearers?{query}");
        let page = ask(&server, &call, Value::Null).await.1;
        let items = page["items"].as_array().unwrap().iter();
        let areas: Vec<_> = items.map(|bearer| &bearer["service-areas"][0]).collect();
        json!([page["total"], page["matching"], areas])
    };
    assert_eq!(areas("offset=1&limit=2").await, json!([5, 5, [2, 3]]));
    assert_eq!(areas("offset=9").await, json!([5, 5, []]));
    assert_eq!(areas("search=30").await, json!([5, 1, [3]]));
    assert_eq!(areas("search=crew").await, json!([5, 0, []]));
}

#[tokio::test]
async fn a_bad_call_names_its_field() {
    let (_site, server) = lab(&[]);
    for (call, body, field) in [
        ("GET status/groups?limit=many", json!({}), "limit"),
        ("GET status/files?colour=red", json!({}), "colour"),
        ("GET users?limit=-1", json!({}), "limit"),
        ("GET history?conversation=7", json!({}), "conversation"),
        ("GET history/7", json!({}), "message"),
        ("POST capture", json!({"seconds": 601}), "seconds"),
        ("POST capture", json!({"seconds": "long"}), "seconds"),
        ("POST capture", json!({"max-bytes": 999}), "max-bytes"),
        ("POST messages", json!({"to": ALL}), "text"),
        ("POST files?name=a", json!({}), "to"),
        ("POST files?to=sip:a@b&name=%0A", json!({}), "name"),
        (
            "POST groups/sip:all@lab.example/members",
            json!({"add": ["sip:a@b"]}),
            "add",
        ),
    ] {
        let (status, answer) = ask(&server, &call.replace(' ', " /api/v1/"), body).await;
        assert_eq!(
            (status, &answer["field"]),
            (400, &json!(field)),
            "{call}: {answer}"
        );
    }
    for (call, status) in [
        ("GET /api/v1/nothing", 404),
        ("PUT /api/v1/users", 405),
        ("POST /api/v1/nodes/a/drain", 409),
    ] {
        let answer = ask(&server, call, Value::Null).await;
        assert!(
            answer.0 == status && answer.1["error"].is_string(),
            "{answer:?}"
        );
    }
}

#[tokio::test]
async fn a_lab_server_answers_only_to_local_names() {
    let (_site, server) = lab(&[]);
    for (host, status) in [
        ("localhost:1", 200),
        ("[::1]:1", 200),
        ("rebound.example", 403),
    ] {
        let answer = open(&server, "GET /api/v1/me", host, Value::Null).await;
        assert_eq!(answer.status(), status, "{host}");
    }
}

#[tokio::test]
async fn one_exchange_can_be_followed_through_the_log() {
    let (site, server) = lab(&["--log-json", "--log", "info,traffic=debug"]);
    let ((sender, mut events), _receiver) = (log_on(&server, 1).await, log_on(&server, 2).await);
    let mut sds = Sds::text("for their eyes only").unwrap();
    let conversation = *sds.conversation.insert(uuid::Uuid::new_v4());
    sds.disposition = Some(DispositionRequest::Read);
    sender.send_sds(&Envelope::group(ALL), &sds).await.unwrap();
    while !matches!(soon(events.recv()).await.unwrap(), Event::Report(_)) {}
    let astray = Envelope::group("sip:nobody@lab.example");
    sender.send_sds(&astray, &sds).await.unwrap_err();

    let log = std::fs::read_to_string(site.path("serve.log")).unwrap();
    let story: Vec<_> = (log.lines())
        .filter_map(|line| serde_json::from_str::<Value>(line).ok())
        .filter(|line| line["conversation"] == conversation.to_string())
        .map(|line| json!([line["level"], line["message"]]))
        .collect();
    let expected = json!([
        ["INFO", "accepted"],
        ["DEBUG", "reported"],
        ["DEBUG", "refused"]
    ]);
    assert_eq!(json!(story), expected, "{log}");
    assert!(!log.contains("their eyes"));
}

#[tokio::test]
async fn a_capture_ends_at_its_size_or_when_its_caller_leaves() {
    let (_site, server) = lab(&[]);
    let capture = async |bounds| open(&server, "POST /api/v1/capture", "localhost", bounds).await;
    let first = capture(json!({"seconds": 600})).await;
    assert_eq!(first.status(), 200);
    assert_eq!(capture(json!({})).await.status(), 409);
    drop(first);

    let second = soon(async {
        loop {
            match capture(json!({"seconds": 600, "max-bytes": 20_000})).await {
                busy if busy.status() == 409 => tokio::time::sleep(Duration::from_millis(50)).await,
                started => break started,
            }
        }
    });
    let second = second.await;
    for number in 1..=20 {
        log_on(&server, number).await;
    }
    let pcap = read(second).await;
    assert!((10_000..=20_000).contains(&pcap.len()), "{}", pcap.len());
    assert!(memchr::memmem::find(&pcap, b"REGISTER sip:").is_some());
}

#[tokio::test]
async fn the_capture_command_writes_a_private_file_and_replaces_none() {
    let (site, server) = lab(&[]);
    until(async || ask(&server, "GET /readyz", Value::Null).await.0 == 200).await;
    site.ok(&["capture", "a.pcap", "--duration", "100ms"]);
    let mode = site.path("a.pcap").metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
    let pcap = std::fs::read(site.path("a.pcap")).unwrap();
    assert!(pcap.starts_with(&[0xd4, 0xc3, 0xb2, 0xa1]));

    site.fails(2, &["capture", "a.pcap"]);
    assert_eq!(std::fs::read(site.path("a.pcap")).unwrap(), pcap);
    let refusal = site.fails(2, &["capture", "b.pcap", "--duration", "1h"]);
    assert!(refusal.contains("--duration must be") && !site.path("b.pcap").exists());
}

#[test]
fn the_benchmark_watches_a_server_under_load() {
    let args = "bench console --bearers 3 --users 200 --rounds 2 --json";
    let report = Site::empty().ok(&Vec::from_iter(args.split(' ')));
    let report: Value = serde_json::from_str(&report).unwrap();
    let (watched, scrape) = (
        &report["tables"][0]["rows"][0],
        &report["tables"][1]["rows"][0],
    );
    assert!(watched["packets-per-s"].as_f64() > Some(0.0), "{report}");
    assert!(scrape["bytes"].as_u64() > Some(1000), "{report}");
}
