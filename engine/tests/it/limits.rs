//! Bad requests, and limits of size, number and time.

use std::time::Duration;

use mbcast_engine::*;

use crate::member::*;
use crate::support::*;

#[test]
fn a_bad_request_gets_its_status_and_disturbs_nothing() {
    on_each_backend(|engine| {
        let (relay, events) = watched_relay(engine, RelayConfig::new());
        let ways = [
            Direction::SendOnly,
            Direction::RecvOnly,
            Direction::SendOnly,
        ];
        let legs = ways.map(|way| leg(&relay, way));
        let [mut sender, mut receiver, mut babbler] = legs.each_ref().map(Member::join);
        assert_eq!(sender.chunk("m", "1-2/4", b"in", '+'), "200");

        assert_eq!(Member::unbound(&legs[0]).bind(), "506");
        assert_eq!(babbler.send(&"i".repeat(65), b"long name"), "400");
        assert_eq!(babbler.chunk("over", "1-*/2", b"abc", '$'), "400");
        babbler.write("GET / HTTP/1.1\r\n\r\n");
        assert!(babbler.is_closed());
        assert_eq!(events.closed(), (legs[2].id(), CloseReason::Malformed));

        assert_eq!(sender.chunk("m", "3-4/4", b"to", '$'), "200");
        assert_eq!(receiver.message(), b"into");
        assert_eq!(receiver.send("m", b"may not"), "403");
        let refused = engine.status().refused;
        let counts = ["already-bound", "malformed", "forbidden"].map(|why| refused[why]);
        assert_eq!(counts, [1, 3, 1]);
    });
}

#[test]
fn damaged_frames_never_stop_the_shard_or_corrupt_another_members_stream() {
    use rand::{RngExt, SeedableRng};
    on_each_backend(|engine| {
        let mut random = rand::rngs::StdRng::seed_from_u64(4975);
        let relay = engine.relay(RelayConfig::new()).unwrap();
        let nowhere = BearerConfig::new(Destination::Tunnel(Vec::new())).mtu(576);
        let _attachment =
            relay.attach(&engine.bearer(nowhere).unwrap(), Subchannel::new(flow_v6()));
        let witness = leg(&relay, Direction::RecvOnly);
        let mut member = Member::join(&witness);
        let ranges = [
            "1-*/*",
            "1-0/0",
            "9223372036854775807-*/*",
            "3-5/9",
            "99999-*/999999",
        ];
        for round in 0..400 {
            let leg = leg(&relay, Direction::SendOnly);
            let mut sender = Member::unbound(&leg);
            let mut bytes = Vec::new();
            for flag in ['+', '$', '#'] {
                let body = pattern(random.random_range(0..700));
                let range = ranges[random.random_range(0..ranges.len())];
                bytes.extend(sender.encode("m", range, "Success-Report: yes\r\n", &body, flag));
            }
            for _ in 0..round % 4 {
                let at = random.random_range(0..bytes.len());
                bytes[at] = b"\r\n-*/ 09:\xff"[random.random_range(0..10)];
            }
            sender.write(bytes);
            sender
                .stream
                .get_ref()
                .shutdown(std::net::Shutdown::Write)
                .ok();
            let _ = std::io::copy(&mut sender.stream, &mut std::io::sink());
        }
        block_on(witness.send(Chunk::whole("last", "text/plain", ""))).unwrap();
        let frames = std::iter::repeat_with(|| member.frame());
        let before = frames.take_while(|frame| frame.header("Message-ID") != "last");
        assert!(before.count() > 200);
    });
}

#[test]
fn a_message_over_the_limit_is_refused_and_what_was_forwarded_is_aborted() {
    on_each_backend(|engine| {
        for (refusal, status) in [(Oversize::Forbidden, "403"), (Oversize::Stop, "413")] {
            let config = RelayConfig::new().max_message(10, refusal);
            let (relay, events) = watched_relay(engine, config);
            let legs = [Direction::SendOnly, Direction::RecvOnly].map(|way| leg(&relay, way));
            let [mut sender, mut other] = legs.each_ref().map(Member::join);
            assert_eq!(sender.chunk("declared", "1-1/11", b"a", '+'), status);
            assert_eq!(sender.send("equal", &[1; 10]), "200");
            assert_eq!(other.message(), [1; 10]);
            assert_eq!(sender.chunk("growing", "1-6/*", &[2; 6], '+'), "200");
            assert_eq!(sender.chunk("growing", "7-11/*", &[2; 5], '+'), status);
            assert_eq!(sender.chunk("growing", "7-7/7", &[2], '$'), status);
            assert_eq!((other.frame().flag, other.frame().flag), ('+', '#'));
            for id in ["declared", "growing"] {
                let news = events.news().1;
                assert!(matches!(news, EventKind::Oversize { message_id, .. } if message_id == id));
            }
        }
    });
}

