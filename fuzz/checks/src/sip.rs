//! SIP messages, their headers, and their framing on a stream.

use std::net::SocketAddr;

use bytes::Bytes;

use crate::private::sip::{Frame, Framer, Headers, Method, Request, Response, StartLine, datagram};
use crate::{choice, choosing};

const SOURCE: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 9);
const VIA: &str = "SIP/2.0/UDP [::1]:5070;branch=z9hG4bK1.2;rport";
/// Small, so that short inputs reach them.
const MAX_BYTES: usize = 600;
const MAX_HEADERS: usize = 16;

/// A request is forwarded unchanged, and whatever its headers hold, its answer is one sound
/// message of bounded size that goes back to the sender's address.
pub(crate) fn check_message(data: &[u8]) {
    let Ok((head, body)) = datagram(data, MAX_HEADERS) else {
        return;
    };
    check_headers(&head.headers);
    let answer = Response::new(400).encode(&head.headers, SOURCE, 7);
    let (read, rest) = datagram(&answer, usize::MAX).expect("the answer can be read");
    assert!(matches!(read.start, StartLine::Response(400, _)) && rest.is_empty());
    assert_eq!(read.fault, None);
    assert_eq!(
        read.headers.call_id(),
        head.headers.call_id().map(str::trim_ascii)
    );
    assert!(answer.len() <= 5 * data.len() + 200);

    let body = Bytes::copy_from_slice(body);
    match head.start {
        StartLine::Response(status, reason) => {
            let response = Response::from_parts(status, reason, head.headers, body);
            assert!(!response.reason().contains(char::is_control));
            assert!(
                response
                    .warning()
                    .is_none_or(|text| !text.contains(['\r', '\n']))
            );
        }
        StartLine::Request(method, uri) if head.fault.is_none() => {
            check_forwarding(&Request::from_parts(method, uri, head.headers, body));
        }
        StartLine::Request(..) => {}
    }
}

fn check_headers(headers: &Headers) {
    assert!(headers.len() <= MAX_HEADERS);
    for (name, value) in headers.iter() {
        assert!(!value.contains(|c: char| c.is_ascii_control()));
        if let Some(address) = headers.address(name) {
            assert!(!address.uri().is_empty() && !address.uri().contains(' '));
            assert!(
                address
                    .param("tag")
                    .is_none_or(|tag| tag.len() < headers.wire_len())
            );
        }
    }
    if let Some(via) = headers.top_via() {
        assert_eq!(via.reply_address(SOURCE).ip(), SOURCE.ip());
        assert!(headers.all("Via").any(|line| line.contains(via.branch())));
    }
}

fn check_forwarding(request: &Request) {
    fn fields(headers: &Headers) -> impl Iterator<Item = (&str, &str)> {
        headers
            .iter()
            .filter(|(name, _)| !name.eq_ignore_ascii_case("Content-Length"))
    }
    let mut wire = Vec::new();
    request.write(VIA, &mut wire);
    let read = Request::parse(wire.into()).expect("a forwarded request can be read");
    assert_eq!(
        (read.method(), read.uri(), read.body()),
        (request.method(), request.uri(), request.body())
    );
    assert!(fields(read.headers()).skip(1).eq(fields(request.headers())));
    assert_eq!(read.expires(), request.expires());
    assert_eq!(read.validate(), request.validate());
}

/// The same frames come however the stream is split, and no more than the limit is ever held.
pub(crate) fn check_stream(data: &[u8]) {
    let (piece, stream) = choice(data);
    assert_eq!(frames(stream, piece + 1), frames(stream, usize::MAX));
}

fn frames(stream: &[u8], piece: usize) -> Vec<String> {
    let mut framer = Framer::new(MAX_BYTES, MAX_HEADERS);
    let (mut kept, mut frames) = (Vec::new(), Vec::new());
    for piece in stream.chunks(piece) {
        kept.extend_from_slice(piece);
        let mut input = &kept[..];
        while let Some(frame) = framer.next(&mut input) {
            frames.push(format!("{frame:?}"));
            match frame {
                Frame::Message(_, body) => assert!(body.len() < MAX_BYTES),
                Frame::Ping => {}
                Frame::Lost(..) => return frames,
            }
        }
        kept = input.to_vec();
        assert!(kept.len() < MAX_BYTES);
    }
    frames
}

pub(crate) fn messages() -> Vec<Vec<u8>> {
    let request = Request::new(Method::Register, "sip:bob@example.org")
        .with_header(
            "Via",
            "SIP/2.0/TCP a.example;received=x, SIP/2.0/TLS 127.0.0.1",
        )
        .with_header("From", r#""A \"B\" <c>" <sip:a@x;lr>;tag="1""#)
        .with_to("sip:bob@example.org")
        .with_header("Call-ID", "1@x")
        .with_header("CSeq", "1 REGISTER")
        .with_header("Contact", "sip:a@h;expires=60, <sip:b@h>;isfocus")
        .with_header("Expires", 3600)
        .with_body("text/plain", "\r\n\r\n\0");
    let mut wire = Vec::new();
    request.write(VIA, &mut wire);
    let response = Response::new(403).with_warning("h", "141 \"user\" unknown");
    vec![
        wire,
        response.encode(request.headers(), SOURCE, 1).into(),
        b"ACK sip:x SIP/2.0\r\nv: SIP/2.0/UDP h:1\r\nl : 1\r\ns: a\r\n\tb\r\n\r\nc".into(),
    ]
}

pub(crate) fn streams() -> Vec<Vec<u8>> {
    let large = format!("BYE sip:x SIP/2.0\r\nl: 600\r\n\r\n{:600}", "");
    let messages = messages();
    vec![
        choosing(0, messages.join(&b"\r\n\r\n"[..])),
        choosing(6, [large.as_bytes(), &messages[2]].concat()),
    ]
}
