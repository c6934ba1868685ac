use std::time::Duration;

use mbcast_client::signalling::Warning;
use mbcast_client::{Client, Envelope, Event, Sds};
use mbcast_sip::{Method, Response};

use crate::script::{GROUP, Script, USER, event, info, warning};

#[tokio::test]
async fn a_request_follows_the_client_past_busy_and_lost_servers() {
    let (mut busy, mut first, mut second) =
        tokio::join!(Script::start(), Script::start(), Script::start());
    let mut config = busy.config();
    config.fallback_servers = vec![first.config().server, second.config().server];
    let ((client, mut events), _) = tokio::join!(
        first.connect(config),
        busy.answer(Method::Register, Response::new(503))
    );

    let (to, sds) = (Envelope::group(GROUP), Sds::text("hi").unwrap());
    let (sent, ()) = tokio::join!(client.send_sds(&to, &sds), async {
        let unanswered = first.next(Method::Message).await;
        first.endpoint.shutdown().await;
        second.log_on().await;
        assert_eq!(
            second.take_message().await,
            crate::script::parts(&unanswered)
        );
    });
    sent.unwrap();
    event!(events, Event::Reconnected);
}

#[tokio::test]
async fn a_server_that_accepts_and_says_nothing_is_left_and_overruled() {
    let frozen = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let mut script = Script::start().await;
    let mut config = script.config();
    let alive = std::mem::replace(&mut config.server, frozen.local_addr().unwrap().to_string());
    (config.fallback_servers, config.keep_alive) = (vec![alive], Duration::from_millis(500));
    // Only the keep-alive can end the wait within the script's own.
    config.patience = Duration::from_secs(600);
    let (client, _events) = script.connect(config).await;
    assert!(client.is_connected());
    // The frozen server could yet act on its copy. The usual renewal would take five minutes.
    script.log_on().await;
}

#[tokio::test]
async fn behind_a_proxy_that_is_not_trusted_requests_carry_the_token() {
    let unknown = warning(Warning::W141);
    let on_path = Response::new(200).with_header("Path", "<sip:proxy.x;lr>");
    for announced in [true, false] {
        let mut script = Script::start().await;
        let mut config = script.config();
        config.groups = vec![GROUP.into()];
        let (connected, publish) = tokio::join!(Client::connect(config), async {
            if announced {
                script.answer(Method::Register, on_path.clone()).await;
            } else {
                script.log_on().await;
                let bare = script.answer(Method::Publish, unknown.clone()).await;
                assert_eq!(info(&bare).access_token, None);
            }
            script.answer(Method::Publish, Response::new(200)).await
        });
        let ((client, _events), to) = (connected.unwrap(), Envelope::group(GROUP));
        let (refused, invite) = tokio::join!(
            client.open_session(&to),
            script.answer(Method::Invite, Response::new(486))
        );
        assert!(refused.is_err());
        for request in [publish, invite] {
            assert_eq!(info(&request).access_token.as_deref(), Some(USER));
        }
    }
}

#[tokio::test]
async fn each_request_that_was_under_way_without_the_token_is_made_again_with_it() {
    let mut script = Script::start().await;
    let (client, _events) = script.connect(script.config()).await;
    let to = Envelope::group(GROUP);
    let server = async {
        let bare = [
            script.next(Method::Invite).await,
            script.next(Method::Invite).await,
        ];
        for invite in bare {
            assert_eq!(info(&invite).access_token, None);
            invite.respond(warning(Warning::W141));
            let again = script.answer(Method::Invite, warning(Warning::W120)).await;
            assert_eq!(info(&again).access_token.as_deref(), Some(USER));
        }
    };
    let (first, second, ()) =
        tokio::join!(client.open_session(&to), client.open_session(&to), server);
    for outcome in [first, second] {
        assert_eq!(outcome.unwrap_err().warning_code(), Some(120));
    }
}
