use std::time::Duration;

use mbcast_sip::{Error, Event, Limits, Request, Response};
use tokio::io::AsyncWriteExt;

use crate::peer::*;

async fn limited(change: impl FnOnce(&mut Limits)) -> Node {
    let mut limits = Limits::default();
    change(&mut limits);
    Node::with(|builder| builder.limits(limits)).await
}

#[tokio::test]
async fn a_bad_request_is_refused_and_the_next_is_served() {
    let mut node = limited(|limits| limits.max_message_bytes = 1000).await;
    let mut peer = TcpPeer::connect(node.addr).await;
    let good = request("MESSAGE", 1, "");
    for (bad, status) in [
        (good.replace("Call-ID: call\r\n", ""), 400),
        (good.replace("1 MESSAGE", "1 INVITE"), 400),
        (request("MESSAGE", 1, "no colon\r\n"), 400),
        (request("MESSAGE", 1, "From: <sip:boss@x>\r\n"), 400),
        (good.replacen("SIP/2.0", "SIP/3.0", 1), 505),
        (request("MESSAGE", 1, "Require: 100rel\r\n"), 420),
        (
            good.replace("Length: 0", "Length: 5000") + &"x".repeat(5000),
            513,
        ),
    ] {
        peer.send(&bad).await;
        assert!(
            peer.recv().await.starts_with(&format!("SIP/2.0 {status} ")),
            "{bad}"
        );
    }
    peer.send(&good).await;
    node.request().await.respond(Response::new(202));
    peer.expect("SIP/2.0 202").await;
    assert_eq!((node.faults("malformed"), node.faults("too_large")), (5, 1));

    peer.send(&good.replace("Length: 0", "Length: many")).await;
    assert!(
        peer.expect("SIP/2.0 400")
            .await
            .contains("Content-Length\"")
    );
    assert_eq!(peer.recv().await, "");
}

#[tokio::test]
async fn a_connection_that_never_finishes_a_message_is_dropped() {
    let node = Node::with(|builder| builder.round_trip(Duration::from_millis(2))).await;
    let (mut silent, mut slow) = (
        TcpPeer::connect(node.addr).await,
        TcpPeer::connect(node.addr).await,
    );
    slow.send("MESSAGE sip:bob@x SIP/2.0\r\n").await;
    assert_eq!(silent.recv().await + &slow.recv().await, "");
    assert_eq!(node.faults("slow_message"), 2);
}

#[tokio::test(start_paused = true)]
async fn a_connection_is_dropped_once_it_has_been_silent_for_its_limit() {
    let limit = Duration::from_secs(40);
    let mut node = limited(|limits| limits.max_idle = limit).await;
    let mut peer = TcpPeer::connect(node.addr).await;
    peer.send(&request("MESSAGE", 1, "")).await;
    node.request().await.respond(Response::new(202));
    let start = tokio::time::Instant::now();
    assert!(matches!(
        soon(node.events.recv()).await,
        Some(Event::Closed(_))
    ));
    assert!(start.elapsed() >= limit);
    assert_eq!(node.faults("idle"), 1);
}

#[tokio::test]
async fn a_peer_that_never_reads_is_held_to_its_queue_and_delays_nobody() {
    let mut node = limited(|limits| limits.max_queued_bytes = 100_000).await;
    let mut stalled = TcpPeer::connect(node.addr).await;
    stalled.send(&request("REGISTER", 1, "")).await;
    let flow = node.request().await.flow();
    // Enough to fill the kernel's buffers too.
    for _ in 0..600 {
        drop(node.endpoint.send(message(vec![0; 50_000]), &flow));
        tokio::task::yield_now().await;
    }
    assert!(matches!(
        node.endpoint.send(message("x"), &flow).await,
        Err(Error::Overloaded)
    ));

    // Each of these is refused with a response that repeats its long header.
    let flood = request(
        "BYE",
        2,
        &format!("Via: SIP/2.0/TCP h;x={}\r\n", "x".repeat(10_000)),
    )
    .repeat(3000);
    tokio::spawn(async move { stalled.0.write_all(flood.as_bytes()).await });
    until(|| node.endpoint.status().buffered_bytes > 200_000).await;

    let other = Node::start().await;
    let pending = other.endpoint.send(message("hi"), &node.tcp());
    node.request().await.respond(Response::new(202));
    assert_eq!(soon(pending).await.unwrap().status(), 202);
    assert!(node.endpoint.status().buffered_bytes < 300_000);
}

#[tokio::test]
async fn unfinished_messages_share_one_budget() {
    let mut node = limited(|limits| limits.max_buffered_bytes = 100_000).await;
    let unfinished =
        request("MESSAGE", 1, "").replace("Length: 0", "Length: 70000") + &"x".repeat(60_000);
    let (mut first, mut second) = (
        TcpPeer::connect(node.addr).await,
        TcpPeer::connect(node.addr).await,
    );
    first.send(&unfinished).await;
    until(|| node.endpoint.status().buffered_bytes >= 60_000).await;
    second.send(&unfinished).await;
    assert!(matches!(
        soon(node.events.recv()).await,
        Some(Event::Closed(_))
    ));
    assert_eq!(node.faults("buffers_full"), 1);
    first.send(&"x".repeat(10_000)).await;
    assert_eq!(node.request().await.body().len(), 70_000);
}

