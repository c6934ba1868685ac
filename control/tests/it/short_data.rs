//! Short data over the signalling plane: who gets it, and what is refused in which order.

use bytes::Bytes;
use mbcast_control::{Config, ReceiveRule, Right, Support};
use mbcast_signalling::{
    Body, DataPayload, Info, Location, LocationReport, Part, Payload, PayloadType, RequestType,
    ResourceList, Service, mime,
};
use mbcast_sip::{Method, Request, Response};

use crate::fixture::{CREW, Site, id};
use crate::handset::{body_of, group_text, info_of, private_text, text, text_of, to_crew};

#[tokio::test]
async fn a_group_message_reaches_the_affiliated_members_unchanged_and_in_order() {
    let site = Site::start(|_| {}).await;
    let [mut a, mut b] = site.crew(["a", "b"]).await;
    let mut c = site.user("c").await;
    let payloads = vec![
        Payload::text(&"é".repeat(1000)).unwrap(),
        Payload::new(PayloadType::Binary, (0..=255).collect::<Vec<u8>>()).unwrap(),
        Payload::new(PayloadType::Hyperlinks, "https://x.example/map").unwrap(),
    ];
    let mut sent = group_text("");
    sent.parts[1] = Part::of(&DataPayload::new(payloads).unwrap());
    let sent = sent.with_part(Part::new(mime::MIKEY, Bytes::from_static(b"\x01\0\xff")));
    assert_eq!(a.sds(&sent).await, (202, 0));

    let request = b.next().await;
    assert_eq!(request.uri(), b.id);
    assert_eq!(
        request.headers().get("P-Asserted-Service"),
        Some(Service::Sds.icsi())
    );
    assert_eq!(request.headers().all("Accept-Contact").count(), 2);
    let received = body_of(request.headers(), request.body());
    request.respond(Response::new(200));
    for kind in [mime::SIGNALLING, mime::PAYLOAD, mime::MIKEY] {
        assert_eq!(
            received.part(kind).unwrap().data,
            sent.part(kind).unwrap().data,
            "{kind}"
        );
    }
    let mut expected = Info::new(RequestType::GroupSds);
    (
        expected.request_uri,
        expected.calling_user,
        expected.calling_group,
    ) = (Some(id("b")), Some(id("a")), Some(CREW.into()));
    assert_eq!(info_of(&received), expected);

    // More than one recipient's window, all sent before any is answered.
    let send = |n: u32| {
        a.endpoint.send(
            a.request(Method::Message, Service::Sds, &group_text(&n.to_string())),
            &a.flow,
        )
    };
    for pending in (0..100).map(send).collect::<Vec<_>>() {
        assert_eq!(pending.await.unwrap().status(), 202);
    }
    for n in 0..100 {
        assert_eq!(text_of(&b.receive().await), n.to_string());
    }
    a.assert_idle().await;
    c.assert_idle().await;
}

#[tokio::test]
async fn a_protected_payload_passes_untouched() {
    let site = Site::start(|_| {}).await;
    let [a, mut b] = site.crew(["a", "b"]).await;
    let sealed = Bytes::from_static(b"\x03\x01\x7a\x00\x06\x43\0\xff\r\n\0");
    let mut sent = private_text(&b.id, "");
    sent.parts[1] = Part::new(mime::PAYLOAD, sealed.clone());
    assert_eq!(a.sds(&sent).await, (202, 0));
    assert_eq!(b.receive().await.part(mime::PAYLOAD).unwrap().data, sealed);
}

type Fault = (fn(&mut Config), (u16, u16));

/// Starts with every fault at once, and mends them one by one: each time the first that is left is named.
async fn assert_order(faults: &[Fault], body: &Body) {
    for first in 0..=faults.len() {
        let site =
            Site::start(|config| faults[first..].iter().for_each(|(spoil, _)| spoil(config))).await;
        let [a, mut b] = site.crew(["a", "b"]).await;
        let expected = faults.get(first).map_or((202, 0), |(_, verdict)| *verdict);
        assert_eq!(a.sds(body).await, expected);
        assert_eq!(
            site.server.status().sds.accepted,
            u64::from(expected.0 == 202)
        );
        if expected.0 == 202 {
            b.receive().await;
        }
    }
}

