//! Pull ingest (TS 29.116 6.2.3). Every URL here leads to a server of the test's own.

use mbcast_xmb::message;
use serde_json::{Value, json};

use super::origin::{Origin, response};
use super::rig::{Rig, content, now, until};

fn date(seconds: u64) -> String {
    jiff::Timestamp::from_second(seconds as i64)
        .unwrap()
        .to_string()
}

fn pulling(list: Value) -> Value {
    json!({"session-start": now(), "max-ingest-bitrate": 4000, "file-list": list})
}

async fn list(rig: &Rig, session: &str) -> Value {
    rig.get(session).await["files-session"]["file-list"].take()
}

/// The TOI of each file packet's run, in order, until there have been `count` runs.
async fn runs(rig: &mut Rig, count: usize) -> Vec<u8> {
    let mut tois = Vec::new();
    while tois.len() < count {
        let toi = rig.air.packet().await[28 + 11];
        if toi != 0 && tois.last() != Some(&toi) {
            tois.push(toi);
        }
    }
    tois
}

#[tokio::test]
async fn the_list_goes_out_in_rounds_and_counts_down() {
    let (mut rig, origin) = (Rig::new().await, Origin::new().await);
    let entry = |path, rounds: u32| json!({"file-url": origin.serve(path, &content(1, 9000)), "file-repeatition-duration": rounds, "file-size": 1});
    let session = rig
        .session(pulling(json!([
            entry("/a", 2),
            entry("/b", 1),
            entry("/c", 2)
        ])))
        .await;
    assert_eq!(runs(&mut rig, 5).await, [1, 2, 3, 1, 3]);
    for path in ["/b", "/a", "/c"] {
        assert_eq!(
            rig.notified(message::FILE_SENT).await.file_url(),
            Some(&*origin.url(path))
        );
    }
    let mut shown = list(&rig, &session).await;
    assert_eq!(
        shown[0],
        json!({"file-url": origin.url("/a"), "file-size": 9000, "file-status": "sent", "file-repeatition-duration": 0})
    );

    // Sending the list back, less one file and with a new one, repeats nothing.
    shown[1] =
        json!({"file-url": origin.serve("/d", b"new"), "file-display-url": "http://ue.example/d"});
    rig.patch(&session, json!({"file-list": shown})).await;
    assert_eq!(
        rig.notified(message::FILE_SENT).await.file_url(),
        Some(&*origin.url("/d"))
    );
    while rig.receive(&session, 1).await[0].0.location != "http://ue.example/d" {}
    assert_eq!(
        (origin.requests().len(), rig.count("files_sent_total")),
        (4, 4)
    );
    until("the dropped file to go", async || rig.files_on_disk() == 3).await;

    shown[1]["file-repetition"] = 2.into();
    rig.patch(&session, json!({"file-list": shown})).await;
    assert_eq!(
        rig.notified(message::FILE_SENT).await.file_url(),
        Some(&*origin.url("/d"))
    );
}

#[tokio::test]
async fn target_completion_times_decide_the_order() {
    let (mut rig, origin) = (Rig::new().await, Origin::new().await);
    let entry = |path, by: Option<u64>| json!({"file-url": origin.serve(path, b"x"), "target-reception-completion-time": by.map(|by| date(now() + by))});
    let session = rig.session(json!({"file-list": [entry("/whenever", None), entry("/later", Some(900)), entry("/soon", Some(60))]})).await;
    until("all to be fetched", async || {
        list(&rig, &session)
            .await
            .as_array()
            .unwrap()
            .iter()
            .all(|entry| entry["file-status"] == "fetched")
    })
    .await;
    rig.patch(&session, json!({"session-start": now()})).await;
    let order: Vec<_> = rig
        .receive(&session, 3)
        .await
        .into_iter()
        .map(|(entry, _)| entry.location)
        .collect();
    assert_eq!(
        order,
        ["/soon", "/later", "/whenever"].map(|path| origin.url(path))
    );
}

#[tokio::test]
async fn fetches_keep_to_their_window_and_are_retried() {
    let (mut rig, origin) = (Rig::new().await, Origin::new().await);
    let opens = now() + 2;
    let missed = json!({"file-url": origin.serve("/missed", b"x"), "file-latest-fetch-time": date(now() - 5)});
    let late = json!({"file-url": origin.url("/late"), "file-earliest-fetch-time": date(opens), "file-latest-fetch-time": date(opens + 600)});
    let session = rig.session(pulling(json!([missed, late]))).await;
    assert_eq!(
        rig.notified(message::FILE_FETCH_ERROR).await.file_url(),
        Some(&*origin.url("/missed"))
    );
    assert_eq!(
        rig.notified(message::FILE_FETCH_ERROR)
            .await
            .get("http-error-code"),
        Some("404")
    );
    assert!(now() >= opens);
    origin.serve("/late", b"here now");
    assert_eq!(rig.receive(&session, 1).await[0].1, b"here now");
    assert!(
        origin
            .requests()
            .iter()
            .all(|request| request.starts_with("get /late "))
    );
}

