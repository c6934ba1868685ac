//! The sender as its driver sees it.

use std::collections::HashSet;
use std::sync::Arc;

use mbcast_flute::*;

use crate::support::*;

fn file_packets(packets: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    packets.into_iter().filter(|p| !is_fdt(p)).collect()
}

#[test]
fn runs_leave_the_headroom_alone_and_respect_the_packet_limit() {
    let data = content(100_001, 1);
    let mut sender = sender(config(Code::NoCode), [object("file", &data)]);
    let (mut ws, mut found) = (Workspace::new(), Vec::new());
    while !sender.is_idle() {
        let mut buffer = [0xee; 10_000];
        if let Transmit::Packets { count, len } =
            sender.poll_transmit(at(0), &mut ws, &mut buffer, 28, 5)
        {
            let (used, rest) = buffer.split_at(count * (28 + len));
            assert!((1..=5).contains(&count) && rest.iter().all(|&b| b == 0xee));
            for slot in used.chunks(28 + len) {
                assert_eq!(slot[..28], [0xee; 28]);
                found.push(slot[28..].to_vec());
            }
        }
    }
    assert_eq!(found, packets(config(Code::NoCode), &data));
}

#[test]
fn the_memory_setting_changes_no_symbol() {
    let data = content(900_001, 2);
    for code in [Code::Raptor, Code::RaptorQ] {
        let [small, large] = [40_000, 8 << 20].map(|buffer_bytes| {
            let mut config = config(code);
            (config.buffer_bytes, config.block_symbols, config.interleave) =
                (buffer_bytes, Some(250), 2);
            file_packets(packets(config, &data))
        });
        assert!(small == large, "{code}");
    }
}

#[test]
fn the_transmission_size_is_what_a_round_sends() {
    for code in CODES {
        for len in [0, 100, 6400, 20_001] {
            let sent = file_packets(packets(small_blocks(code), &content(len, 3)))
                .concat()
                .len();
            assert_eq!(
                small_blocks(code).transmission_size(len as u64),
                Ok(sent as u64)
            );
        }
    }
}

#[test]
fn rounds_go_through_the_list_with_fresh_repair_symbols_also_after_a_restart() {
    let data = content(6400, 4);
    let (mut twice, mut resumed) = (object("a", &data), object("a", &data));
    twice.rounds = 2;
    (resumed.first_round, resumed.toi) = (2, Some(1));
    let mut first = sender(small_blocks(Code::Raptor), [twice, object("b", b"b")]);
    let all = [
        drain(&mut first),
        drain(&mut sender(small_blocks(Code::Raptor), [resumed])),
    ]
    .concat();
    let sent = std::iter::from_fn(|| first.poll_event()).filter_map(|event| match event {
        SenderEvent::RoundSent {
            toi, rounds_left, ..
        } => Some((toi, rounds_left)),
        _ => None,
    });
    assert_eq!(sent.collect::<Vec<_>>(), [(1, 1), (2, 0), (1, 0)]);
    let repair: Vec<u32> = all
        .iter()
        .map(|p| payload_id(p).esi)
        .filter(|&esi| esi >= 100)
        .collect();
    assert_eq!(
        (repair.len(), repair.iter().collect::<HashSet<_>>().len()),
        (60, 60)
    );
    let has_b_flag = |packet: &&Vec<u8>| packet[1] & 1 == 1;
    assert_eq!(all.iter().filter(has_b_flag).count(), 3);
}

#[test]
fn senders_share_a_workspace_even_if_one_stops_in_mid_block() {
    let files = [5, 6, 7].map(|seed| content(400_000, seed));
    let mut senders = files
        .each_ref()
        .map(|data| sender(config(Code::RaptorQ), [object("file", data)]));
    let (mut ws, mut sent) = (Workspace::new(), [Vec::new(), Vec::new(), Vec::new()]);
    let symbols = |sent: &[Vec<u8>]| sent.iter().filter(|packet| !is_fdt(packet)).count();
    // All its source symbols, and then no repair symbol yet.
    while symbols(&sent[0]) < 286 {
        sent[0].extend(poll(&mut senders[0], &mut ws, at(0)));
    }
    sent[0].extend(poll(&mut senders[0], &mut ws, at(0)));
    assert_eq!(symbols(&sent[0]), 286);
    for group in [1..3, 0..1] {
        while group.clone().any(|i| !senders[i].is_idle()) {
            group
                .clone()
                .for_each(|i| sent[i].extend(poll(&mut senders[i], &mut ws, at(0))));
        }
    }
    for (sent, data) in sent.into_iter().zip(&files) {
        assert!(sent == packets(config(Code::RaptorQ), data));
    }
}

#[test]
fn an_unreadable_or_cancelled_object_does_not_stop_the_next() {
    let short = Object::new("short", 5000, Arc::new(bytes::Bytes::from(vec![0; 100])));
    let objects = [
        object("cancelled", &content(99_000, 8)),
        short,
        object("file", b"x"),
    ];
    let mut sender = sender(config(Code::Raptor), objects);
    poll(&mut sender, &mut Workspace::new(), at(0));
    assert!(sender.cancel(1) && !sender.cancel(1));
    let mut terminal = Terminal::new();
    terminal.hear(&drain(&mut sender));
    assert!(terminal.has("file", b"x") && terminal.completed().len() == 1);
    let mut events = std::iter::from_fn(|| sender.poll_event());
    assert!(events.any(|e| matches!(
        e,
        SenderEvent::Failed {
            toi: 2,
            error: SendError::Read(_),
            ..
        }
    )));
}

#[test]
fn objects_that_cannot_be_described_are_refused() {
    let mut sender = sender(config(Code::Raptor), [object("file", b"x")]);
    let cases: [(Change<Object>, AdmitError); 4] = [
        (
            |o| o.location = "a\0b".into(),
            AdmitError::Text("the location"),
        ),
        (
            |o| o.content_type.clear(),
            AdmitError::Text("the content type"),
        ),
        (|o| o.rounds = 0, AdmitError::NoRounds),
        (|o| o.toi = Some(1), AdmitError::ToiInUse(1)),
    ];
    for (change, error) in cases {
        let mut object = object("other", b"y");
        change(&mut object);
        assert_eq!(sender.push(at(0), object), Err(error));
    }
    sender.close();
    assert_eq!(
        sender.push(at(0), object("late", b"z")),
        Err(AdmitError::Closed)
    );
}
