use mbcast_client::signalling::SdsDisposition::{Delivered, DeliveredAndRead, Read, Undelivered};
use mbcast_client::signalling::{
    Aggregate, Body, DispositionRequest, Format, Ids, Info, Message, Notification, RequestType,
    ResourceList, mime,
};
use mbcast_client::{Envelope, Event, Sds, Via};
use mbcast_sip::{Method, Response};

use crate::script::{GROUP, PEER, Script, event, from_peer, info, parts, short_data, signalling};

#[tokio::test]
async fn a_repeat_is_confirmed_but_not_shown_even_after_a_restart() {
    let mut script = Script::start().await;
    let mut config = script.config();
    config.state_dir = Some(script.folder.path().join("state"));
    let asked = signalling(Some(DispositionRequest::Delivery));
    let message = short_data(&asked, "once").with(&from_peer(RequestType::GroupSds));
    let (mut shown, mut devices) = (Vec::new(), Vec::new());
    for _ in 0..2 {
        let (client, mut events) = script.connect(config.clone()).await;
        for _ in 0..2 {
            assert_eq!(script.send(&message).await, 200);
            assert_eq!(script.sds_notification().await, (Delivered, asked.ids));
        }
        devices.push(client.client_id());
        client.close().await;
        while let Some(Event::Sds(sds)) = events.recv().await {
            shown.push((sds.origin.sender, sds.origin.group, sds.via));
        }
    }
    assert_eq!(
        shown,
        [(PEER.to_owned(), Some(GROUP.to_owned()), Via::Unicast)]
    );
    assert_eq!(devices[0], devices[1]);
}

#[tokio::test]
async fn delivered_goes_alone_when_reading_takes_a_while() {
    let mut script = Script::start().await;
    let (client, mut events) = script.connect(script.config()).await;
    let asked = signalling(Some(DispositionRequest::DeliveryAndRead));
    script
        .send(&short_data(&asked, "hi").with(&from_peer(RequestType::GroupSds)))
        .await;
    let sds = event!(events, Event::Sds(sds) => sds);
    assert_eq!(script.sds_notification().await, (Delivered, asked.ids));
    client.mark_read(&sds);
    assert_eq!(script.sds_notification().await, (Read, asked.ids));
}

#[tokio::test]
async fn an_undelivered_message_is_shown_when_it_comes_again() {
    let mut script = Script::start().await;
    let mut config = script.config();
    config.auto_read = true;
    let (client, mut events) = script.connect(config).await;
    let asked = signalling(Some(DispositionRequest::DeliveryAndRead));
    for _ in 0..2 {
        script
            .send(&short_data(&asked, "hi").with(&from_peer(RequestType::GroupSds)))
            .await;
        assert_eq!(script.sds_notification().await.0, DeliveredAndRead);
        client.mark_undelivered(&event!(events, Event::Sds(sds) => sds));
        assert_eq!(script.sds_notification().await.0, Undelivered);
    }
}

#[tokio::test]
async fn application_data_is_kept_from_the_user_and_dropped_if_unknown() {
    let mut script = Script::start().await;
    let (mut config, mut known, mut unknown) =
        (script.config(), signalling(None), signalling(None));
    (known.application.id, unknown.application.id) = (Some(7), Some(8));
    config.applications = vec![known.application.clone()];
    let (_client, mut events) = script.connect(config).await;
    for message in [&unknown, &known] {
        assert_eq!(script.send(&short_data(message, "data")).await, 200);
    }
    assert!(
        matches!(events.recv().await, Some(Event::ApplicationData(sds)) if sds.signalling == known)
    );
}

#[tokio::test]
async fn a_client_that_cannot_show_a_message_leaves_it_with_the_server() {
    let mut script = Script::start().await;
    let mut config = script.config();
    let (_unread, _) = script.connect(config.clone()).await;
    assert_eq!(script.send(&short_data(&signalling(None), "hi")).await, 480);
    config.receive = false;
    let _only_sending = script.connect(config).await;
    assert_eq!(script.send(&short_data(&signalling(None), "hi")).await, 480);
}