#[tokio::test]
async fn a_failed_or_short_fetch_broadcasts_nothing() {
    let (mut rig, origin) = (
        Rig::with(json!({"xmb": {"fetch-attempts": 1}})).await,
        Origin::new().await,
    );
    let answers = [
        (
            "/short",
            b"HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\nhalf".to_vec(),
            "0",
        ),
        (
            "/chunked",
            b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n".to_vec(),
            "0",
        ),
        ("/unframed", b"HTTP/1.0 200 OK\r\n\r\nhalf".to_vec(), "0"),
        ("/garbage", b"hello".to_vec(), "0"),
        (
            "/loop",
            response("302 Found", "Location: /loop\r\n", b""),
            "0",
        ),
        (
            "/partial",
            response("206 Partial Content", "", b"half"),
            "206",
        ),
        ("/broken", response("500 Oops", "", b"an error page"), "500"),
    ];
    let entries = answers.iter().map(|(path, bytes, _)| json!({"file-url": origin.answer(path, bytes.clone()), "file-size": 100}));
    let session = rig.session(pulling(entries.collect())).await;
    for (path, _, code) in answers {
        let error = rig.notified(message::FILE_FETCH_ERROR).await;
        assert_eq!(
            (error.file_url(), error.get("http-error-code")),
            (Some(&*origin.url(path)), Some(code))
        );
    }
    assert!(
        list(&rig, &session)
            .await
            .as_array()
            .unwrap()
            .iter()
            .all(|entry| entry["file-status"] == "pending")
    );
    until("the pieces to go", async || rig.files_on_disk() == 0).await;
    assert!(rig.air.is_silent());
}

#[tokio::test]
async fn a_kept_file_is_polled_by_its_etag_and_sent_when_it_changes() {
    let (mut rig, origin) = (Rig::new().await, Origin::new().await);
    let url = origin.answer(
        "/f",
        response(
            "200 OK",
            "ETag: \"1\"\r\nContent-Type: text/plain\r\n",
            b"one",
        ),
    );
    let session = rig
        .session(pulling(
            json!([{"file-url": url, "keep-update-interval": 1, "byte-range": true}]),
        ))
        .await;
    let (first, _) = rig.receive(&session, 1).await.remove(0);
    assert_eq!(
        (
            first.etag.as_deref(),
            first.content_type.as_deref(),
            &first.repair_urls
        ),
        (Some("\"1\""), Some("text/plain"), &vec![url])
    );

    origin.answer("/f", response("304 Not Modified", "", b""));
    let polls = origin.requests().len();
    until("a poll", async || origin.requests().len() > polls).await;
    assert!(origin.requests()[polls].contains("if-none-match: \"1\""));
    origin.answer("/f", response("200 OK", "ETag: \"2\"\r\n", b"two"));
    let (second, bytes) = rig.receive(&session, 1).await.remove(0);
    assert_eq!((&*bytes, second.toi), (&b"two"[..], first.toi + 1));
    assert_eq!(rig.count("ingested_bytes_total"), 6);
}

#[tokio::test]
async fn a_session_starts_only_once_it_has_its_manifest() {
    let (mut rig, origin) = (
        Rig::with(json!({"xmb": {"manifest-interval": "1s"}})).await,
        Origin::new().await,
    );
    let session = rig
        .session(
            json!({"session-start": now(), "file-delivery-manifest-url": origin.url("/m/list")}),
        )
        .await;
    let complaint = rig.notified(message::SESSION_BADLY_CONFIGURED).await;
    assert_eq!(
        complaint.get("bad-or-missing-parameters"),
        Some("file-delivery-manifest-url")
    );
    assert_eq!(rig.get(&session).await["session-state"], "Session Idle");

    let mut entries = Vec::new();
    for name in ["a", "b"] {
        origin.serve(&format!("/m/{name}"), name.as_bytes());
        entries
            .push(json!({"fileURL": name, "fileDisplayURL": format!("http://ue.example/{name}")}));
        origin.serve(
            "/m/list",
            json!({"FileList": entries}).to_string().as_bytes(),
        );
        let (entry, bytes) = rig.receive(&session, 1).await.remove(0);
        assert_eq!(
            (entry.location, &*bytes),
            (format!("http://ue.example/{name}"), name.as_bytes())
        );
    }
    assert_eq!(
        rig.call("PUT", &session, rig.get(&session).await).await.0,
        200
    );
}

#[tokio::test]
async fn only_allowed_hosts_are_reached_also_by_redirect_or_manifest() {
    let mut rig = Rig::with(json!({"xmb": {"allowed-hosts": ["127.0.0.2", "localhost"]}})).await;
    let (allowed, other) = (Origin::on("127.0.0.2").await, Origin::on("127.0.0.1").await);
    let closed = other.serve("/f", b"not for content providers");
    // The name is listed, but the address that it resolves to is neither public nor listed.
    let by_name = format!("http://localhost:{}/f", other.port);

    let session = rig.session(json!({})).await;
    assert_eq!(
        rig.call("PATCH", &session, pulling(json!([{"file-url": closed}])))
            .await
            .0,
        403
    );
    let second_hop = allowed.redirect("/second", &closed);
    let urls = [
        by_name.clone(),
        allowed.redirect("/first", &second_hop),
        allowed.redirect("/named", &by_name),
    ];
    rig.patch(
        &session,
        pulling(urls.iter().map(|url| json!({"file-url": url})).collect()),
    )
    .await;
    let manifest = allowed.serve(
        "/list",
        json!({"FileList": [{"fileURL": closed}]})
            .to_string()
            .as_bytes(),
    );
    rig.session(json!({"file-delivery-manifest-url": manifest}))
        .await;
    for _ in 0..4 {
        let error = rig.notified(message::FILE_FETCH_ERROR).await;
        assert!(
            error.get("reason").unwrap().contains("allowed"),
            "{error:?}"
        );
    }
    assert_eq!(
        rig.count(r#"failures_total{reason="fetch_not_allowed"}"#),
        4
    );

    let moved = allowed.redirect("/moved", &allowed.serve("/f", b"fine"));
    rig.patch(&session, json!({"file-list": [{"file-url": moved}]}))
        .await;
    assert_eq!(rig.receive(&session, 1).await[0].1, b"fine");
    assert!(other.requests().is_empty());
}