#[tokio::test]
async fn one_to_one_checks_come_in_the_order_of_the_standard() {
    let faults: [Fault; 6] = [
        (
            |config| config.users[0].rights = config.users[0].rights.without(Right::Transmit),
            (403, 200),
        ),
        (
            |config| config.users[0].max_request_bytes = Some(9),
            (403, 202),
        ),
        (|config| config.users[0].send_to = vec![id("c")], (403, 229)),
        (|config| config.limits.signalling_bytes = 9, (403, 203)),
        (|config| config.limits.sds_bytes = 9, (403, 218)),
        (
            |config| config.users[1].receive_from = vec![id("c")],
            (403, 230),
        ),
    ];
    assert_order(&faults, &private_text(&id("b"), "ten bytes!")).await;
}

#[tokio::test]
async fn group_checks_come_in_the_order_of_the_standard() {
    let faults: [Fault; 9] = [
        (|config| config.limits.signalling_bytes = 9, (403, 203)),
        (|config| config.groups[0].id = id("renamed"), (404, 113)),
        (|config| config.groups[0].preconfigured = true, (403, 167)),
        (|config| config.groups[0].disabled = true, (403, 115)),
        (
            |config| config.groups[0].members.retain(|member| *member != id("a")),
            (403, 116),
        ),
        (|config| config.groups[0].sds = Support::Barred, (403, 206)),
        (
            |config| config.groups[0].receive_only = config.groups[0].members.clone(),
            (403, 201),
        ),
        (
            |config| config.groups[0].max_request_bytes = Some(9),
            (403, 208),
        ),
        (
            |config| config.groups[0].max_sds_bytes = Some(9),
            (403, 217),
        ),
    ];
    assert_order(&faults, &group_text("ten bytes!")).await;
    assert_order(
        &[(
            |config| config.groups[0].sds = Support::Unsupported,
            (488, 207),
        )],
        &group_text("hi"),
    )
    .await;
}

#[tokio::test]
async fn a_size_equal_to_every_limit_passes() {
    let site = Site::start(|config| {
        (config.limits.signalling_bytes, config.limits.sds_bytes) = (10, 10);
        config.users[0].max_request_bytes = Some(10);
        (
            config.groups[0].max_request_bytes,
            config.groups[0].max_sds_bytes,
        ) = (Some(1), Some(10));
        config.groups[0].member_request_bytes = [(id("a"), 10)].into();
    })
    .await;
    let [a, b] = site.crew(["a", "b"]).await;
    assert_eq!(a.sds(&group_text("ten bytes!")).await, (202, 0));
    assert_eq!(a.sds(&private_text(&b.id, "ten bytes!")).await, (202, 0));
    assert_eq!(b.sds(&group_text("ten bytes!")).await, (403, 208));
}

