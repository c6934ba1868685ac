//! File distributions that end early.

use std::time::Duration;

use mbcast_client::Event;
use mbcast_client::signalling::{FileGone, TerminationKind};

use crate::member::{event, soon};
use crate::system::{System, crew, to, warning};

#[tokio::test]
async fn a_file_that_all_reject_is_deleted() {
    let system = System::start(|_| ()).await;
    let [chief, mut ann, mut bob] = system.members(["chief", "ann", "bob"]).await;
    let url = chief
        .send_file(&crew(), &system.file(10))
        .await
        .unwrap()
        .url
        .unwrap();
    for member in [&mut ann, &mut bob] {
        assert!(system.store.find(&url).await.unwrap().is_some());
        let offer = member.offered().await;
        member.reject_file(&offer).await.unwrap();
    }
    soon(async {
        while system.store.find(&url).await.unwrap().is_some() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}

#[tokio::test]
async fn an_authorised_user_releases_an_offer_at_once_or_after_notice() {
    let system =
        System::start(|config| config.timers.release_notice = Duration::from_millis(50)).await;
    let [mut chief, mut ann, mut bob] = system.members(["chief", "ann", "bob"]).await;
    for step in [TerminationKind::AuthorisedUser, TerminationKind::Intent] {
        let sent = ann.send_file(&to("bob"), &system.file(10)).await.unwrap();
        let url = sent.url.unwrap();
        assert!(
            bob.terminate_file(&to("ann"), sent.ids, &url, step)
                .await
                .is_err()
        );
        chief
            .terminate_file(&to("ann"), sent.ids, &url, step)
            .await
            .unwrap();
        if step == TerminationKind::Intent {
            event!(ann, Event::Termination(notice) if notice.kind == step);
        }
        event!(ann, Event::Termination(notice) if notice.kind == TerminationKind::Stopped);
        event!(chief, Event::Termination(answer) if answer.released == Some(true));
        event!(bob, Event::FileGone { ids, reason: FileGone::Deleted, .. } if ids == sent.ids);
        assert_eq!(
            warning(chief.terminate_file(&to("ann"), sent.ids, &url, step).await),
            224
        );
    }
}

#[tokio::test]
async fn removing_a_file_on_air_ends_its_broadcast_and_no_other() {
    let system = System::with_bmsc(|config| config.files.broadcast_rate = 800_000).await;
    let [chief, mut ann, mut bob] = system.members(["chief", "ann", "bob"]).await;
    system.listening(3).await;
    let (long, short) = (system.file(10_000_000), system.file(100_000));
    let sent = chief.send_file(&crew(), &long).await.unwrap();
    system.until(|_| system.downlink.stats().packets > 10).await;
    chief.send_file(&crew(), &short).await.unwrap();
    chief.remove_file(&sent.url.unwrap()).await.unwrap();
    for member in [&mut ann, &mut bob] {
        let (mut gone, mut received) = (false, false);
        while !(gone && received) {
            match member.next().await {
                Event::FileGone { ids, .. } => gone = ids == sent.ids,
                Event::FileReceived(copy) => received = copy.verified && copy.size == 100_000,
                _ => {}
            }
        }
    }
    // At its rate the long file would be on air for longer than this waits.
    soon(async {
        let mut before = 0;
        while std::mem::replace(&mut before, system.downlink.stats().packets) != before {
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    })
    .await;
}

#[tokio::test]
async fn a_media_plane_file_that_changes_on_the_way_is_published_nowhere() {
    let system = System::start(|_| ()).await;
    let [ann, mut bob] = system.members(["ann", "bob"]).await;
    let mut file = system.file(100_000);
    file.media_plane = true;
    let envelope = to("bob");
    let (sent, ()) = tokio::join!(ann.send_file(&envelope, &file), async {
        let offer = bob.offered().await;
        std::fs::write(&file.path, vec![0; 100_000]).unwrap();
        bob.accept_file(&offer).unwrap();
        event!(bob, Event::FileFailed { .. });
    });
    assert!(sent.is_err());
    system
        .until(|status| status.sessions.is_empty() && status.pending_deliveries == 0)
        .await;
    assert!(
        system
            .store
            .find(&system.server().status().files[0].url)
            .await
            .unwrap()
            .is_none()
    );
}

#[tokio::test]
async fn the_server_releases_a_media_plane_file_at_the_volume_limit() {
    let system = System::start(|config| config.limits.session_bytes = Some(100_000)).await;
    let [ann, mut bob] = system.members(["ann", "bob"]).await;
    let mut file = system.file(3_000_000);
    (file.media_plane, file.mandatory) = (true, true);
    ann.send_file(&to("bob"), &file).await.unwrap_err();
    event!(bob, Event::FileFailed { .. });
    system.until(|status| status.sessions.is_empty()).await;
    let url = system.server().status().files.remove(0).url;
    assert!(system.store.find(&url).await.unwrap().is_none());
}
