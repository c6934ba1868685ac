//! Dispositions, their aggregates and the history.

use std::time::Duration;

use mbcast_access::Scope;
use mbcast_control::Right;
use mbcast_signalling::SdsDisposition::{Delivered, DeliveredAndRead, Read, Undelivered};
use mbcast_signalling::{
    Aggregate, Body, Ids, Info, Message, Notification, Part, ResourceList, SdsDisposition,
    SdsSignalling,
};
use serde_json::{Value, json};

use crate::fixture::{CREW, NEVER, Site, eventually, id};
use crate::handset::{group_text, ids_of, info_of, private_text, text_of};

/// Who reported what, as each part of an aggregated MESSAGE says.
fn notifications(body: &Body) -> Vec<(String, SdsDisposition)> {
    let read = |message| match message {
        Ok(Message::SdsNotification(report)) => (report.sender.unwrap(), report.kind),
        other => panic!("{other:?}"),
    };
    body.all().map(read).collect()
}

#[tokio::test]
async fn reports_leave_together_once_all_are_in_and_a_repeat_counts_once() {
    let site = Site::start(|_| {}).await;
    let [mut a, b, c, d] = site.crew(["a", "b", "c", "d"]).await;
    let sent = group_text("roll call");
    let ids = ids_of(&sent);
    a.sds(&sent).await;
    for (handset, kind) in [(&b, Delivered), (&b, Delivered), (&c, Read)] {
        assert_eq!(handset.report(&a, ids, kind).await, (202, 0));
    }
    a.assert_idle().await;
    d.report(&a, ids, DeliveredAndRead).await;
    d.report(&a, ids, Delivered).await;
    let body = a.receive().await;
    assert_eq!(
        notifications(&body),
        [
            (id("b"), Delivered),
            (id("c"), Read),
            (id("d"), DeliveredAndRead)
        ]
    );
    assert_eq!(info_of(&body).calling_group.as_deref(), Some(CREW));
    let aggregate: Aggregate = body.get().unwrap().unwrap();
    assert_eq!(
        (
            aggregate.recipients,
            aggregate.total,
            aggregate.delivered_only,
            aggregate.read_only
        ),
        (Some(3), 3, 1, 1)
    );
    assert_eq!(
        (aggregate.delivered_list, aggregate.read_list),
        (vec![id("b")], vec![id("c")])
    );

    b.report(&a, ids, Read).await;
    assert_eq!(notifications(&a.receive().await), [(id("b"), Read)]);
    a.assert_idle().await;
}

#[tokio::test]
async fn tdc1_sends_what_has_come_and_late_reports_go_singly() {
    let site = Site::start(|config| config.timers.aggregation = Duration::from_millis(20)).await;
    let [mut a, b, c, _d] = site.crew(["a", "b", "c", "d"]).await;
    let sent = group_text("roll call");
    a.sds(&sent).await;
    for handset in [&b, &c] {
        handset.report(&a, ids_of(&sent), Delivered).await;
        assert_eq!(
            notifications(&a.receive().await),
            [(handset.id.clone(), Delivered)]
        );
    }
}

#[tokio::test]
async fn a_group_that_does_not_aggregate_forwards_each_report_unchanged() {
    let site = Site::start(|config| config.groups[0].aggregate = false).await;
    let [mut a, b, _c] = site.crew(["a", "b", "c"]).await;
    let sent = group_text("roll call");
    a.sds(&sent).await;
    b.report(&a, ids_of(&sent), Delivered).await;
    let body = a.receive().await;
    assert_eq!(info_of(&body).calling_user, Some(id("b")));
    assert_eq!(
        body.get().unwrap(),
        Some(Message::from(Notification::new(
            Delivered,
            1_700_000_001,
            ids_of(&sent)
        )))
    );
}

#[tokio::test]
async fn undelivered_is_not_passed_on_and_brings_the_message_again() {
    let site = Site::start(|config| config.timers.resend = Duration::from_millis(20)).await;
    let [mut a, mut b] = site.crew(["a", "b"]).await;
    a.sds(&private_text(&b.id, "again")).await;
    let ids = ids_of(&b.receive().await);
    assert_eq!(b.report(&a, ids, Undelivered).await, (202, 0));
    assert_eq!(text_of(&b.receive().await), "again");
    a.assert_idle().await;
}

#[tokio::test]
async fn a_positive_report_stops_the_resend() {
    let site = Site::start(|config| config.timers.resend = NEVER).await;
    let [mut a, mut b] = site.crew(["a", "b"]).await;
    a.sds(&private_text(&b.id, "once")).await;
    let ids = ids_of(&b.receive().await);
    b.report(&a, ids, Undelivered).await;
    assert_eq!(site.server.status().pending_deliveries, 1);
    b.report(&a, ids, Delivered).await;
    a.receive().await;
    assert_eq!(site.server.status().pending_deliveries, 0);
}

