//! Services and sessions as resources (TS 29.116 5.2, 9).

use mbcast_xmb::{Client, ServiceId, SessionId, message};
use serde_json::{Value, json};

use super::rig::{Rig, now};

#[tokio::test]
async fn patch_merges_and_put_replaces() {
    let rig = Rig::new().await;
    let service = rig.service().await;
    let fresh = rig.get(&service).await;
    assert_eq!(fresh["service-announcement-mode"], "SACH");
    rig.patch(&service, json!({"service-names": ["a"], "service-class": "c", "consumption-reporting-configuration": {"sample-percentage": 5}})).await;
    let merged = rig.patch(&service, json!({"service-class": null, "consumption-reporting-configuration": {"reporting-interval": 60}, "unheard-of": 1})).await;
    assert_eq!(merged["service-names"], json!(["a"]));
    assert_eq!(merged["service-class"], fresh["service-class"]);
    assert_eq!(
        merged["consumption-reporting-configuration"],
        json!({"reporting-interval": 60, "sample-percentage": 5})
    );
    assert_eq!(
        rig.call("PUT", &service, fresh.clone()).await,
        (200, fresh.clone())
    );
    assert_eq!(rig.get("/services").await, json!([fresh]));
}

#[tokio::test]
async fn our_client_lists_and_replaces() {
    let rig = Rig::new().await;
    let client = Client::new(rig.http.clone(), rig.bmsc.xmb_url());
    rig.session(json!({"max-delay": 7})).await;
    rig.patch("/services/1", json!({"service-names": ["a"]}))
        .await;
    let service = ServiceId(1);
    let id = SessionId {
        service,
        session: 1,
    };
    assert_eq!(
        client.sessions(service).await.unwrap()[0].max_delay,
        Some(7.0)
    );
    let replaced = client.put_session(id, &Default::default()).await.unwrap();
    assert_eq!(replaced.max_delay, Some(-1.0));
    let replaced = client
        .put_service(service, &Default::default())
        .await
        .unwrap();
    assert_eq!(replaced.service_names, Some(Vec::new()));
}

#[tokio::test]
async fn a_session_has_the_defaults_of_the_table_and_can_be_put_back() {
    let rig = Rig::new().await;
    let session = rig.session_of(&rig.service().await).await;
    let fresh = rig.get(&session).await;
    let start = fresh["session-start"].as_u64().unwrap();
    assert!((now() + 3400..=now() + 3600).contains(&start));
    assert_eq!(fresh["session-stop"], start + 3600);
    assert_eq!(
        (
            &fresh["session-state"],
            &fresh["session-type"],
            &fresh["max-delay"]
        ),
        (&json!("Session Idle"), &json!("Files"), &json!(-1))
    );
    assert_eq!(fresh["files-session"]["ingest-mode"], "Pull");

    let flat = json!({"ingest-mode": "Push", "max-bitrate": 64, "service-announcement-starttime": 5, "sdp-url": "", "mc-extension": {"qci": 70}});
    let patched = rig.patch(&session, flat).await;
    assert_eq!(
        (
            &patched["max-ingest-bitrate"],
            &patched["service-announcement-start-time"]
        ),
        (&json!(64), &json!(5))
    );
    assert!(
        patched["mc-extension"]["tmgi"]
            .as_str()
            .unwrap()
            .ends_with("00f110")
    );
    assert_eq!(
        rig.call("PUT", &session, patched.clone()).await,
        (200, patched)
    );
    assert_eq!(rig.call("PUT", &session, json!({})).await, (200, fresh));
}

