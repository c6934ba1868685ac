//! What happens when the kernel refuses a send.

use std::time::Duration;

use mbcast_engine::*;

use crate::member::{Frame, assemble};
use crate::simulation::Simulation;
use crate::support::{flow, pattern, unwrap_packet};

/// Broadcasts `len` bytes, and checks that they come out whole and in order.
fn broadcast(simulation: &mut Simulation, config: BearerConfig, len: usize) {
    let bearer = simulation.engine.bearer(config).unwrap();
    let relay = simulation.engine.relay(RelayConfig::new()).unwrap();
    let _attachment = relay.attach(&bearer, Subchannel::new(flow())).unwrap();
    let chunk = Chunk::whole("m", "text/plain", pattern(len));
    block_on(relay.send(chunk, None)).unwrap();
    simulation.run_until_idle();
    let mut sent = simulation.sent.iter();
    let next = || Frame::from_rtp(unwrap_packet(&sent.next().unwrap().bytes, &flow())).1;
    assert!(assemble(next) == pattern(len));
    assert_eq!(sent.count(), 0);
}

#[test]
fn failed_offload_is_turned_off_and_its_run_sent_singly() {
    for error in [libc::EIO, libc::EINVAL, libc::EMSGSIZE] {
        let mut simulation = Simulation::new();
        simulation.kernel = Box::new(move |transmit| transmit.segment.map(|_| error));
        broadcast(&mut simulation, Simulation::tunnel(), 240_000);
        let status = simulation.engine.status();
        assert_eq!(status.offload_failures, 1);
        assert_eq!(status.dropped.values().sum::<u64>(), 0);
        let runs = simulation.tried.iter().filter(|(_, size)| size.is_some());
        assert!(runs.count() <= 6, "offload was tried after the first batch");
    }
}

#[test]
fn runs_keep_within_the_mtu_and_the_kernels_limits() {
    for mtu in [576, 1280, 1500, 9000, 65_535] {
        let mut simulation = Simulation::new();
        broadcast(&mut simulation, Simulation::tunnel().mtu(mtu), 200_000);
        let longest = simulation.sent.iter().map(|sent| sent.bytes.len()).max();
        assert!(longest.unwrap() + 28 == mtu || mtu == 65_535);
        for (len, segment) in &simulation.tried {
            assert!(*len <= 65_507);
            assert!(segment.is_none_or(|size| len.div_ceil(size.into()) <= 64));
        }
        let (sends, packets) = (simulation.tried.len(), simulation.sent.len());
        assert!(mtu > 1500 || sends * 10 < packets, "{sends} for {packets}");
    }
}

#[test]
fn a_full_socket_delays_packets_and_loses_none() {
    let mut simulation = Simulation::new();
    let mut refusals = 50;
    simulation.kernel = Box::new(move |_| {
        refusals -= 1;
        (refusals > 0).then_some(libc::EAGAIN)
    });
    broadcast(&mut simulation, Simulation::tunnel(), 30_000);
    assert!(
        simulation.now >= Duration::from_millis(5),
        "it must not spin"
    );
}

#[test]
fn what_cannot_be_sent_is_counted_and_the_next_packet_goes() {
    for (error, reason) in [(libc::ENOBUFS, "congested"), (libc::EPERM, "send-failed")] {
        let mut simulation = Simulation::new();
        simulation.kernel = Box::new(move |send| send.bytes.ends_with(b"bad").then_some(error));
        let bearer = simulation.engine.bearer(Simulation::tunnel()).unwrap();
        for payload in [&b"bad"[..], b"good"] {
            bearer.try_send(&flow(), Priority::Normal, payload).unwrap();
            simulation.run_until_idle();
        }
        assert_eq!(simulation.engine.status().dropped[reason], 1);
        assert_eq!((bearer.stats().packets, bearer.stats().dropped), (1, 1));
    }
}

#[test]
fn a_native_bearer_sends_bare_payloads_and_only_to_groups() {
    let mut simulation = Simulation::new();
    let native = |interface: &str| BearerConfig::new(Destination::multicast(interface, 0));
    let missing = simulation.engine.bearer(native("nowhere0")).unwrap_err();
    assert!(missing.to_string().contains("`nowhere0`"), "{missing}");

    let bearer = simulation.engine.bearer(native("lo")).unwrap();
    let unicast = Flow::new(flow().source(), flow().source()).unwrap();
    assert!(bearer.try_send(&unicast, Priority::Normal, b"no").is_err());
    bearer.try_send(&flow(), Priority::Normal, b"yes").unwrap();
    simulation.run_until_idle();
    let [sent] = &simulation.sent[..] else {
        panic!("not one packet");
    };
    assert_eq!((sent.to, &*sent.bytes), (flow().destination(), &b"yes"[..]));
    assert_eq!(bearer.stats().bytes, 31);
}
