//! The media plane: sessions, large messages and files over MSRP between the two servers.

use mbcast_client::{Envelope, Error, Event, Urgency, Via};

use crate::member::{event, soon};
use crate::rig::{FIRE, JOINT, POLICE, System, get, id, long};
use crate::traffic::confirmed;

const CARRIED: &str = "/mcdata/partners/0/carried";

#[tokio::test]
async fn a_one_to_one_session_is_opened_from_either_side_and_carries_both_ways() {
    let (fire, police) = System::pair().await;
    let ([mut here], [mut there]) = (fire.members(["ann"]).await, police.members(["bob"]).await);
    for caller_leaves in [true, false] {
        let to = Envelope::user(there.user());
        let (calling, called) = (here.open_session(&to).await.unwrap(), there.invited().await);
        assert_eq!(called.origin().sender, here.user());
        calling.send(&confirmed("ping")).await.unwrap();
        there.reads("ping").await;
        assert_eq!(here.reports(1).await.delivered_list, [there.user()]);
        called.send(&long("pong")).await.unwrap();
        assert_eq!(here.reads("pong").await.origin.sender, there.user());
        there.reports(1).await;

        calling.set_urgency(Urgency::Emergency).await.unwrap();
        assert_eq!(there.hears_of_emergency().await.emergency, Some(true));
        calling.set_urgency(Urgency::Normal).await.unwrap();
        assert_eq!(there.hears_of_emergency().await.emergency, Some(false));

        let [leaving, staying] = match caller_leaves {
            true => [calling, called],
            false => [called, calling],
        };
        leaving.close().await;
        soon(staying.ended()).await;
        std::mem::swap(&mut here, &mut there);
    }
    for system in [&fire, &police] {
        system.shows(CARRIED, 2).await;
        system.shows("/engine/legs", 0).await;
    }
    let nobody = here.open_session(&Envelope::user(id("cy", POLICE))).await;
    assert_eq!(nobody.unwrap_err().warning_code(), Some(141));
}

#[tokio::test]
async fn a_group_session_crosses_once_and_goes_once_onto_the_partners_bearer() {
    let (fire, police) = System::pair().await;
    let [mut ann, mut bob] = fire.members(["ann", "bob"]).await;
    let mut far = police.members(["ann", "bob", "cy"]).await;
    police.shows("/mcdata/bearers/0/listeners", 3).await;
    let session = ann.open_session(&Envelope::group(JOINT)).await.unwrap();
    let answering = far[0].invited().await;
    police.shows("/mcdata/sessions/0/listening", 3).await;

    let on_air = async || {
        let bytes = &police.status().await["mcdata"]["bearers"][0]["bytes"];
        bytes.as_u64().unwrap()
    };
    let (before, words) = (on_air().await, "x".repeat(60_000));
    session.send(&confirmed(&words)).await.unwrap();
    bob.reads(&words).await;
    for member in &mut far {
        let sds = member.reads(&words).await;
        assert_eq!((sds.via, &*sds.origin.sender), (Via::Broadcast, ann.user()));
    }
    // Aggregation outlasts the test, so these come only if nobody waits for fire's absent `cy`.
    assert_eq!(ann.reports(4).await.recipients, Some(4));
    let sent = on_air().await - before;
    assert!((60_000..120_000).contains(&sent), "{sent}");

    answering.send(&confirmed("received")).await.unwrap();
    let [sender, others @ ..] = &mut far;
    for member in others.iter_mut().chain([&mut ann, &mut bob]) {
        assert_eq!(member.reads("received").await.origin.sender, sender.user());
    }
    assert_eq!(sender.reports(4).await.recipients, Some(4));
    for system in [&fire, &police] {
        system.shows(CARRIED, 1).await;
    }
    // All that fire ever asked was the one INVITE.
    fire.shows("/mcdata/partners/0/answered", 1).await;
    session.close().await;
    soon(answering.ended()).await;
}

#[tokio::test]
async fn a_session_of_chosen_members_stays_among_them() {
    let (fire, police) = System::pair().await;
    let [mut ann, mut bob] = fire.members(["ann", "bob"]).await;
    let [mut chosen, mut other] = police.members(["ann", "bob"]).await;
    let mut to = Envelope::group(JOINT);
    to.members = vec![id("cy", POLICE)];
    let absent = ann.open_session(&to).await;
    assert_eq!(absent.unwrap_err().warning_code(), Some(198));

    to.members = vec![chosen.user().into()];
    let session = ann.open_session(&to).await.unwrap();
    let answering = chosen.invited().await;
    session.send(&confirmed("between us")).await.unwrap();
    chosen.reads("between us").await;
    answering.send(&confirmed("agreed")).await.unwrap();
    ann.reads("agreed").await;
    let everyone = Envelope::group(JOINT);
    ann.send_sds(&everyone, &confirmed("to all")).await.unwrap();
    bob.reads("to all").await;
    other.reads("to all").await;
}

