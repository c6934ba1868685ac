use mbcast_client::signalling::{Body, Presence, RequestType, Warning};
use mbcast_client::{Client, Envelope, Error, Event, Sds, Transport};
use mbcast_net::Authority;
use mbcast_sip::{Endpoint, Method, Response};

use crate::script::{
    GROUP, PEER, Script, USER, event, from_peer, info, parts, short_data, signalling, soon, warning,
};

#[tokio::test]
async fn a_refused_log_on_names_its_warning() {
    let mut script = Script::start().await;
    let (outcome, _) = tokio::join!(
        Client::connect(script.config()),
        script.answer(Method::Register, warning(Warning::W101))
    );
    assert_eq!(outcome.unwrap_err().warning_code(), Some(101));
}

#[tokio::test]
async fn a_lost_connection_is_restored_with_its_affiliations_and_its_request() {
    let mut script = Script::start().await;
    let mut config = script.config();
    config.groups = vec![GROUP.into()];
    let (connected, first) = tokio::join!(Client::connect(config), async {
        let register = script.log_on().await;
        script.answer(Method::Publish, Response::new(200)).await;
        register
    });
    let (client, mut events) = connected.unwrap();

    let (to, sds) = (Envelope::group(GROUP), Sds::text("hi").unwrap());
    let (sent, ()) = tokio::join!(client.send_sds(&to, &sds), async {
        let unanswered = script.next(Method::Message).await;
        script
            .endpoint
            .close(unanswered.flow().connection().unwrap());
        assert_eq!(
            info(&script.log_on().await).client_id,
            info(&first).client_id
        );
        let presence: Presence = parts(&script.answer(Method::Publish, Response::new(200)).await)
            .get()
            .unwrap()
            .unwrap();
        assert_eq!(presence.tuples[0].entries[0].uri, GROUP);
        assert_eq!(script.take_message().await, parts(&unanswered));
    });
    sent.unwrap();
    event!(events, Event::Disconnected { .. });
    event!(events, Event::Reconnected);
}

#[tokio::test]
async fn a_server_that_forgot_the_user_gets_one_new_log_on_over_the_same_connection() {
    let mut script = Script::start().await;
    let (client, _events) = script.connect(script.config()).await;
    let (to, sds) = (Envelope::user(PEER), Sds::text("hi").unwrap());
    let (outcome, ()) = tokio::join!(client.send_sds(&to, &sds), async {
        let first = script.flow.as_ref().unwrap().connection();
        script.answer(Method::Message, warning(Warning::W141)).await;
        script.log_on().await;
        assert_eq!(script.flow.as_ref().unwrap().connection(), first);
        script.answer(Method::Message, warning(Warning::W141)).await;
    });
    assert_eq!(outcome.unwrap_err().warning_code(), Some(141));
}

#[tokio::test]
async fn logging_off_ends_the_events_and_later_requests() {
    let mut script = Script::start().await;
    let (client, mut events) = script.connect(script.config()).await;
    client.set_token("renewed");
    let ((), last) = tokio::join!(
        client.log_off(),
        script.answer(Method::Register, Response::new(200))
    );
    assert_eq!(last.headers().expires(), Some(0));
    assert_eq!(info(&last).access_token.as_deref(), Some("renewed"));
    assert!(soon(events.recv()).await.is_none());
    assert!(matches!(client.alert(GROUP).await, Err(Error::Closed)));
}

#[tokio::test]
async fn udp_carries_requests_of_any_size_both_ways() {
    let mut script = Script::start().await;
    let mut config = script.config();
    config.transport = Transport::Udp;
    let (client, mut events) = script.connect(config).await;
    let long = "x".repeat(2000);
    let (to, sds) = (Envelope::user(PEER), Sds::text(&long).unwrap());
    let (sent, request) = tokio::join!(
        client.send_sds(&to, &sds),
        script.answer(Method::Message, Response::new(202))
    );
    sent.unwrap();
    assert_eq!(info(&request).access_token.as_deref(), Some(USER));
    for text in ["short", &long] {
        assert_eq!(
            script
                .send(&short_data(&signalling(None), text).with(&from_peer(RequestType::GroupSds)))
                .await,
            200
        );
        assert_eq!(event!(events, Event::Sds(sds) => sds).text(), Some(text));
    }
}

#[tokio::test]
async fn tls_demands_a_trusted_server_and_keeps_the_token_off_plain_http() {
    let authority = Authority::generate().unwrap();
    let endpoint = Endpoint::builder().listen_tls(
        "127.0.0.1:0".parse().unwrap(),
        authority.tls(&["127.0.0.1"]).unwrap(),
    );
    let mut script = Script::with(endpoint.start().await.unwrap());
    let mut config = script.config();
    (config.transport, config.tls) = (
        Transport::Tls,
        Some(Authority::generate().unwrap().tls(&[]).unwrap()),
    );
    assert!(matches!(
        Client::connect(config.clone()).await,
        Err(Error::Connection(_))
    ));

    config.tls = Some(authority.tls(&[]).unwrap());
    let (client, _events) = script.connect(config).await;
    let url = format!("http://{}/files/1", script.endpoint.tls_addr().unwrap());
    assert!(
        client
            .remove_file(&url)
            .await
            .unwrap_err()
            .to_string()
            .contains("in clear")
    );
}

#[tokio::test]
async fn a_malformed_request_is_refused_and_harms_nothing() {
    let mut script = Script::start().await;
    let (_client, _events) = script.connect(script.config()).await;
    let good = short_data(&signalling(None), "hi");
    let mut cut = good.clone();
    cut.parts[0].data.truncate(20);
    let mut no_payload = good.clone();
    no_payload.parts.pop();
    for (body, status) in [
        (cut, 400),
        (no_payload, 400),
        (Body::new().with(&from_peer(RequestType::Notify)), 415),
        (good, 200),
    ] {
        assert_eq!(script.send(&body).await, status);
    }
}
