//! Policing, limits and notifications.

use std::time::{Duration, SystemTime};

use mbcast_bmsc::Mb2Peer;
use mbcast_mb2::control_plane::{
    ActionRequest, AllocationResult, BearerEvent, BearerRequest, BearerResult, DeallocationResult,
    Features,
};
use mbcast_mb2::{Arp, FlowId, Qos};
use prometheus_client::registry::Registry;

use super::rig::{Server, Site, area, packet, send, start, until};

#[tokio::test]
async fn what_is_malformed_foreign_or_over_the_rate_is_dropped_and_counted() {
    let mut site = Site::new(|_| {}).await;
    let bmsc = site.lab().await;
    let server = Server::connect("as", &bmsc).await;
    let address = server
        .bearer(start(1, Qos::new(70, 8000)))
        .await
        .address
        .unwrap();
    send("127.0.0.1", b"not an IP packet", address).await;
    send("127.0.0.2", &packet(b"from a stranger"), address).await;
    site.expect_forwarding(address).await;

    let status = || bmsc.status().mb2.bearers.remove(0);
    until("policing", async || {
        for _ in 0..20 {
            send("127.0.0.1", &packet(&[0; 1300]), address).await;
        }
        status().over_rate > 0
    })
    .await;
    assert_eq!((status().malformed, status().wrong_source), (1, 1));
}

#[tokio::test]
async fn an_update_gives_the_address_and_moves_the_source_to_where_its_sender_is() {
    let mut peer = Mb2Peer::new("as", "127.0.0.1/32".parse().ok());
    peer.sources = vec!["127.0.0.2".parse().unwrap()];
    let mut site = Site::new(|config| config.mb2.peers = vec![peer]).await;
    let bmsc = site.builder().start().await.unwrap();
    let server = Server::connect("as", &bmsc).await;
    let started = server.bearer(start(1, Qos::new(70, 8000))).await;
    let address = started.address.unwrap();
    bmsc.shutdown().await;

    site.config.mb2.peers[0].sources.clear();
    let bmsc = site.builder().start().await.unwrap();
    let (tmgi, flow) = (started.tmgi.unwrap(), started.flow.unwrap());
    let update = BearerRequest::update(tmgi, flow, Some(area(1)), None);
    let updated = Server::connect("as", &bmsc).await.bearer(update).await;
    assert_eq!(updated.address, Some(address));
    send("127.0.0.2", &packet(b"from the old source"), address).await;
    site.expect_forwarding(address).await;
}

#[tokio::test]
async fn one_server_cannot_touch_anothers_tmgi() {
    let mut site = Site::new(|_| {}).await;
    let bmsc = site.lab().await;
    let (owner, other) = (
        Server::connect("owner", &bmsc).await,
        Server::connect("other", &bmsc).await,
    );
    let bearer = owner.bearer(start(1, Qos::new(70, 8000))).await;
    let (tmgi, flow) = (bearer.tmgi.unwrap(), bearer.flow.unwrap());

    let mut request = ActionRequest::allocate(0, vec![tmgi]);
    request.deallocation = Some(vec![tmgi]);
    request.bearers = vec![
        BearerRequest::stop(tmgi, flow),
        BearerRequest::start(Some(tmgi), area(2), Qos::new(70, 1)),
    ];
    let answer = other.ask(request).await;
    assert_eq!(
        answer.allocation.unwrap().result,
        AllocationResult::NOT_AUTHORISED
    );
    assert_eq!(
        answer.deallocations[0].result,
        DeallocationResult::NOT_AUTHORISED
    );
    assert_eq!(
        Vec::from_iter(answer.bearers.iter().map(|b| b.result)),
        [BearerResult::NOT_AUTHORISED; 2]
    );
    assert_eq!(
        other
            .ask(ActionRequest::deallocate(Vec::new()))
            .await
            .deallocations,
        []
    );
    site.expect_forwarding(bearer.address.unwrap()).await;

    let mut registry = Registry::default();
    bmsc.register_metrics(&mut registry);
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).unwrap();
    assert!(
        text.contains("bmsc_mb2_refusals_total{reason=\"not_authorised\"} 4"),
        "{text}"
    );
}

