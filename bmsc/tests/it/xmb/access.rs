//! Credentials and tenants, outside lab mode (TS 29.116 7.2).

use std::time::Duration;

use mbcast_access::{Scope, SigningKey, Verifier};
use mbcast_bmsc::Builder;
use mbcast_net::{Authority, Dialer, HttpClient};
use mbcast_xmb::{Client, Feature, Features, IngestMode, Session};
use serde_json::{Value, json};

use super::rig::{Rig, now};

const HOUR: Duration = Duration::from_secs(3600);

#[tokio::test]
async fn every_route_wants_a_token_and_shows_only_the_callers_own() {
    let key = SigningKey::generate();
    let rig = Rig::built(
        json!({"xmb": {"providers": ["owner", "other"]}}),
        |builder| builder.verifier(Verifier::new(&key)),
    )
    .await;
    let owner = Client::new(rig.http.clone(), rig.bmsc.xmb_url()).with_token(key.issue(
        "owner",
        Scope::Xmb,
        HOUR,
    ));
    let (service, accepted) = owner
        .create_service(
            Features::NONE,
            Features::of(&[Feature::FilePush, Feature::Transport, Feature::McExtension]),
        )
        .await
        .unwrap();
    assert_eq!(accepted, Features::of(&[Feature::FilePush]));
    let id = owner.create_session(service).await.unwrap();
    let mut patch = Session::default();
    patch.session_start = Some(now());
    patch.files_session.get_or_insert_default().ingest_mode = Some(IngestMode::Push);
    let before = owner.patch_session(id, &patch).await.unwrap();
    let notification = owner.notifications().await.unwrap().remove(0).id;

    let bearer = |token: String| format!("Bearer {token}");
    let strangers = [
        String::new(),
        bearer(SigningKey::generate().issue("owner", Scope::Xmb, HOUR)),
        bearer(key.issue("owner", Scope::User, HOUR)),
        bearer(key.issue("unlisted", Scope::Xmb, HOUR)),
        bearer(key.issue("owner", Scope::Xmb, Duration::ZERO)),
    ];
    tokio::time::sleep(Duration::from_millis(1100)).await;
    let other = bearer(key.issue("other", Scope::Xmb, HOUR));
    for (template, operations) in rig.get("/openapi.json").await["paths"].as_object().unwrap() {
        let path = ["{service}", "{session}", "{report}", "{name}"]
            .iter()
            .fold(
                template.replace("{notification}", &notification),
                |path, name| path.replace(name, "1"),
            );
        for method in operations
            .as_object()
            .unwrap()
            .keys()
            .filter(|key| *key != "parameters")
            .map(|key| key.to_uppercase())
        {
            for credentials in &strangers {
                let answer = rig
                    .send(&method, &path, &[("authorization", credentials)], "")
                    .await;
                assert_eq!(answer.status(), 401, "{method} {path}");
                assert!(answer.headers().contains_key("www-authenticate"));
            }
            let answer = rig
                .send(&method, &path, &[("authorization", &other)], "")
                .await;
            match &*method {
                _ if template.contains('{') => assert_eq!(answer.status(), 404, "{method} {path}"),
                "GET" => assert_eq!(answer.body(), "[]", "{path}"),
                _ => assert_eq!(answer.status(), 201),
            }
        }
    }
    assert_eq!(rig.call("GET", "/services", Value::Null).await.0, 401);
    assert_eq!(owner.session(id).await.unwrap(), before);
    assert_eq!(owner.services().await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_client_certificate_names_the_content_provider() {
    let authority = Authority::generate().unwrap();
    let mut rig = Rig::built(json!({}), |builder| {
        builder.tls(authority.tls(&["127.0.0.1"]).unwrap())
    })
    .await;
    let client = |names| {
        Client::new(
            HttpClient::new(Dialer::new().tls(authority.tls(names).unwrap())),
            rig.bmsc.xmb_url(),
        )
    };
    let (news, sport, nobody) = (
        client(&["news.example"]),
        client(&["sport.example"]),
        client(&[]),
    );
    let (service, _) = news
        .create_service(Features::NONE, Features::NONE)
        .await
        .unwrap();
    assert_eq!(
        sport.service(service).await.unwrap_err().status().unwrap(),
        404
    );
    assert_eq!(
        nobody.service(service).await.unwrap_err().status().unwrap(),
        401
    );

    let mut patch = Session::default();
    patch.session_start = Some(now());
    patch.files_session.get_or_insert_default().ingest_mode = Some(IngestMode::Push);
    let id = news.create_session(service).await.unwrap();
    let files = news
        .patch_session(id, &patch)
        .await
        .unwrap()
        .files_session
        .unwrap();
    let body = futures_util::stream::iter([Ok("over TLS".into())]);
    news.push(&files.push_url.unwrap(), "é 1", "text/plain", 8, body)
        .await
        .unwrap();
    let announcement = mbcast_flute::ServiceAnnouncement::parse(
        &news.sa_file(&files.sa_file_url.unwrap()).await.unwrap(),
    )
    .unwrap();
    let (entry, bytes) = rig
        .air
        .files(&announcement.services[0].sessions[0], 1)
        .await
        .remove(0);
    assert_eq!(
        (&*entry.location, &*bytes),
        ("file:///%C3%A9%201", &b"over TLS"[..])
    );
    assert_eq!(rig.bmsc.status().xmb.sessions[0].provider, "news.example");
}

#[tokio::test]
async fn a_provider_has_priority_only_while_the_operator_lists_it() {
    let key = SigningKey::generate();
    let build = |builder: Builder| builder.verifier(Verifier::new(&key));
    let settings =
        json!({"radio": {"capacity": 1_000_000}, "xmb": {"mc-providers": ["fire", "police"]}});
    let mut rig = Rig::built(settings, build).await;
    let client = |rig: &Rig, name| {
        let token = key.issue(name, Scope::Xmb, HOUR);
        Client::new(rig.http.clone(), rig.bmsc.xmb_url()).with_token(token)
    };
    // Takes the whole area at this level, pre-empting others and safe from them.
    let seize = async |client: Client, level: u8| {
        let (service, _) = client
            .create_service(Features::NONE, Features::NONE)
            .await?;
        let id = client.create_session(service).await?;
        let qos = json!({"gbr": 1000, "arp-priority-level": level, "arp-pre-emption-capability": true, "arp-pre-emption-vulnerability": false});
        let patch = json!({"session-start": now(), "mc-extension": qos});
        let patch = serde_json::from_value(patch).unwrap();
        client.patch_session(id, &patch).await.map(|_| id)
    };
    let refusal = |error: mbcast_xmb::Error| error.to_string();

    let unlisted = seize(client(&rig, "news"), 1).await.map_err(refusal);
    assert!(unlisted.unwrap_err().contains("mc-providers"));
    let held = seize(client(&rig, "fire"), 1).await.unwrap();
    let outranked = seize(client(&rig, "police"), 2).await.map_err(refusal);
    assert!(outranked.unwrap_err().contains("cannot be had"));

    rig.config.xmb.mc_providers.remove(0);
    let rig = rig.rebuild(build).await;
    let fire = client(&rig, "fire");
    let again = fire
        .patch_session(held, &Session::default())
        .await
        .map_err(refusal);
    assert!(again.unwrap_err().contains("mc-providers"));
    seize(client(&rig, "police"), 2).await.unwrap();
}
