//! MSRP frames on a stream and in a datagram, and MSRP URIs.

use mbcast_signalling::msrp::*;

use crate::{choice, choosing};

/// What a stream gave, with each body in one piece.
#[derive(Debug, PartialEq)]
enum Seen {
    Head(String),
    Body(Vec<u8>),
    End(Flag),
    Fault(Error),
}

/// The same frames come however the stream is split, little is ever held back, and a frame is
/// written as it was read.
pub(crate) fn check(data: &[u8]) {
    let (piece, stream) = choice(data);
    assert_eq!(events(stream, piece + 1), events(stream, usize::MAX));

    let Ok(frame) = Frame::parse(stream) else {
        return;
    };
    if frame.head.encoded_len() + frame.head.end_len() <= MAX_HEAD {
        let mut wire = Vec::new();
        frame.head.write_frame(frame.body, frame.flag, &mut wire);
        assert_eq!(
            wire.len(),
            frame.head.encoded_len() + frame.body.len() + frame.head.end_len()
        );
        assert_eq!(Frame::parse(&wire), Ok(frame));
    }
    for uri in [frame.head.to_path, frame.head.from_path]
        .into_iter()
        .filter_map(Uri::parse)
    {
        assert_eq!(Uri::parse(&uri.to_string()), Some(uri));
    }
}

fn events(stream: &[u8], piece: usize) -> Vec<Seen> {
    let (mut parser, mut kept, mut seen) = (Parser::new(), Vec::new(), Vec::new());
    for piece in stream.chunks(piece) {
        kept.extend_from_slice(piece);
        loop {
            let (used, event) = match parser.parse(&kept) {
                Ok((used, Some(event))) => (used, event),
                Ok((_, None)) => break,
                Err(error) => {
                    seen.push(Seen::Fault(error));
                    return seen;
                }
            };
            match (event, seen.last_mut()) {
                (Event::Head(head), _) => seen.push(Seen::Head(format!("{head:?}"))),
                (Event::Body(more), Some(Seen::Body(body))) => body.extend_from_slice(more),
                (Event::Body(body), _) => seen.push(Seen::Body(body.into())),
                (Event::End(flag), _) => seen.push(Seen::End(flag)),
            }
            assert!(used > 0);
            kept.drain(..used);
        }
        assert!(kept.len() < MAX_HEAD);
    }
    seen
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let (to, from) = (
        "msrps://u@[::1]:2855/a;tcp msrp://r/b;tcp",
        "msrp://h/c;tcp",
    );
    let mut send = Head::new("abcd", Kind::Send, to, from);
    (send.message_id, send.content_type) = (Some("m1"), Some("a/b"));
    send.byte_range = Some(ByteRange {
        start: 1,
        end: None,
        total: Some(40),
    });
    (send.success_report, send.failure_report) = (true, FailureReport::Partial);
    let mut report = Head::new("efgh", Kind::Report, to, from);
    report.status = Some(200);
    let (mut chunks, mut others) = (Vec::new(), Vec::new());
    send.write_frame(
        b"\r\n-------abcd\r\n-------abce$\r\n\0",
        Flag::More,
        &mut chunks,
    );
    send.write_frame(b"", Flag::Aborted, &mut chunks);
    report.write_frame(b"", Flag::Last, &mut others);
    send.response(413).write_frame(b"", Flag::Last, &mut others);
    vec![choosing(0, chunks), choosing(6, others)]
}
