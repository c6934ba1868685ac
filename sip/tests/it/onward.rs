//! Flows that lead through a back-to-back user agent.

use mbcast_sip::{
    Endpoint, Error, Event, Flow, Headers, Limits, Method, Request, Response, Transport,
};

#[tokio::test]
async fn requests_are_marked_and_one_past_the_limits_does_not_cost_the_connection() {
    let builder = Endpoint::builder().listen("127.0.0.1:0".parse().unwrap());
    let (agent, mut events) = builder.start().await.unwrap();
    let (sender, _events) = Endpoint::builder().start().await.unwrap();
    let (mut mark, device) = (Headers::default(), "192.0.2.7:5061".parse().unwrap());
    mark.push("X-Device", 7);
    let flow = Flow::tcp(agent.tcp_addr().unwrap()).onward_to(Transport::Tls, device, mark);
    assert_eq!(
        (flow.transport(), flow.remote(), flow.to_stored()),
        (Transport::Tls, device, None)
    );

    // Eight more are added on the way: the mark, and those that every request has.
    let with = |headers| {
        let request = Request::new(Method::Message, "sip:a@example.org");
        (0..headers).fold(request, |request, number| {
            request.with_header("X-Filler", number)
        })
    };
    let limits = Limits::default();
    let first = sender.send(with(limits.max_headers - 8), &flow);
    let long = with(0).with_body("text/plain", vec![b'x'; limits.max_message_bytes]);
    for request in [with(limits.max_headers - 7), long] {
        assert!(matches!(
            sender.send(request, &flow).await,
            Err(Error::TooLarge)
        ));
    }

    let Some(Event::Request(mut request)) = events.recv().await else {
        panic!("the connection was closed");
    };
    assert_eq!(request.headers().get("X-Device"), Some("7"));
    request.set_sender(Transport::Udp, device);
    assert_eq!(
        (request.source(), request.flow().transport()),
        (device, Transport::Udp)
    );
    request.respond(Response::new(202));
    assert_eq!(first.await.unwrap().status(), 202);
}
