use mbcast_signalling::msrp::{
    ByteRange, Error, Event, FailureReport, Flag, Frame, Head, Kind, MAX_HEAD, Parser,
    TransactionId, Uri,
};
use mbcast_signalling::{gre, rtp};
use proptest::prelude::*;

use crate::octets;

const PATHS: &str = "To-Path: msrp://b:1/x;tcp\r\nFrom-Path: msrp://a:2/y;tcp\r\n";

/// A frame's head, body and flag.
type Found = (String, Vec<u8>, Option<Flag>);

/// Feeds `wire` in pieces of `step` bytes.
fn frames(wire: &[u8], step: usize) -> Result<Vec<Found>, Error> {
    let (mut parser, mut buffer, mut found) = (Parser::new(), Vec::new(), Vec::new());
    for piece in wire.chunks(step) {
        buffer.extend_from_slice(piece);
        while let (used, Some(event)) = parser.parse(&buffer)? {
            match (event, found.last_mut()) {
                (Event::Head(head), _) => found.push((format!("{head:?}"), Vec::new(), None)),
                (Event::Body(bytes), Some((_, body, _))) => body.extend_from_slice(bytes),
                (Event::End(flag), Some((_, _, end))) => *end = Some(flag),
                _ => panic!("{event:?} before a head"),
            }
            buffer.drain(..used);
        }
    }
    Ok(found)
}

#[test]
fn a_send_and_its_response_follow_the_grammar() {
    let wire = format!(
        "MSRP a786hjs2 SEND\r\n{PATHS}Message-ID: 8765\r\nByte-Range: 3-4/*\r\n\
         Failure-Report: partial\r\nContent-Type: text/plain\r\n\r\nHi\r\n-------a786hjs2+\r\n"
    );
    let frame = Frame::parse(wire.as_bytes()).unwrap();
    assert_eq!((frame.body, frame.flag), (&b"Hi"[..], Flag::More));
    assert_eq!(
        frame.head.byte_range,
        Some(ByteRange {
            start: 3,
            end: Some(4),
            total: None
        })
    );
    assert_eq!(frame.head.failure_report, FailureReport::Partial);
    let mut out = Vec::new();
    frame.head.write_frame(frame.body, frame.flag, &mut out);
    assert_eq!(out, wire.as_bytes());

    out.clear();
    frame
        .head
        .response(200)
        .write_frame(&[], Flag::Last, &mut out);
    assert_eq!(
        String::from_utf8(out).unwrap(),
        "MSRP a786hjs2 200 OK\r\nTo-Path: msrp://a:2/y;tcp\r\nFrom-Path: msrp://b:1/x;tcp\r\n-------a786hjs2$\r\n"
    );
}

#[test]
fn body_bytes_come_before_the_end_line() {
    let wire = format!("MSRP abcd SEND\r\n{PATHS}Content-Type: a/b\r\n\r\nearly\r\n----");
    let found = frames(wire.as_bytes(), 1000).unwrap();
    assert_eq!((&found[0].1[..], found[0].2), (&b"early"[..], None));
}

#[test]
fn every_spelling_of_an_empty_send_is_read() {
    for middle in [
        "",
        "Content-Type: a/b\r\n",
        "Content-Type: a/b\r\n\r\n",
        "Content-Type: a/b\r\n\r\n\r\n",
    ] {
        let wire =
            format!("MSRP abcd SEND\r\n{PATHS}Byte-Range: 1-0/0\r\n{middle}-------abcd$\r\n");
        for step in [1, 1000] {
            let found = frames(wire.as_bytes(), step).unwrap();
            assert_eq!(
                (found[0].1.len(), found[0].2),
                (0, Some(Flag::Last)),
                "{middle:?}"
            );
        }
    }
}

#[test]
fn faults_are_named() {
    let send =
        |rest: &str| Frame::parse(format!("MSRP abcd SEND\r\n{rest}").as_bytes()).unwrap_err();
    assert_eq!(Frame::parse(b"GET /"), Err(Error::StartLine));
    assert_eq!(Frame::parse(b"MSRP a SEND\r\n"), Err(Error::StartLine));
    assert_eq!(send("-------abcd$\r\n"), Error::Missing("To-Path"));
    assert_eq!(
        send(&format!("{PATHS}\r\nx")),
        Error::Missing("Content-Type")
    );
    assert_eq!(send(PATHS), Error::Incomplete);
    assert_eq!(send(&"x".repeat(MAX_HEAD)), Error::HeadTooLong);
    assert!(matches!(send("Message-ID: a\rb\r\n"), Error::Header(_)));
    for range in [
        "0-1/1",
        "5-3/9",
        "1-9/8",
        "9-*/3",
        "18446744073709551615-*/*",
        "1-2",
    ] {
        assert_eq!(
            send(&format!("Byte-Range: {range}\r\n")),
            Error::Header("Byte-Range")
        );
    }
}

