use mbcast_sip::{Dialog, Error, Flow, Method, Request, Response};

use crate::peer::*;

fn invite() -> Request {
    Request::new(Method::Invite, "sip:bob@x").with_from("sip:alice@x")
}

async fn session(caller: &Node, callee: &mut Node, flow: &Flow) -> (Dialog, Dialog) {
    let inviting = caller.endpoint.invite(invite(), flow);
    let accepted = Response::new(200)
        .with_contact_user("s1")
        .with_contact_params(";isfocus");
    let answering = callee.request().await.accept(accepted).unwrap();
    let (calling, response) = soon(inviting).await.unwrap();
    assert_eq!(
        response
            .headers()
            .address("Contact")
            .unwrap()
            .param("isfocus"),
        Some("")
    );
    assert!(
        calling
            .remote_target()
            .starts_with(&format!("sip:s1@{}", callee.addr))
    );
    (calling, answering)
}

#[tokio::test]
async fn a_session_carries_requests_both_ways_until_bye() {
    let (caller, mut callee) = (Node::start().await, Node::start().await);
    for flow in [callee.tcp(), Flow::udp(callee.addr)] {
        let (calling, answering) = session(&caller, &mut callee, &flow).await;
        for (from, to) in [(&answering, &calling), (&calling, &answering)] {
            // The second re-INVITE has to wait for the first.
            let methods = [Method::Info, Method::Invite, Method::Invite];
            let sent = methods
                .clone()
                .map(|method| from.send(from.request(method)));
            for (method, pending) in methods.into_iter().zip(sent) {
                let request = soon(to.recv()).await.unwrap();
                assert_eq!(request.method(), &method);
                request.respond(Response::new(200));
                assert_eq!(soon(pending).await.unwrap().status(), 200);
            }
        }
        let bye = answering.bye();
        assert_eq!(soon(calling.recv()).await.unwrap().method(), &Method::Bye);
        assert_eq!(soon(bye).await.unwrap().status(), 200);
        assert!(calling.recv().await.is_none() && answering.recv().await.is_none());
        assert!(matches!(calling.bye().await, Err(Error::DialogEnded)));
    }
    assert_eq!(
        (
            caller.endpoint.status().dialogs,
            callee.endpoint.status().dialogs
        ),
        (0, 0)
    );
}

#[tokio::test]
async fn dropping_a_session_hangs_up_and_losing_its_connection_ends_it() {
    let (caller, mut callee) = (Node::start().await, Node::start().await);
    let flow = caller.endpoint.connect(&callee.tcp()).await.unwrap();
    let (calling, answering) = session(&caller, &mut callee, &flow).await;
    drop(calling);
    assert_eq!(soon(answering.recv()).await.unwrap().method(), &Method::Bye);

    let (calling, answering) = session(&caller, &mut callee, &flow).await;
    caller.endpoint.close(flow.connection().unwrap());
    assert!(soon(answering.recv()).await.is_none() && soon(calling.recv()).await.is_none());
}

#[tokio::test]
async fn dropping_an_invite_cancels_it() {
    let (caller, mut callee) = (Node::start().await, Node::start().await);
    drop(caller.endpoint.invite(invite(), &callee.tcp()));
    let ringing = callee.request().await;
    soon(ringing.cancelled()).await;
    assert!(matches!(
        ringing.accept(Response::new(200)),
        Err(Error::DialogEnded)
    ));
    until(|| caller.endpoint.status().dialogs == 0).await;
    assert_eq!(callee.endpoint.status().dialogs, 0);
}

/// RFC 3261 §17.1.1.3.
#[tokio::test]
async fn a_refusal_is_acknowledged_on_its_branch_each_time_it_comes() {
    let node = Node::start().await;
    let peer = UdpPeer::connect(node.addr).await;
    let inviting = node.endpoint.invite(invite(), &peer.flow());
    let sent = peer.expect("INVITE").await;
    for _ in 0..2 {
        peer.send(&response(&sent, 486, ";tag=b", "")).await;
        let ack = peer.expect("ACK sip:bob@x ").await;
        assert_eq!(
            ["Via", "To", "CSeq"].map(|name| header(&ack, name)),
            [header(&sent, "Via"), "<sip:bob@x>;tag=b", "1 ACK"]
        );
    }
    assert_eq!(soon(inviting).await.unwrap_err().status(), 486);
}

