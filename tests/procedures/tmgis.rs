//! TMGIs: their refresh, and their announcement ahead of a bearer.

use std::time::Duration;

use mbcast_client::{Event, Via};

use crate::member::{event, soon};
use crate::planning::{in_area, until_via};
use crate::system::{System, crew};

#[tokio::test]
async fn a_bearer_outlives_its_tmgis_lifetime() {
    const LIFETIME: Duration = Duration::from_secs(3);
    let system = System::with_bmsc_set(|bmsc| bmsc.mb2.tmgi_lifetime = LIFETIME, |_| ()).await;
    let [chief, mut ann] = system.members(["chief", "ann"]).await;
    // A bearer that is set up again counts its packets anew, even if it gets the same TMGI.
    let used = || {
        let bearer = system.bmsc().status().mb2.bearers.pop()?;
        (bearer.packets > 0).then_some(bearer.tmgi)
    };
    // A host that stalls for half a lifetime does lose the TMGI, so one unbroken stretch is enough.
    soon(async {
        loop {
            let session = chief.open_session(&crew()).await.unwrap();
            until_via(&session, &mut ann, Via::Broadcast).await;
            session.close().await;
            let before = used();
            tokio::time::sleep(LIFETIME * 3 / 2).await;
            if before.is_some() && used() == before {
                break;
            }
        }
    })
    .await;
    let session = chief.open_session(&crew()).await.unwrap();
    until_via(&session, &mut ann, Via::Broadcast).await;
}

async fn announcing_first() -> System {
    let system = System::with_bmsc(|config| {
        (config.mbms.announce_first, config.mbms.dynamic_devices) = (true, 2);
        config.mbms.idle = Duration::from_millis(100);
    })
    .await;
    system
        .until(|status| status.bearers[0].tmgi.is_some())
        .await;
    system
}

async fn until_dormant(system: &System) {
    system
        .until(|status| {
            let mb2 = system.bmsc().status().mb2;
            !status.bearers[0].active && mb2.bearers.is_empty() && mb2.tmgis == 1
        })
        .await;
}

#[tokio::test]
async fn an_announced_bearer_is_active_only_while_a_session_needs_it() {
    let system = announcing_first().await;
    let announced = system.server().status().bearers.remove(0).tmgi;
    let chief = system
        .member("chief", |config| config.downlink = None)
        .await;
    let [mut ann] = system.members(["ann"]).await;
    event!(ann, Event::Listening { .. });
    for _ in 0..2 {
        until_dormant(&system).await;
        ann.set_coverage(false);
        event!(
            ann,
            Event::Listening {
                session: None,
                listening: false,
                ..
            }
        );
        let session = chief.open_session(&crew()).await.unwrap();
        system.until(|status| status.bearers[0].active).await;
        assert_eq!(system.server().status().bearers[0].tmgi, announced);
        until_via(&session, &mut ann, Via::Unicast).await;
        ann.set_coverage(true);
        until_via(&session, &mut ann, Via::Broadcast).await;
        session.close().await;
    }
    until_dormant(&system).await;
}

#[tokio::test]
async fn location_reports_activate_an_announced_bearer() {
    let system = announcing_first().await;
    let deaf = |config: &mut mbcast_client::Config| config.downlink = None;
    let (chief, mut ann) = (
        system.member("chief", deaf).await,
        system.member("ann", deaf).await,
    );
    let session = chief.open_session(&crew()).await.unwrap();
    ann.set_location(in_area(1)).await.unwrap();
    until_via(&session, &mut ann, Via::Unicast).await;
    until_dormant(&system).await;
    chief.set_location(in_area(1)).await.unwrap();
    system.until(|status| status.bearers[0].active).await;
}

#[tokio::test]
async fn a_file_is_broadcast_where_a_bearer_is_only_announced() {
    let system = announcing_first().await;
    let [chief, mut ann, mut bob] = system.members(["chief", "ann", "bob"]).await;
    event!(ann, Event::Listening { .. });
    event!(bob, Event::Listening { .. });
    let file = system.file(200_000);
    chief.send_file(&crew(), &file).await.unwrap();
    let (copy, _) = tokio::join!(ann.receives(&file), bob.receives(&file));
    assert!(copy.broadcast_bytes > 0, "{copy:?}");
}
