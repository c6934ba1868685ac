//! Bearers on real sockets.

use mbcast_engine::*;
use prometheus_client::registry::Registry;

use crate::support::*;

#[test]
fn a_tunnel_carries_valid_packets_to_each_address_and_can_be_moved() {
    on_each_backend(|engine| {
        let sinks = [Sink::new(), Sink::new()];
        let empty = BearerConfig::new(Destination::Tunnel(Vec::new()));
        let bearer = engine.bearer(empty).unwrap();
        block_on(bearer.send(&flow(), Priority::Normal, b"unheard")).unwrap();
        block_on(bearer.flush());
        let addresses = sinks.iter().map(Sink::address).collect();
        bearer
            .set_destination(Destination::Tunnel(addresses))
            .unwrap();
        let other_kind = Destination::Udp(sinks[0].address());
        assert!(bearer.set_destination(other_kind).is_err());

        for (flow, room) in [(flow(), 1444), (flow_v6(), 1424)] {
            assert_eq!(bearer.max_payload(&flow), room);
            for payload in [0, 1, room].map(pattern) {
                bearer.try_send(&flow, Priority::Normal, &payload).unwrap();
                for sink in &sinks {
                    assert_eq!(sink.payload(&flow), payload);
                }
            }
            let refusal = bearer.try_send(&flow, Priority::Normal, &pattern(room + 1));
            assert!(matches!(refusal, Err(Error::TooLarge { .. })));
        }
        block_on(bearer.flush());
        eventually(|| bearer.stats().packets == 7);
        eventually(|| engine.status().packets_sent == 12);
    });
}

#[test]
fn past_the_deadline_datagrams_wait_until_it_is_moved_on() {
    use std::time::{Duration, Instant};
    on_each_backend(|engine| {
        let sink = Sink::new();
        let bearer = engine.bearer(sink.tunnel()).unwrap();
        engine.transmit_until(Instant::now());
        for payload in [b"one", b"two"] {
            bearer.try_send(&flow(), Priority::Normal, payload).unwrap();
            std::thread::sleep(Duration::from_millis(50));
        }
        assert_eq!(engine.status().packets_sent, 0);
        engine.transmit_until(Instant::now() + Duration::from_secs(3600));
        assert_eq!(sink.payload(&flow()), b"one");
        assert_eq!(sink.payload(&flow()), b"two");
    });
}

#[test]
fn a_plain_bearer_sends_bare_payloads() {
    on_each_backend(|engine| {
        let sink = Sink::new();
        let config = BearerConfig::new(Destination::Udp(sink.address()));
        let bearer = engine.bearer(config).unwrap();
        bearer.try_send(&flow(), Priority::File, b"bare").unwrap();
        assert_eq!(sink.datagram(), b"bare");
    });
}

#[test]
fn closing_counts_what_was_queued_and_releases_those_who_wait() {
    on_each_backend(|engine| {
        let sink = Sink::new();
        let bearer = engine.bearer(sink.tunnel().rate(1)).unwrap();
        let mut queued = 0;
        while bearer.try_send(&flow(), Priority::Normal, b"slow").is_ok() {
            queued += 1;
        }
        sink.datagram();
        std::thread::scope(|scope| {
            let send = || block_on(bearer.send(&flow(), Priority::Normal, b"slow"));
            let waiter = scope.spawn(move || std::iter::repeat_with(send).find_map(Result::err));
            bearer.close();
            assert!(matches!(waiter.join().unwrap(), Some(Error::Closed)));
        });
        block_on(bearer.flush());
        assert!(engine.status().dropped["closed"] >= queued - 1);
    });
}

#[test]
fn injected_loss_drops_about_its_share() {
    let engine = Engine::start(Config::unpinned()).unwrap();
    let nowhere = BearerConfig::new(Destination::Tunnel(Vec::new()));
    let bearer = engine.bearer(nowhere).unwrap();
    bearer.set_loss(0.25);
    for _ in 0..4000 {
        block_on(bearer.send(&flow(), Priority::Normal, b"?")).unwrap();
    }
    block_on(bearer.flush());
    let stats = bearer.stats();
    assert!((800..1200).contains(&stats.dropped), "{stats:?}");
    assert_eq!(stats.packets + stats.dropped, 4000);
}

#[test]
fn metrics_and_the_tap_show_what_was_sent() {
    let (tap, file) = (mbcast_net::Tap::default(), tempfile::NamedTempFile::new());
    let file = file.unwrap();
    let capture = tap.start(file.reopen().unwrap(), mbcast_net::Directions::Sent);
    let engine = Engine::builder(Config::unpinned())
        .tap(tap)
        .start()
        .unwrap();
    let mut registry = Registry::default();
    engine.register_metrics(&mut registry);
    let sink = Sink::new();
    let bearer = engine.bearer(sink.tunnel()).unwrap();
    bearer.try_send(&flow(), Priority::Normal, b"seen").unwrap();
    let datagram = sink.datagram();
    engine.shutdown();

    assert_eq!(capture.unwrap().finish().unwrap().packets, 1);
    assert!(std::fs::read(file.path()).unwrap().ends_with(&datagram));
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).unwrap();
    for line in [
        "engine_sent_packets_total 1",
        "engine_dropped_packets_total{reason=\"over_rate\"} 0",
        "engine_fanout_latency_seconds_bucket{le=\"+Inf\"} 0",
    ] {
        assert!(text.lines().any(|have| have == line), "no {line} in {text}");
    }
    let late = bearer.try_send(&flow(), Priority::Normal, b"late");
    assert!(matches!(late, Err(Error::Closed)));
}
