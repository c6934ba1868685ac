use std::time::Duration;

use mbcast_client::{Event, Loss, Via};

use crate::member::{Member, event, soon};
use crate::system::{System, crew};
use crate::traffic::{confirmed, text};

pub(crate) async fn lossy(system: &System, name: &str, percent: f64) -> Member {
    system
        .member(name, |config| config.loss = Loss::random(percent).seed(1))
        .await
}

/// So long that no unicast copy overtakes a broadcast on a slow host.
pub(crate) fn never_resend(config: &mut mbcast_control::Config) {
    config.timers.confirm = Duration::from_secs(120);
}

#[tokio::test]
async fn a_session_goes_by_broadcast_to_listeners_and_by_unicast_to_the_rest() {
    let system = System::with_bmsc(never_resend).await;
    let [mut chief, mut ann] = system.members(["chief", "ann"]).await;
    let mut bob = system.member("bob", |config| config.downlink = None).await;
    system.listening(2).await;
    let session = chief.open_session(&crew()).await.unwrap();
    let long = "several packets ".repeat(500);
    session.send(&confirmed(&long)).await.unwrap();
    assert_eq!(
        (ann.reads(&long).await.via, bob.reads(&long).await.via),
        (Via::Broadcast, Via::Unicast)
    );
    chief.reports(2).await;
    session.close().await;
    system
        .until(|status| status.bearers.iter().all(|bearer| bearer.groups.is_empty()))
        .await;
}

#[tokio::test]
async fn what_a_bearer_loses_is_sent_again_by_unicast_and_shown_once() {
    let system =
        System::with_bmsc(|config| config.timers.confirm = Duration::from_millis(200)).await;
    let [chief] = system.members(["chief"]).await;
    let mut ann = lossy(&system, "ann", 45.0).await;
    system.listening(2).await;
    let session = chief.open_session(&crew()).await.unwrap();
    for number in 0..40 {
        let make = if number % 2 == 0 { text } else { confirmed };
        session.send(&make(&number.to_string())).await.unwrap();
    }
    let mut numbers = Vec::new();
    for _ in 0..40 {
        numbers.push(ann.sds().await.text().unwrap().parse::<u32>().unwrap());
    }
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(0..40));
    system
        .until(|status| status.sds.resends > 0 && status.pending_deliveries == 0)
        .await;
    ann.got_nothing_from(&chief).await;
}

#[tokio::test]
async fn a_member_moves_between_broadcast_and_unicast_within_a_session() {
    let system = System::with_bmsc(never_resend).await;
    let [chief, mut ann] = system.members(["chief", "ann"]).await;
    system.listening(2).await;
    let session = chief.open_session(&crew()).await.unwrap();
    session.send(&text("first")).await.unwrap();
    assert_eq!(ann.reads("first").await.via, Via::Broadcast);
    for (in_coverage, via) in [(false, Via::Unicast), (true, Via::Broadcast)] {
        ann.set_coverage(in_coverage);
        event!(ann, Event::Listening { session: Some(_), listening, .. } if listening == in_coverage);
        session.send(&text("next")).await.unwrap();
        assert_eq!(ann.reads("next").await.via, via);
    }
}

#[tokio::test]
async fn traffic_goes_on_while_the_bmsc_is_away_and_the_bearer_comes_back() {
    let mut system =
        System::with_bmsc(|config| config.timers.confirm = Duration::from_millis(200)).await;
    let [chief, mut ann] = system.members(["chief", "ann"]).await;
    system.listening(2).await;
    let session = chief.open_session(&crew()).await.unwrap();
    system.stop_bmsc().await;
    session.send(&text("meanwhile")).await.unwrap();
    assert_eq!(ann.reads("meanwhile").await.via, Via::Unicast);
    let mut file = system.file(100_000);
    file.mandatory = true;
    chief.send_file(&crew(), &file).await.unwrap();
    ann.receives(&file).await;

    system.start_bmsc().await;
    soon(async {
        loop {
            session.send(&text("back?")).await.unwrap();
            if ann.sds().await.via == Via::Broadcast {
                break;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    })
    .await;
    system.listening(2).await;
}

#[tokio::test]
async fn a_broadcast_file_is_completed_by_fec_by_repair_or_by_http_alone() {
    let system = System::with_bmsc(|config| config.files.repair_percent = Some(20)).await;
    let [mut chief] = system.members(["chief"]).await;
    let (mut ann, mut bob) = (
        lossy(&system, "ann", 5.0).await,
        lossy(&system, "bob", 45.0).await,
    );
    let mut cy = system.member("cy", |config| config.downlink = None).await;
    system.listening(3).await;
    let file = system.file(1_000_000);
    chief.send_file(&crew(), &file).await.unwrap();
    let (light, heavy, none) =
        tokio::join!(ann.receives(&file), bob.receives(&file), cy.receives(&file));
    assert!(
        light.recovered_bytes > 0 && light.broadcast_bytes > heavy.broadcast_bytes,
        "{light:?}"
    );
    assert!(
        heavy.broadcast_bytes > 0 && heavy.repaired_bytes > 0,
        "{heavy:?}"
    );
    assert_eq!(none.repaired_bytes, none.size);
    assert_eq!(chief.reports(3).await.successful, 3);
}

#[tokio::test]
async fn a_file_on_the_media_plane_uses_the_bearer_and_lost_chunks_come_again() {
    let system = System::with_bmsc(|config| config.mbms.rate = 10_000_000).await;
    let [mut chief] = system.members(["chief"]).await;
    let (mut ann, mut bob) = (
        lossy(&system, "ann", 10.0).await,
        lossy(&system, "bob", 30.0).await,
    );
    system.listening(3).await;
    let mut file = system.file(500_000);
    (file.mandatory, file.media_plane) = (true, true);
    chief.send_file(&crew(), &file).await.unwrap();
    for copy in [ann.receives(&file).await, bob.receives(&file).await] {
        assert!(
            copy.broadcast_bytes > 0 && copy.repaired_bytes > 0,
            "{copy:?}"
        );
    }
    assert_eq!(chief.reports(2).await.successful, 2);
}

#[tokio::test]
async fn a_restarted_client_keeps_what_was_broadcast_and_fetches_the_rest() {
    let system = System::with_bmsc(|config| {
        (config.files.broadcast_rate, config.files.repair_percent) = (1_000_000, Some(0));
        config.files.idle = Duration::from_secs(3);
    })
    .await;
    let [chief, mut bob] = system.members(["chief", "bob"]).await;
    // With this loss and no FEC, the broadcast alone cannot complete the file.
    let lasting = |config: &mut mbcast_client::Config| {
        config.state_dir = Some(system.folder.path().join("state"));
        config.loss = Loss::random(20.0).seed(1);
    };
    let mut ann = system.member("ann", lasting).await;
    system.listening(3).await;
    let file = system.file(500_000);
    chief.send_file(&crew(), &file).await.unwrap();
    let had = event!(ann, Event::FileProgress { received, .. } if received > 50_000 => received);
    ann.close().await;
    bob.receives(&file).await;

    let copy = system.member("ann", lasting).await.receives(&file).await;
    assert!(
        copy.broadcast_bytes >= had && copy.repaired_bytes > 0,
        "{had}: {copy:?}"
    );
}
