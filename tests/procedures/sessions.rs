use std::time::Duration;

use mbcast_client::signalling::ReleaseKind;
use mbcast_client::{Error, Event};

use crate::member::{Member, event, soon};
use crate::system::{System, crew, id, to};
use crate::traffic::{confirmed, text};

async fn is_released(member: &mut Member) -> String {
    event!(member, Event::SessionEnded { reason, .. } => reason.unwrap_or_default())
}

#[tokio::test]
async fn two_users_talk_until_the_caller_leaves() {
    let system = System::start(|_| ()).await;
    let [mut ann, mut bob] = system.members(["ann", "bob"]).await;
    let (calling, called) = (
        ann.open_session(&to("bob")).await.unwrap(),
        bob.invited().await,
    );
    calling.send(&confirmed("ready?")).await.unwrap();
    bob.reads("ready?").await;
    ann.reports(1).await;
    called.send(&text("ready")).await.unwrap();
    assert_eq!(ann.reads("ready").await.origin.sender, id("bob"));
    calling.close().await;
    soon(called.ended()).await;
    assert!(matches!(
        called.send(&text("late")).await,
        Err(Error::SessionEnded)
    ));
    system.until(|status| status.sessions.is_empty()).await;
}

#[tokio::test]
async fn a_group_session_takes_in_a_late_member_and_outlives_one_who_leaves() {
    let system = System::start(|_| ()).await;
    let [mut chief, mut ann] = system.members(["chief", "ann"]).await;
    let session = chief.open_session(&crew()).await.unwrap();
    let [mut bob] = system.members(["bob"]).await;
    bob.invited().await.send(&text("late")).await.unwrap();
    let anns = ann.invited().await;
    assert_eq!(ann.reads("late").await.origin.sender, id("bob"));
    chief.reads("late").await;
    anns.close().await;
    session.send(&text("still here")).await.unwrap();
    bob.reads("still here").await;
}

#[tokio::test]
async fn the_server_gives_notice_when_time_is_up_and_extends_once() {
    let system = System::start(|config| {
        (config.limits.session_time, config.timers.extension) =
            (Some(Duration::from_secs(2)), Duration::from_millis(100));
    })
    .await;
    let [mut ann, mut bob] = system.members(["ann", "bob"]).await;
    let session = ann.open_session(&to("bob")).await.unwrap();
    for granted in [true, false] {
        event!(ann, Event::Release { release, .. } if release.kind == ReleaseKind::Intent);
        session.request_extension().await.unwrap();
        assert_eq!(
            event!(ann, Event::Release { release, .. } => release.extension_accepted),
            Some(granted)
        );
    }
    assert_eq!(is_released(&mut bob).await, "time limit expiry");
}

#[tokio::test]
async fn the_server_releases_without_notice_at_the_volume_limit() {
    let system = System::start(|config| config.limits.session_bytes = Some(1000)).await;
    let [mut ann, mut bob] = system.members(["ann", "bob"]).await;
    let session = ann.open_session(&to("bob")).await.unwrap();
    session.send(&text("within")).await.unwrap();
    bob.reads("within").await;
    // The chunk that passes the limit may be answered or cut off.
    let _ = session.send(&text(&"x".repeat(1000))).await;
    assert_eq!(is_released(&mut ann).await, "data volume limit");
}

#[tokio::test]
async fn only_an_authorised_user_releases_anothers_session() {
    let system = System::start(|_| ()).await;
    let [mut chief, mut ann, mut bob] = system.members(["chief", "ann", "bob"]).await;
    ann.open_session(&crew()).await.unwrap();
    assert!(matches!(
        bob.invited().await.release().await,
        Err(Error::Refused { status: 403, .. })
    ));
    chief.invited().await.release().await.unwrap();
    assert!(is_released(&mut ann).await.contains("authorised user"));

    let (anns, chiefs) = (
        ann.open_session(&crew()).await.unwrap(),
        chief.invited().await,
    );
    chiefs.release_with_notice().await.unwrap();
    event!(ann, Event::Release { release, .. } if release.kind == ReleaseKind::Intent);
    anns.request_extension().await.unwrap();
    event!(chief, Event::Release { release, .. } if release.kind == ReleaseKind::ExtensionRequest);
    chiefs.answer_extension(false).await.unwrap();
    soon(anns.ended()).await;
}

#[tokio::test]
async fn congestion_sheds_an_ordinary_session_but_never_an_emergency() {
    let system = System::start(|config| config.congestion.sessions = 1).await;
    let [ann, _bob] = system.members(["ann", "bob"]).await;
    let _first = ann.open_session(&to("bob")).await.unwrap();
    assert!(matches!(
        ann.open_session(&crew()).await,
        Err(Error::Refused { status: 500, .. })
    ));
    let mut urgent = crew();
    urgent.urgency = mbcast_client::Urgency::Emergency;
    ann.open_session(&urgent).await.unwrap();
}
