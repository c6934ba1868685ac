//! Alerts, and the emergency and imminent peril states.

use mbcast_control::{Config, Right, Urgency};
use mbcast_signalling::{
    Body, Info, Location, LocationReport, RequestType, ResourceList, Service, mime,
};
use serde_json::Value;

use crate::fixture::{CREW, Site, id};
use crate::handset::{Handset, group_text, info_of, text, text_of, to_crew};

fn entitle(config: &mut Config, user: usize, rights: &[Right]) {
    config.users[user].rights = rights
        .iter()
        .fold(config.users[user].rights, |all, &right| all.with(right));
}

async fn indicate(handset: &Handset, fill: impl FnOnce(&mut Info)) -> (u16, u16) {
    let mut info = Info::default();
    info.request_uri = Some(CREW.into());
    fill(&mut info);
    handset
        .message(
            Service::Base,
            &Body::default()
                .with(&info)
                .with(&Location::Report(LocationReport::default())),
        )
        .await
}

fn marked(fill: impl FnOnce(&mut Info)) -> Body {
    let mut info = to_crew(RequestType::GroupSds);
    fill(&mut info);
    text("marked").with(&info)
}

fn urgency(site: &Site) -> Urgency {
    site.server.status().groups[0].urgency
}

#[tokio::test]
async fn an_alert_affiliates_its_sender_and_reaches_those_who_come_later() {
    let site =
        Site::start(|config| config.users[0].organisation = Some("Fire & Rescue".into())).await;
    let (mut a, [mut b]) = (site.user("a").await, site.crew(["b"]).await);
    assert_eq!(indicate(&a, |info| info.alert = Some(true)).await, (200, 0));
    let confirmation = info_of(&a.receive().await);
    assert_eq!(
        (confirmation.alert_received, confirmation.client_id),
        (Some(true), Some(a.client.clone()))
    );
    let [mut c] = site.crew(["c"]).await;
    for handset in [&mut b, &mut c] {
        let alert = handset.receive().await;
        let info = info_of(&alert);
        assert_eq!(
            (info.alert, info.calling_user, info.organisation),
            (Some(true), Some(id("a")), Some("Fire & Rescue".into()))
        );
        assert!(alert.part(mime::LOCATION).is_some());
    }
    let crew = &site.server.status().groups[0];
    assert_eq!((crew.affiliated, &crew.alerts[..]), (3, &[id("a")][..]));

    assert_eq!(
        indicate(&a, |info| info.alert = Some(false)).await,
        (200, 0)
    );
    assert_eq!(info_of(&b.receive().await).alert, Some(false));
    let [mut d] = site.crew(["d"]).await;
    d.assert_idle().await;
}

#[tokio::test]
async fn alerts_are_raised_and_cancelled_only_with_the_right() {
    let site = Site::start(|config| {
        config.users[1].rights = config.users[1].rights.without(Right::Alert);
        entitle(config, 2, &[Right::CancelAnyAlert]);
    })
    .await;
    let ([a, b, c], e) = (site.crew(["a", "b", "c"]).await, site.user("e").await);
    assert_eq!(indicate(&b, |info| info.alert = Some(true)).await, (403, 0));
    assert_eq!(
        indicate(&e, |info| info.alert = Some(true)).await,
        (403, 120)
    );
    indicate(&a, |info| info.alert = Some(true)).await;
    let cancel = |info: &mut Info| (info.alert, info.originated_by) = (Some(false), Some(id("a")));
    assert_eq!(indicate(&b, cancel).await, (403, 0));
    assert_eq!(site.server.status().groups[0].alerts, [id("a")]);
    assert_eq!(indicate(&c, cancel).await, (200, 0));
    assert!(site.server.status().groups[0].alerts.is_empty());
}

#[tokio::test]
async fn a_cancelled_alert_does_not_reach_a_member_who_was_away() {
    let site = Site::start(|_| {}).await;
    let [a, b] = site.crew(["a", "b"]).await;
    b.vanish().await;
    for on in [true, false] {
        indicate(&a, |info| info.alert = Some(on)).await;
    }
    let mut b = b.come_back(&site).await;
    assert_eq!(info_of(&b.receive().await).alert, Some(false));
    b.assert_idle().await;
}

