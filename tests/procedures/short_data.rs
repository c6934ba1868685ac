use std::time::Duration;

use mbcast_client::signalling::{
    Coordinate, DispositionRequest, LocationReport, Payload, PayloadType,
};
use mbcast_client::{Event, Sds};
use mbcast_control::ReceiveRule;

use crate::member::event;
use crate::system::{CREW, System, crew, id, to, warning};
use crate::traffic::{confirmed, text};

#[tokio::test]
async fn mixed_payloads_and_their_identifiers_cross_either_plane() {
    let system = System::start(|_| ()).await;
    let [mut ann, mut bob, mut cy] = system.members(["ann", "bob", "cy"]).await;
    let mut sds = Sds::new(vec![
        Payload::text("Zoë's plan").unwrap(),
        Payload::new(
            PayloadType::Binary,
            (0..=255).cycle().take(1000).collect::<Vec<u8>>(),
        )
        .unwrap(),
        Payload::new(PayloadType::Hyperlinks, "https://fire.example/plan").unwrap(),
        Payload::location(Coordinate::from_degrees(51.5, -0.12).unwrap()),
        Payload::new(PayloadType::Protected, &b"\0\xff\r\n--"[..]).unwrap(),
    ]);
    (sds.metadata, sds.disposition) =
        (Some("{}unit=7;".into()), Some(DispositionRequest::Delivery));
    for media_plane in [false, true] {
        sds.media_plane = media_plane;
        for (envelope, group) in [(to("bob"), None), (crew(), Some(CREW))] {
            let sent = ann.send_sds(&envelope, &sds).await.unwrap();
            let got = bob.sds().await;
            assert_eq!(
                (&got.payloads, got.signalling.ids),
                (&sds.payloads, sent.ids)
            );
            assert_eq!(
                (&got.origin.sender, got.origin.group.as_deref()),
                (&id("ann"), group)
            );
            assert_eq!(got.signalling.application_metadata, sds.metadata);
            if group.is_some() {
                assert_eq!(cy.sds().await.signalling.ids, sent.ids);
            }
            assert_eq!(
                ann.reports(1 + u32::from(group.is_some())).await.ids,
                sent.ids
            );

            bob.send_sds(&to("ann"), &got.reply(text("seen").payloads))
                .await
                .unwrap();
            let reply = ann.reads("seen").await.signalling;
            assert_eq!(
                (reply.ids.conversation, reply.in_reply_to),
                (sent.ids.conversation, Some(sent.ids.message))
            );
        }
    }
}

#[tokio::test]
async fn size_picks_the_plane_and_is_limited() {
    let system = System::start(|config| {
        (config.limits.signalling_bytes, config.limits.sds_bytes) = (1000, 200_000)
    })
    .await;
    let [ann, mut bob] = system.members(["ann", "bob"]).await;
    let of_size = |size| {
        Sds::new(
            vec![7; size]
                .chunks(50_000)
                .map(|data| Payload::new(PayloadType::Binary, data.to_vec()).unwrap())
                .collect(),
        )
    };
    for size in [1000, 1001, 200_000] {
        ann.send_sds(&to("bob"), &of_size(size)).await.unwrap();
        assert!(bob.sds().await.payloads == of_size(size).payloads);
    }
    assert!(matches!(
        ann.send_sds(&to("bob"), &of_size(250_000)).await,
        Err(mbcast_client::Error::Msrp(403))
    ));
    bob.got_nothing_from(&ann).await;
}

