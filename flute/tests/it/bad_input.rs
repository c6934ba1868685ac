//! Bad packets are named and counted, and cost nothing else.

use std::io::Write;

use mbcast_flute::*;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::support::*;

#[test]
fn symbols_are_checked_before_the_code_sees_them() {
    let data = content(20_000, 1);
    for code in CODES {
        let all = packets(small_blocks(code), &data);
        let good = all.iter().find(|p| !is_fdt(p)).unwrap();
        let mut far_block = good.clone();
        far_block[12] = 200;
        let mut terminal = Terminal::new();
        terminal.hear(&all[..20]);
        let mut refuse =
            |packet: &[u8]| terminal.receiver.handle_packet(at(0), packet).unwrap_err();
        assert!(matches!(
            refuse(&good[..good.len() - 1]),
            PacketError::Symbol(_)
        ));
        assert!(matches!(
            refuse(&[good, &[0][..]].concat()),
            PacketError::Symbol(_)
        ));
        assert!(matches!(refuse(&far_block), PacketError::Block(_)));
        assert!(matches!(refuse(&good[..16]), PacketError::Missing(_)));
        assert_eq!(terminal.receiver.stats().malformed_packets, 4);
        terminal.hear(&all[20..]);
        assert!(terminal.has("file", &data));
    }
}

#[test]
fn a_damaged_symbol_is_caught_by_the_digest_and_the_next_round_succeeds() {
    let data = content(20_000, 2);
    let good = packets(config(Code::NoCode), &data);
    let mut bad = good.clone();
    bad.last_mut().unwrap()[20] ^= 1;
    let mut terminal = Terminal::new();
    terminal.hear(&bad);
    assert!(
        terminal.is_empty() && matches!(terminal.failures()[..], [ReceiveError::DigestMismatch])
    );
    terminal.hear(&good);
    assert!(terminal.has("file", &data));
}

#[test]
fn declared_sizes_are_checked_and_reserve_nothing() {
    let mut terminal = Terminal::new();
    terminal.hear(&[
        fdt_packet(
            r#"<File TOI="1" Content-Location="a" Content-Length="300000000000" FEC-OTI-Maximum-Source-Block-Length="60000"/>
               <File TOI="2" Content-Location="b" Content-Length="3000000000" FEC-OTI-Maximum-Source-Block-Length="60000" FEC-OTI-Encoding-Symbol-Length="60000"/>
               <File TOI="3" Content-Location="c" Content-Length="200000000000" FEC-OTI-Maximum-Source-Block-Length="60000"/>
               <File TOI="4" Content-Location="d" Content-Length="9" FEC-OTI-FEC-Encoding-ID="5"/>"#,
        ),
        file_packet(3, 3000, 5, &[0; 1000]),
    ]);
    assert!(matches!(
        terminal.failures()[..],
        [
            ReceiveError::TooLarge { what: "file", .. },
            ReceiveError::TooLarge {
                what: "source block",
                ..
            },
            ReceiveError::Unsupported(_)
        ]
    ));
    assert!((1..200_000).contains(&terminal.receiver.buffered_bytes()));
}

