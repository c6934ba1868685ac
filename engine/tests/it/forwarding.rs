//! MSRP in, bearers and unicast out.

use std::net::TcpListener;

use mbcast_engine::*;

use crate::member::*;
use crate::support::*;

#[test]
fn a_message_goes_once_onto_each_bearer_and_by_unicast_to_those_not_listening() {
    let three_shards = |config: &mut Config| config.shards = 3;
    on_each_backend_with(three_shards, |engine| {
        let relay = engine.relay(RelayConfig::new()).unwrap();
        let bearers = [flow(), flow_v6(), flow()].map(|flow| {
            let sink = Sink::new();
            let bearer = engine.bearer(sink.tunnel()).unwrap();
            let attachment = relay.attach(&bearer, Subchannel::new(flow));
            (sink, flow, attachment.unwrap())
        });
        let legs = [(); 3].map(|()| leg(&relay, Direction::SendRecv));
        legs[2].set_unicast(false);
        let [mut sender, mut unicast, mut listener] = legs.each_ref().map(Member::join);

        for len in [0, 1, 1200, 40_000] {
            let body = pattern(len);
            assert_eq!(sender.send("m1", &body), "200");
            assert!(unicast.message() == body);
            for (sink, flow, _) in &bearers {
                let (mut last, mut ssrc) = (None, None);
                let next = || {
                    let datagram = sink.datagram();
                    assert!(datagram.len() <= 1472);
                    let packet = unwrap_packet(&datagram, flow);
                    assert_eq!(packet[8..12], *ssrc.get_or_insert(packet[8..12].to_vec()));
                    let (sequence, frame) = Frame::from_rtp(packet);
                    assert!(
                        last.replace(sequence)
                            .is_none_or(|n: u16| n.wrapping_add(1) == sequence)
                    );
                    assert_eq!(frame.header("Message-ID"), "m1");
                    assert_eq!(frame.header("Content-Type"), "text/plain");
                    assert!(
                        legs.iter()
                            .all(|leg| leg.path() != frame.header("From-Path"))
                    );
                    frame
                };
                assert!(assemble(next) == body);
            }
        }
        assert!(engine.status().shard_packets.iter().all(|sent| *sent > 0));

        // The first thing that the listener ever gets is what comes after it stopped listening.
        legs[2].set_unicast(true);
        assert_eq!(sender.send("m2", b"now"), "200");
        let frame = listener.frame();
        assert_eq!(frame.body, b"now");
        assert_eq!(frame.header("To-Path"), OWN_PATH);
        assert_eq!(frame.header("From-Path"), legs[2].path());
    });
}

#[test]
fn a_chunk_is_forwarded_before_it_has_ended_and_aborted_if_its_sender_goes() {
    on_each_backend(|engine| {
        let (relay, events) = watched_relay(engine, RelayConfig::new());
        let sink = Sink::new();
        let bearer = engine.bearer(sink.tunnel()).unwrap();
        let _attachment = relay.attach(&bearer, Subchannel::new(flow())).unwrap();
        let legs = [Direction::SendOnly, Direction::RecvOnly].map(|way| leg(&relay, way));
        let [mut sender, mut receiver] = legs.each_ref().map(Member::join);
        let whole = sender.encode("big", "1-*/9000", "", &[b'x'; 9000], '$');
        sender.write(&whole[..1000]);

        let on_air = || Frame::from_rtp(&sink.payload(&flow())).1;
        for first in [receiver.frame(), on_air()] {
            assert_eq!((first.flag, first.body[0]), ('+', b'x'));
        }
        drop(sender);
        assert_eq!((receiver.frame().flag, on_air().flag), ('#', '#'));
        assert_eq!(events.closed(), (legs[0].id(), CloseReason::Peer));
    });
}

