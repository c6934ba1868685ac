//! What the 3GPP download profile asks of identifiers, headers and the FDT.

use std::collections::BTreeMap;
use std::io::Write;
use std::time::{Duration, UNIX_EPOCH};

use mbcast_flute::*;

use crate::support::*;

fn expires(packet: &[u8]) -> u64 {
    fdt_text(packet)
        .split("Expires=\"")
        .nth(1)
        .unwrap()
        .split('"')
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

#[test]
fn packets_have_the_headers_of_ts_26_346_clause_7_2() {
    let mut sender = sender(config(Code::Raptor), [object("file", &content(50_000, 1))]);
    sender.close();
    for packet in drain(&mut sender) {
        assert_eq!((packet[0], packet[1] & 0xfc), (0x10, 0x10));
        assert_eq!(packet[4..10], [0, 0, 0, 0, 0, 1]);
        if is_fdt(&packet) {
            assert_eq!(packet[2..4], [8, 0]);
            assert_eq!(packet[12..18], [192, 0x10, 0, 1, 64, 4]);
            let text = fdt_text(&packet);
            assert!(text.contains("Content-Type=") && text.contains("Content-Length=\"50000\""));
            for banned in [
                "Complete",
                "FullFDT",
                "Instance-ID",
                "Transfer-Length",
                "Redundancy",
            ] {
                assert!(!text.contains(banned), "{text}");
            }
        } else {
            assert_eq!(packet[2..4], [3, 1]);
        }
    }
}

#[test]
fn raptorq_needs_the_extended_profile() {
    let mut config = SenderConfig::new(1);
    config.code = Code::RaptorQ;
    assert_eq!(
        config.validate(),
        Err(ConfigError::CodeOutsideProfile(Code::RaptorQ))
    );
    config.profile = Profile::Extended;
    assert_eq!(config.validate(), Ok(()));
}

#[test]
fn a_compressed_file_travels_as_opaque_bytes() {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(&[0; 10_000]).unwrap();
    let data = encoder.finish().unwrap();
    let all = drain(&mut sender(config(Code::Raptor), [object("log.gz", &data)]));
    assert!(!fdt_text(&all[0]).contains("Content-Encoding"));
    let mut terminal = Terminal::new();
    terminal.hear(&all);
    assert!(terminal.has("log.gz", &data));
}

#[test]
fn with_nothing_to_describe_nothing_is_sent() {
    let mut sender = sender(config(Code::Raptor), []);
    let next = |sender: &mut Sender, seconds| {
        sender.poll_transmit(at(seconds), &mut Workspace::new(), &mut [0; 2000], 0, 1)
    };
    assert_eq!(next(&mut sender, 0), Transmit::Idle);
    sender.push(at(0), object("file", b"x")).unwrap();
    drain(&mut sender);
    assert_eq!(next(&mut sender, 3000), Transmit::Idle);
    sender.close();
    assert_eq!(
        next(&mut sender, 4000),
        Transmit::Idle,
        "the last FDT has expired"
    );
}

#[test]
fn the_fdt_is_repeated_throughout_files_of_any_size() {
    for len in [0, 1, 700, 900, 1700, 10_000, 300_000] {
        let all = packets(small_blocks(Code::NoCode), &content(len, 2));
        assert!(
            all.iter().filter(|p| is_fdt(p)).count() >= 12,
            "{len} bytes"
        );
        assert!(is_fdt(&all[0]) && all.split(|p| is_fdt(p)).all(|run| run.len() <= 256));
    }
}

#[test]
fn a_long_transfer_gets_fresh_instances_across_the_wraps_of_id_and_time() {
    let data = content(100_000, 3);
    let mut config = small_blocks(Code::NoCode);
    (config.fdt_lifetime, config.first_fdt_id) = (Duration::from_secs(20), (1 << 20) - 2);
    let mut sender = sender(config, [object("file", &data)]);
    let (mut ws, mut terminal, mut instances) =
        (Workspace::new(), Terminal::new(), BTreeMap::new());
    // NTP seconds pass 2^32 after 30 of these steps.
    let mut ntp = (1 << 32) - 30;
    while !sender.is_idle() {
        let now = UNIX_EPOCH + Duration::from_secs(ntp - 2_208_988_800);
        let run = poll(&mut sender, &mut ws, now);
        for packet in run.iter().filter(|p| is_fdt(p)) {
            assert!((10..=20).contains(&(expires(packet) as u32).wrapping_sub(ntp as u32)));
            assert!(expires(packet) < 1 << 32);
            let id = fdt_instance(packet);
            assert_eq!(
                instances.entry(id).or_insert(packet.clone()),
                packet,
                "one id, two contents"
            );
        }
        terminal.hear_at(now, &run);
        ntp += 1;
    }
    assert!(
        [(1 << 20) - 2, (1 << 20) - 1, 0, 1]
            .iter()
            .all(|id| instances.contains_key(id))
    );
    assert!(terminal.has("file", &data));
    assert_eq!(terminal.receiver.stats().early_packets, 0);
}

#[test]
fn an_expired_fdt_describes_nothing() {
    let (fdt, file): (Vec<_>, Vec<_>) = packets(config(Code::NoCode), b"x")
        .into_iter()
        .partition(|p| is_fdt(p));
    assert_eq!(expires(&fdt[0]), NTP_START + 3600);
    for (seconds, valid) in [(3600, true), (3601, false)] {
        let mut terminal = Terminal::new();
        terminal.hear(&fdt[..1]);
        terminal.hear_at(at(seconds), &file);
        terminal.hear_at(at(seconds), &fdt[..1]);
        assert_eq!(terminal.has("file", b"x"), valid);
        assert_eq!(terminal.receiver.stats().expired_fdts, u64::from(!valid));
    }
}

#[test]
fn a_new_version_gets_a_new_toi_and_late_packets_cannot_undo_it() {
    let (old, new) = (content(9000, 4), content(9000, 5));
    let mut config = config(Code::NoCode);
    config.first_toi = u16::MAX;
    let mut sender = sender(config, []);
    assert_eq!(sender.push(at(0), object("file", &old)), Ok(u16::MAX));
    assert_eq!(sender.push(at(0), object("file", &new)), Ok(1));
    let mut all = drain(&mut sender);
    let late = all.remove(all.iter().position(|p| !is_fdt(p)).unwrap());
    all.push(late);
    let mut terminal = Terminal::new();
    terminal.hear(&all);
    assert!(terminal.has("file", &new));
    assert!(matches!(
        terminal.failures()[..],
        [ReceiveError::Superseded]
    ));
}

#[test]
fn a_restarted_sender_that_reuses_its_ids_does_not_blend_two_files() {
    let versions = [6, 7, 8].map(|seed| content(9000, seed));
    let mut terminal = Terminal::new();
    let first = packets(config(Code::NoCode), &versions[0]);
    terminal.hear(&first[..first.len() - 1]);
    for data in &versions[1..] {
        terminal.hear(&packets(config(Code::NoCode), data));
        assert!(terminal.has("file", data));
    }
}

#[test]
fn numbers_that_do_not_fit_are_refused() {
    let cases: [(Change<SenderConfig>, &str); 7] = [
        (|c| c.first_fdt_id = 1 << 20, "FDT Instance ID"),
        (|c| c.first_toi = 0, "TOI"),
        (|c| c.symbol_size = Some(1404), "symbol size"),
        (|c| c.symbol_size = Some(1398), "multiple of 4"),
        (|c| c.block_symbols = Some(8193), "8193"),
        (|c| c.max_packet = 65_508, "packet size"),
        (|c| c.interleave = 0, "depth"),
    ];
    for (change, cause) in cases {
        let mut config = SenderConfig::new(1);
        change(&mut config);
        let error = Sender::new(config).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    let huge = Object::new("huge", 1 << 50, std::sync::Arc::new(bytes::Bytes::new()));
    assert!(matches!(
        sender(config(Code::Raptor), []).push(at(0), huge),
        Err(AdmitError::Fec(_))
    ));
}