#[test]
fn uris_are_read_and_written() {
    for text in ["msrp://10.0.0.1:7/a+b/c;tcp", "msrps://[::1]:2855/s;tcp"] {
        assert_eq!(Uri::parse(text).unwrap().to_string(), text);
    }
    let first = Uri::parse("MSRP://user@relay/one;tcp msrp://b:1/two;tcp");
    assert_eq!(first, Some(Uri::new(false, "relay", 2855, "one")));
    for bad in [
        "",
        "sip://a:1/s",
        "msrp://a:x/s;tcp",
        "msrp://a:1/;tcp",
        "msrp://:1/s",
    ] {
        assert_eq!(Uri::parse(bad), None, "{bad}");
    }
    assert_eq!(
        TransactionId::from_number(0xab).as_str(),
        "00000000000000ab"
    );
}

#[test]
fn rtp_skips_sources_extension_and_padding() {
    assert_eq!(
        rtp::Header::new(1, 2, 3).to_bytes()[..],
        octets("8060 0001 00000002 00000003")
    );
    let packet = octets("b1e1 0001 00000002 00000003 aaaaaaaa bede0001 bbbbbbbb 4869 0002");
    let (header, payload) = rtp::Header::parse(&packet).unwrap();
    assert_eq!(
        (header.payload_type, header.marker, payload),
        (97, true, &b"Hi"[..])
    );
    for length in 0..packet.len() - 1 {
        assert!(rtp::Header::parse(&packet[..length]).is_err(), "{length}");
    }
}

#[test]
fn gre_names_the_ip_version() {
    assert_eq!(gre::payload(&octets("00000800 45")), Ok(&[0x45][..]));
    assert_eq!(gre::header(&[0x60]), Some([0, 0, 0x86, 0xdd]));
    assert!(gre::payload(&octets("20000800 45")).is_err());
    assert!(gre::payload(&octets("000086dd 45")).is_err());
}

/// Bodies made of near misses of the end-line of transaction `abcd`.
fn awkward_body() -> impl Strategy<Value = Vec<u8>> {
    let pieces = [
        "\r",
        "\r\n",
        "\r\n-------",
        "\r\n-------abc",
        "\r\n-------abcd$x",
        "\r\n-------abcde$\r\n",
        "\0",
        "-",
    ];
    prop::collection::vec(prop::sample::select(pieces.to_vec()), 0..12)
        .prop_map(|p| p.concat().into())
}

#[test]
fn a_host_cannot_hold_a_bracket() {
    assert_eq!(
        mbcast_signalling::msrp::Uri::parse("msrp://[[a]:9/s;tcp"),
        None
    );
}

proptest! {
    #[test]
    fn frames_survive_any_split(bodies in prop::collection::vec(awkward_body(), 1..4), step in 1..90usize, start in 1..u64::MAX / 2) {
        let mut head = Head::new("abcd", Kind::Send, "to", "from");
        head.content_type = Some("a/b");
        head.byte_range = Some(ByteRange { start, end: None, total: None });
        let (mut wire, mut expected) = (Vec::new(), Vec::new());
        for body in bodies {
            let before = wire.len();
            head.write_frame(&body, Flag::More, &mut wire);
            prop_assert_eq!(wire.len() - before, head.encoded_len() + body.len() + head.end_len());
            prop_assert_eq!(Frame::parse(&wire[before..]).unwrap().body, &body[..]);
            expected.push((format!("{head:?}"), body, Some(Flag::More)));
        }
        prop_assert_eq!(frames(&wire, step).unwrap(), expected);
    }

    #[test]
    fn damage_reads_the_same_however_it_is_split(at in 0..150usize, byte: u8, step in 1..20usize) {
        let wire = format!("MSRP abcd REPORT\r\n{PATHS}Status: 000 200 OK\r\nContent-Type: a/b\r\n\r\nHi\r\n-------abcd$\r\n");
        let mut wire = wire.repeat(2).into_bytes();
        wire[at] = byte;
        prop_assert_eq!(frames(&wire, step), frames(&wire, wire.len()));
    }
}