#[tokio::test]
async fn a_groups_state_lasts_until_someone_entitled_cancels_it() {
    let site = Site::start(|config| {
        entitle(
            config,
            1,
            &[Right::CancelGroupEmergency, Right::CancelImminentPeril],
        )
    })
    .await;
    let (a, [b, mut c]) = (site.user("a").await, site.crew(["b", "c"]).await);
    assert_eq!(
        a.sds(&marked(|info| info.imminent_peril = Some(true)))
            .await,
        (202, 0),
        "implicit affiliation"
    );
    assert_eq!(
        (info_of(&c.receive().await).imminent_peril, urgency(&site)),
        (Some(true), Urgency::ImminentPeril)
    );
    assert_eq!(
        indicate(&a, |info| info.imminent_peril = Some(false)).await,
        (403, 0)
    );
    assert_eq!(
        indicate(&b, |info| info.imminent_peril = Some(false)).await,
        (200, 0)
    );
    assert_eq!(
        (info_of(&c.receive().await).imminent_peril, urgency(&site)),
        (Some(false), Urgency::Normal)
    );

    a.sds(&marked(|info| {
        (info.emergency, info.alert) = (Some(true), Some(true))
    }))
    .await;
    let info = info_of(&c.receive().await);
    assert_eq!((info.emergency, info.alert), (Some(true), Some(true)));
    b.sds(&marked(|info| info.imminent_peril = Some(true)))
        .await;
    c.receive().await;
    b.sds(&group_text("plain")).await;
    assert_eq!(
        (info_of(&c.receive().await).emergency, urgency(&site)),
        (None, Urgency::Emergency)
    );
    assert_eq!(
        site.admin("GET /history?limit=1", Value::Null).await.1[0]["urgency"],
        "emergency"
    );

    assert_eq!(
        indicate(&a, |info| info.emergency = Some(false)).await,
        (403, 0)
    );
    assert_eq!(
        indicate(&b, |info| info.emergency = Some(false)).await,
        (200, 0)
    );
    assert_eq!(
        (info_of(&c.receive().await).emergency, urgency(&site)),
        (Some(false), Urgency::Normal)
    );
}

#[tokio::test]
async fn a_refused_indicator_changes_no_state() {
    let site = Site::start(|config| {
        config.users[0].rights = mbcast_control::Rights::none().with(Right::Transmit);
        config.groups[0].max_sds_bytes = Some(6);
    })
    .await;
    let (a, b, [mut c]) = (
        site.user("a").await,
        site.user("b").await,
        site.crew(["c"]).await,
    );
    assert_eq!(
        a.sds(&marked(|info| info.emergency = Some(true))).await,
        (403, 233)
    );
    assert_eq!(
        a.sds(&marked(|info| info.imminent_peril = Some(true)))
            .await,
        (403, 236)
    );
    assert_eq!(
        b.sds(&marked(
            |info| (info.emergency, info.imminent_peril) = (Some(true), Some(true))
        ))
        .await,
        (403, 150)
    );
    let mut too_long = marked(|info| info.emergency = Some(true));
    too_long.parts[1] = text("too long").parts.remove(1);
    assert_eq!(b.sds(&too_long).await, (403, 217));
    let crew = &site.server.status().groups[0];
    assert_eq!((crew.urgency, crew.affiliated), (Urgency::Normal, 1));

    let mut private = Info::new(RequestType::OneToOneSds);
    private.emergency = Some(true);
    let private = text("help")
        .with(&private)
        .with(&ResourceList::new([&c.id]));
    assert_eq!(a.sds(&private).await, (403, 233));
    assert_eq!(b.sds(&private).await, (202, 0));
    assert_eq!(text_of(&c.receive().await), "help");
    let state = async || {
        site.admin(&format!("GET /users/{}/devices", b.id), Value::Null)
            .await
            .1["urgency"]
            .clone()
    };
    assert_eq!(state().await, "emergency");
    indicate(&b, |info| {
        (info.emergency, info.request_uri) = (Some(false), None)
    })
    .await;
    assert_eq!(state().await, "normal");
}

#[tokio::test]
async fn an_operator_ends_an_emergency() {
    let site = Site::start(|_| {}).await;
    let [a, mut b] = site.crew(["a", "b"]).await;
    a.sds(&marked(|info| {
        (info.emergency, info.alert) = (Some(true), Some(true))
    }))
    .await;
    b.receive().await;
    assert_eq!(
        site.admin(&format!("DELETE /groups/{CREW}/emergency"), Value::Null)
            .await
            .0,
        204
    );
    assert_eq!(info_of(&b.receive().await).originated_by, Some(id("a")));
    assert_eq!(info_of(&b.receive().await).emergency, Some(false));
    assert_eq!(
        (urgency(&site), site.server.status().groups[0].alerts.len()),
        (Urgency::Normal, 0)
    );
}

#[tokio::test]
async fn cancelling_what_was_never_raised_needs_a_right_and_tells_nobody() {
    let site = Site::start(|config| config.users[0].rights = mbcast_control::Rights::none()).await;
    let [a, b, mut c] = site.crew(["a", "b", "c"]).await;
    assert_eq!(
        indicate(&a, |info| info.emergency = Some(false)).await,
        (403, 0)
    );
    assert_eq!(
        indicate(&b, |info| (info.emergency, info.alert) =
            (Some(false), Some(false)))
        .await,
        (200, 0)
    );
    c.assert_idle().await;
}