#[test]
fn too_many_unfinished_messages_abort_the_oldest() {
    on_each_backend(|engine| {
        let relay = engine.relay(RelayConfig::new()).unwrap();
        let legs = [(); 2].map(|()| leg(&relay, Direction::SendRecv));
        let [mut sender, mut receiver] = legs.each_ref().map(Member::join);
        for id in 0..9 {
            assert_eq!(sender.chunk(&format!("m{id}"), "1-1/2", b"a", '+'), "200");
            assert_eq!(receiver.frame().flag, '+');
        }
        let abort = receiver.frame();
        assert_eq!((abort.header("Message-ID"), abort.flag), ("m0", '#'));
    });
}

#[test]
fn legs_and_connections_that_never_meet_are_closed() {
    let impatient = |config: &mut Config| config.bind_timeout = Duration::from_millis(50);
    on_each_backend_with(impatient, |engine| {
        let (relay, events) = watched_relay(engine, RelayConfig::new());
        let leg = leg(&relay, Direction::SendRecv);
        assert!(Member::unbound(&leg).is_closed());
        assert_eq!(events.closed(), (leg.id(), CloseReason::NeverConnected));
    });
}

#[test]
fn a_member_that_stops_in_a_frame_or_stops_reading_is_closed_and_a_quiet_one_is_not() {
    let impatient = |config: &mut Config| config.stall_timeout = Duration::from_millis(100);
    on_each_backend_with(impatient, |engine| {
        let (relay, events) = watched_relay(engine, RelayConfig::new());
        let legs = [(); 3].map(|()| leg(&relay, Direction::SendRecv));
        let [mut halting, _deaf, mut quiet] = legs.each_ref().map(Member::join);
        halting.write("MSRP tx12 SEND\r\n");
        assert_eq!(events.closed(), (legs[0].id(), CloseReason::Idle));
        let flood = Chunk::whole("m", "text/plain", vec![0; 32 << 20]);
        assert!(block_on(legs[1].send(flood)).is_err());
        assert_eq!(events.closed(), (legs[1].id(), CloseReason::Stalled));
        assert_eq!(quiet.bind(), "200");
    });
}

#[test]
fn at_the_connection_limit_strangers_make_room_and_members_do_not() {
    let two_connections = |config: &mut Config| config.max_connections = 2;
    on_each_backend_with(two_connections, |engine| {
        let relay = engine.relay(RelayConfig::new()).unwrap();
        let legs = [(); 3].map(|()| leg(&relay, Direction::SendRecv));
        let mut first = Member::join(&legs[0]);
        let mut stranger = Member::unbound(&legs[1]);
        eventually(|| engine.status().connections == 2);
        let mut second = Member::join(&legs[1]);
        assert!(stranger.is_closed());
        assert!(Member::unbound(&legs[2]).is_closed());
        assert_eq!((first.bind(), second.bind()), ("200".into(), "200".into()));
        assert_eq!(engine.status().refused["too-many-connections"], 2);
    });
}

#[test]
fn a_member_that_leaves_with_its_responses_unread_is_forgotten() {
    use std::io::Write;
    let patient = |config: &mut Config| config.stall_timeout = 2 * DEADLINE;
    on_each_backend_with(patient, |engine| {
        let (relay, events) = watched_relay(engine, RelayConfig::new());
        let leg = leg(&relay, Direction::SendRecv);
        let member = Member::join(&leg);
        // Each response repeats the long path.
        let path = format!("From-Path: msrp://h/{};tcp\r\n", "p".repeat(4000));
        let request = member.head("NICKNAME", &path) + "-------tx12$\r\n";
        let mut stream = member.stream.into_inner();
        stream
            .set_write_timeout(Some(Duration::from_millis(200)))
            .unwrap();
        while stream.write_all(request.as_bytes()).is_ok() {}
        drop(stream);
        assert_eq!(events.closed(), (leg.id(), CloseReason::Peer));
        eventually(|| engine.status().connections == 0);
    });
}

#[test]
fn sends_without_a_body_do_not_pile_up_events() {
    on_each_backend(|engine| {
        let (relay, events) = watched_relay(engine, RelayConfig::new().collect(Collect::Chunks));
        let leg = leg(&relay, Direction::SendOnly);
        let mut member = Member::join(&leg);
        assert_eq!(member.chunk("m", "1-1/2", b"a", '+'), "200");
        member.write(member.head("SEND", "Message-ID: m\r\n") + "-------tx12+\r\n");
        assert_eq!(member.status(), "200");
        assert_eq!(member.chunk("m", "2-2/2", b"b", '$'), "200");
        for body in ["a", "b"] {
            assert!(
                matches!(events.news().1, EventKind::Chunk { chunk, .. } if chunk.body == body)
            );
        }
    });
}
