//! Notifications, polled (TS 29.116 5.2.4) and pushed (clause 8).

use serde_json::{Value, json};

use super::origin::{Origin, response};
use super::rig::{Rig, in_time, now, until};

#[tokio::test]
async fn a_long_poll_returns_what_is_past_the_cursor() {
    let rig = Rig::with(json!({"xmb": {"max-notifications": 2}})).await;
    let session = rig.push_session().await;
    let held = rig.get("/notifications").await;
    assert_eq!(held[1]["message-information"]["to-state"], "Session Active");
    assert_eq!(held[1]["message-information"]["source"], "1:1");
    let last = held[1]["id"].as_str().unwrap();
    assert_eq!(rig.get(&format!("/notifications/{last}")).await, held[1]);

    let poll = format!("/notifications?after={last}&wait=60");
    let (news, ()) = in_time("the poll", async {
        tokio::join!(rig.get(&poll), rig.delete(&session))
    })
    .await;
    assert_eq!(
        news[0]["message-information"]["to-state"],
        "Session Terminated"
    );
    assert_eq!(rig.get("/notifications").await, json!([held[1], news[0]]));
    assert_eq!(
        rig.call("GET", "/notifications?after=x", Value::Null)
            .await
            .0,
        400
    );
}

#[tokio::test]
async fn pushed_notifications_are_filtered_and_retried() {
    let (rig, origin) = (Rig::new().await, Origin::new().await);
    let service = rig.service().await;
    let url = origin.answer("/hook", response("503 Busy", "", b""));
    rig.patch(&service, json!({"push-notification-url": url, "push-notification-configuration": "Critical, Service"})).await;
    let session = rig.session_of(&service).await;
    rig.patch(&session, json!({"session-start": now()})).await;
    rig.patch(&service, json!({"service-names": ["renamed"]}))
        .await;
    until("a retry", async || origin.requests().len() >= 2).await;
    for request in origin.requests() {
        let (head, body) = request.split_once("\r\n\r\n").unwrap();
        assert!(head.starts_with("post /hook ") && head.contains("content-type: application/json"));
        assert_eq!(
            serde_json::from_str::<Value>(body).unwrap()["message-name"],
            "service-announcement-change"
        );
    }
}

#[tokio::test]
async fn pushed_notifications_go_only_to_allowed_hosts() {
    let rig = Rig::with(json!({"xmb": {"allowed-hosts": ["127.0.0.2", "localhost"]}})).await;
    let (allowed, other) = (Origin::on("127.0.0.2").await, Origin::on("127.0.0.1").await);
    let closed = other.serve("/hook", b"");
    let service = rig.service().await;
    assert_eq!(
        rig.call("PATCH", &service, json!({"push-notification-url": closed}))
            .await
            .0,
        403
    );
    for (count, url) in (1..).zip([
        format!("http://localhost:{}/hook", other.port),
        allowed.redirect("/hook", &closed),
    ]) {
        rig.patch(&service, json!({"push-notification-url": url}))
            .await;
        rig.delete(&rig.session_of(&service).await).await;
        until("the refusal", async || {
            rig.count(r#"failures_total{reason="notification_not_allowed"}"#) == count
        })
        .await;
    }
    assert_eq!((allowed.requests().len(), other.requests().len()), (1, 0));
}