#[tokio::test]
async fn a_refused_start_leaves_no_tmgi_and_limits_give_a_partial_success() {
    let mut site =
        Site::new(|config| (config.radio.capacity, config.mb2.max_tmgis) = (Some(1000), 3)).await;
    let bmsc = site.lab().await;
    let server = Server::connect("as", &bmsc).await;
    let mut long_ago = start(1, Qos::new(70, 1));
    long_ago.start_time = Some(SystemTime::now() - Duration::from_secs(3600));
    assert_eq!(
        server.bearer(long_ago).await.result,
        BearerResult::BAD_START_TIME
    );
    assert_eq!(
        server.bearer(start(1, Qos::new(70, 0))).await.result,
        BearerResult::INVALID_COMBINATION
    );
    assert_eq!(
        server.bearer(start(1, Qos::new(70, 1001))).await.result,
        BearerResult::RESOURCES_EXCEEDED
    );
    let allocate = async |count| {
        server
            .ask(ActionRequest::allocate(count, Vec::new()))
            .await
            .allocation
            .unwrap()
    };
    assert_eq!(allocate(u32::MAX).await.result, AllocationResult::TOO_MANY);
    assert_eq!(bmsc.status().mb2.tmgis, 0);

    let partial = allocate(5).await;
    assert_eq!(
        (partial.tmgis.len(), partial.result),
        (3, AllocationResult::SUCCESS | AllocationResult::TOO_MANY)
    );
}

#[tokio::test]
async fn a_request_has_at_most_256_bearer_operations_or_new_tmgis() {
    let mut site = Site::new(|_| {}).await;
    let bmsc = site.lab().await;
    let server = Server::connect("as", &bmsc).await;
    let stop = BearerRequest::stop("00000100f110".parse().unwrap(), FlowId(1));
    for (count, responses, tmgis) in [(256, Ok(256), 256), (257, Err(5006), 0)] {
        let stops = ActionRequest::bearers(vec![stop.clone(); count]);
        let answer = server.send(server.message(&stops)).await;
        assert_eq!(answer.map(|answer| answer.bearers.len()), responses);
        let answer = server
            .ask(ActionRequest::allocate(count as u32, Vec::new()))
            .await;
        assert_eq!(answer.allocation.unwrap().tmgis.len(), tmgis);
    }
}

#[tokio::test]
async fn news_waits_for_a_server_that_is_away() {
    let mut site = Site::new(|config| config.radio.capacity = Some(1000)).await;
    let bmsc = site.lab().await;
    let low = Server::connect("low", &bmsc).await;
    let displaced = low.bearer(start(1, Qos::new(70, 1000))).await;
    low.connection.disconnect().await;

    let high = Server::connect("high", &bmsc).await;
    let urgent = Qos::new(70, 1).with_arp(Arp::new(1, true, false).unwrap());
    assert!(high.bearer(start(1, urgent)).await.is_success());
    let notice = Server::connect("low", &bmsc)
        .await
        .notification(None)
        .await
        .bearers[0];
    assert_eq!(
        (Some(notice.tmgi), notice.event),
        (displaced.tmgi, BearerEvent::TERMINATED)
    );
    assert_eq!(
        Vec::from_iter(bmsc.status().mb2.bearers.into_iter().map(|b| b.holder)),
        ["high"]
    );
}

/// TS 29.468 5.6.4 and 5.6.6.
#[tokio::test]
async fn a_heartbeat_finds_a_server_that_has_restarted() {
    let mut site = Site::new(|config| config.mb2.heartbeat = Duration::from_millis(20)).await;
    let bmsc = site.lab().await;
    let mut server = Server::connect("as", &bmsc).await;
    let mut request = ActionRequest::allocate(1, Vec::new());
    (request.features, request.restart_counter) = (Features::HEARTBEAT, Some(5));
    let counter = server.ask(request).await.restart_counter;
    for same_or_older in [5, 4, 5] {
        assert_eq!(
            server
                .notification(Some(same_or_older))
                .await
                .restart_counter,
            counter
        );
    }
    assert_eq!(bmsc.status().mb2.tmgis, 1);
    server.notification(Some(6)).await;
    until("the release", async || bmsc.status().mb2.tmgis == 0).await;
}

/// RFC 6733 3.
#[tokio::test]
async fn a_retransmission_is_answered_alike_and_starts_nothing() {
    let mut site = Site::new(|_| {}).await;
    let bmsc = site.lab().await;
    let server = Server::connect("as", &bmsc).await;
    let mut request = server.message(&ActionRequest::bearers(vec![start(1, Qos::new(70, 1000))]));
    request.header.end_to_end = 77;
    let first = server.send(request.clone()).await.unwrap();
    request.header.retransmitted = true;
    assert_eq!(server.send(request).await, Ok(first));
    assert_eq!(bmsc.status().mb2.bearers.len(), 1);
}
