use mbcast_sip::{Error, Flow, Response, Transport};

use crate::peer::*;

#[tokio::test]
async fn a_request_is_repeated_until_its_own_branch_is_answered() {
    let node = Node::start().await;
    let peer = UdpPeer::connect(node.addr).await;
    let pending = node.endpoint.send(message("hi"), &peer.flow());
    let first = peer.expect("MESSAGE").await;
    peer.send(&response(&first, 404, ";tag=b", "").replace("z9hG4bK1.", "z9hG4bK1.f"))
        .await;
    assert_eq!(peer.expect("MESSAGE").await, first);
    peer.send(&response(&first, 200, ";tag=b", "")).await;
    assert_eq!(soon(pending).await.unwrap().status(), 200);
    assert_eq!(node.faults("stray_response"), 1);
}

/// RFC 3261 §17.1.2.2: at 0, 0.5, 1.5 and 3.5 s, then every 4 s until 32 s.
#[tokio::test(start_paused = true)]
async fn an_unanswered_request_is_sent_eleven_times() {
    let node = Node::start().await;
    let peer = UdpPeer::connect(node.addr).await;
    let start = tokio::time::Instant::now();
    assert!(matches!(
        node.endpoint.send(message("hi"), &peer.flow()).await,
        Err(Error::Timeout)
    ));
    assert_eq!(start.elapsed().as_secs(), 32);
    assert_eq!(node.endpoint.status().retransmissions, 10);
}

#[tokio::test]
async fn a_repeated_request_is_delivered_once_and_answered_again() {
    let mut node = Node::start().await;
    let peer = UdpPeer::connect(node.addr).await;
    peer.send(&request("MESSAGE", 1, "")).await;
    peer.send(&request("MESSAGE", 1, "")).await;
    node.request().await.respond(Response::new(202));
    let answer = peer.expect("SIP/2.0 202").await;
    assert!(header(&answer, "Via").ends_with(&format!(
        ";received=127.0.0.1;rport={}",
        peer.flow().remote().port()
    )));

    peer.send(&request("MESSAGE", 1, "")).await;
    assert_eq!(peer.expect("SIP/2.0").await, answer);
    peer.send(&request("MESSAGE", 2, "")).await;
    assert_eq!(
        node.request().await.headers().get("CSeq"),
        Some("2 MESSAGE")
    );
}

/// RFC 3261 §18.1.1.
#[tokio::test]
async fn a_large_request_moves_to_tcp() {
    let (mut server, client) = (Node::start().await, Node::start().await);
    for (size, transport) in [(900, Transport::Udp), (1100, Transport::Tcp)] {
        let pending = client
            .endpoint
            .send(message(vec![0; size]), &Flow::udp(server.addr));
        let request = server.request().await;
        assert_eq!(request.transport(), transport);
        assert!(
            request
                .headers()
                .get("Via")
                .unwrap()
                .starts_with(&format!("SIP/2.0/{} ", transport.as_str()))
        );
        request.respond(Response::new(200));
        assert!(soon(pending).await.unwrap().is_success());
    }
    assert_eq!(client.endpoint.status().moved_to_tcp, 1);
}

#[tokio::test]
async fn a_large_request_falls_back_to_udp_visibly() {
    let node = Node::start().await;
    // Bound but not listening: TCP to the peer's port is refused, and no other program has it.
    let (peer, _refusing) = loop {
        let (peer, socket) = (
            UdpPeer::connect(node.addr).await,
            tokio::net::TcpSocket::new_v4().unwrap(),
        );
        if socket.bind(peer.flow().remote()).is_ok() {
            break (peer, socket);
        }
    };
    let pending = node.endpoint.send(message(vec![0; 2000]), &peer.flow());
    let request = peer.expect("MESSAGE").await;
    assert!(header(&request, "Via").starts_with("SIP/2.0/UDP "));
    peer.send(&response(&request, 200, ";tag=b", "")).await;
    assert!(soon(pending).await.unwrap().is_success());
    assert_eq!(node.faults("large_request_over_udp"), 1);

    let huge = node.endpoint.send(message(vec![0; 70_000]), &peer.flow());
    assert!(matches!(soon(huge).await, Err(Error::TooLarge)));
}

/// RFC 3261 §13.3.1.4.
#[tokio::test(start_paused = true)]
async fn an_acceptance_that_gets_no_ack_is_repeated_and_then_hung_up() {
    let mut node = Node::start().await;
    let peer = UdpPeer::connect(node.addr).await;
    peer.send(&request("INVITE", 1, "")).await;
    let dialog = node.request().await.accept(Response::new(200)).unwrap();
    assert_eq!(
        peer.expect("SIP/2.0 200").await,
        peer.expect("SIP/2.0 200").await
    );
    peer.expect("BYE sip:alice@127.0.0.1:9 ").await;
    assert!(soon(dialog.recv()).await.is_none());
    assert_eq!(node.faults("no_ack"), 1);
}
