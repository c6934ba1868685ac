//! Who waits for whom.

use std::time::Duration;

use mbcast_engine::*;

use crate::member::*;
use crate::support::*;

/// Well beyond what socket buffers and the engine's windows hold together.
const LARGE: usize = 12 << 20;

fn small_backlog(config: &mut Config) {
    config.leg_backlog_bytes = 256 << 10;
    config.patience = Duration::from_millis(200);
}

/// Waits until the engine has taken something from `leg` and takes no more, and gives how much.
fn when_held_back(leg: &Leg) -> u64 {
    let mut taken = 0;
    eventually(|| {
        std::thread::sleep(Duration::from_millis(100));
        let before = std::mem::replace(&mut taken, leg.stats().received_bytes);
        before == taken && taken > 0
    });
    taken
}

#[test]
fn a_stalled_member_delays_no_message_of_the_others() {
    let never_give_up = |config: &mut Config| {
        (config.patience, config.stall_timeout) = (2 * DEADLINE, 2 * DEADLINE);
    };
    on_each_backend_with(never_give_up, |engine| {
        let relay = engine.relay(RelayConfig::new()).unwrap();
        let legs = [(); 3].map(|()| leg(&relay, Direction::SendRecv));
        let [mut sender, mut stalled, mut healthy] = legs.each_ref().map(Member::join);
        let body = pattern(60_000);
        for _ in 0..100 {
            assert_eq!(sender.send("m", &body), "200");
            assert!(healthy.message() == body);
        }
        assert!(legs[1].stats().sent_bytes < 6_000_000, "it never stalled");
        (0..100).for_each(|_| assert!(stalled.message() == body));
    });
}

#[test]
fn a_member_too_far_behind_is_dropped_and_the_transfer_goes_on() {
    on_each_backend_with(small_backlog, |engine| {
        let (relay, events) = watched_relay(engine, RelayConfig::new());
        let nowhere = BearerConfig::new(Destination::Tunnel(Vec::new()));
        let bearer = engine.bearer(nowhere).unwrap();
        let _attachment = relay.attach(&bearer, Subchannel::new(flow())).unwrap();
        let legs = [(); 2].map(|()| leg(&relay, Direction::SendRecv));
        let [mut sender, _stalled] = legs.each_ref().map(Member::join);
        assert_eq!(sender.send("m", &vec![7; LARGE / 2]), "200");
        assert_eq!(events.closed(), (legs[1].id(), CloseReason::Stalled));
        assert_eq!(engine.status().refused["stalled"], 1);
        let resend = block_on(legs[1].send(Chunk::whole("m", "text/plain", "again")));
        assert!(matches!(resend, Err(Error::Closed)));
    });
}

#[test]
fn a_lone_slow_member_slows_the_sender_and_loses_nothing() {
    on_each_backend_with(small_backlog, |engine| {
        let relay = engine.relay(RelayConfig::new()).unwrap();
        let legs = [(); 2].map(|()| leg(&relay, Direction::SendRecv));
        let [mut sender, mut slow] = legs.each_ref().map(Member::join);
        let body = pattern(LARGE);
        std::thread::scope(|scope| {
            scope.spawn(|| assert_eq!(sender.send("m", &body), "200"));
            assert!(when_held_back(&legs[0]) < LARGE as u64);
            std::thread::sleep(Duration::from_millis(400));
            assert!(slow.message() == body);
        });
    });
}

#[test]
fn a_paced_bearer_on_another_shard_slows_the_sender_and_drops_nothing() {
    let two_shards = |config: &mut Config| config.shards = 2;
    on_each_backend_with(two_shards, |engine| {
        let _on_the_first_shard = engine.relay(RelayConfig::new()).unwrap();
        let relay = engine.relay(RelayConfig::new()).unwrap();
        let slow = BearerConfig::new(Destination::Tunnel(Vec::new())).rate(8);
        let bearer = engine.bearer(slow).unwrap();
        let _attachment = relay.attach(&bearer, Subchannel::new(flow())).unwrap();
        let leg = leg(&relay, Direction::SendOnly);
        let mut sender = Member::join(&leg);
        std::thread::scope(|scope| {
            scope.spawn(|| assert_eq!(sender.send("m", &vec![7; LARGE / 4]), "200"));
            assert!(when_held_back(&leg) < 512 << 10);
            bearer.set_rate(None).unwrap();
        });
        block_on(relay.flush());
        let stats = bearer.stats();
        assert!(stats.bytes > LARGE as u64 / 4 && stats.dropped == 0);
    });
}

#[test]
fn an_owner_that_holds_chunks_slows_the_sender() {
    on_each_backend(|engine| {
        let (relay, events) = watched_relay(engine, RelayConfig::new().collect(Collect::Chunks));
        let leg = leg(&relay, Direction::SendOnly);
        let mut sender = Member::join(&leg);
        let (body, mut stored) = (pattern(LARGE / 4), Vec::new());
        std::thread::scope(|scope| {
            // It closes without waiting, which must not cost the end of its file.
            let frame = sender.encode("m", "1-*/*", "Failure-Report: no\r\n", &body, '$');
            scope.spawn(move || sender.write(frame));
            assert!(when_held_back(&leg) < 512 << 10);
            while let (_, EventKind::Chunk { chunk, .. }) = events.news() {
                assert_eq!(chunk.offset, stored.len() as u64);
                stored.extend_from_slice(&chunk.body);
                assert_eq!(chunk.end == End::Complete, chunk.total.is_some());
            }
        });
        assert!(stored == body);
    });
}
