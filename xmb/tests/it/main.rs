//! The client against a scripted BM-SC that takes the liberties TS 29.116 leaves it.
#![allow(clippy::unwrap_used)]

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use axum::routing::{get, post};
use axum::{Json, Router};
use http::{HeaderMap, StatusCode};
use mbcast_net::{Dialer, HttpClient, HttpServer, Listener};
use mbcast_xmb::{Client, Feature, Features, IngestMode, ServiceId, Session, SessionId, Spelling};
use serde_json::{Value, json};

fn serve(routes: Router) -> (HttpServer, Client) {
    let listener = Listener::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let server = HttpServer::start(listener, Router::new().nest("/xmb/v1.0", routes));
    let client = Client::new(
        HttpClient::new(Dialer::new()),
        server.base_url().parse().unwrap(),
    );
    (server, client)
}

#[tokio::test]
async fn writes_the_tables_spelling_and_reads_after_a_204() {
    let sent = Arc::new(Mutex::new(Value::Null));
    let record = sent.clone();
    let session = get(Json(
        json!({"id": 2, "ingest-mode": "Push", "push-url": "http://bmsc.example/in"}),
    ))
    .patch(async move |Json(patch): Json<Value>| {
        *record.lock().unwrap() = patch;
        StatusCode::NO_CONTENT
    });
    let (_server, client) = serve(Router::new().route("/services/1/sessions/2", session));
    let mut patch = Session::default();
    patch.files_session.get_or_insert_default().ingest_mode = Some(IngestMode::Push);
    let id = SessionId {
        service: ServiceId(1),
        session: 2,
    };
    let session = client
        .with_spelling(Spelling::Tables)
        .patch_session(id, &patch)
        .await
        .unwrap();
    assert_eq!(*sent.lock().unwrap(), json!({"ingest-mode": "Push"}));
    assert_eq!(
        session.files_session.unwrap().push_url.unwrap(),
        "http://bmsc.example/in"
    );
}

#[tokio::test]
async fn a_refusal_carries_the_status_and_the_message() {
    let refuse = post(async |headers: HeaderMap| {
        let message = format!("no {}", headers["3gpp-required-features"].to_str().unwrap());
        (
            StatusCode::PRECONDITION_FAILED,
            Json(json!({"code": 412, "message": message})),
        )
    });
    let (_server, client) = serve(Router::new().route("/services", refuse));
    let error = client
        .create_service(Features::of(&[Feature::Rohc]), Features::NONE)
        .await
        .unwrap_err();
    assert_eq!(error.status(), Some(StatusCode::PRECONDITION_FAILED));
    assert!(error.to_string().ends_with("no ROHC"), "{error}");
}

#[tokio::test]
async fn the_feed_drops_what_a_bmsc_without_a_cursor_repeats() {
    let polls = Arc::new(AtomicUsize::new(0));
    let all_so_far = get(async move || {
        let notification =
            |id| json!({"id": id, "message-class": "Warning", "message-name": "no-incoming-data"});
        Json(
            (0..=polls.fetch_add(1, Ordering::Relaxed))
                .map(notification)
                .collect::<Vec<_>>(),
        )
    });
    let (_server, client) = serve(Router::new().route("/notifications", all_so_far));
    let mut feed = client.notification_feed();
    for id in ["0", "1", "2"] {
        assert_eq!(feed.next().await.unwrap().id, id);
    }
}

#[test]
fn our_own_transport_properties_survive_the_flat_spelling() {
    let session = serde_json::json!({ "transport-mode-session": {
        "mbcast-ingest-address": "192.0.2.1:5000", "mbcast-source-address": "192.0.2.2",
    }});
    let mut respelt = session.clone();
    mbcast_xmb::Spelling::Tables.respell(&mut respelt);
    mbcast_xmb::Spelling::AnnexB.respell(&mut respelt);
    assert_eq!(respelt, session);
}
