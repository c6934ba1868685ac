//! Listeners, dialers, HTTP and capture, over loopback.
#![allow(clippy::unwrap_used)]

use std::future::pending;
use std::io::ErrorKind;
use std::time::Duration;

use axum::{Extension, Router, routing::get};
use futures_util::stream;
use mbcast_net::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

fn listener() -> Listener {
    Listener::bind("127.0.0.1:0".parse().unwrap()).unwrap()
}

fn who_am_i(listener: Listener) -> HttpServer {
    let names = |Extension(peer): Extension<Peer>| async move { peer.names.join(",") };
    HttpServer::start(listener, Router::new().route("/", get(names)))
}

async fn endless() -> Body {
    Body::from_stream(stream::once(pending::<std::io::Result<String>>()))
}

async fn fetch(dialer: Dialer, server: &HttpServer) -> Result<(u16, String), HttpError> {
    let request = http::Request::get(server.base_url()).body(Body::empty());
    let response = HttpClient::new(dialer).request(request.unwrap()).await?;
    let status = response.status().as_u16();
    let body = axum::body::to_bytes(response.into_body(), 1000).await;
    Ok((status, String::from_utf8(body.unwrap().into()).unwrap()))
}

#[tokio::test]
async fn mutual_tls_names_the_client_and_refuses_strangers() {
    let (ours, theirs) = (
        Authority::generate().unwrap(),
        Authority::generate().unwrap(),
    );
    let tls = ours.tls(&["127.0.0.1"]).unwrap();
    let server = who_am_i(listener().tls(tls, ClientAuth::Required).unwrap());
    let known = Dialer::new().tls(ours.tls(&["CP.example"]).unwrap());
    assert_eq!(
        fetch(known, &server).await.unwrap(),
        (200, "cp.example".into())
    );

    let forged = theirs.issue(&["cp.example"]).unwrap();
    for stranger in [
        ours.tls(&[]).unwrap(),
        Tls::from_pem(Some(&forged), Some(&ours.certificate())).unwrap(),
    ] {
        assert!(fetch(Dialer::new().tls(stranger), &server).await.is_err());
    }
}

#[tokio::test]
async fn a_relayed_connection_keeps_its_identity_if_the_relay_knows_the_secret() {
    let authority = Authority::generate().unwrap();
    let server = who_am_i(listener().relayed([7; 32]));
    let tls = authority.tls(&["owner.invalid"]).unwrap();
    let front = listener().tls(tls, ClientAuth::Required).unwrap();
    let client = Dialer::new().tls(authority.tls(&["a.example", "b.example"]).unwrap());
    let client = client.via(front.local_addr());
    for (secret, expected) in [([7; 32], Some("a.example,b.example")), ([8; 32], None)] {
        let pass = async {
            let stream = front.accept().await.establish().await.unwrap();
            let onward = Dialer::new().connect_as(server.local_addr(), None).await;
            stream.relay(onward.unwrap(), &secret).await
        };
        let ask = async {
            let request =
                http::Request::get("https://owner.invalid/").header("connection", "close");
            let answer = HttpClient::new(client.clone())
                .request(request.body(Body::empty()).unwrap())
                .await;
            axum::body::to_bytes(answer.ok()?.into_body(), 100)
                .await
                .ok()
        };
        assert_eq!(tokio::join!(pass, ask).1, expected.map(Into::into));
    }
    assert!(fetch(Dialer::new(), &server).await.is_err());
}

#[tokio::test]
async fn a_reload_changes_the_certificate_and_a_bad_one_changes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let mut files = TlsFiles::default();
    files.certificate = Some(dir.path().join("cert.pem"));
    files.key = Some(dir.path().join("key.pem"));
    let install = |authority: &Authority| {
        let own = authority.issue(&["127.0.0.1"]).unwrap();
        std::fs::write(dir.path().join("cert.pem"), own.certificate).unwrap();
        std::fs::write(dir.path().join("key.pem"), own.key).unwrap();
        Dialer::new().tls(authority.tls(&[]).unwrap())
    };
    let trusts_old = install(&Authority::generate().unwrap());
    let tls = Tls::load(&files).unwrap();
    let server = who_am_i(listener().tls(tls.clone(), ClientAuth::None).unwrap());

    std::fs::write(dir.path().join("key.pem"), "half written").unwrap();
    assert!(tls.reload().unwrap_err().to_string().contains("`key`"));
    assert!(fetch(trusts_old.clone(), &server).await.is_ok());

    let trusts_new = install(&Authority::generate().unwrap());
    tls.reload().unwrap();
    assert!(fetch(trusts_new, &server).await.is_ok());
    assert!(fetch(trusts_old, &server).await.is_err());
}

#[tokio::test]
async fn a_listener_full_of_busy_connections_answers_503() {
    let routes = Router::new().route("/", get(endless));
    let server = HttpServer::start(listener().max_connections(1), routes);
    let request = http::Request::get(server.base_url()).body(Body::empty());
    let busy = HttpClient::new(Dialer::new())
        .request(request.unwrap())
        .await;
    assert_eq!(busy.as_ref().unwrap().status(), 200);
    assert_eq!(fetch(Dialer::new(), &server).await.unwrap().0, 503);
}

