//! What a relay's owner is told, and how it answers.

use mbcast_engine::*;

use crate::member::*;
use crate::support::*;

fn next_message(events: &Events) -> (Chunk, bool, Receipt) {
    match events.news().1 {
        EventKind::Message {
            chunk,
            forwarded,
            receipt,
            ..
        } => (chunk, forwarded, receipt),
        other => panic!("{other:?}"),
    }
}

#[test]
fn interleaved_messages_are_collected_whole_and_a_filter_keeps_one_back() {
    on_each_backend(|engine| {
        let config = RelayConfig::new().collect(Collect::Messages);
        let config = config.forward_if(|_, _, first| !first.starts_with(b"\x05"));
        let (relay, events) = watched_relay(engine, config);
        let legs = [(); 2].map(|()| leg(&relay, Direction::SendRecv));
        let [mut sender, mut receiver] = legs.each_ref().map(Member::join);
        assert_eq!(sender.chunk("note", "1-2/4", b"\x05n", '+'), "200");
        assert_eq!(sender.chunk("text", "1-2/*", b"te", '+'), "200");
        assert_eq!(sender.chunk("note", "3-4/4", b"ot", '$'), "200");
        assert_eq!(sender.chunk("text", "3-4/*", b"xt", '$'), "200");
        for (id, body, sent_on) in [("note", "\x05not", false), ("text", "text", true)] {
            let (chunk, forwarded, _) = next_message(&events);
            assert_eq!(chunk, Chunk::whole(id, "text/plain", body));
            assert_eq!(forwarded, sent_on);
        }
        assert_eq!(receiver.message(), b"text");
        assert_eq!(sender.chunk("gap", "5-6/6", b"ab", '$'), "400");
        assert_eq!(sender.chunk("short", "1-2/6", b"ab", '$'), "400");
    });
}

#[test]
fn the_last_response_and_the_success_report_wait_for_the_owner() {
    on_each_backend(|engine| {
        let config = RelayConfig::new().collect(Collect::Messages).confirm(true);
        let (relay, events) = watched_relay(engine, config);
        let leg = leg(&relay, Direction::SendOnly);
        let mut member = Member::join(&leg);
        let last = member.encode("m", "1-2/2", "Success-Report: yes\r\n", b"hi", '$');

        member.write(&last);
        let (_, _, receipt) = next_message(&events);
        member.bodiless("NICKNAME", "");
        assert_eq!(member.status(), "501", "the 200 came too early");
        receipt.accept();
        assert_eq!(member.status(), "200");
        let report = member.frame();
        assert_eq!(
            (&*report.what, report.header("Byte-Range")),
            ("REPORT", "1-2/2")
        );

        member.write(&last);
        next_message(&events).2.refuse(413);
        assert_eq!(member.status(), "413");
        member.write(&last);
        drop(next_message(&events));
        assert_eq!(member.status(), "403");
        assert_eq!(member.bind(), "200");
    });
}

#[test]
fn responses_and_reports_of_members_become_events() {
    on_each_backend(|engine| {
        let (relay, events) = watched_relay(engine, RelayConfig::new());
        let leg = relay.leg(LegConfig::new(Direction::RecvOnly).unicast(false));
        let leg = leg.unwrap();
        let mut member = Member::join(&leg);
        let send = |id: &str, offset, end| {
            let chunk = Chunk::part(id, "text/plain", offset, Some(4), "ab", end);
            block_on(leg.send(chunk))
        };
        for (offset, end) in [(0, End::More), (2, End::Complete)] {
            send("taken", offset, end).unwrap();
            let frame = member.frame();
            member.answer(&frame, "200 OK");
        }
        let news = || events.news().1;
        assert!(matches!(news(), EventKind::Delivered { message_id, .. } if message_id == "taken"));

        send("unwanted", 0, End::More).unwrap();
        let frame = member.frame();
        member.answer(&frame, "413 Stop");
        assert!(matches!(news(), EventKind::Refused { status: 413, .. }));
        send("unwanted", 2, End::Complete).unwrap();
        send("next", 0, End::More).unwrap();
        assert_eq!(member.frame().header("Message-ID"), "next");

        let headers = "Message-ID: m\r\nByte-Range: 11-20/90\r\nStatus: 000 200 OK\r\n";
        member.bodiless("REPORT", headers);
        assert!(matches!(news(), EventKind::Report { range, .. } if range == Some(10..20)));
        assert!(send("two\r\nlines", 0, End::More).is_err());
        assert!(send("beyond", 3, End::More).is_err());
    });
}