#[tokio::test]
async fn past_the_connection_or_transaction_limit_the_answer_is_503() {
    let mut node =
        limited(|limits| (limits.max_connections, limits.max_transactions) = (1, 2)).await;
    let mut first = TcpPeer::connect(node.addr).await;
    first.send(&request("MESSAGE", 1, "")).await;
    let _held = node.request().await;

    let mut second = TcpPeer::connect(node.addr).await;
    second.send(&request("MESSAGE", 1, "")).await;
    assert_eq!(
        header(&second.expect("SIP/2.0 503").await, "Retry-After"),
        "1"
    );
    assert_eq!(second.recv().await, "");

    first
        .send(&(request("MESSAGE", 2, "") + &request("MESSAGE", 3, "")))
        .await;
    assert_eq!(
        header(&first.expect("SIP/2.0 503").await, "CSeq"),
        "3 MESSAGE"
    );
}

#[tokio::test]
async fn at_the_connection_limit_strangers_make_room_and_users_do_not() {
    let mut node = limited(|limits| limits.max_connections = 2).await;
    let mut peers = Vec::new();
    for (method, status) in [
        ("REGISTER", 200),
        ("OPTIONS", 200),
        ("REGISTER", 403),
        ("MESSAGE", 202),
    ] {
        let mut peer = TcpPeer::connect(node.addr).await;
        peer.send(&request(method, 1, "")).await;
        loop {
            if let Some(Event::Request(request)) = soon(node.events.recv()).await {
                break request.respond(Response::new(status));
            }
        }
        peer.expect(&format!("SIP/2.0 {status}")).await;
        peers.push(peer);
    }
    assert_eq!(peers[1].recv().await, "");
    assert_eq!(peers[2].recv().await, "");
    assert_eq!(node.faults("displaced"), 2);
    peers[0].send(&request("BYE", 2, "")).await;
    peers[0].expect("SIP/2.0 481").await;
}

const URGENT: &str = "Priority: emergency\r\n";

async fn with_reserve(change: impl FnOnce(&mut Limits)) -> Node {
    let mut limits = Limits::default();
    change(&mut limits);
    let is_urgent = |request: &Request| request.headers().get("Priority").is_some();
    Node::with(|builder| builder.limits(limits).urgent(is_urgent)).await
}

#[tokio::test]
async fn urgent_requests_pass_the_limits_by_a_bounded_reserve() {
    let mut node =
        with_reserve(|limits| (limits.max_connections, limits.max_transactions) = (1, 1)).await;
    let mut first = TcpPeer::connect(node.addr).await;
    for (cseq, extra) in [(1, ""), (2, ""), (3, URGENT), (4, URGENT)] {
        first.send(&request("MESSAGE", cseq, extra)).await;
    }
    let held = [node.request().await, node.request().await];
    for refused in ["2 MESSAGE", "4 MESSAGE"] {
        assert_eq!(header(&first.expect("SIP/2.0 503").await, "CSeq"), refused);
    }

    let _ordinary = node.endpoint.send(message("x"), &held[0].flow());
    let [surplus, _urgent] = [
        message("x"),
        message("x").with_header("Priority", "emergency"),
    ]
    .map(|request| node.endpoint.send(request, &held[0].flow()));
    assert!(matches!(surplus.await, Err(Error::Overloaded)));
    first.expect("MESSAGE").await;
    assert_eq!(
        header(&first.expect("MESSAGE").await, "Priority"),
        "emergency"
    );
    for request in held {
        request.respond(Response::new(202));
    }

    let mut second = TcpPeer::connect(node.addr).await;
    second.send(&request("MESSAGE", 5, URGENT)).await;
    node.request().await.respond(Response::new(202));
    second.expect("SIP/2.0 202").await;
}

#[tokio::test]
async fn urgent_requests_go_ahead_of_a_full_queue_without_starving_it() {
    let mut node = with_reserve(|_| {}).await;
    let peer = UdpPeer::connect(node.addr).await;
    let mut sent = 0;
    while node.faults("overloaded") == 0 {
        sent += 1;
        peer.send(&request("MESSAGE", sent, "")).await;
        tokio::task::yield_now().await;
    }
    for cseq in sent + 1..=sent + 5 {
        peer.send(&request("MESSAGE", cseq, URGENT)).await;
    }
    until(|| node.endpoint.status().requests_received == u64::from(sent + 5)).await;
    for urgent in [true, true, true, true, false, true, false] {
        let next = node.request().await;
        assert_eq!(next.headers().get("Priority").is_some(), urgent);
    }
}