#[test]
fn unfinished_files_are_capped_by_giving_up_the_quietest() {
    let files: String = (1..=3)
        .map(|n| format!(r#"<File TOI="{n}" Content-Location="{n}" Content-Length="2000"/>"#))
        .collect();
    let mut terminal = Terminal::with(|config| config.max_unfinished = 2);
    terminal.hear(&[fdt_packet(&files)]);
    terminal.hear(
        &[(1, 0), (2, 0), (3, 0), (2, 1), (3, 1), (1, 1)]
            .map(|(toi, esi)| file_packet(toi, 0, esi, &[7; 1000])),
    );
    assert!(matches!(terminal.failures()[..], [ReceiveError::Evicted]));
    assert_eq!(
        ["1", "2", "3"].map(|name| terminal.has(name, &[7; 2000])),
        [false, true, true]
    );
}

#[test]
fn no_name_leads_outside_the_folder() {
    let mut terminal = Terminal::new();
    let outside = terminal.folder.path().join("outside");
    std::fs::create_dir(&outside).unwrap();
    std::os::unix::fs::symlink(&outside, terminal.path("link")).unwrap();
    std::os::unix::fs::symlink(outside.join("target"), terminal.path("alias")).unwrap();
    let absolute = format!("file://{}/a", outside.display());
    let names = [
        "../outside/b",
        "%2e%2e/outside/c",
        &absolute,
        "link/d",
        "alias",
        "..",
    ];
    let objects = names.map(|name| Object::from_bytes(name, b"x"[..].into()));
    terminal.hear(&drain(&mut sender(config(Code::NoCode), objects)));
    assert_eq!(outside.read_dir().unwrap().count(), 0);
    assert!(
        ["outside/b", "outside/c", "alias", "object-1-6"]
            .iter()
            .all(|name| terminal.has(name, b"x"))
    );
    assert!(matches!(terminal.failures()[..], [ReceiveError::Io(_)]));
}

#[test]
fn a_content_encoding_is_undone_only_up_to_the_declared_length() {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    encoder.write_all(&[0; 100_000]).unwrap();
    let packed = encoder.finish().unwrap();
    for (declared, accepted) in [(100_000, true), (99_999, false), (100_001, false)] {
        let file = format!(
            r#"<File TOI="1" Content-Location="file" Content-Encoding="gzip" Content-Length="{declared}" Transfer-Length="{}"/>"#,
            packed.len()
        );
        let mut terminal = Terminal::new();
        terminal.hear(&[fdt_packet(&file), file_packet(1, 0, 0, &packed)]);
        assert_eq!(
            (
                terminal.has("file", &[0; 100_000]),
                terminal.failures().is_empty()
            ),
            (accepted, accepted)
        );
    }
}

#[test]
fn mangled_packets_of_one_session_do_not_disturb_another() {
    let mut random = SmallRng::seed_from_u64(3);
    let data = content(3000, 3);
    for code in CODES {
        let mut other = small_blocks(code);
        other.tsi = 0x7777;
        let noise = drain(&mut sender(other, [object("other", &data)]));
        let mut terminal = Terminal::new();
        for good in packets(small_blocks(code), &data) {
            for _ in 0..100 {
                let mut packet = noise[random.random_range(0..noise.len())].clone();
                let reach = if random.random() { 36 } else { packet.len() };
                packet[random.random_range(0..reach)] = if random.random() {
                    random.random()
                } else {
                    b'9'
                };
                packet.truncate(random.random_range(0..packet.len() * 8));
                let _ = terminal.receiver.handle_packet(at(0), &packet);
            }
            terminal.hear(&[good]);
        }
        let stats = terminal.receiver.stats();
        assert!(terminal.has("file", &data) && stats.malformed_packets > 0 && stats.bad_fdts > 0);
    }
}

#[test]
fn an_fdt_cannot_buy_much_work_with_few_bytes() {
    let file = |attributes: usize| {
        let more: String = (2..attributes).map(|n| format!(" a{n}=''")).collect();
        format!("<File TOI='1' Content-Location='a'{more}/>")
    };
    let mut terminal = Terminal::new();
    let mut hear = |packet: Vec<u8>| terminal.receiver.handle_packet(at(0), &packet);
    // The root has four.
    assert_eq!(hear(fdt_packet(&file(124).repeat(2))), Ok(()));
    assert!(
        matches!(hear(fdt_packet(&file(125))), Err(PacketError::Fdt(why)) if why.contains("128"))
    );

    for (length, accepted) in [(2048, true), (2049, false)] {
        let root = format!(
            "Expires='{}' Content-Type='{:length$}'",
            NTP_START + 60,
            "a/b"
        );
        let document = format!("<FDT-Instance {root}>{}</FDT-Instance>", file(2));
        assert_eq!(hear(document_packet(document)).is_ok(), accepted);
    }
}
