use mbcast_sip::{Event, Flow, Method, Request, Response};
use tokio::net::TcpListener;

use crate::peer::*;

const RECORDED: &str = "Record-Route: <sip:p1;lr>, <sip:p2;lr>\r\nRecord-Route: <sip:p3;lr>\r\n";

/// RFC 3327.
#[tokio::test]
async fn a_registration_through_a_proxy_keeps_its_path_and_outlives_the_connection() {
    let mut node = Node::start().await;
    let listener = TcpListener::bind(any_port()).await.unwrap();
    let mut proxy = TcpPeer::connect(node.addr).await;
    let hop = format!(
        "Via: SIP/2.0/TCP {};branch=z9hG4bKp\r\nPath: <sip:p1;lr>,<sip:p2;lr>\r\n",
        listener.local_addr().unwrap()
    );
    proxy.send(&request("REGISTER", 1, &hop)).await;
    let register = node.request().await;
    let flow = register.flow();
    register.respond(Response::new(200));
    let registered = proxy.expect("SIP/2.0 200").await;
    assert_eq!(
        (
            headers(&registered, "Via").len(),
            header(&registered, "Path")
        ),
        (2, "<sip:p1;lr>,<sip:p2;lr>")
    );

    let check = |sent: String| {
        assert_eq!(headers(&sent, "Route"), ["<sip:p1;lr>", "<sip:p2;lr>"]);
        assert_eq!(header(&sent, "To"), "<sip:bob@x>");
    };
    drop(node.endpoint.send(message("1"), &flow));
    check(proxy.expect("MESSAGE sip:alice@127.0.0.1:9 ").await);

    drop(proxy);
    assert!(matches!(
        soon(node.events.recv()).await,
        Some(Event::Closed(_))
    ));
    drop(node.endpoint.send(message("2"), &flow));
    drop(node.endpoint.send(
        message("3"),
        &Flow::from_stored(&flow.to_stored().unwrap()).unwrap(),
    ));
    let mut proxy = TcpPeer::accept(&listener).await;
    for _ in 0..2 {
        check(proxy.expect("MESSAGE sip:alice@127.0.0.1:9 ").await);
    }
}

/// RFC 3261 §12.1.1.
#[tokio::test]
async fn a_callee_keeps_the_recorded_route_in_order() {
    let mut node = Node::start().await;
    let mut proxy = TcpPeer::connect(node.addr).await;
    proxy.send(&request("INVITE", 1, RECORDED)).await;
    drop(node.request().await.accept(Response::new(200)));
    let accepted = proxy.expect("SIP/2.0 200").await;
    assert!(accepted.contains(RECORDED));
    assert_eq!(
        node.endpoint.status().requests_sent,
        0,
        "no BYE before the ACK"
    );
    proxy.send(&request_after(&accepted, "ACK", 1)).await;
    assert_eq!(
        headers(&proxy.expect("BYE").await, "Route"),
        ["<sip:p1;lr>", "<sip:p2;lr>", "<sip:p3;lr>"]
    );
}

/// RFC 3261 §12.1.2 and §13.2.2.4.
#[tokio::test]
async fn a_caller_reverses_the_route_and_hangs_up_a_second_fork() {
    let node = Node::start().await;
    let proxy = UdpPeer::connect(node.addr).await;
    let inviting = node
        .endpoint
        .invite(Request::new(Method::Invite, "sip:bob@x"), &proxy.flow());
    let sent = proxy.expect("INVITE").await;
    proxy
        .send(&response(
            &sent,
            200,
            ";tag=1",
            &format!("{RECORDED}m: <sip:one@h>\r\n"),
        ))
        .await;
    let (dialog, _) = soon(inviting).await.unwrap();
    drop(dialog.send(dialog.request(Method::Info)));
    for start in ["ACK sip:one@h ", "INFO sip:one@h "] {
        assert_eq!(
            headers(&proxy.expect(start).await, "Route"),
            ["<sip:p3;lr>", "<sip:p2;lr>", "<sip:p1;lr>"]
        );
    }

    proxy
        .send(&response(&sent, 200, ";tag=2", "m: <sip:two@h>\r\n"))
        .await;
    proxy.expect("ACK sip:two@h ").await;
    assert_eq!(
        header(&proxy.expect("BYE sip:two@h ").await, "To"),
        "<sip:bob@x>;tag=2"
    );
    assert!(!dialog.is_ended());
}
