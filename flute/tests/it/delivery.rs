//! Files come out as they went in, by broadcast alone.

use mbcast_flute::*;
use rand::SeedableRng;
use rand::seq::SliceRandom;

use crate::support::*;

#[test]
fn objects_of_every_awkward_size_arrive_exactly() {
    for code in CODES {
        for len in [
            0, 1, 63, 64, 65, 192, 193, 256, 6399, 6400, 6401, 12_801, 60_000,
        ] {
            let data = content(len, 1);
            let mut terminal = Terminal::new();
            terminal.hear(&packets(small_blocks(code), &data));
            assert!(terminal.has("file", &data), "{code}, {len} bytes");
            let [progress] = terminal.completed()[..] else {
                panic!("{:?}", terminal.events)
            };
            assert_eq!(
                (progress.broadcast_bytes, progress.received()),
                (len as u64, len as u64)
            );
        }
    }
}

#[test]
fn objects_too_small_for_the_code_still_survive_the_loss_of_any_packet() {
    for code in [Code::Raptor, Code::RaptorQ] {
        for len in [0, 1, 130, 256] {
            let data = content(len, 2);
            let all = packets(small_blocks(code), &data);
            for lost in 0..all.len() {
                let mut terminal = Terminal::new();
                terminal.hear(&[&all[..lost], &all[lost + 1..]].concat());
                assert!(
                    terminal.has("file", &data),
                    "{code}, {len} bytes, packet {lost}"
                );
            }
        }
    }
}

#[test]
fn fec_recovers_random_loss_with_the_default_settings() {
    let data = content(3_000_001, 3);
    assert!(config(Code::Raptor).oti(3_000_001).unwrap().sub_blocks() > 1);
    for code in [Code::Raptor, Code::RaptorQ] {
        let mut terminal = Terminal::new();
        terminal.hear(&lose(packets(config(code), &data), 0.1, 3));
        assert!(terminal.has("file", &data));
        let progress = terminal.completed()[0];
        assert!(
            (200_000..400_000).contains(&progress.fec_bytes),
            "{progress:?}"
        );
        assert_eq!((progress.received(), progress.repair_bytes), (3_000_001, 0));
    }
}

#[test]
fn interleaving_spreads_a_burst_that_would_sink_one_block() {
    let data = content(4 * 6400, 4);
    for (interleave, survives) in [(1, false), (4, true)] {
        let mut config = small_blocks(Code::RaptorQ);
        config.interleave = interleave;
        let mut all = packets(config, &data);
        all.drain(20..80);
        let mut terminal = Terminal::new();
        terminal.hear(&all);
        assert_eq!(terminal.has("file", &data), survives);
    }
}

#[test]
fn a_second_round_completes_a_file_at_45_percent_loss() {
    let data = content(200_000, 5);
    let mut config = config(Code::Raptor);
    config.repair_percent = 50;
    for (rounds, whole) in [(1, false), (2, true)] {
        let mut object = object("file", &data);
        object.rounds = rounds;
        let mut terminal = Terminal::new();
        terminal.hear(&lose(drain(&mut sender(config.clone(), [object])), 0.45, 5));
        assert_eq!(terminal.has("file", &data), whole);
        assert_eq!(
            terminal.is_empty(),
            !whole,
            "an unfinished file must not be visible"
        );
    }
}

#[test]
fn packets_in_any_order_are_received_within_a_small_memory() {
    let data = content(600_000, 6);
    for code in CODES {
        let loss = if code.repairs() { 0.02 } else { 0.0 };
        let mut all = lose(packets(small_blocks(code), &data), loss, 6);
        all.shuffle(&mut rand::rngs::SmallRng::seed_from_u64(6));
        let mut terminal = Terminal::with(|config| config.memory_bytes = 50_000);
        for batch in all.chunks(100) {
            terminal.hear(batch);
            assert!(terminal.receiver.buffered_bytes() <= 50_000);
        }
        assert!(terminal.has("file", &data), "{code}");
        assert_eq!(terminal.receiver.buffered_bytes(), 0);
    }
}

