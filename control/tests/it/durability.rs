//! What a 2xx promised is kept, whatever happens to connections or to the server.

use mbcast_control::Urgency;
use mbcast_signalling::{Aggregate, RequestType, SdsDisposition};
use serde_json::{Value, json};

use crate::fixture::{CREW, Site, id};
use crate::handset::{group_text, ids_of, text, text_of, to_crew};

#[tokio::test]
async fn messages_wait_in_order_for_a_device_that_lost_its_connection() {
    let site = Site::start(|_| {}).await;
    let [a, b] = site.crew(["a", "b"]).await;
    b.vanish().await;
    for n in 0..40 {
        assert_eq!(a.sds(&group_text(&n.to_string())).await, (202, 0));
    }
    let mut b = b.come_back(&site).await;
    for n in 0..40 {
        assert_eq!(text_of(&b.receive().await), n.to_string());
    }
    b.assert_idle().await;
}

#[tokio::test]
async fn a_crash_loses_no_delivery_report_affiliation_emergency_or_user() {
    let site = Site::start(|_| {}).await;
    let [a, b, c] = site.crew(["a", "b", "c"]).await;
    assert_eq!(
        site.admin("POST /users", json!({"id": id("late")})).await.0,
        201
    );
    let mut urgent = to_crew(RequestType::GroupSds);
    urgent.emergency = Some(true);
    let sent = text("mayday").with(&urgent);
    assert_eq!(a.sds(&sent).await, (202, 0));
    assert_eq!(
        b.report(&a, ids_of(&sent), SdsDisposition::Delivered).await,
        (202, 0)
    );

    let site = site.restart(|_| {}).await;
    let crew = &site.server.status().groups[0];
    assert_eq!((crew.affiliated, crew.urgency), (3, Urgency::Emergency));
    site.user("late").await;
    let (mut a, mut b, mut c) = (
        a.come_back(&site).await,
        b.come_back(&site).await,
        c.come_back(&site).await,
    );
    assert_eq!(text_of(&c.receive().await), "mayday");
    b.assert_idle().await;
    assert_eq!(
        a.receive().await.get::<Aggregate>().unwrap().unwrap().total,
        1
    );

    // The sender may not have seen its 202, and send again.
    assert_eq!(a.sds(&sent).await, (202, 0));
    c.report(&a, ids_of(&sent), SdsDisposition::Delivered).await;
    assert_eq!(
        a.receive().await.get::<Aggregate>().unwrap().unwrap().total,
        2
    );
    assert_eq!(
        site.admin(&format!("GET /history?group={CREW}"), Value::Null)
            .await
            .1
            .as_array()
            .unwrap()
            .len(),
        1
    );
}

#[tokio::test]
async fn a_member_dropped_from_the_configuration_is_owed_nothing() {
    let site = Site::start(|_| {}).await;
    let [a, b] = site.crew(["a", "b"]).await;
    a.sds(&group_text("for members")).await;
    let site = site
        .restart(|config| config.groups[0].members.retain(|member| *member != id("b")))
        .await;
    assert_eq!(site.server.status().groups[0].affiliated, 1);
    b.come_back(&site).await.assert_idle().await;
}

#[tokio::test]
async fn what_cannot_be_stored_is_refused_and_has_no_effect() {
    let site = Site::start(|_| {}).await;
    let [a, b] = site.crew(["a", "b"]).await;
    site.lose_database().await;
    assert_eq!(a.sds(&group_text("lost")).await, (500, 0));
    assert_eq!(
        b.affiliate(&[]).await.headers().get("Retry-After"),
        Some("1")
    );
    assert_eq!(
        site.admin("POST /users", json!({"id": id("late")})).await.0,
        503
    );
    let status = site.server.status();
    assert_eq!(
        (
            status.sds.accepted,
            status.pending_deliveries,
            status.groups[0].affiliated,
            status.users
        ),
        (0, 0, 2, 5)
    );
}
