//! Push ingest and what comes out on the downlink.

use mbcast_flute::Code;
use mbcast_xmb::message;
use serde_json::json;
use tokio::io::AsyncWriteExt;

use super::rig::{Air, Rig, content, now, until};

#[tokio::test]
async fn files_go_on_air_in_order_under_the_display_url() {
    let mut rig = Rig::new().await;
    let session = rig.push_session().await;
    assert_eq!(
        rig.patch(
            &session,
            json!({"display-base-url": "http://cp.example/news"})
        )
        .await["session-state"],
        "Session Active"
    );
    let files = [
        ("a%20b.bin", content(1, 60_000)),
        ("empty", Vec::new()),
        ("maps/one", vec![7]),
    ];
    for (name, content) in &files {
        assert_eq!(rig.push(&session, name, content).await, 201);
    }
    for ((entry, received), (name, content)) in rig.receive(&session, 3).await.iter().zip(&files) {
        assert_eq!(entry.location, format!("http://cp.example/news/{name}"));
        assert!(entry.md5.is_some());
        assert_eq!(received, content);
    }
    let ready = rig.notified(message::FILE_READY).await;
    assert_eq!(ready.get("file-size"), Some("60000"));
    assert!(
        ready
            .get("transmission-size")
            .unwrap()
            .parse::<u64>()
            .unwrap()
            > 72_000
    );
    rig.notified(message::FILE_STARTED).await;
    assert_eq!(
        rig.notified(message::FILE_SENT).await.file_url(),
        Some("http://cp.example/news/a%20b.bin")
    );

    rig.delete(&session).await;
    until("the files to go", async || rig.files_on_disk() == 0).await;
    assert_eq!(rig.bmsc.status().xmb.stored_bytes, 0);
}

#[tokio::test]
async fn a_file_pushed_early_waits_and_a_new_version_gets_a_new_toi() {
    let mut rig = Rig::new().await;
    let session = rig.session(json!({"ingest-mode": "Push"})).await;
    assert_eq!(rig.push(&session, "f", b"first").await, 201);
    assert_eq!(
        rig.get(&session).await["session-state"],
        "Session Announced"
    );
    assert!(rig.air.is_silent());
    rig.patch(&session, json!({"session-start": now()})).await;
    let (first, bytes) = rig.receive(&session, 1).await.remove(0);
    assert_eq!((&*first.location, &*bytes), ("file:///f", &b"first"[..]));
    rig.push(&session, "f", b"second").await;
    let (second, bytes) = rig.receive(&session, 1).await.remove(0);
    assert_eq!(bytes, b"second");
    assert_ne!(first.toi, second.toi);
}

#[tokio::test]
async fn each_session_has_its_own_fec() {
    let mut rig = Rig::new().await;
    let session = rig.push_session().await;
    for (seed, code, percent) in [(1, Code::RaptorQ, Some(50)), (2, Code::NoCode, None)] {
        rig.patch(
            &session,
            json!({"mbcast-file-fec": {"code": code, "repair-percent": 50}}),
        )
        .await;
        let channel = rig.channel(&session).await;
        assert_eq!((channel.code, channel.repair_percent), (code, percent));
        rig.push(&session, "f", &content(seed, 20_000)).await;
        assert_eq!(rig.receive(&session, 1).await[0].1, content(seed, 20_000));
        rig.notified(message::FILE_SENT).await;
    }
}

#[tokio::test]
async fn a_tunnel_added_later_gets_the_bearers_that_are_up() {
    let rig = Rig::new().await;
    let session = rig.push_session().await;
    let mut late = Air::new().await;
    rig.bmsc.remove_downlink(&rig.air.downlink).unwrap();
    rig.bmsc.add_downlink(late.downlink.clone()).unwrap();
    rig.push(&session, "f", b"late").await;
    assert_eq!(
        late.files(&rig.channel(&session).await, 1).await[0].1,
        b"late"
    );
    assert!(rig.air.is_silent());
}

#[tokio::test]
async fn a_refused_push_leaves_nothing() {
    let rig = Rig::with(
        json!({"xmb": {"max-file-bytes": 1000, "max-stored-bytes": 1500, "max-files": 2}}),
    )
    .await;
    let session = rig.session(json!({"ingest-mode": "Push"})).await;
    assert_eq!(rig.push(&session, "big", &[0; 1001]).await, 413);
    assert_eq!(rig.push(&session, "a/%2e%2e/%2e%2e/b", b"x").await, 400);
    assert_eq!(rig.push(&session, &"n".repeat(3000), b"x").await, 400);
    let url = format!("{session}/files/f");
    assert_eq!(
        rig.send(
            "PUT",
            &url,
            &[("content-md5", "AAAAAAAAAAAAAAAAAAAAAA==")],
            "x"
        )
        .await
        .status(),
        400
    );
    assert_eq!(
        rig.send("PUT", &url, &[("content-range", "bytes 0-0/9")], "x")
            .await
            .status(),
        400
    );
    let pulls = rig.session(json!({})).await;
    assert_eq!(
        rig.send("PUT", &format!("{pulls}/files/f"), &[], "x")
            .await
            .status(),
        403
    );

    let mut cut = tokio::net::TcpStream::connect(rig.bmsc.xmb_address())
        .await
        .unwrap();
    cut.write_all(
        format!("PUT /xmb/v1.0{url} HTTP/1.1\r\nHost: x\r\nContent-Length: 900\r\n\r\nhalf")
            .as_bytes(),
    )
    .await
    .unwrap();
    until("the upload to begin", async || rig.files_on_disk() == 1).await;
    drop(cut);
    until("the upload to go", async || rig.files_on_disk() == 0).await;

    assert_eq!(rig.push(&session, "fits", &[0; 1000]).await, 201);
    assert_eq!(rig.push(&session, "no-room", &[0; 501]).await, 403);
    assert_eq!(rig.push(&session, "room", &[0; 500]).await, 201);
    assert_eq!(rig.push(&session, "third", b"").await, 403);
    assert_eq!(rig.count(r#"refusals_total{reason="limit"}"#), 2);
}

#[tokio::test]
async fn sent_files_make_way_and_expire() {
    let mut rig = Rig::with(json!({"xmb": {"max-files": 1, "repair-window": "2s"}})).await;
    let session = rig.push_session().await;
    for name in ["a", "b"] {
        assert_eq!(rig.push(&session, name, b"x").await, 201);
        rig.notified(message::FILE_SENT).await;
        assert!(rig.bmsc.status().xmb.stored_bytes <= 1);
    }
    until("the last file to expire", async || rig.files_on_disk() == 0).await;
}

#[tokio::test]
async fn the_announcement_channel_carries_the_sach_services() {
    let settings = json!({"xmb": {"announcement-channel": "239.194.0.1:40000", "announcement-interval": "1s"}});
    let mut rig = Rig::with(settings).await;
    let private = rig.service().await;
    rig.patch(
        &private,
        json!({"service-announcement-mode": "Content Provider"}),
    )
    .await;
    rig.patch(
        &rig.session_of(&private).await,
        json!({"session-start": now(), "ingest-mode": "Push"}),
    )
    .await;
    let public = rig.session(json!({"ingest-mode": "Push"})).await;

    let channel = mbcast_flute::Session::new("239.194.0.1:40000".parse().unwrap(), 0);
    let (_, file) = rig.air.files(&channel, 1).await.remove(0);
    let heard = mbcast_flute::ServiceAnnouncement::parse(&file).unwrap();
    assert_eq!(heard.services, rig.announcement(&public).await.services);
}
