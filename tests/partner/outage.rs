//! A partner that is slow or down, and what reaches it when it is back.

use mbcast_client::{Envelope, Error};
use mbcast_sip::{Endpoint, Event, Response};

use crate::member::soon;
use crate::rig::{FIRE, JOINT, POLICE, System, id, long};
use crate::traffic::confirmed;

fn status<T: std::fmt::Debug>(outcome: Result<T, Error>) -> u16 {
    match outcome {
        Err(Error::Refused { status, .. }) => status,
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn a_report_waits_for_a_partner_that_is_down() {
    let (mut fire, police) = System::pair().await;
    let [ann] = fire.members(["ann"]).await;
    let file = fire.file(1000);
    let [mut bob] = police.members(["bob"]).await;
    ann.send_file(&Envelope::user(bob.user()), &file)
        .await
        .unwrap();
    let offer = bob.offered().await;
    drop(ann);
    fire.crash().await;
    bob.reject_file(&offer).await.unwrap();
    police.shows("/mcdata/pending-deliveries", 1).await;
    fire.start().await;
    let [mut ann] = fire.members(["ann"]).await;
    assert_eq!(ann.reports(1).await.successful, 0);
}

#[tokio::test]
async fn a_partner_that_is_down_or_slow_gives_an_error_and_holds_up_nothing() {
    let [mut fire, police, coast] = [FIRE, POLICE, "coast.example"].map(System::new);
    fire.add_partner(&police, "30s");
    fire.add_partner(&coast, "200ms");
    fire.start().await;
    let [mut ann, mut bob] = fire.members(["ann", "bob"]).await;
    let (group, hello) = (Envelope::group(JOINT), confirmed("hello"));

    assert_eq!(
        status(
            ann.send_sds(&Envelope::user(id("bob", POLICE)), &hello)
                .await
        ),
        503
    );
    let warning = ann.send_sds(&group, &hello).await.unwrap().warning.unwrap();
    assert!(
        warning.contains("police.example were not reached"),
        "{warning}"
    );
    bob.reads("hello").await;
    assert_eq!(ann.reports(1).await.recipients, Some(1));
    let link = &fire.status().await["mcdata"]["partners"][0];
    assert!(
        link["unanswered"].as_u64() >= Some(2) && link["failure"].is_string(),
        "{link}"
    );

    let _silent = tokio::net::TcpListener::bind(coast.sip.address())
        .await
        .unwrap();
    assert_eq!(
        status(
            ann.send_sds(&Envelope::user(id("bob", coast.domain)), &hello)
                .await
        ),
        504
    );

    for (domain, expected) in [(POLICE, 503), (coast.domain, 504)] {
        let session = ann.open_session(&Envelope::user(id("bob", domain))).await;
        assert_eq!(status(session), expected);
    }

    // This one answers only once local traffic, in the same group too, has got through.
    let slow = Endpoint::builder().listen_tls(police.sip.address(), police.tls(POLICE, &fire));
    let (_slow, mut requests) = slow.start().await.unwrap();
    let (to_bob, waiting) = (Envelope::user(bob.user()), confirmed("waiting"));
    let (sent, ()) = tokio::join!(ann.send_sds(&group, &waiting), async {
        // The earlier message may come again first.
        let held = loop {
            match soon(requests.recv()).await.unwrap() {
                Event::Request(request) if request.body().windows(7).any(|at| at == b"waiting") => {
                    break request;
                }
                _ => {}
            }
        };
        bob.reads("waiting").await;
        ann.send_sds(&to_bob, &hello).await.unwrap();
        bob.reads("hello").await;
        held.respond(Response::new(202));
    });
    assert_eq!(sent.unwrap().warning, None);

    // It now answers nothing at all.
    let session = ann.open_session(&group).await.unwrap();
    session.send(&confirmed("in a session")).await.unwrap();
    bob.reads("in a session").await;
    assert_eq!(fire.status().await["mcdata"]["partners"][0]["carried"], 0);
}

#[tokio::test]
async fn what_a_group_was_sent_crosses_later_and_what_failed_never_does() {
    let (mut fire, mut police) = System::pair().await;
    let [ann, mut bob] = fire.members(["ann", "bob"]).await;
    police.crash().await;
    let (group, there) = (Envelope::group(JOINT), Envelope::user(id("bob", POLICE)));
    let mut chosen = group.clone();
    chosen.members = vec![id("bob", FIRE), id("cy", POLICE)];
    let mut file = fire.file(100_000);
    (file.media_plane, file.mandatory) = (true, true);

    assert_eq!(
        status(ann.send_sds(&there, &confirmed("failed")).await),
        503
    );
    ann.send_sds(&chosen, &confirmed("for cy")).await.unwrap();
    let sent = ann.send_sds(&group, &confirmed("first")).await.unwrap();
    assert!(sent.warning.unwrap().contains("not reached yet"));
    ann.send_sds(&group, &long("large")).await.unwrap();
    let sent = ann.send_file(&group, &file).await.unwrap();
    assert!(sent.warning.unwrap().contains("not reached yet"));
    bob.receives(&file).await;

    // Fire comes back only once the recipients are there.
    drop((ann, bob));
    fire.crash().await;
    police.start().await;
    let [mut bob, mut cy] = police.members(["bob", "cy"]).await;
    fire.start().await;
    let content = std::fs::read(&file.path).unwrap();
    let for_all = [b"first".to_vec(), b"large".to_vec(), content];
    for (member, own) in [(&mut bob, None), (&mut cy, Some(b"for cy".to_vec()))] {
        let mut owed: Vec<_> = for_all.iter().cloned().chain(own).collect();
        while !owed.is_empty() {
            let got = member.delivery().await;
            assert!(owed.contains(&got), "{:.40}", String::from_utf8_lossy(&got));
            owed.retain(|other| *other != got);
        }
    }
    let [ann] = fire.members(["ann"]).await;
    ann.send_sds(&there, &confirmed("last")).await.unwrap();
    bob.reads("last").await;
}

#[tokio::test]
async fn a_partner_that_is_lost_in_a_session_misses_nothing_and_rejoins() {
    let (fire, mut police) = System::pair().await;
    let [ann, mut bob] = fire.members(["ann", "bob"]).await;
    let [mut far] = police.members(["bob"]).await;
    let session = ann.open_session(&Envelope::group(JOINT)).await.unwrap();
    session.send(&confirmed("before")).await.unwrap();
    far.reads("before").await;
    fire.shows("/mcdata/partners/0/carried", 1).await;

    police.crash().await;
    session.send(&confirmed("meanwhile")).await.unwrap();
    bob.reads("before").await;
    bob.reads("meanwhile").await;
    // The partner has kept its user's affiliation, and keeps the message until the device is back.
    drop(far);
    police.start().await;
    let [mut far] = police.members(["bob"]).await;
    while far.sds().await.text() != Some("meanwhile") {}

    soon(async {
        while fire.status().await["mcdata"]["partners"][0]["carried"] == 1 {
            session.send(&confirmed("after")).await.unwrap();
            far.reads("after").await;
            bob.reads("after").await;
        }
    })
    .await;
}
