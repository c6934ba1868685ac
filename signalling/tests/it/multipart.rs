use bytes::Bytes;
use mbcast_signalling::{Body, Error, Part, mime};
use proptest::prelude::*;

fn parse(content_type: &str, data: impl Into<Bytes>) -> Result<Vec<Part>, Error> {
    Body::parse(content_type, &data.into()).map(|body| body.parts)
}

#[test]
fn the_whole_grammar_is_accepted() {
    let data = b"preamble\r\n--a'(b;:= ?) \t\r\ncontent-TYPE: x/y;\r\n q=1\r\nContent-ID: <1>\r\n\r\n\0\xff\r\n--a'(b;:= ?)no\r\n\
        \r\n--a'(b;:= ?)\r\n\r\nplain\r\n--a'(b;:= ?)\r\nContent-Type: b/c\r\nContent-Transfer-Encoding: BASE64\r\n\r\nAP8\r\nK\r\n\
        \r\n--a'(b;:= ?)--\r\nepilogue";
    assert_eq!(
        parse(
            "Multipart/Mixed; x=\"boundary=no\"; Boundary=\"a'(b;:= ?)\"",
            &data[..]
        )
        .unwrap(),
        [
            Part::new("x/y; q=1", &b"\0\xff\r\n--a'(b;:= ?)no\r\n"[..])
                .with_header("Content-ID", "<1>"),
            Part::new("text/plain", "plain"),
            Part::new("b/c", &b"\0\xff\n"[..]),
        ]
    );
}

#[test]
fn a_document_may_have_bare_line_feeds_and_no_closing_delimiter() {
    let document = "MIME-Version: 1.0\nContent-Type: multipart/related; boundary=\"x--\"\n\n\
        --x--\nContent-Type: a/b\nContent-Location: file:///a\n\none\r\n--x--\nContent-Type: c/d\n\ntwo\n--x--\n";
    let body = Body::parse_document(&document.into()).unwrap();
    assert_eq!(body.parts.len(), 2);
    assert_eq!(body.parts[0].header("content-location"), Some("file:///a"));
    assert_eq!(body.parts[0].data, "one\r");
    assert_eq!(body.part("C/D").unwrap().data, "two");
    assert_eq!(
        Body::parse_document(&body.encode_document("related", "a/b")),
        Ok(body)
    );
}

#[test]
fn one_part_goes_bare() {
    let body = Body::new().with_part(Part::new(mime::SDP, "v=0"));
    assert_eq!(body.encode(), (mime::SDP.to_owned(), "v=0".into()));
    assert_eq!(parse(mime::SDP, "v=0"), Ok(body.parts));
}

#[test]
fn the_last_part_can_be_streamed() {
    let body = Body::new()
        .with_part(Part::new("a/b", "one"))
        .with_part(Part::new("c/d", ""));
    let (content_type, head, tail) = body.encode_around_last();
    let parts = parse(&content_type, [&head[..], b"two", &tail].concat()).unwrap();
    assert_eq!(parts, [Part::new("a/b", "one"), Part::new("c/d", "two")]);
}

#[test]
fn limits_and_faults_are_named() {
    let mixed = "multipart/mixed;boundary=b";
    assert_eq!(
        parse(mixed, "--b\r\n\r\nx\r\n".repeat(4096)).unwrap().len(),
        4096
    );
    assert!(matches!(
        parse(mixed, "--b\r\n\r\nx\r\n".repeat(4097)),
        Err(Error::Limit { .. })
    ));
    assert!(matches!(
        parse(mixed, format!("--b\r\n{}", "a: b\r\n".repeat(33))),
        Err(Error::Limit { .. })
    ));
    assert!(matches!(parse(mixed, "nothing"), Err(Error::Missing(_))));
    assert!(matches!(
        parse("multipart/mixed", "x"),
        Err(Error::Missing(_))
    ));
}

#[test]
fn a_header_value_cannot_start_another_header() {
    let part = Part::new("a/b", "x").with_header("Name", "1\r\nOther: 2");
    let (content_type, data) = Body::new().with_part(part).encode();
    assert_eq!(parse(&content_type, data).unwrap()[0].header("Other"), None);
}

fn awkward() -> impl Strategy<Value = String> {
    let pieces = vec!["\r", "\n", "--", "--mbcast-part", "\0", " ", "a: b"];
    prop::collection::vec(prop::sample::select(pieces), 0..12).prop_map(|pieces| pieces.concat())
}

#[test]
fn a_part_cannot_change_its_type_or_bytes_in_being_passed_on() {
    for (headers, content_type) in [
        (
            "Content-Transfer-Encoding: base64\nContent-Transfer-Encoding: base64",
            "text/plain",
        ),
        ("Content-Transfer-Encoding: base64\x05", "text/plain"),
        ("Content-Transfer-Encoding:\n base64\n ", "text/plain"),
        (
            "Content-Transfer-Encoding: base64\nContent-Type: a/b\n\x01;x: y",
            "a/b ;x: y",
        ),
    ] {
        let data = format!("--b\n{headers}\n\nYUdrPQ==\n--b--");
        let body = Body::parse("multipart/mixed;boundary=b", &data.into()).unwrap();
        assert_eq!(body.parts, [Part::new(content_type, "aGk=")]);
        let (content_type, data) = body.encode_multipart("mixed");
        assert_eq!(Body::parse(&content_type, &data), Ok(body));
    }
}

proptest! {
    #[test]
    fn parts_come_back_exactly(contents in prop::collection::vec(awkward(), 1..5)) {
        let mut body = Body::new();
        body.parts = contents.into_iter().map(|data| Part::new("a/b", data)).collect();
        let (content_type, data) = body.encode_multipart("mixed");
        prop_assert_eq!(Body::parse(&content_type, &data), Ok(body));
    }

    #[test]
    fn parts_never_outgrow_their_body(data in awkward()) {
        let parts = parse("multipart/mixed;boundary=mbcast-part", data.clone()).unwrap_or_default();
        prop_assert!(parts.iter().map(|part| part.data.len()).sum::<usize>() <= data.len());
    }
}
