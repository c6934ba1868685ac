//! Endpoints over loopback sockets.

use std::net::SocketAddr;
use std::time::Duration;

use mbcast_diameter::{
    Avps, CloseReason, Connection, Endpoint, LinkState, ResultCode, Target, Timers,
};
use mbcast_net::{Authority, ClientAuth, Dialer, Listener};
use tokio::sync::watch;

use crate::{node, request};

fn patient() -> Timers {
    let mut timers = Timers::default();
    timers.request_timeout = Duration::from_secs(60);
    timers.max_redial = Duration::from_millis(50);
    timers
}

fn listener() -> Listener {
    Listener::bind("127.0.0.1:0".parse().unwrap()).unwrap()
}

fn target(address: SocketAddr, tls: bool) -> Target {
    Target::parse(&address.to_string(), tls).unwrap()
}

/// Answers every request with success. Over TLS, it admits a peer that its certificate names.
fn serve(listener: Listener) -> Endpoint {
    let (endpoint, mut requests) = Endpoint::new(node("server", patient()));
    endpoint.listen(listener, |name, peer| {
        !peer.secure || peer.names.contains(&name.host)
    });
    let node = endpoint.node().clone();
    tokio::spawn(async move {
        while let Some(incoming) = requests.recv().await {
            let answer = node.answer(incoming.request(), ResultCode::SUCCESS, Avps::new());
            incoming.answer(answer);
        }
    });
    endpoint
}

async fn up(link: &mut watch::Receiver<LinkState>) -> Connection {
    let state = link.wait_for(|state| state.connection().is_some()).await;
    state.unwrap().connection().unwrap().clone()
}

#[tokio::test]
async fn a_lost_peer_is_dialled_until_it_is_back() {
    let first = listener();
    let address = first.local_addr();
    let mut server = serve(first);
    let (client, _requests) = Endpoint::new(node("client", patient()));
    let mut link = client.dial(Dialer::new(), target(address, false));
    for _ in 0..2 {
        let connection = up(&mut link).await;
        let answer = connection.request(request(client.node())).await.unwrap();
        assert_eq!(answer.outcome(), Ok(()));
        assert!(server.connection("CLIENT").is_some());

        server.shutdown().await;
        assert_eq!(connection.closed().await, CloseReason::PeerDisconnected(0));
        let unreachable =
            |state: &LinkState| matches!(state.failure(), Some(CloseReason::Transport(_)));
        link.wait_for(unreachable).await.unwrap();
        server = serve(Listener::bind(address).unwrap());
    }
}

#[tokio::test]
async fn a_socket_that_accepts_and_says_nothing_is_given_up() {
    let mute = listener();
    let mut timers = patient();
    timers.request_timeout = Duration::from_millis(50);
    let (client, _requests) = Endpoint::new(node("client", timers));
    let outcome = client
        .connect(&Dialer::new(), &target(mute.local_addr(), false))
        .await;
    assert_eq!(outcome, Err(CloseReason::Silent));
}

#[tokio::test]
async fn a_certificate_names_its_peer() {
    let authority = Authority::generate().unwrap();
    let tls = authority.tls(&["127.0.0.1"]).unwrap();
    let listener = listener().tls(tls, ClientAuth::Required).unwrap();
    let target = target(listener.local_addr(), true);
    let _server = serve(listener);
    let dialer = Dialer::new().tls(authority.tls(&["client"]).unwrap());

    let (client, _requests) = Endpoint::new(node("client", patient()));
    let connection = client.connect(&dialer, &target).await.unwrap();
    assert!(connection.request(request(client.node())).await.is_ok());

    let (other, _requests) = Endpoint::new(node("other", patient()));
    let refused = other.connect(&dialer, &target).await.unwrap_err();
    assert!(matches!(refused, CloseReason::Refused(r) if r.is(ResultCode::UNKNOWN_PEER)));
}

#[tokio::test]
async fn requests_beyond_the_queue_are_told_that_the_node_is_busy() {
    for (each, peers, limit) in [(257, 1, 256), (205, 5, 1024)] {
        let listener = listener();
        let target = target(listener.local_addr(), false);
        let (server, unread) = Endpoint::new(node("server", patient()));
        server.listen(listener, |_, _| true);
        let (client, _requests) = Endpoint::new(node("client", patient()));
        let mut calls = tokio::task::JoinSet::new();
        for _ in 0..peers {
            let connection = client.connect(&Dialer::new(), &target).await.unwrap();
            for _ in 0..each {
                let (connection, request) = (connection.clone(), request(client.node()));
                calls.spawn(async move { connection.request(request).await });
            }
        }
        let first = calls.join_next().await.unwrap().unwrap().unwrap();
        assert!(first.outcome().unwrap_err().is(ResultCode::TOO_BUSY));
        assert_eq!(unread.len(), limit);
    }
}

#[test]
fn addresses_are_read_with_or_without_a_port() {
    let read = |text| {
        Target::parse(text, false)
            .map(|target| target.to_string())
            .ok()
    };
    assert_eq!(read("bmsc.example").as_deref(), Some("bmsc.example:3868"));
    assert_eq!(read("[::1]").as_deref(), Some("[::1]:3868"));
    assert_eq!(read("[::1]:99").as_deref(), Some("[::1]:99"));
    for text in ["", "::1", "host:", "host:65536", "aaa://host:3868"] {
        assert_eq!(read(text), None, "{text}");
    }
}
