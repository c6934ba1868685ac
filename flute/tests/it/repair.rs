//! Byte-range repair of what FEC cannot recover.

use mbcast_flute::*;

use crate::support::*;

#[test]
fn only_what_fec_cannot_recover_is_asked_for() {
    let data = content(1_500_001, 1);
    for code in CODES {
        let heard = lose(packets(config(code), &data), 0.45, 1);
        let mut terminal = Terminal::with(|config| config.memory_bytes = 300_000);
        terminal.hear(&heard);
        assert!(terminal.is_empty());
        let asked: u64 = terminal.repair(&data).iter().map(|r| r.end - r.start).sum();
        assert!(terminal.has("file", &data), "{code}");

        // Every symbol heard, source or repair, saves one from being fetched,
        // but for the few that Raptor finds dependent.
        let short_by = 1072 - heard.iter().filter(|p| !is_fdt(p)).count() as u64;
        assert!(
            asked.div_ceil(1400).abs_diff(short_by) <= 10,
            "{code}: {asked} bytes for {short_by} symbols"
        );
        let progress = terminal.completed()[0];
        assert_eq!(
            (progress.repair_bytes, progress.received()),
            (asked, 1_500_001)
        );
        assert_eq!(progress.fec_bytes > 0, code.repairs());
    }
}

#[test]
fn a_file_of_which_only_the_fdt_came_is_one_range() {
    let data = content(50_001, 2);
    let mut terminal = Terminal::new();
    terminal.hear(&packets(small_blocks(Code::Raptor), &data)[..1]);
    assert_eq!(terminal.receiver.unfinished(), [ID]);
    assert_eq!(range_header(&terminal.repair(&data)), "bytes=0-50000");
    assert!(terminal.has("file", &data));
}

#[test]
fn repair_data_may_come_in_any_pieces_but_not_from_outside_the_file() {
    let data = content(300_001, 3);
    let mut terminal = Terminal::new();
    terminal.hear(&lose(packets(config(Code::Raptor), &data), 0.5, 3));
    for offset in [300_001, u64::MAX] {
        assert!(matches!(
            terminal.receiver.handle_repair(ID, offset, b"x"),
            Err(ReceiveError::RepairOutOfRange(_))
        ));
    }
    for (index, piece) in data.chunks(333).enumerate().rev() {
        terminal
            .receiver
            .handle_repair(ID, index as u64 * 333, piece)
            .unwrap();
    }
    terminal.poll();
    assert!(terminal.has("file", &data));
    assert_eq!(terminal.completed()[0].received(), 300_001);
}

/// A terminal that lacks bytes 0 to 999 and 2000 to 2499.
fn with_two_gaps(data: &[u8]) -> Terminal {
    let mut terminal = Terminal::new();
    terminal.hear(&[
        fdt_packet(r#"<File TOI="1" Content-Location="file" Content-Length="2500"/>"#),
        file_packet(1, 0, 1, &data[1000..2000]),
    ]);
    assert_eq!(
        range_header(&terminal.receiver.missing(ID, 9).unwrap()),
        "bytes=0-999,2000-2499"
    );
    terminal
}

#[test]
fn each_form_of_answer_is_understood_however_it_is_split() {
    // The data looks like framing, which a parser that searched for the boundary would fall for.
    let data = b"\r\n--B--\r\n\n".repeat(250);
    let multipart = [
        b"preamble\r\n--B\r\nContent-Type: text/plain\r\ncontent-range: bytes 2000-2499/2500\r\n\r\n",
        &data[2000..],
        b"\r\n--B\r\nContent-Range: bytes 0-999/*\r\n\r\n",
        &data[..1000],
        b"\r\n--B--",
    ]
    .concat();
    for (status, content_type, content_range, body) in [
        (200, Some("multipart/byteranges"), None, &data),
        (206, None, Some("bytes 0-2499/2500"), &data),
        (
            206,
            Some("multipart/byteranges; boundary=\"B\""),
            None,
            &multipart,
        ),
    ] {
        for step in [1, 7, 9999] {
            let mut terminal = with_two_gaps(&data);
            let mut answer = RangeBody::new(status, content_type, content_range, 2500).unwrap();
            for chunk in body.chunks(step) {
                assert!(answer.finish().is_err());
                answer.feed(chunk, &mut terminal.receiver, ID).unwrap();
            }
            answer.finish().unwrap();
            terminal.poll();
            assert!(terminal.has("file", &data));
        }
    }
}

#[test]
fn answers_that_do_not_fit_the_file_are_refused() {
    assert!(matches!(
        RangeBody::new(412, None, None, 2500),
        Err(RangeError::Status(412))
    ));
    for range in [
        None,
        Some("bytes 0-9/2501"),
        Some("bytes 9-0/2500"),
        Some("bytes 0-2500/*"),
        Some("items 0-9/2500"),
    ] {
        assert!(matches!(
            RangeBody::new(206, None, range, 2500),
            Err(RangeError::ContentRange(_))
        ));
    }
    let data = content(2500, 4);
    let mut terminal = with_two_gaps(&data);
    let mut long = RangeBody::new(206, None, Some("bytes 0-9/2500"), 2500).unwrap();
    assert!(matches!(
        long.feed(&data, &mut terminal.receiver, ID),
        Err(RangeError::Framing(_))
    ));
    let mut endless =
        RangeBody::new(206, Some("multipart/byteranges; boundary=B"), None, 2500).unwrap();
    assert!(matches!(
        endless.feed(&[b'x'; 9000], &mut terminal.receiver, ID),
        Err(RangeError::Framing(_))
    ));
    assert_eq!(terminal.repair(&data), [10..1000, 2000..2500]);
    assert!(terminal.has("file", &data));
}