#[tokio::test]
async fn a_message_to_an_alias_is_sent_again_to_its_holder() {
    let mut script = Script::start().await;
    let (client, _events) = script.connect(script.config()).await;
    let mut holder = Info::default();
    holder.request_uri = Some(PEER.into());
    let (to, sds) = (Envelope::alias("sip:chief@x"), Sds::text("hi").unwrap());
    let (sent, (first, second)) = tokio::join!(client.send_sds(&to, &sds), async {
        let first = script
            .answer(
                Method::Message,
                Response::new(300).with_body(mime::INFO, holder.encode()),
            )
            .await;
        (
            first,
            script.answer(Method::Message, Response::new(202)).await,
        )
    });
    assert_eq!(sent.unwrap().resolved.unwrap(), PEER);
    assert_eq!(
        (info(&first).call_to_alias, info(&second).call_to_alias),
        (Some(true), None)
    );
    assert_eq!(info(&second).called_alias.unwrap(), "sip:chief@x");
    assert_eq!(parts(&second).get(), Ok(Some(ResourceList::new([PEER]))));
}

#[tokio::test]
async fn all_that_follows_an_alert_is_an_emergency_until_it_is_cancelled() {
    let mut script = Script::start().await;
    let (client, _events) = script.connect(script.config()).await;
    let (to, sds) = (Envelope::user(PEER), Sds::text("hi").unwrap());
    let user = async {
        client.alert(GROUP).await.unwrap();
        client.send_sds(&to, &sds).await.unwrap();
        client.cancel_alert(GROUP, None, true).await.unwrap();
        client.send_sds(&to, &sds).await.unwrap();
    };
    let server = async {
        for expected in [
            (Some(true), None),
            (Some(false), Some(true)),
            (Some(false), Some(false)),
            (None, None),
        ] {
            let info: Info = script.take_message().await.get().unwrap().unwrap();
            assert_eq!((info.alert, info.emergency), expected);
        }
    };
    tokio::join!(user, server);
}

#[tokio::test]
async fn reports_add_up_across_messages_and_repeats_count_once() {
    let mut script = Script::start().await;
    let (_client, mut events) = script.connect(script.config()).await;
    let mut summary = Aggregate::default();
    (summary.ids, summary.recipients) = (Ids::random(), Some(4));
    for batch in [
        &[("a", Delivered), ("b", Delivered)][..],
        &[("a", Delivered)],
        &[("a", Delivered), ("b", Read), ("c", Read)],
    ] {
        let body = batch
            .iter()
            .fold(Body::new().with(&summary), |body, (user, kind)| {
                let mut notification = Notification::new(*kind, 0, summary.ids);
                notification.sender = Some((*user).into());
                body.with(&Message::from(notification))
            });
        assert_eq!(script.send(&body).await, 200);
    }
    assert_eq!(
        event!(events, Event::Report(report) => report)
            .aggregate
            .delivered_only,
        2
    );
    let last = event!(events, Event::Report(report) => report);
    assert_eq!(
        (
            last.news.len(),
            last.aggregate.total,
            last.aggregate.recipients
        ),
        (2, 3, Some(4))
    );
    assert_eq!(
        [last.aggregate.delivered_list, last.aggregate.read_list],
        [["a"], ["c"]]
    );
}

#[tokio::test]
async fn a_member_cannot_report_in_anothers_name() {
    let mut script = Script::start().await;
    let (_client, mut events) = script.connect(script.config()).await;
    let mut notification = Notification::new(Delivered, 0, Ids::random());
    notification.sender = Some("sip:carol@x".into());
    let body = Body::new()
        .with(&from_peer(RequestType::GroupSds))
        .with(&Message::from(notification));
    assert_eq!(script.send(&body).await, 200);
    let report = event!(events, Event::Report(report) => report);
    assert_eq!(report.aggregate.delivered_list, [PEER]);
}

#[tokio::test]
async fn a_copied_message_id_hides_no_other_senders_message() {
    let mut script = Script::start().await;
    let (_client, mut events) = script.connect(script.config()).await;
    let same = signalling(None);
    for sender in ["sip:carol@x", PEER] {
        let mut info = from_peer(RequestType::GroupSds);
        info.calling_user = Some(sender.into());
        assert_eq!(script.send(&short_data(&same, "hi").with(&info)).await, 200);
        assert_eq!(event!(events, Event::Sds(sds) => sds).origin.sender, sender);
    }
}
