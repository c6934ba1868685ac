//! Byte-range repair: the server's `Range` header and the client's answer.

use std::ops::Range;

use mbcast_flute::{ObjectId, RangeBody, Receiver, ReceiverConfig, range_header};
use mbcast_net::{ByteRanges, select_ranges};

use crate::flute_packets::{fdt, fdt_packet, start_time};
use crate::{choice, choosing, first_line};

const SIZE: u64 = 100;
const ID: ObjectId = ObjectId { tsi: 1, toi: 1 };

/// Selected ranges are ordered, apart and inside the file, and reach a receiver exactly. Any answer
/// has the same outcome however it is split.
///
/// An input is the size of the pieces, a header value on one line, and a body.
pub(crate) fn check(data: &[u8]) {
    let (piece, rest) = choice(data);
    let (header, body) = first_line(rest);
    for size in [0, SIZE, u64::MAX] {
        let Ok(Some(ranges)) = select_ranges(&header, size) else {
            continue;
        };
        assert!(
            ranges
                .iter()
                .all(|range| range.start < range.end && range.end <= size)
        );
        assert!(ranges.is_sorted_by(|a, b| a.end < b.start));
        assert_eq!(
            select_ranges(&range_header(&ranges), size),
            Ok(Some(ranges.clone()))
        );
        if size == SIZE {
            let (content_type, body) = serve(ranges.clone());
            let answer = RangeBody::new(206, Some(&content_type), None, SIZE);
            let (outcome, missing) = receive(answer.expect("it has a boundary"), &body, piece + 1);
            let unasked = (0..SIZE).filter(|at| !ranges.iter().any(|range| range.contains(at)));
            assert_eq!(outcome, Ok(()));
            assert!(missing.into_iter().flatten().eq(unasked));
        }
    }
    for content_range in [None, Some(&header[..])] {
        let answer = || RangeBody::new(206, Some(&header), content_range, SIZE);
        if let (Ok(split), Ok(whole)) = (answer(), answer()) {
            assert_eq!(
                receive(split, body, piece + 1),
                receive(whole, body, usize::MAX)
            );
        }
    }
}

fn serve(ranges: Vec<Range<u64>>) -> (String, Vec<u8>) {
    let (mut parts, mut body) = (ByteRanges::new(ranges, SIZE, "a/b"), Vec::new());
    while let Some(range) = parts.next_part(&mut body) {
        body.extend(range.map(|at| at as u8));
    }
    assert_eq!(body.len() as u64, parts.content_length());
    (parts.content_type(), body)
}

/// The outcome, and what is still missing of a file whose symbols are single bytes.
fn receive(
    mut answer: RangeBody,
    body: &[u8],
    piece: usize,
) -> (Result<(), String>, Vec<Range<u64>>) {
    let folder = tempfile::tempdir().expect("there is a temporary folder");
    let mut receiver =
        Receiver::new(ReceiverConfig::new(folder.path())).expect("it can be written");
    let file = format!(r#"<File TOI="1" Content-Location="f" Content-Length="{SIZE}"/>"#);
    receiver
        .handle_packet(start_time(), &fdt_packet(fdt(&file).as_bytes()))
        .expect("the FDT is sound");
    let outcome = body
        .chunks(piece)
        .try_for_each(|piece| answer.feed(piece, &mut receiver, ID))
        .and_then(|()| answer.finish());
    let missing = receiver
        .missing(ID, usize::MAX)
        .expect("the file is listed");
    (outcome.map_err(|error| error.to_string()), missing)
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let (content_type, body) = serve(vec![0..3, 60..70]);
    vec![
        choosing(0, "bytes=0-9, 5-20,-3,70-,200-18446744073709551616"),
        choosing(2, "bytes 2-5/100\nabcd"),
        choosing(6, [content_type.as_bytes(), b"\n", &body].concat()),
    ]
}
