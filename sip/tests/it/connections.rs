use std::time::Duration;

use mbcast_net::{Authority, ClientAuth};
use mbcast_sip::{Endpoint, Error, Event, Flow, Method, Request, Response, Transport};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::peer::*;

#[tokio::test]
async fn requests_go_down_the_registered_connection_until_it_closes() {
    let mut server = Node::start().await;
    let (client, mut client_events) = Endpoint::builder().start().await.unwrap();
    let uplink = client.connect(&server.tcp()).await.unwrap();
    let registering = client.send(
        Request::new(Method::Register, "sip:x").with_contact_user("bob"),
        &uplink,
    );
    let register = server.request().await;
    let (downlink, source) = (register.flow(), register.source());
    register.respond(Response::new(200).with_header("Expires", 60));
    let registered = soon(registering).await.unwrap();
    assert_eq!(
        registered.headers().get("Contact").unwrap(),
        format!("<sip:bob@{source};transport=tcp>;expires=60")
    );

    let body: Vec<u8> = (0..=255).cycle().take(100_000).collect();
    let unanswered = server.endpoint.send(message(body.clone()), &downlink);
    let Some(Event::Request(held)) = soon(client_events.recv()).await else {
        panic!()
    };
    assert_eq!(held.body(), &body);

    client.shutdown().await;
    assert!(matches!(soon(unanswered).await, Err(Error::Closed)));
    let Some(Event::Closed(closed)) = soon(server.events.recv()).await else {
        panic!()
    };
    assert_eq!(Some(closed), downlink.connection());
    assert!(matches!(
        soon(server.endpoint.send(message("late"), &downlink)).await,
        Err(Error::Closed)
    ));
    let status = server.endpoint.status();
    assert_eq!(
        (
            status.connections,
            status.client_transactions,
            status.buffered_bytes
        ),
        (0, 0, 0)
    );
}

#[tokio::test]
async fn a_burst_larger_than_the_event_queue_arrives_whole_and_in_order() {
    let (mut server, client) = (Node::start().await, Node::start().await);
    let sent: Vec<_> = (0..3000)
        .map(|n| client.endpoint.send(message(n.to_string()), &server.tcp()))
        .collect();
    until(|| server.endpoint.status().unanswered > 1024).await;
    for n in 0..3000 {
        let request = server.request().await;
        assert_eq!(request.body(), &n.to_string());
        request.respond(Response::new(202));
    }
    for pending in sent {
        assert_eq!(soon(pending).await.unwrap().status(), 202);
    }
    assert_eq!(server.endpoint.status().connections, 1);
}

#[tokio::test]
async fn tls_checks_the_server_name_and_reports_the_client() {
    let authority = Authority::generate().unwrap();
    let own = authority.tls(&["server.example"]).unwrap();
    let mut server = Node::with(|b| {
        b.listen_tls(any_port(), own)
            .client_auth(ClientAuth::Required)
    })
    .await;
    let client = Node::with(|b| b.client_tls(authority.tls(&["core.example"]).unwrap())).await;
    let addr = server.endpoint.tls_addr().unwrap();

    let refused = soon(
        client
            .endpoint
            .send(message("x"), &Flow::tls(addr, "other.example")),
    )
    .await;
    assert!(matches!(refused, Err(Error::Connect(_))));

    let pending = client
        .endpoint
        .send(message(vec![0; 70_000]), &Flow::tls(addr, "server.example"));
    let request = server.request().await;
    assert_eq!(
        (request.transport(), request.body().len()),
        (Transport::Tls, 70_000)
    );
    assert_eq!(request.peer_names(), ["core.example"]);
    drop(request);
    assert_eq!(soon(pending).await.unwrap().status(), 500);
}

#[tokio::test]
async fn a_peer_that_has_finished_sending_still_gets_its_response() {
    let mut server = Node::start().await;
    let mut peer = TcpPeer::connect(server.addr).await;
    peer.send(&request("MESSAGE", 1, "")).await;
    peer.0.shutdown().await.unwrap();
    server.request().await.respond(Response::new(202));
    peer.expect("SIP/2.0 202").await;
}

/// RFC 5626 §4.4.1.
#[tokio::test]
async fn a_ping_gets_a_pong_and_a_missing_pong_closes() {
    let mut node = Node::with(|b| b.keep_alive(Duration::from_millis(30))).await;
    let mut pinging = TcpPeer::connect(node.addr).await;
    pinging.send("\r\n\r\n").await;
    assert_eq!(
        soon(pinging.0.read_u16()).await.unwrap().to_be_bytes(),
        *b"\r\n"
    );

    let listener = TcpListener::bind(any_port()).await.unwrap();
    let flow = node
        .endpoint
        .connect(&Flow::tcp(listener.local_addr().unwrap()))
        .await
        .unwrap();
    assert_eq!(TcpPeer::accept(&listener).await.recv().await, "\r\n\r\n");
    assert!(
        matches!(soon(node.events.recv()).await, Some(Event::Closed(id)) if Some(id) == flow.connection())
    );

    let _never_accepted = node
        .endpoint
        .connect(&Flow::tcp(listener.local_addr().unwrap()))
        .await
        .unwrap();
    until(|| node.faults("no_pong") > 0).await;
}

#[tokio::test]
async fn shutdown_frees_the_ports_while_handles_remain() {
    let mut node = Node::start().await;
    node.endpoint.shutdown().await;
    assert!(node.events.recv().await.is_none());
    Endpoint::builder().listen(node.addr).start().await.unwrap();
}
