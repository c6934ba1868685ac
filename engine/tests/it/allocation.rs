//! No allocation per packet in steady state, shown by counting.

use std::alloc::System;
use std::cell::Cell;
use std::net::UdpSocket;
use std::sync::Once;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use mbcast_engine::*;
use mbcast_flute::{Object, Sender, SenderConfig};
use tracking_allocator::{
    AllocationGroupId as Group, AllocationRegistry, AllocationTracker, Allocator,
};

use crate::member::*;
use crate::support::*;

thread_local! {
    /// Where this thread's allocations are counted, if anywhere.
    static COUNT: Cell<Option<&'static AtomicU64>> = const { Cell::new(None) };
}

struct Counting;

impl AllocationTracker for Counting {
    fn allocated(&self, _: usize, _: usize, _: usize, _: Group) {
        if let Some(count) = COUNT.get() {
            count.fetch_add(1, Relaxed);
        }
    }

    fn deallocated(&self, _: usize, _: usize, _: usize, _: Group, _: Group) {}
}

#[global_allocator]
static ALLOCATOR: Allocator<System> = Allocator::system();

/// A count to put in [`COUNT`].
fn new_count() -> &'static AtomicU64 {
    static TRACKING: Once = Once::new();
    TRACKING.call_once(|| {
        AllocationRegistry::set_global_tracker(Counting).unwrap();
        AllocationRegistry::enable_tracking();
    });
    Box::leak(Box::new(AtomicU64::new(0)))
}

/// Repeats `round` until one passes without an allocation, as pools and queues reach their size.
fn reaches_steady_state(count: &AtomicU64, mut round: impl FnMut()) {
    let mut counts = Vec::new();
    while counts.last() != Some(&0) {
        assert!(counts.len() < 30, "allocations in each round: {counts:?}");
        round();
        counts.push(count.swap(0, Relaxed));
    }
    assert!(counts[0] > 0, "the shard's allocations are not counted");
}

#[test]
fn a_shard_forwards_without_allocating() {
    on_each_backend(|engine| {
        let count = new_count();
        let config = RelayConfig::new().forward_if(move |_, _, _| {
            COUNT.set(Some(count));
            true
        });
        let (relay, sink) = (engine.relay(config).unwrap(), Sink::new());
        let bearers = [
            sink.tunnel(),
            sink.tunnel(),
            sink.tunnel().rate(500_000_000),
        ];
        let bearers = bearers.map(|config| engine.bearer(config).unwrap());
        let attach = |bearer| relay.attach(bearer, Subchannel::new(flow())).unwrap();
        let _attachments = bearers.each_ref().map(attach);
        let ingress = bearers[0].ingress(IngressConfig::new(loopback()).opaque(flow()));
        let (ingress, outside) = (ingress.unwrap(), UdpSocket::bind(loopback()).unwrap());
        let legs = [(); 2].map(|()| leg(&relay, Direction::SendRecv));
        let [mut sender, mut receiver] = legs.each_ref().map(Member::join);

        reaches_steady_state(count, || {
            let before = engine.status().packets_sent;
            for body in [100, 1000, 12_000].repeat(40).into_iter().map(pattern) {
                outside.send_to(b"in", ingress.local_addr()).unwrap();
                assert_eq!(sender.send("m", &body), "200");
                let frame = receiver.frame();
                receiver.answer(&frame, "200 OK");
            }
            settle(&relay);
            assert!(engine.status().packets_sent - before > 1000);
        });
    });
}

#[test]
fn a_file_costs_a_few_allocations_however_many_packets_it_has() {
    let engine = Engine::start(Config::unpinned()).unwrap();
    let nowhere = BearerConfig::new(Destination::Tunnel(Vec::new()));
    let bearer = engine.bearer(nowhere).unwrap();
    let count = new_count();
    let mut config = SenderConfig::new(1);
    config.code = mbcast_flute::Code::NoCode;
    let sender = Sender::new(config).unwrap();
    let session = bearer.files(flow(), sender, move |_| {
        COUNT.set(Some(count));
        // One on purpose, to show that this thread's are counted.
        std::hint::black_box(Box::new(0));
    });
    let session = session.unwrap();
    block_on(session.push(Object::from_bytes("file:///a", vec![1; 20 << 20].into()))).unwrap();
    block_on(session.finish()).unwrap();
    let (allocations, packets) = (count.load(Relaxed), bearer.stats().packets);
    assert!(
        (1..packets / 20).contains(&allocations),
        "{allocations} for {packets}"
    );
}
