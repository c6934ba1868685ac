//! Rates, bursts and priorities, in virtual time.

use std::time::Duration;

use mbcast_engine::*;

use crate::member::Frame;
use crate::simulation::{Sent, Simulation};
use crate::support::{flow, unwrap_packet};

const PACKET: usize = 1400;

fn top_up(bearer: &Bearer, priority: Priority) {
    let (flow, payload) = (flow(), [priority as u8; PACKET - 28]);
    while bearer.try_send(&flow, priority, &payload).is_ok() {}
}

/// Keeps a bearer busy for `packets`, with a shard that wakes up to `lateness` late.
fn saturate(config: BearerConfig, packets: usize, lateness: Duration) -> Vec<Sent> {
    let mut simulation = Simulation::new();
    let bearer = simulation.engine.bearer(config).unwrap();
    let mut turn = 0;
    while simulation.sent.len() < packets {
        top_up(&bearer, Priority::File);
        turn += 1;
        let timeout = simulation.turn().unwrap();
        simulation.now += timeout + lateness * (turn % 5) / 4;
    }
    simulation.sent
}

fn bits_per_second(sent: &[Sent]) -> f64 {
    let bytes: usize = sent[1..].iter().map(|sent| sent.bytes.len()).sum();
    8.0 * bytes as f64 / (sent[sent.len() - 1].at - sent[0].at).as_secs_f64()
}

#[test]
fn the_rate_holds_within_one_percent_from_8_kbit_to_1_gbit() {
    for rate in [8_000, 64_000, 1_000_000, 20_000_000, 1_000_000_000] {
        let packets = if rate > 20_000_000 { 10_000 } else { 1000 };
        let config = Simulation::tunnel().rate(rate);
        let sent = saturate(config, packets, Duration::from_micros(500));
        let ratio = bits_per_second(&sent) / rate as f64;
        assert!((0.99..1.01).contains(&ratio), "{ratio} at {rate}");
    }
}

#[test]
fn no_interval_holds_more_than_the_rate_and_the_burst() {
    let (rate, burst) = (100_000_000, 9000);
    let config = Simulation::tunnel().rate(rate).burst(burst);
    let sent = saturate(config, 500, Duration::from_millis(10));
    let mut largest: f64 = 0.0;
    for (first, from) in sent.iter().enumerate() {
        for (count, to) in sent[first..].iter().enumerate() {
            let earned = (to.at - from.at).as_secs_f64() * rate as f64 / 8.0;
            largest = largest.max(((count + 1) * PACKET) as f64 - earned);
        }
    }
    assert!((7000.0..=9000.0).contains(&largest), "{largest}");
}

#[test]
fn a_burst_smaller_than_a_packet_still_lets_packets_through() {
    let sent = saturate(Simulation::tunnel().rate(8000).burst(1), 20, Duration::ZERO);
    assert!((bits_per_second(&sent) - 8000.0).abs() < 1.0);
}

#[test]
fn an_emergency_waits_at_most_one_packet_behind_a_file() {
    for rate in [64_000, 20_000_000, 1_000_000_000] {
        let packet_time = Duration::from_secs_f64(PACKET as f64 * 8.0 / rate as f64);
        let mut simulation = Simulation::new();
        let bearer = simulation.engine.bearer(Simulation::tunnel().rate(rate));
        let bearer = bearer.unwrap();
        for step in 0..20 {
            top_up(&bearer, Priority::File);
            simulation.run_for(packet_time * 3 + packet_time * step / 20);
            let (asked, before) = (simulation.now, simulation.sent.len());
            bearer.try_send(&flow(), Priority::Emergency, b"!").unwrap();
            simulation.run_for(packet_time + Duration::from_micros(300));
            let next = &simulation.sent[before];
            assert_eq!(unwrap_packet(&next.bytes, &flow()), b"!");
            assert!(next.at - asked <= packet_time + Duration::from_micros(300));
        }
    }
}

#[test]
fn priorities_are_strict_and_each_has_its_own_queue() {
    let mut simulation = Simulation::new();
    let bearer = simulation.engine.bearer(Simulation::tunnel()).unwrap();
    use Priority::*;
    for priority in [File, Normal, ImminentPeril, Emergency] {
        top_up(&bearer, priority);
        let refusal = bearer.try_send(&flow(), priority, b"more");
        assert!(matches!(refusal, Err(Error::Full)));
    }
    simulation.run_until_idle();
    let mut order: Vec<u8> = simulation.sent.iter().map(|sent| sent.bytes[28]).collect();
    order.dedup();
    assert_eq!(order, [0, 1, 2, 3]);
}

#[test]
fn relays_take_turns_until_one_is_raised_with_all_it_has_queued() {
    let mut simulation = Simulation::new();
    let engine = simulation.engine.clone();
    let bearer = engine.bearer(Simulation::tunnel().rate(120_000)).unwrap();
    let relays = ["a", "b"].map(|name| {
        let relay = engine.relay(RelayConfig::new()).unwrap();
        let attachment = relay.attach(&bearer, Subchannel::new(flow())).unwrap();
        let chunk = Chunk::whole(name, "text/plain", vec![0; 7000]);
        block_on(relay.send(chunk, None)).unwrap();
        (relay, attachment)
    });
    simulation.run_for(Duration::from_millis(350));
    relays[1].0.set_priority(Priority::ImminentPeril);
    simulation.run_until_idle();
    let name = |sent: &Sent| {
        let (_, frame) = Frame::from_rtp(unwrap_packet(&sent.bytes, &flow()));
        frame.header("Message-ID").to_owned()
    };
    let order: String = simulation.sent.iter().map(name).collect();
    assert_eq!(order, "ababbbbbaaaa");
}

#[test]
fn a_new_rate_applies_to_what_is_queued() {
    let mut simulation = Simulation::new();
    let bearer = simulation.engine.bearer(Simulation::tunnel().rate(8));
    let bearer = bearer.unwrap();
    top_up(&bearer, Priority::Normal);
    simulation.run_for(Duration::from_secs(1));
    assert_eq!(simulation.sent.len(), 1);
    bearer.set_rate(Some(112_000)).unwrap();
    simulation.run_for(Duration::from_millis(1050));
    assert_eq!(simulation.sent.len(), 11);
    assert!(bearer.set_rate(Some(0)).is_err());
}
