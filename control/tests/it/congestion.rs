//! Reject, queue and withhold. Emergencies pass all three.

use mbcast_control::CongestionPolicy;
use mbcast_signalling::{Info, RequestType, ResourceList};
use mbcast_sip::{Incoming, Response};

use crate::fixture::{NEVER, Site, eventually};
use crate::handset::{Handset, group_text, text, text_of};

/// A server whose one place for a delivery is taken by a MESSAGE that `b` has not answered.
async fn congested(policy: CongestionPolicy) -> (Site, [Handset; 2], Incoming) {
    let site = Site::start(|config| {
        let congestion = &mut config.congestion;
        (
            congestion.policy,
            congestion.deliveries,
            congestion.queue,
            congestion.withhold,
        ) = (policy, 1, 2, NEVER);
    })
    .await;
    let [a, mut b] = site.crew(["a", "b"]).await;
    assert_eq!(a.sds(&group_text("first")).await, (202, 0));
    let held = b.next().await;
    (site, [a, b], held)
}

async fn assert_emergency_passes(site: &Site, to: &mut Handset) {
    let mut info = Info::new(RequestType::OneToOneSds);
    info.emergency = Some(true);
    assert_eq!(
        site.user("e")
            .await
            .sds(
                &text("mayday")
                    .with(&info)
                    .with(&ResourceList::new([&to.id]))
            )
            .await,
        (202, 0)
    );
    assert_eq!(text_of(&to.receive().await), "mayday");
}

#[tokio::test]
async fn reject_tells_the_sender_and_ends_with_the_congestion() {
    let (site, [a, mut b], held) = congested(CongestionPolicy::Reject).await;
    assert_eq!(a.sds(&group_text("shed")).await, (500, 0));
    assert_emergency_passes(&site, &mut b).await;
    held.respond(Response::new(200));
    site.until(|status| status.pending_deliveries == 0).await;
    assert_eq!(a.sds(&group_text("later")).await, (202, 0));
    assert_eq!(text_of(&b.receive().await), "later");
}

#[tokio::test]
async fn a_bounded_queue_keeps_its_order() {
    let (site, [a, mut b], held) = congested(CongestionPolicy::Queue).await;
    for (words, verdict) in [
        ("second", (202, 215)),
        ("third", (202, 215)),
        ("one too many", (500, 0)),
    ] {
        assert_eq!(a.sds(&group_text(words)).await, verdict);
    }
    assert_emergency_passes(&site, &mut b).await;
    held.respond(Response::new(200));
    for words in ["second", "third"] {
        assert_eq!(text_of(&b.receive().await), words);
    }
}

#[tokio::test]
async fn withheld_permission_outlasts_the_congestion_for_that_sender_only() {
    let (site, [a, mut b], held) = congested(CongestionPolicy::Withhold).await;
    assert_eq!(a.sds(&group_text("shed")).await, (403, 200));
    assert_emergency_passes(&site, &mut b).await;
    held.respond(Response::new(200));
    site.until(|status| status.pending_deliveries == 0).await;
    assert_eq!(a.sds(&group_text("still")).await, (403, 200));
    assert_eq!(b.sds(&group_text("another sender")).await, (202, 0));
}

#[tokio::test]
async fn one_user_cannot_exceed_the_rate() {
    let site = Site::start(|config| config.limits.messages_per_second = 1).await;
    let [a, b] = site.crew(["a", "b"]).await;
    let send = |_| {
        a.endpoint.send(
            a.request(
                mbcast_sip::Method::Message,
                mbcast_signalling::Service::Sds,
                &group_text("x"),
            ),
            &a.flow,
        )
    };
    let answers = futures_util::future::join_all((0..200).map(send)).await;
    assert!(
        answers
            .iter()
            .any(|answer| answer.as_ref().unwrap().status() == 500)
    );
    assert_eq!(b.sds(&group_text("unaffected")).await, (202, 0));
}

#[tokio::test]
async fn a_stalled_device_is_sent_only_a_window_and_delays_nobody() {
    let site = Site::start(|_| {}).await;
    let [a, mut b, mut stalled] = site.crew(["a", "b", "c"]).await;
    for n in 0..50 {
        a.sds(&group_text(&n.to_string())).await;
        assert_eq!(text_of(&b.receive().await), n.to_string());
    }
    assert_eq!(site.server.status().sip.requests_sent, 50 + 32);
    for n in 0..50 {
        assert_eq!(text_of(&stalled.receive().await), n.to_string());
    }
}

#[tokio::test]
async fn a_stalled_device_does_not_keep_the_server_congested() {
    // A full window, and two more that are due.
    let site = Site::start(|config| config.congestion.deliveries = 34).await;
    let [a, _stalled] = site.crew(["a", "b"]).await;
    for _ in 0..35 {
        eventually("the congestion stays", async || {
            a.sds(&group_text("unanswered")).await == (202, 0)
        })
        .await;
    }
    // That room came before any of those deliveries had timed out.
    assert!(!site.server.status().sip.faults.contains_key("timeout"));
}