#[tokio::test]
async fn only_chosen_members_and_those_whom_policy_allows_receive() {
    let (mut privileged, mut local) = (ReceiveRule::default(), ReceiveRule::default());
    (privileged.payload_types, privileged.min_privilege) = (vec!["location".into()], 1);
    (local.payload_types, local.service_areas) = (vec!["hyperlinks".into()], vec![7]);
    let system = System::start(|config| {
        (config.groups[0].rules, config.users[1].privilege) = (vec![privileged, local], 1)
    })
    .await;
    let [chief, mut ann, mut bob] = system.members(["chief", "ann", "bob"]).await;
    let mut place = LocationReport::default();
    place.service_area = Some(7);
    ann.set_location(place).await.unwrap();

    let mut chosen = crew();
    chosen.members = vec![id("ann")];
    let point = Sds::new(vec![Payload::location(
        Coordinate::from_degrees(0.0, 0.0).unwrap(),
    )]);
    let link = Sds::new(vec![
        Payload::new(PayloadType::Hyperlinks, "https://fire.example").unwrap(),
    ]);
    for (envelope, sds) in [(chosen, text("you only")), (crew(), point), (crew(), link)] {
        chief.send_sds(&envelope, &sds).await.unwrap();
        assert_eq!(ann.sds().await.payloads, sds.payloads);
        bob.got_nothing_from(&chief).await;
    }
}

#[tokio::test]
async fn a_sender_without_the_right_is_told_why() {
    let system = System::start(|config| {
        (config.groups[0].receive_only, config.users[2].receive_from) =
            (vec![id("ann")], vec![id("chief")])
    })
    .await;
    let [chief, ann, mut bob, outsider] = system.members(["chief", "ann", "bob", "outsider"]).await;
    assert_eq!(warning(ann.send_sds(&crew(), &text("no")).await), 201);
    assert_eq!(warning(ann.open_session(&crew()).await), 222);
    assert_eq!(warning(ann.send_sds(&to("bob"), &text("no")).await), 230);
    assert_eq!(warning(outsider.send_sds(&crew(), &text("no")).await), 116);
    bob.got_nothing_from(&chief).await;
}

#[tokio::test]
async fn reports_come_together_or_one_by_one_as_the_group_says() {
    for (aggregate, batches) in [(true, &[3][..]), (false, &[1, 1, 1])] {
        let system = System::start(|config| config.groups[0].aggregate = aggregate).await;
        let [mut chief, _ann, _bob, _cy] = system.members(["chief", "ann", "bob", "cy"]).await;
        let ids = chief
            .send_sds(&crew(), &confirmed("report"))
            .await
            .unwrap()
            .ids;
        for batch in batches {
            assert_eq!(
                event!(chief, Event::Report(report) => report.news.len()),
                *batch
            );
        }
        assert_eq!(
            chief.aggregate(ids).unwrap().delivered_list,
            ["ann", "bob", "cy"].map(id)
        );
    }
}

#[tokio::test]
async fn the_aggregate_tells_who_only_received_from_who_also_read() {
    let system =
        System::start(|config| config.timers.aggregation = Duration::from_millis(100)).await;
    let [mut chief, mut ann, _bob] = system.members(["chief", "ann", "bob"]).await;
    let mut sds = text("read this");
    sds.disposition = Some(DispositionRequest::DeliveryAndRead);
    chief.send_sds(&crew(), &sds).await.unwrap();
    assert_eq!(chief.reports(2).await.delivered_only, 2);
    let message = ann.sds().await;
    ann.mark_read(&message);
    ann.mark_read(&message);
    let sum = chief.reports(2).await;
    assert_eq!((sum.delivered_list, sum.read_only), (vec![id("bob")], 0));

    sds.disposition = Some(DispositionRequest::Read);
    chief.send_sds(&crew(), &sds).await.unwrap();
    let message = ann.sds().await;
    ann.mark_read(&message);
    assert_eq!(chief.reports(1).await.read_list, [id("ann")]);
}

#[tokio::test]
async fn an_undelivered_message_is_sent_again() {
    let system = System::start(|config| config.timers.resend = Duration::from_millis(100)).await;
    let [ann, mut bob] = system.members(["ann", "bob"]).await;
    let mut sds = text("again");
    sds.disposition = Some(DispositionRequest::Read);
    let sent = ann.send_sds(&to("bob"), &sds).await.unwrap();
    let first = bob.reads("again").await;
    bob.mark_undelivered(&first);
    assert_eq!(bob.sds().await.signalling.ids, sent.ids);
}