#[test]
fn bytes_may_arrive_one_at_a_time_and_hold_end_lines() {
    on_each_backend(|engine| {
        let relay = engine.relay(RelayConfig::new()).unwrap();
        let legs = [(); 2].map(|()| leg(&relay, Direction::SendRecv));
        let [mut sender, mut receiver] = legs.each_ref().map(Member::join);
        assert_eq!(sender.send("m1", b"probe"), "200");
        let last = u64::from_str_radix(&receiver.frame().transaction, 16).unwrap();
        // The end-lines of the transactions that the engine would use next.
        let forged = (1..9).map(|n| format!("\r\n-------{:016x}$\r\n", last + n));
        let body = forged.collect::<String>() + "\0\r\n-------tx1";
        for byte in sender.encode("m2", "1-*/*", "", body.as_bytes(), '$') {
            sender.write([byte]);
        }
        assert_eq!(sender.status(), "200");
        assert_eq!(receiver.message(), body.as_bytes());
    });
}

#[test]
fn a_member_gets_what_came_before_it_connected_and_what_is_queued_when_its_leg_is_dropped() {
    on_each_backend(|engine| {
        let relay = engine.relay(RelayConfig::new()).unwrap();
        let late = leg(&relay, Direction::RecvOnly);
        let body = pattern(2_000_000);
        block_on(relay.send(Chunk::whole("m", "text/plain", body.clone()), None)).unwrap();
        let mut member = Member::join(&late);
        drop((late, relay));
        assert!(member.message() == body);
        assert!(member.is_closed());
        drop(member);
        eventually(|| engine.status().connections == 0);
        assert_eq!((engine.status().legs, engine.status().relays), (0, 0));
    });
}

#[test]
fn the_engine_connects_to_a_passive_member() {
    on_each_backend(|engine| {
        let (relay, events) = watched_relay(engine, RelayConfig::new());
        let listener = TcpListener::bind(loopback()).unwrap();
        let (address, passive) = (
            listener.local_addr().unwrap(),
            leg(&relay, Direction::SendRecv),
        );
        assert!(passive.connect(address, "msrp://a/b;tcp\r\nX: y").is_err());
        passive.connect(address, OWN_PATH).unwrap();
        block_on(passive.send(Chunk::whole("m", "text/plain", "hello"))).unwrap();
        let mut member = Member::over(listener.accept().unwrap().0, passive.path());
        let bind = member.frame();
        assert_eq!((bind.header("To-Path"), bind.body.len()), (OWN_PATH, 0));
        member.answer(&bind, "200 OK");
        assert!(matches!(events.next().kind, EventKind::Connected { peer, .. } if peer == address));
        assert_eq!(member.message(), b"hello");

        // A socket that is bound and does not listen refuses connections.
        let deaf =
            socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        deaf.bind(&loopback().into()).unwrap();
        let unreachable = leg(&relay, Direction::SendRecv);
        let address = deaf.local_addr().unwrap().as_socket().unwrap();
        unreachable.connect(address, OWN_PATH).unwrap();
        assert_eq!(events.closed(), (unreachable.id(), CloseReason::Failed));
    });
}

#[test]
fn sessions_that_open_and_close_in_mixed_order_on_one_connection_stay_apart() {
    on_each_backend(|engine| {
        let (relay, events) = watched_relay(engine, RelayConfig::new().collect(Collect::Messages));
        let anchor = leg(&relay, Direction::SendOnly);
        let mut member = Member::join(&anchor);
        let mut open: Vec<Leg> = Vec::new();
        for step in 0..600 {
            open.push(leg(&relay, Direction::SendOnly));
            if step % 3 == 2 {
                let closed = open.swap_remove(step * 7919 % open.len());
                member.path = closed.path().into();
                drop(closed);
                assert_eq!(member.send("m", b"gone"), "481");
            }
            let chosen = &open[step * 104_729 % open.len()];
            member.path = chosen.path().into();
            assert_eq!(member.send("m", b"here"), "200");
            assert_eq!(events.news().0, chosen.id());
        }
        for wrong in [";tcp", "g;tcp"] {
            let path = anchor.path();
            member.path = format!("{}{wrong}", &path[..path.len() - 5]);
            assert_eq!(member.bind(), "481");
        }
    });
}
