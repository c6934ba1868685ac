use mbcast_client::signalling::{Coordinate, LocationReport};
use mbcast_client::{Error, Event, Urgency};
use mbcast_control::Urgency as GroupState;

use crate::member::event;
use crate::system::{CREW, System, crew, id, to, warning};
use crate::traffic::text;

fn group_state(system: &System) -> GroupState {
    system.server().status().groups[0].urgency
}

#[tokio::test]
async fn an_alert_affiliates_its_sender_reaches_latecomers_and_is_cancelled_by_right() {
    let system =
        System::start(|config| config.users[1].organisation = Some("Station 4".into())).await;
    let [chief, mut bob] = system.members(["chief", "bob"]).await;
    let mut place = LocationReport::default();
    place.coordinate = Coordinate::from_degrees(51.5, -0.12);
    let mut ann = system
        .member("ann", |config| {
            (config.groups, config.location) = (Vec::new(), Some(place.clone()))
        })
        .await;
    ann.alert(CREW).await.unwrap();
    event!(ann, Event::Emergency(change) if change.confirmation);
    let [mut cy] = system.members(["cy"]).await;
    for member in [&mut bob, &mut cy] {
        let alert = member.hears_of_emergency().await;
        assert_eq!(
            (alert.alert, alert.user, alert.organisation.as_deref()),
            (Some(true), Some(id("ann")), Some("Station 4"))
        );
        assert_eq!(alert.location.unwrap().coordinate, place.coordinate);
    }
    ann.send_sds(&crew(), &text("help")).await.unwrap();
    assert_eq!(bob.reads("help").await.origin.urgency, Urgency::Emergency);

    assert!(matches!(
        bob.cancel_alert(CREW, Some(&id("ann")), false).await,
        Err(Error::Refused { status: 403, .. })
    ));
    chief
        .cancel_alert(CREW, Some(&id("ann")), true)
        .await
        .unwrap();
    assert_eq!(ann.hears_of_emergency().await.alert, Some(false));
    assert!(!ann.in_emergency());
    assert_eq!(group_state(&system), GroupState::Normal);
}

#[tokio::test]
async fn every_kind_of_communication_can_raise_a_groups_state_until_it_is_cancelled() {
    let system = System::start(|_| ()).await;
    let [chief, ann, mut bob] = system.members(["chief", "ann", "bob"]).await;
    let (mut envelope, mut sds, mut file) = (crew(), text("now"), system.file(100));
    file.mandatory = true;
    for (urgency, state) in [
        (Urgency::ImminentPeril, GroupState::ImminentPeril),
        (Urgency::Emergency, GroupState::Emergency),
    ] {
        for (is_file, media_plane) in [(false, false), (false, true), (true, false), (true, true)] {
            (envelope.urgency, sds.media_plane, file.media_plane) =
                (urgency, media_plane, media_plane);
            let origin = if is_file {
                ann.send_file(&envelope, &file).await.unwrap();
                bob.receives(&file).await.offer.origin
            } else {
                ann.send_sds(&envelope, &sds).await.unwrap();
                bob.sds().await.origin
            };
            assert_eq!((origin.urgency, group_state(&system)), (urgency, state));
            assert!(bob.cancel_emergency(CREW, urgency).await.is_err());
            chief.cancel_emergency(CREW, urgency).await.unwrap();
            assert_eq!(group_state(&system), GroupState::Normal);
        }
    }
}

#[tokio::test]
async fn a_session_is_upgraded_and_brought_back() {
    let system = System::start(|_| ()).await;
    let [chief, mut ann] = system.members(["chief", "ann"]).await;
    let session = chief.open_session(&crew()).await.unwrap();
    for (urgency, state) in [
        (Urgency::ImminentPeril, GroupState::ImminentPeril),
        (Urgency::Emergency, GroupState::Emergency),
        (Urgency::Normal, GroupState::Normal),
    ] {
        session.set_urgency(urgency).await.unwrap();
        ann.hears_of_emergency().await;
        session.send(&text("state")).await.unwrap();
        assert_eq!(
            (ann.sds().await.origin.urgency, group_state(&system)),
            (urgency, state)
        );
    }
}

#[tokio::test]
async fn a_one_to_one_emergency_needs_the_right_and_lasts_until_cancelled() {
    let system = System::start(|config| {
        config.users[2].rights = config.users[2]
            .rights
            .without(mbcast_control::Right::PrivateEmergency)
    })
    .await;
    let [ann, mut bob] = system.members(["ann", "bob"]).await;
    let (mut to_bob, mut to_ann) = (to("bob"), to("ann"));
    (to_bob.urgency, to_ann.urgency) = (Urgency::Emergency, Urgency::Emergency);
    assert_eq!(warning(bob.send_sds(&to_ann, &text("no")).await), 233);
    for envelope in [to_bob, to("bob")] {
        ann.send_sds(&envelope, &text("help")).await.unwrap();
        assert_eq!(bob.sds().await.origin.urgency, Urgency::Emergency);
    }
    assert!(!bob.in_emergency());
    ann.cancel_private_emergency().await.unwrap();
    ann.send_sds(&to("bob"), &text("fine")).await.unwrap();
    assert_eq!(bob.sds().await.origin.urgency, Urgency::Normal);
}
