//! Fixed limits, each tried at its threshold and one past it.

use mbcast_access::Scope;
use mbcast_client::signalling::{Body, Info, Part, RequestType, Service};
use serde_json::json;

use super::handset::Ask;
use super::routes::Caller;
use super::sip::{logged_on, subscribe};
use super::world::{ANN, World};

/// What is limited and to what, where it is sent, the body that has so much of it, and the status
/// at the limit and past it.
type Row<'a> = (&'a str, usize, &'a str, fn(usize) -> String, [u16; 2]);

fn padded(json: &str, bytes: usize) -> String {
    json.to_owned() + &" ".repeat(bytes - json.len())
}

fn form(parts: usize, bytes: usize) -> String {
    let part = format!("--b\r\nx: y\r\n\r\n{}\r\n", "x".repeat(bytes));
    part.repeat(parts) + "--b--\r\n"
}

fn flags(flags: impl Iterator<Item = String>) -> String {
    json!({"flagList": {"flag": Vec::from_iter(flags)}}).to_string()
}

async fn try_both_sides(caller: &Caller, base: &str, rows: &[Row<'_>]) {
    for (what, limit, route, body, statuses) in rows {
        let (method, path) = route.split_once(' ').unwrap();
        for (count, wanted) in [*limit, limit + 1].into_iter().zip(statuses) {
            let (body, url) = (body(count), format!("{base}{path}"));
            let kind = match body.starts_with("--b") {
                true => "multipart/form-data; boundary=b",
                false => "application/json",
            };
            let (status, answer) = caller.send(method, &url, kind, &body).await;
            assert_eq!(status, *wanted, "{count} {what}: {answer}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn http_bodies_pass_at_each_limit_and_are_refused_past_it() {
    let world = World::start().await;
    let (ann, files) = (
        Caller::holding(&world, ANN, Scope::User),
        world.server.address("files"),
    );
    for (bytes, status) in [(1024, 201), (1025, 400)] {
        let url = format!("{files}?name={}", "x".repeat(bytes));
        assert_eq!(ann.send("POST", &url, "", "x").await.0, status);
    }
    let account = files.replace("/files", &format!("/nms/v1/mcdata/{ANN}"));
    let flagging = "PUT /objects/1/flags";
    let rows: [Row; _] = [
        ("parts", 256, "POST /objects", |n| form(n, 1), [201, 400]),
        (
            "bytes",
            4 << 20,
            "POST /objects",
            |n| form(1, n),
            [201, 413],
        ),
        (
            "bytes of JSON",
            16 << 10,
            flagging,
            |n| padded(r#"{"flagList":{}}"#, n),
            [200, 413],
        ),
        (
            "flags",
            32,
            flagging,
            |n| flags((0..n).map(|n| n.to_string())),
            [200, 400],
        ),
        (
            "bytes in a flag",
            64,
            flagging,
            |n| flags(["x".repeat(n)].into_iter()),
            [200, 400],
        ),
    ];
    try_both_sides(&ann, &account, &rows).await;

    let provider = Caller::new("news", world.certified("news.example"), None);
    let services = format!("{}/services", world.server.address("xmb"));
    let service = provider.json("POST", &services, "").await["service-res-id"].take();
    let nested = |n| format!(r#"{{"x":{}{}}}"#, "[".repeat(n - 1), "]".repeat(n - 1));
    let rows: [Row; _] = [
        ("bytes", 2 << 20, "PATCH ", |n| padded("{}", n), [200, 413]),
        (
            "bytes of text",
            8192,
            "PATCH ",
            |n| json!({"x": "x".repeat(n)}).to_string(),
            [200, 400],
        ),
        ("levels", 127, "PATCH ", nested, [200, 400]),
    ];
    try_both_sides(&provider, &format!("{services}/{service}"), &rows).await;

    let admin = Caller::holding(&world, "desk", Scope::Admin);
    let id = |n| json!({"id": format!("sip:{}@x", "u".repeat(n - 6))}).to_string();
    let name = |n| json!({"id": format!("sip:{n}@x"), "name": "é".repeat(n)}).to_string();
    let rows: [Row; _] = [
        ("bytes in an identity", 255, "POST /users", id, [201, 400]),
        ("characters in a name", 200, "POST /users", name, [201, 400]),
        // Read whole, the first is found not to be JSON at its first byte.
        (
            "bytes",
            64 << 20,
            "POST /users",
            |n| "x".repeat(n),
            [400, 413],
        ),
    ];
    try_both_sides(
        &admin,
        &format!("{}/api/v1", world.server.address("admin")),
        &rows,
    )
    .await;
    world.finish();
}

#[tokio::test(flavor = "multi_thread")]
async fn sip_requests_pass_at_each_limit_and_are_refused_past_it() {
    let world = World::start().await;
    let mut ann = logged_on(&world, ANN).await;
    let discovery = |client: usize, parts: usize| {
        let mut info = Info::new(RequestType::DiscoveryRequest);
        info.client_id = Some("x".repeat(client));
        let mut body = Body::default().with(&info);
        body.parts.resize(parts, Part::new("a/b", ""));
        Ask::new("MESSAGE", Service::Fd, body)
    };
    for (client, parts, status) in [(256, 1, 200), (257, 1, 400), (1, 4096, 200), (1, 4097, 400)] {
        let answer = ann.ask(&discovery(client, parts)).await;
        assert_eq!(
            answer.status, status,
            "{client} bytes, {parts} parts: {answer:?}"
        );
    }
    for count in 1..=65 {
        let status = if count <= 64 { 200 } else { 486 };
        assert_eq!(ann.ask(&subscribe()).await.status, status);
    }
    world.finish();
}