#[test]
fn packets_before_their_fdt_are_kept_up_to_a_limit() {
    let data = content(30_000, 7);
    let (fdt, file): (Vec<_>, Vec<_>) = packets(config(Code::NoCode), &data)
        .into_iter()
        .partition(|p| is_fdt(p));
    for (limit, kept) in [(40_000, true), (20_000, false)] {
        let mut terminal = Terminal::with(|config| config.early_bytes = limit);
        terminal.hear(&file);
        terminal.hear(&fdt[..1]);
        assert_eq!(terminal.has("file", &data), kept);
        let stats = terminal.receiver.stats();
        assert_eq!(
            (stats.early_packets, stats.early_packets_dropped == 0),
            (22, kept)
        );
    }
}

#[test]
fn an_fdt_of_several_packets_is_pieced_together_from_its_copies() {
    let mut config = config(Code::RaptorQ);
    (config.max_packet, config.repair_percent) = (120, 200);
    let data = content(5000, 8);
    let all = packets(config, &data);
    assert!(all.iter().all(|packet| packet.len() <= 120));
    let mut terminal = Terminal::new();
    terminal.hear(&lose(all, 0.45, 8));
    assert!(terminal.has("file", &data));
}

#[test]
fn a_packet_may_hold_several_symbols() {
    let data = content(2500, 9);
    let mut terminal = Terminal::new();
    terminal.hear(&[
        fdt_packet(r#"<File TOI="1" Content-Location="file" Content-Length="2500"/>"#),
        file_packet(1, 0, 1, &data[1000..]),
        file_packet(1, 0, 0, &data[..1000]),
    ]);
    assert!(terminal.has("file", &data));
}

#[test]
fn the_end_of_a_transmission_and_of_a_session_are_told_once() {
    let mut sender = sender(config(Code::NoCode), [object("file", &content(30_000, 10))]);
    sender.close();
    let mut all = drain(&mut sender);
    let first = all.iter().position(|packet| !is_fdt(packet)).unwrap();
    all.remove(first);
    let mut terminal = Terminal::new();
    terminal.hear(&all);
    assert!(matches!(
        terminal.events[..],
        [
            ReceiverEvent::Announced { .. },
            ReceiverEvent::TransmissionEnded { id: ID, .. },
            ReceiverEvent::SessionClosed { tsi: 1, .. }
        ]
    ));
}

#[test]
fn the_caller_can_rename_or_ignore_a_file_that_is_whole_when_announced() {
    let all = drain(&mut sender(
        config(Code::Raptor),
        [object("wanted", b"1"), object("other", b"2")],
    ));
    let mut terminal = Terminal::new();
    for packet in &all {
        terminal.receiver.handle_packet(at(0), packet).unwrap();
    }
    while let Some(event) = terminal.receiver.poll_event() {
        match event {
            ReceiverEvent::Announced { id: ID, .. } => terminal.receiver.set_name(ID, "../renamed"),
            ReceiverEvent::Announced { id, .. } => terminal.receiver.ignore(id),
            _ => {}
        }
    }
    assert!(terminal.has("renamed", b"1"));
    assert_eq!(terminal.path("").read_dir().unwrap().count(), 1);
}

#[test]
fn sessions_are_told_apart_by_tsi() {
    let mut other = config(Code::Raptor);
    other.tsi = 2;
    let all = [
        drain(&mut sender(other, [object("two", b"2")])),
        packets(config(Code::Raptor), b"1"),
    ]
    .concat();
    for tsi in [None, Some(1)] {
        let mut terminal = Terminal::with(|config| config.tsi = tsi);
        terminal.hear(&all);
        assert!(terminal.has("file", b"1"));
        assert_eq!(terminal.has("two", b"2"), tsi.is_none());
        assert_eq!(terminal.receiver.stats().foreign_packets > 0, tsi.is_some());
    }
}