#[tokio::test]
async fn a_malformed_request_is_refused_and_reaches_nobody() {
    let site = Site::start(|_| {}).await;
    let [a, mut b] = site.crew(["a", "b"]).await;
    let without = |mut body: Body, kind| {
        body.parts.retain(|part| !part.is(kind));
        body
    };
    let spoilt = |kind, data: &'static [u8]| {
        without(group_text("hi"), kind).with_part(Part::new(kind, data))
    };
    let private = || text("hi").with(&Info::new(RequestType::OneToOneSds));
    for (body, expected) in [
        (without(group_text("hi"), mime::PAYLOAD), (403, 199)),
        (without(group_text("hi"), mime::SIGNALLING), (403, 199)),
        (text("no mcdata-info"), (403, 199)),
        (
            text("no group").with(&Info::new(RequestType::GroupSds)),
            (404, 142),
        ),
        (private(), (403, 204)),
        (
            private().with(&ResourceList::new([id("b"), id("c")])),
            (403, 204),
        ),
        (private_text(&id("c"), "logged off"), (404, 141)),
        (spoilt(mime::SIGNALLING, b"\x01\0\0"), (400, 0)),
        (spoilt(mime::PAYLOAD, b"\x03\x01\x78\xff\xff\x01"), (400, 0)),
        (spoilt(mime::INFO, b"<mcdatainfo"), (400, 0)),
        (
            Body::default().with_part(Part::new("text/plain", "hi")),
            (403, 0),
        ),
    ] {
        assert_eq!(a.sds(&body).await, expected, "{body:?}");
    }
    let (content_type, data) = group_text("no service named").encode();
    let bare = Request::new(Method::Message, "sip:mcdata@lab.example")
        .with_from(&a.id)
        .with_body(&content_type, data);
    assert_eq!(a.send(bare).await.status(), 403);
    assert_eq!(site.server.status().sds.accepted, 0);
    b.assert_idle().await;
}

#[tokio::test]
async fn the_sender_is_told_when_it_or_everybody_else_is_not_affiliated() {
    let site = Site::start(|_| {}).await;
    let [a] = site.crew(["a"]).await;
    let b = site.user("b").await;
    assert_eq!(a.sds(&group_text("anyone?")).await, (403, 198));
    assert_eq!(b.sds(&group_text("anyone?")).await, (403, 120));
}

#[tokio::test]
async fn the_sender_may_choose_members() {
    let site = Site::start(|_| {}).await;
    let [a, mut b, mut c] = site.crew(["a", "b", "c"]).await;
    let to = |names: &[&str]| {
        group_text("chosen").with(&ResourceList::new(names.iter().map(|name| id(name))))
    };
    assert_eq!(a.sds(&to(&["b", "e"])).await, (403, 145), "e is no member");
    assert_eq!(a.sds(&to(&["d"])).await, (403, 198), "d is not affiliated");
    assert_eq!(a.sds(&to(&["b", "d"])).await, (202, 0));
    assert_eq!(text_of(&b.receive().await), "chosen");
    c.assert_idle().await;
}

#[tokio::test]
async fn rules_limit_recipients_by_payload_type_privilege_and_location() {
    let site = Site::start(|config| {
        let (mut binary, mut links) = (ReceiveRule::default(), ReceiveRule::default());
        (binary.payload_types, binary.min_privilege) = (vec!["Binary".into()], 3);
        (links.payload_types, links.cells) =
            (vec!["hyperlinks".into()], vec!["001-01-00000a1".into()]);
        config.groups[0].rules = vec![binary, links];
        (config.users[1].privilege, config.users[2].privilege) = (3, 2);
    })
    .await;
    let [a, mut b, mut c] = site.crew(["a", "b", "c"]).await;
    for (handset, cell) in [(&b, "001-01-00000a2"), (&c, "001-01-00000a1")] {
        let mut report = LocationReport::default();
        report.cell = Some(cell.parse().unwrap());
        assert_eq!(
            handset
                .message(
                    Service::Base,
                    &Body::default().with(&Location::Report(report))
                )
                .await,
            (200, 0)
        );
    }
    for kind in [
        PayloadType::Binary,
        PayloadType::Hyperlinks,
        PayloadType::Text,
    ] {
        let mut body = text("").with(&to_crew(RequestType::GroupSds));
        body.parts[1] =
            Part::of(&DataPayload::new(vec![Payload::new(kind, "x").unwrap()]).unwrap());
        assert_eq!(a.sds(&body).await, (202, 0));
    }
    for (handset, special) in [
        (&mut b, PayloadType::Binary),
        (&mut c, PayloadType::Hyperlinks),
    ] {
        for kind in [special, PayloadType::Text] {
            assert_eq!(
                handset
                    .receive()
                    .await
                    .get::<DataPayload>()
                    .unwrap()
                    .unwrap()
                    .payloads[0]
                    .kind(),
                kind
            );
        }
    }
}