#[tokio::test]
async fn an_acceptance_that_crosses_the_cancel_is_hung_up() {
    let node = Node::start().await;
    let peer = UdpPeer::connect(node.addr).await;
    drop(node.endpoint.invite(invite(), &peer.flow()));
    let sent = peer.expect("INVITE").await;
    peer.send(&response(&sent, 180, ";tag=b", "")).await;
    assert_eq!(
        header(&peer.expect("CANCEL sip:bob@x ").await, "Via"),
        header(&sent, "Via")
    );
    peer.send(&response(&sent, 200, ";tag=b", "m: <sip:b@h>\r\n"))
        .await;
    peer.expect("ACK sip:b@h ").await;
    assert_eq!(header(&peer.expect("BYE sip:b@h ").await, "CSeq"), "2 BYE");
}

#[tokio::test]
async fn requests_that_break_the_dialog_rules_are_refused() {
    let mut node = Node::start().await;
    let mut peer = TcpPeer::connect(node.addr).await;
    peer.send(&request("INVITE", 5, "")).await;
    let dialog = node.request().await.accept(Response::new(200)).unwrap();
    let accepted = peer.expect("SIP/2.0 200").await;
    let _reinviting = dialog.send(dialog.request(Method::Invite));
    peer.send(&request_after(&accepted, "ACK", 5)).await;
    peer.expect("INVITE").await;

    for (request, status) in [
        (request_after(&accepted, "INFO", 4), 500),
        (request_after(&accepted, "INVITE", 6), 491),
        (
            request_after(&accepted, "BYE", 7).replace("tag=a", "tag=stranger"),
            481,
        ),
        (request("BYE", 8, ""), 481),
        (request("CANCEL", 9, ""), 481),
        (
            request("INVITE", 5, "").replace("z9hG4bK", "z9hG4bKother"),
            482,
        ),
    ] {
        peer.send(&request).await;
        peer.expect(&format!("SIP/2.0 {status}")).await;
    }
    assert!(!dialog.is_ended());
}

#[tokio::test]
async fn a_subscription_lasts_until_a_terminating_notify() {
    let (watcher, mut notifier) = (Node::start().await, Node::start().await);
    let flow = notifier.tcp();
    let subscribing = watcher
        .endpoint
        .subscribe(Request::new(Method::Subscribe, "sip:bob@x"), &flow);
    let accepting = async { notifier.request().await.accept(Response::new(200)).unwrap() };
    let (subscribed, notifying) = tokio::join!(soon(subscribing), accepting);
    let (watching, _) = subscribed.unwrap();
    for state in ["active;expires=60", "terminated;reason=timeout"] {
        assert!(!watching.is_ended());
        let pending = notifying.send(
            notifying
                .request(Method::Notify)
                .with_header("Subscription-State", state),
        );
        soon(watching.recv())
            .await
            .unwrap()
            .respond(Response::new(200));
        assert!(soon(pending).await.unwrap().is_success());
    }
    assert!(watching.is_ended() && notifying.is_ended());
}

/// RFC 6665 §4.1.2.4.
#[tokio::test]
async fn a_notify_that_overtakes_the_acceptance_is_kept() {
    let node = Node::start().await;
    let peer = UdpPeer::connect(node.addr).await;
    let flow = peer.flow();
    let notifier = async {
        let sent = peer.expect("SUBSCRIBE").await;
        let notify = request("NOTIFY", 1, "")
            .replace("To: <sip:bob@x>", &format!("To: {}", header(&sent, "From")));
        peer.send(&notify.replace(
            "Call-ID: call",
            &format!("Call-ID: {}", header(&sent, "Call-ID")),
        ))
        .await;
        peer.send(&response(&sent, 200, ";tag=a", "")).await;
    };
    let subscribing = node
        .endpoint
        .subscribe(Request::new(Method::Subscribe, "sip:alice@x"), &flow);
    let (dialog, _) = tokio::join!(soon(subscribing), notifier).0.unwrap();
    assert_eq!(soon(dialog.recv()).await.unwrap().method(), &Method::Notify);
    assert_eq!(dialog.remote_target(), "sip:alice@127.0.0.1:9");
}
