//! The settings that say who is believed, and how much one caller may ask.

use axum::Router;
use base64::prelude::*;
use futures_util::future::join_all;
use mbcast_access::Scope;
use mbcast_client::signalling::{Body, Info, RequestType, Service};
use mbcast_net::{Authority, ClientAuth, Dialer, HttpClient, HttpServer, Listener};
use rcgen::SigningKey;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::handset::{Ask, Handset};
use super::routes::{Caller, NO_HANDSHAKE};
use super::sip::{call, logged_on, register, session};
use super::world::{ANN, BOB, CREW, EVE, World};
use crate::site::soon;

#[tokio::test(flavor = "multi_thread")]
async fn sip_and_msrp_in_clear_are_taken_only_from_listed_networks_and_cores() {
    // An offer that passes gets as far as finding that Bob is not logged on.
    for (settings, statuses) in [
        ("", [200, 141]),
        ("mcdata.plain-networks = ['127.0.0.2/32']", [403, 488]),
        (
            "mcdata.plain-networks = []\nmcdata.trusted-cores = ['127.0.0.1/32']",
            [200, 141],
        ),
    ] {
        let world = World::with(settings).await;
        let mut plain = Handset::connect(world.address("sip"), None).await.unwrap();
        let log_on = plain
            .ask(&register().from(EVE).token(&world.token(EVE, Scope::User)))
            .await;
        let offer = session(
            RequestType::OneToOneSdsSession,
            BOB,
            "msrp://127.0.0.1:9/handset;tcp",
        );
        let answer = call(&mut logged_on(&world, ANN).await, &offer).await;
        assert_eq!([log_on.status, answer.verdict()], statuses, "{settings}");
        world.finish();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn xmb_can_take_tokens_alone_or_demand_a_certificate_in_the_handshake() {
    for (settings, status) in [
        ("bmsc.xmb.require-certificate = false", 200),
        ("bmsc.xmb.ue-listen = '127.0.0.1:0'", NO_HANDSHAKE),
    ] {
        let world = World::with(settings).await;
        let services = format!("{}/services", world.server.address("xmb"));
        let holder = Caller::holding(&world, "news.example", Scope::Xmb);
        assert_eq!(holder.send("GET", &services, "", "").await.0, status);
        let certified = Caller::new("news", world.certified("news.example"), None);
        certified.json("GET", &services, "").await;
        world.finish();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_openid_providers_token_is_checked_against_its_published_keys() {
    // Ed25519 signs in the form that a token carries, so this one is made without the server's library.
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    let encode = |bytes: &[u8]| BASE64_URL_SAFE_NO_PAD.encode(bytes);
    let keys =
        json!({"keys": [{"kty": "OKP", "crv": "Ed25519", "x": encode(key.public_key_raw())}]});
    let authority = Authority::generate().unwrap();
    let listener = Listener::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let listener = listener.tls(authority.tls(&["127.0.0.1"]).unwrap(), ClientAuth::None);
    let provider = HttpServer::start(listener.unwrap(), Router::new().fallback(keys.to_string()));
    let ca = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&ca, authority.certificate()).unwrap();
    let settings = format!(
        "tokens.providers = [{{ issuer = 'idms', audience = 'mcdata', key-set-url = '{}', ca = '{}' }}]",
        provider.base_url(),
        ca.path().display()
    );
    let world = World::with(&settings).await;

    let mut handset = Handset::connect(world.address("sip"), None).await.unwrap();
    for (audience, scope, verdict) in [
        ("another", Scope::User, 101),
        ("mcdata", Scope::Viewer, 101),
        ("mcdata", Scope::User, 200),
    ] {
        let claims = json!({"iss": "idms", "aud": audience, "scope": scope.as_str(), "mcdata_id": ANN, "exp": u32::MAX});
        let signed = [json!({"alg": "EdDSA"}), claims]
            .map(|part| encode(part.to_string().as_bytes()))
            .join(".");
        let signature = world.secret(&encode(&key.sign(signed.as_bytes()).unwrap()));
        let answer = handset
            .ask(&register().token(&format!("{signed}.{signature}")))
            .await;
        assert_eq!(answer.verdict(), verdict, "{audience} {scope}");
    }
    world.finish();
}

#[tokio::test(flavor = "multi_thread")]
async fn one_callers_rate_is_limited_on_each_interface_and_costs_others_nothing() {
    let world = World::with(
        "mcdata.limits.requests-per-second = 2
         content-store.user-requests-per-second = 2
         bmsc.xmb.max-requests-per-second = 2",
    )
    .await;
    let account = |user| {
        world
            .server
            .address("files")
            .replace("/files", &format!("/nms/v1/mcdata/{user}/objects"))
    };
    let users = [ANN, EVE].map(|user| (Caller::holding(&world, user, Scope::User), account(user)));
    let services = format!("{}/services", world.server.address("xmb"));
    let providers = ["a.example", "b.example"].map(|name| {
        (
            Caller::new(name, world.certified(name), None),
            services.clone(),
        )
    });
    for [(greedy, url), (modest, own)] in [users, providers] {
        let flood = async || join_all((0..8).map(|_| greedy.send("GET", &url, "", ""))).await;
        soon(async { while !flood().await.iter().any(|(status, _)| *status == 429) {} }).await;
        modest.json("GET", &own, "").await;
    }

    let mut ann = logged_on(&world, ANN).await;
    soon(async { while ann.ask(&register()).await.header("Retry-After").is_empty() {} }).await;
    let mut alert = Info::default();
    (alert.request_uri, alert.alert) = (Some(CREW.into()), Some(true));
    let alert = Ask::new("MESSAGE", Service::Base, Body::default().with(&alert));
    assert_eq!(ann.ask(&alert).await.verdict(), 200);
    logged_on(&world, EVE).await;
    world.finish();
}

#[tokio::test(flavor = "multi_thread")]
async fn one_user_cannot_hold_all_sessions_or_transfers() {
    let world = World::with("mcdata.limits.sessions = 1\ncontent-store.user-uploads = 1\ncontent-store.user-downloads = 1").await;
    let _bob = world.member(BOB).await;
    let mut ann = logged_on(&world, ANN).await;
    let first = session(
        RequestType::OneToOneSdsSession,
        BOB,
        "msrps://127.0.0.1:9/handset;tcp",
    );
    let accepted = call(&mut ann, &first).await;
    assert_eq!(
        (accepted.status, ann.ask(&first.anew()).await.status),
        (200, 500)
    );
    let bye = Ask::new("BYE", Service::Sds, Body::default()).within(&first, accepted.tag(), 2);
    assert_eq!(ann.ask(&bye).await.status, 200);
    soon(async { while call(&mut ann, &first.anew()).await.status != 200 {} }).await;

    let files = world.server.address("files");
    let port = files.parse::<url::Url>().unwrap().port().unwrap();
    let mut slow = Dialer::new()
        .tls(world.anonymous())
        .connect("127.0.0.1", port, true)
        .await
        .unwrap();
    let head = format!(
        "POST /files HTTP/1.1\r\nhost: h\r\nauthorization: Bearer {}\r\nexpect: 100-continue\r\ncontent-length: 1\r\n\r\n",
        world.token(ANN, Scope::User)
    );
    slow.write_all(head.as_bytes()).await.unwrap();
    // The 100 comes once the upload has its turn.
    soon(slow.read_exact(&mut [0; 12])).await.unwrap();
    let [ann, eve] = [ANN, EVE].map(|user| Caller::holding(&world, user, Scope::User));
    assert_eq!(ann.send("POST", files, "", "more").await.0, 429);
    eve.json("POST", files, "hers").await;
    drop(slow);
    soon(async { while ann.send("POST", files, "", "more").await.0 != 201 {} }).await;

    // More than the sockets hold, so it stays in progress while it is not read.
    let large = eve.json("POST", files, &"x".repeat(32 << 20)).await;
    let large = large["url"].as_str().unwrap();
    let token = format!("Bearer {}", world.token(EVE, Scope::User));
    let request = http::Request::get(large).header("authorization", token);
    let http = HttpClient::new(Dialer::new().tls(world.anonymous()));
    let unread = http
        .request(request.body("".into()).unwrap())
        .await
        .unwrap();
    assert_eq!(
        (
            unread.status().as_u16(),
            eve.send("GET", large, "", "").await.0
        ),
        (200, 429)
    );
    drop(unread);
    world.finish();
}