#[tokio::test]
async fn a_report_that_fits_no_message_is_refused() {
    let site = Site::start(|_| {}).await;
    let [a, b] = site.crew(["a", "b"]).await;
    let (c, e) = (site.user("c").await, site.user("e").await);
    let (sent, mut unasked) = (group_text("hi"), group_text("no report wanted"));
    unasked.parts[0] = Part::of(&Message::from(SdsSignalling::new(1, Ids::random())));
    a.sds(&sent).await;
    a.sds(&unasked).await;
    let ids = ids_of(&sent);
    assert_eq!(b.report(&a, Ids::random(), Delivered).await, (403, 216));
    assert_eq!(b.report(&a, ids_of(&unasked), Delivered).await, (403, 216));
    assert_eq!(
        b.report(&c, ids, Delivered).await,
        (403, 216),
        "c did not send it"
    );
    assert_eq!(
        c.report(&a, ids, Delivered).await,
        (403, 216),
        "c was not sent it"
    );
    let bare = Body::default().with(&Message::from(Notification::new(Delivered, 1, ids)));
    assert_eq!(b.sds(&bare).await, (403, 145));
    let mut in_group = Info::default();
    in_group.calling_group = Some(CREW.into());
    assert_eq!(
        e.sds(&bare.with(&in_group).with(&ResourceList::new([&a.id])))
            .await,
        (403, 116)
    );
    assert_eq!(site.server.status().sds.reports, 0);
}

#[tokio::test]
async fn the_history_gives_the_aggregate_to_those_entitled() {
    let site =
        Site::start(|config| config.users[2].rights = config.users[2].rights.with(Right::History))
            .await;
    let [a, b, c, _d] = site.crew(["a", "b", "c", "d"]).await;
    let sent = group_text("roll call");
    let ids = ids_of(&sent);
    a.sds(&sent).await;
    b.sds(&private_text(&c.id, "aside")).await;
    b.report(&a, ids, Delivered).await;
    c.report(&a, ids, Read).await;

    let ask = async |token: String, path: &str| {
        site.call_as(Some(&token), &format!("GET /history{path}"), "", Vec::new())
            .await
    };
    let senders = |records: Value| {
        records
            .as_array()
            .unwrap()
            .iter()
            .map(|record| record["sender"].clone())
            .collect::<Vec<_>>()
    };
    let (_, record) = ask(site.token("a"), &format!("/{}", ids.message)).await;
    let aggregate = json!({"total": 2, "delivered-only": 1, "read-only": 1, "delivered-list": [b.id], "read-list": [c.id]});
    assert_eq!(
        (
            &record["aggregate"],
            &record["recipients"],
            &record["pending"]
        ),
        (&aggregate, &json!(3), &json!(1))
    );
    assert!(
        record["members"][0]["delivered"].is_string() && record["members"][2]["pending"] == true,
        "{record}"
    );

    assert_eq!(
        ask(site.token("b"), &format!("/{}", ids.message)).await.0,
        404
    );
    assert_eq!(
        ask(site.token("b"), &format!("?sender={}", a.id)).await.0,
        403
    );
    assert_eq!(senders(ask(site.token("b"), "").await.1), [id("b")]);
    assert_eq!(
        senders(ask(site.token("c"), "").await.1),
        [id("b"), id("a")]
    );
    assert_eq!(senders(ask(site.token("c"), "?limit=1").await.1), [id("b")]);
    let viewer = site.key.issue("watch", Scope::Viewer, NEVER);
    for filter in [
        format!("?group={CREW}"),
        format!("?conversation={}", ids.conversation),
    ] {
        assert_eq!(senders(ask(viewer.clone(), &filter).await.1), [id("a")]);
    }
}

#[tokio::test]
async fn retention_removes_history_but_not_what_is_still_owed() {
    let brief =
        |config: &mut mbcast_control::Config| config.timers.history = Duration::from_millis(1);
    let site = Site::start(brief).await;
    let [a, mut b, c] = site.crew(["a", "b", "c"]).await;
    a.sds(&private_text(&b.id, "delivered")).await;
    let ids = ids_of(&b.receive().await);
    a.sds(&private_text(&c.id, "owed")).await;
    eventually("nothing was purged", async || {
        site.stored_messages().await == 1
    })
    .await;
    assert_eq!(
        site.admin("GET /history", Value::Null).await,
        (200, json!([]))
    );
    let site = site.restart(brief).await;
    assert_eq!(
        b.come_back(&site).await.report(&a, ids, Delivered).await,
        (403, 216)
    );
    assert_eq!(text_of(&c.come_back(&site).await.receive().await), "owed");
}

#[tokio::test]
async fn nobody_reports_in_anothers_name() {
    let site = Site::start(|config| config.groups[0].aggregate = false).await;
    let [mut a, b, c] = site.crew(["a", "b", "c"]).await;
    let sent = group_text("roll call");
    a.sds(&sent).await;
    let mut forged = Notification::new(Read, 1, ids_of(&sent));
    forged.sender = Some(c.id.clone());
    b.sds(
        &Body::default()
            .with(&Message::from(forged))
            .with(&ResourceList::new([&a.id])),
    )
    .await;
    assert_eq!(notifications(&a.receive().await), [(id("b"), Read)]);
}