#[tokio::test]
async fn a_refused_request_names_the_cause_and_changes_nothing() {
    let rig = Rig::new().await;
    let service = rig.service().await;
    let session = rig.session_of(&service).await;
    let file = |entry: Value| json!({"file-list": [entry]});
    let cases = [
        (&service, json!({"service-id": "mine"}), 403, "service-id"),
        (
            &service,
            json!({"receive-only-mode": true}),
            403,
            "receive-only-mode",
        ),
        (
            &service,
            json!({"service-names": "one"}),
            400,
            "service-names",
        ),
        (
            &service,
            json!({"service-names": ["a\r\nb"]}),
            400,
            "service-names",
        ),
        (
            &service,
            json!({"push-notification-configuration": "Gossip"}),
            400,
            "Gossip",
        ),
        (
            &session,
            json!({"session-state": "Session Active"}),
            403,
            "session-state",
        ),
        (
            &session,
            json!({"push-url": "http://cp.example/"}),
            403,
            "push-url",
        ),
        (
            &session,
            json!({"mc-extension": {"tmgi": "ffffff00f110"}}),
            403,
            "tmgi",
        ),
        (
            &session,
            json!({"session-start": 2000, "session-stop": 1000}),
            400,
            "session-stop",
        ),
        (&session, json!({"session-start": -1}), 400, "session-start"),
        (
            &session,
            json!({"max-ingest-bitrate": -5}),
            400,
            "max-ingest-bitrate",
        ),
        (
            &session,
            json!({"mc-extension": {"qci": 256}}),
            400,
            "mc-extension.qci",
        ),
        (
            &session,
            json!({"mc-extension": {"arp-priority-level": 0}}),
            400,
            "arp-priority-level",
        ),
        (
            &session,
            json!({"max-ingest-bitrate": 100, "mc-extension": {"gbr": 99}}),
            400,
            "gbr",
        ),
        (
            &session,
            json!({"session-type": "Streaming"}),
            403,
            "RTPStreaming",
        ),
        (
            &session,
            json!({"session-type": "Application"}),
            403,
            "ApplicationPush",
        ),
        (
            &session,
            json!({"header-compression": [{"port": 1}], "max-cid": 5}),
            403,
            "ROHC",
        ),
        (
            &session,
            json!({"local-mbms-delivery-information": {"bm-sc-port": 1}}),
            403,
            "LocalMBMS",
        ),
        (&session, json!({"fec": "v=0"}), 403, "FEC"),
        (
            &session,
            json!({"group-ids": ["g"]}),
            403,
            "GroupContentDelivery",
        ),
        (
            &session,
            json!({"resource-sharing-ind": true}),
            403,
            "ResourceSharing",
        ),
        (&session, file(json!({})), 400, "file-list[0].file-url"),
        (
            &session,
            file(json!({"file-url": "file:///a"})),
            403,
            "scheme",
        ),
        (
            &session,
            file(json!({"file-url": "a", "file-latest-fetch-time": "soon"})),
            400,
            "file-latest-fetch-time",
        ),
    ];
    let before = (rig.get(&service).await, rig.get(&session).await);
    for (path, mut patch, status, named) in cases {
        json_patch::merge(
            &mut patch,
            &json!({"service-class": "changed", "max-delay": 7}),
        );
        let (got, error) = rig.call("PATCH", path, patch.clone()).await;
        assert_eq!(
            (got, &error["code"]),
            (status, &json!(status)),
            "{patch}: {error}"
        );
        assert!(
            error["message"].as_str().unwrap().contains(named),
            "{patch}: {error}"
        );
    }
    for body in ["{".to_owned(), "[]".to_owned(), "[".repeat(10_000)] {
        assert_eq!(rig.send("PUT", &session, &[], body).await.status(), 400);
    }
    assert_eq!(
        rig.call("POST", "/services", json!({"service-class": "c"}))
            .await
            .0,
        400
    );
    assert_eq!(rig.call("POST", &service, Value::Null).await.0, 405);
    assert_eq!((rig.get(&service).await, rig.get(&session).await), before);
    assert_eq!(rig.get("/notifications").await, json!([]));
    assert_eq!(rig.count(r#"refusals_total{reason="feature"}"#), 7);
}

#[tokio::test]
async fn only_agreed_features_can_be_used() {
    let rig = Rig::new().await;
    let refused = rig
        .send(
            "POST",
            "/services",
            &[("3gpp-Required-Features", "FilePush, ROHC, Teleport")],
            "",
        )
        .await;
    assert_eq!(
        (
            refused.status().as_u16(),
            refused.headers()["3gpp-accepted-features"].as_bytes()
        ),
        (412, &b"FilePush"[..])
    );
    assert!(String::from_utf8_lossy(refused.body()).contains("ROHC, Teleport"));
    assert_eq!(rig.get("/services").await, json!([]));

    let asked = [
        ("3gpp-Required-Features", "FilePull"),
        ("3gpp-Optional-Features", "RTPStreaming, FileRepair"),
    ];
    let created = rig.send("POST", "/services", &asked, "").await;
    assert_eq!(
        created.headers()["3gpp-accepted-features"],
        "FilePull, FileRepair"
    );
    let session = rig
        .session_of(created.headers()["location"].to_str().unwrap())
        .await;
    assert_eq!(
        rig.get(&session).await["files-session"].get("sa-file-url"),
        None
    );
    for patch in [
        json!({"ingest-mode": "Push"}),
        json!({"mc-extension": {}}),
        json!({"session-type": "Transport-Mode"}),
    ] {
        let (status, error) = rig.call("PATCH", &session, patch).await;
        assert!(
            status == 403
                && error["message"]
                    .as_str()
                    .unwrap()
                    .ends_with("not negotiated for this service"),
            "{error}"
        );
    }
}

#[tokio::test]
async fn the_life_cycle_follows_the_times() {
    let mut rig = Rig::new().await;
    let start = now() + 3;
    let session = rig.session(json!({"service-announcement-start-time": start - 1, "session-start": start, "session-stop": start + 3600})).await;
    let change = async |rig: &mut Rig, to: &str, not_before: u64| {
        let change = rig.notified(message::SESSION_STATE_CHANGE).await;
        assert_eq!(change.get("to-state"), Some(to));
        assert!(change.get("date").unwrap().parse::<u64>().unwrap() >= not_before * 1000);
    };
    change(&mut rig, "Session Announced", start - 1).await;
    change(&mut rig, "Session Active", start).await;
    let (stop, version) = (now() + 2, rig.announcement(&session).await.version);
    rig.patch(&session, json!({"session-stop": stop})).await;
    rig.notified(message::ANNOUNCEMENT_CHANGE).await;
    assert_eq!(rig.announcement(&session).await.version, version + 1);
    change(&mut rig, "Session Idle", stop).await;
    assert_eq!(rig.count("active_sessions"), 0);
    rig.delete(session.split("/sessions").next().unwrap()).await;
    change(&mut rig, "Session Terminated", stop).await;
    assert_eq!(rig.call("GET", &session, Value::Null).await.0, 404);
}

#[tokio::test]
async fn bearers_share_the_capacity_by_priority() {
    let mut rig = Rig::with(json!({"radio": {"capacity": 1_000_000}})).await;
    let bearer = |level: u8| {
        let qos =
            json!({"gbr": 600, "arp-priority-level": level, "arp-pre-emption-capability": true});
        json!({"session-start": now(), "ingest-mode": "Push", "mc-extension": qos})
    };
    let routine = rig.session(bearer(8)).await;
    let urgent = rig.session(json!({})).await;
    let idle = rig.get(&urgent).await;
    assert_eq!(rig.call("PATCH", &urgent, bearer(8)).await.0, 403);
    assert_eq!(
        rig.call("PATCH", &routine, json!({"mc-extension": {"gbr": 1001}}))
            .await
            .0,
        403
    );
    assert_eq!(rig.get(&urgent).await, idle);

    assert_eq!(
        rig.patch(&urgent, bearer(1)).await["session-state"],
        "Session Active"
    );
    assert_eq!(
        rig.notified(message::SESSION_BADLY_CONFIGURED)
            .await
            .get("reason"),
        Some("the bearer was pre-empted")
    );
    assert_eq!(
        rig.push(&routine, "held", b"until there is room").await,
        201
    );
    assert_eq!(
        rig.get(&routine).await["session-state"],
        "Session Announced"
    );
    rig.delete(&urgent).await;
    assert_eq!(rig.receive(&routine, 1).await[0].1, b"until there is room");
}

#[tokio::test]
async fn limits_free_up_and_identifiers_are_not_reused() {
    let rig = Rig::with(json!({"xmb": {"max-services": 1, "max-sessions": 1}})).await;
    let service = rig.service().await;
    let session = rig.session_of(&service).await;
    assert_eq!(rig.call("POST", "/services", Value::Null).await.0, 403);
    assert_eq!(
        rig.call("POST", &format!("{service}/sessions"), Value::Null)
            .await
            .0,
        403
    );
    rig.delete(&service).await;
    let rig = rig.restart().await;
    let next = rig.session_of(&rig.service().await).await;
    assert_eq!(
        (&*session, &*next),
        ("/services/1/sessions/1", "/services/2/sessions/2")
    );
}

#[tokio::test]
async fn every_operation_of_the_openapi_description_is_served() {
    let rig = Rig::new().await;
    let description = rig.get("/openapi.json").await;
    for (path, operations) in description["paths"].as_object().unwrap() {
        let path = ["service", "session", "report", "notification", "name"]
            .iter()
            .fold(path.clone(), |path, name| {
                path.replace(&format!("{{{name}}}"), "99")
            });
        for method in operations
            .as_object()
            .unwrap()
            .keys()
            .filter(|key| *key != "parameters")
        {
            let (status, body) = rig.call(&method.to_uppercase(), &path, Value::Null).await;
            assert!(
                status != 405 && body["message"] != "no such resource",
                "{method} {path}"
            );
        }
    }
    assert_eq!(
        rig.call("GET", "/nothing", Value::Null).await.1["message"],
        "no such resource"
    );
}