#[tokio::test]
async fn a_silent_response_body_fails_at_the_clients_own_limit() {
    let routes = Router::new().route("/", get(endless));
    let server = HttpServer::start(listener(), routes);
    let client = HttpClient::new(Dialer::new()).stall_limit(Duration::from_millis(20));
    let request = http::Request::get(server.base_url()).body(Body::empty());
    let response = client.request(request.unwrap()).await.unwrap();
    let error = axum::body::to_bytes(response.into_body(), 1)
        .await
        .unwrap_err();
    assert_eq!(error.to_string(), "the transfer stalled for 0.02 s");
}

#[tokio::test]
async fn the_oldest_silent_connection_makes_room_even_in_its_handshake() {
    let tls = Authority::generate().unwrap().tls(&["127.0.0.1"]).unwrap();
    let secure = listener().tls(tls.clone(), ClientAuth::None).unwrap();
    for listener in [listener(), secure] {
        let server = who_am_i(listener.max_connections(2));
        let mut oldest = TcpStream::connect(server.local_addr()).await.unwrap();
        let _newer = TcpStream::connect(server.local_addr()).await.unwrap();
        let answer = fetch(Dialer::new().tls(tls.clone()), &server).await;
        assert_eq!(answer.unwrap().0, 200);
        assert_eq!(oldest.read(&mut [0]).await.unwrap(), 0);
    }
}

#[tokio::test]
async fn a_requests_head_is_limited_in_size_and_in_fields() {
    let server = who_am_i(listener());
    for (fields, bytes, status) in [
        (99, 1, 200),
        (100, 1, 431),
        (1, 100_000, 200),
        (1, 300_000, 431),
    ] {
        let field = format!("x: {}\r\n", "y".repeat(bytes));
        let head = format!("GET / HTTP/1.1\r\nhost: h\r\n{}\r\n", field.repeat(fields));
        let mut socket = TcpStream::connect(server.local_addr()).await.unwrap();
        let ((mut from, mut to), mut line) = (socket.split(), [0; 12]);
        // The server may close before all is sent.
        let (_, read) = tokio::join!(to.write_all(head.as_bytes()), from.read_exact(&mut line));
        read.unwrap();
        assert_eq!(
            line,
            format!("HTTP/1.1 {status}").as_bytes(),
            "{fields} of {bytes}"
        );
    }
}

#[tokio::test]
async fn a_dialer_keeps_to_its_allowed_addresses() {
    let (allowed, other) = (who_am_i(listener()), who_am_i(listener()));
    let only = allowed.local_addr();
    let dialer = Dialer::new().allow(move |_, address| address == only);
    assert!(fetch(dialer.clone(), &allowed).await.is_ok());
    let refused = fetch(dialer, &other).await.unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::PermissionDenied, "{refused}");
}

#[tokio::test]
async fn a_capture_shows_a_tls_exchange_once_and_in_clear() {
    let tap = Tap::default();
    let file = tempfile::NamedTempFile::new().unwrap();
    let capture = tap.start(file.reopen().unwrap(), Directions::Sent).unwrap();
    assert!(tap.start(std::io::sink(), Directions::Both).is_err());
    let tls = Authority::generate().unwrap().tls(&["127.0.0.1"]).unwrap();
    let secure = listener().tls(tls.clone(), ClientAuth::None).unwrap();
    let server = who_am_i(secure.tap(tap.clone()));
    fetch(Dialer::new().tls(tls).tap(tap), &server)
        .await
        .unwrap();
    server.shutdown().await;

    let summary = capture.finish().unwrap();
    assert_eq!((summary.packets, summary.dropped), (2, 0));
    let pcap = std::fs::read(file.path()).unwrap();
    let text = String::from_utf8_lossy(&pcap);
    assert_eq!(text.matches("GET / HTTP/1.1").count(), 1);
    assert_eq!(text.matches("HTTP/1.1 200").count(), 1);
}

#[tokio::test]
async fn an_insider_reaches_its_own_listeners_and_no_other() {
    let authority = Authority::generate().unwrap();
    let secure = |tls| who_am_i(listener().tls(tls, ClientAuth::Optional).unwrap());
    let own = authority.tls(&["public.example"]).unwrap();
    let insider = Dialer::new().tls(own.insider(&["inside.example"]).unwrap());
    assert_eq!(
        fetch(insider.clone(), &secure(own)).await.unwrap().1,
        "inside.example"
    );
    let other = secure(authority.tls(&["127.0.0.1"]).unwrap());
    assert!(fetch(insider, &other).await.is_err());
}

#[tokio::test]
async fn a_restored_authority_is_trusted_by_its_first_certificate() {
    let first = Authority::generate().unwrap();
    let tls = Authority::from_key(&first.key())
        .unwrap()
        .tls(&["127.0.0.1"])
        .unwrap();
    let server = who_am_i(listener().tls(tls, ClientAuth::None).unwrap());
    assert!(
        fetch(Dialer::new().tls(first.tls(&[]).unwrap()), &server)
            .await
            .is_ok()
    );
}