#[tokio::test]
async fn a_message_too_large_for_sip_crosses_to_a_user_and_to_a_group() {
    let (fire, police) = System::pair().await;
    let mut near = fire.members(["ann", "bob"]).await;
    let mut far = police.members(["ann", "bob"]).await;
    for _ in 0..2 {
        let [sender, colleague] = &mut near;
        let to = Envelope::user(far[0].user());
        sender.send_sds(&to, &long("to you")).await.unwrap();
        assert_eq!(
            far[0].reads("to you").await.payloads,
            long("to you").payloads
        );
        sender.reports(1).await;
        let to = Envelope::group(JOINT);
        sender.send_sds(&to, &long("to all")).await.unwrap();
        for member in far.iter_mut().chain([colleague]) {
            member.reads("to all").await;
        }
        sender.reports(3).await;
        std::mem::swap(&mut near, &mut far);
    }
    for system in [&fire, &police] {
        system.shows(CARRIED, 2).await;
    }
}

#[tokio::test]
async fn a_file_crosses_once_over_msrp_and_its_copy_goes_with_the_original() {
    let (fire, police) = System::pair().await;
    let [mut ann, mut bob] = fire.members(["ann", "bob"]).await;
    let mut far = police.members(["ann", "bob"]).await;
    let mut file = fire.file(400_000);
    (file.media_plane, file.mandatory) = (true, true);
    ann.send_file(&Envelope::group(JOINT), &file).await.unwrap();
    let original = bob.receives(&file).await.offer.signalling;
    let original = original.file_url().unwrap();
    let copy = format!("{}/partners/{FIRE}/{original}", police.store_url());
    for member in &mut far {
        let offer = member.receives(&file).await.offer;
        assert_eq!(offer.signalling.file_url(), Some(&*copy));
    }
    assert_eq!(ann.reports(3).await.successful, 3);
    fire.shows(CARRIED, 1).await;

    let (status, body) = get(&copy, Some(far[0].user())).await;
    assert!(status == 200 && body == std::fs::read(&file.path).unwrap());
    assert_eq!(police.status().await["content-store"]["retrievals"], 0);
    ann.remove_file(original).await.unwrap();
    police.shows("/content-store/removals", 1).await;
    assert_eq!(get(&copy, Some(far[0].user())).await.0, 404);
}

#[tokio::test]
async fn the_answer_to_a_media_plane_file_is_carried_back() {
    let (fire, police) = System::pair().await;
    let ([mut ann], [mut bob]) = (fire.members(["ann"]).await, police.members(["bob"]).await);
    let (to, mut file) = (Envelope::user(ann.user()), police.file(100_000));
    file.media_plane = true;

    let (sent, ()) = tokio::join!(bob.send_file(&to, &file), async {
        let offer = ann.offered().await;
        ann.reject_file(&offer).await.unwrap();
    });
    assert_eq!(sent.unwrap_err().warning_code(), Some(110));
    let (sent, _) = tokio::join!(bob.send_file(&to, &file), async {
        let offer = ann.offered().await;
        ann.accept_file(&offer).unwrap();
        ann.receives(&file).await
    });
    let ids = sent.unwrap().ids;
    event!(bob, Event::Report(report) if report.ids == ids && report.aggregate.successful == 1);

    // The partner keeps a deferred file for its user.
    let (sent, deferred) = tokio::join!(bob.send_file(&to, &file), async {
        let offer = ann.offered().await;
        ann.defer_file(&offer).await.unwrap();
        offer
    });
    assert!(sent.unwrap().warning.unwrap().contains("232"));
    police.shows(CARRIED, 2).await;
    ann.accept_file(&deferred).unwrap();
    ann.receives(&file).await;
}

#[tokio::test]
async fn outside_the_lab_the_media_is_under_tls_and_only_to_the_partners_name() {
    let [mut fire, mut police] = [FIRE, POLICE].map(System::new);
    (fire.lab, police.lab, fire.certificate) = (false, false, "other");
    let (fire, police) = System::link(fire, police).await;
    let ([mut ann], [mut bob]) = (fire.members(["ann"]).await, police.members(["bob"]).await);
    let session = ann.open_session(&Envelope::user(bob.user())).await.unwrap();
    let answering = bob.invited().await;
    session.send(&long("ping")).await.unwrap();
    bob.reads("ping").await;
    answering.send(&long("pong")).await.unwrap();
    ann.reads("pong").await;

    let misnamed = bob.open_session(&Envelope::user(ann.user())).await;
    assert!(
        matches!(misnamed, Err(Error::Refused { status: 503, .. })),
        "{misnamed:?}"
    );
}
