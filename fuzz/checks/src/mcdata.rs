//! MCData's binary messages, multipart bodies and session descriptions.

use bytes::Bytes;
use mbcast_signalling::*;

use crate::{first_line, settled};

const PATH: &str = "msrps://[::1]:2855/s1;tcp";
const USER: &str = "sip:a@x";

/// A message comes back as it was read, and a server's edit changes only what it is meant to.
pub(crate) fn check_binary(data: &[u8]) {
    if let Ok(content) = DataPayload::decode(data) {
        assert!(content.size() <= data.len());
        assert_eq!(
            DataPayload::decode(&content.encode()).as_ref(),
            Ok(&content)
        );
        for payload in &content.payloads {
            assert!(payload.as_text().is_none() || payload.as_location().is_none());
            assert!(
                payload
                    .as_location()
                    .is_none_or(|point| point.latitude().abs() <= 90.0)
            );
        }
    }
    let edits = (set_sender(data, USER), set_mandatory_download(data));
    let Ok(message) = Message::decode(data) else {
        return;
    };
    if message.try_encode().is_ok() {
        let again = settled(&message, |message| Message::decode(&message.encode()));
        // Writing tidies the free text in a file's metadata.
        assert!(
            again == message || matches!(message, Message::Fd(_) | Message::DeferredResponse(_))
        );
    }
    if let Ok(edited) = edits.0 {
        let mut expected = message.clone();
        *match &mut expected {
            Message::Sds(m) => &mut m.sender,
            Message::Fd(m) => &mut m.sender,
            Message::SdsNotification(m) => &mut m.sender,
            Message::FdNotification(m) => &mut m.sender,
            other => panic!("{other:?} has no sender"),
        } = Some(USER.into());
        assert_eq!(Message::decode(&edited), Ok(expected));
    }
    if let (Ok(edited), Message::Fd(mut offer)) = (edits.1, message) {
        offer.mandatory = true;
        assert_eq!(Message::decode(&edited), Ok(offer.into()));
    }
}

fn metadata() -> FileMetadata {
    let mut file = FileMetadata::default();
    (file.name, file.media_type) = (Some("a \"b\".png".into()), Some("image/png".into()));
    (file.size, file.sha256) = (Some(9), Some([7; 32]));
    (file.date, file.available_until) = (Some(1_800_000_000), Some(1_900_000_000));
    file.description = Some("a map".into());
    file
}

pub(crate) fn binary_seeds() -> Vec<Vec<u8>> {
    let ids = Ids::default();
    let url = Payload::file_url("http://h/f").expect("it is short");
    let mut sds = SdsSignalling::new(1, ids);
    (sds.in_reply_to, sds.sender) = (Some(ids.message), Some("sip:b@x".into()));
    (sds.application.id, sds.application.extended) = (Some(1), Some(ExtendedId::Text("a".into())));
    (sds.user_location, sds.application_metadata) = (Some("l".into()), Some("m".into()));
    sds.disposition = Some(DispositionRequest::Read);
    let mut offer = FdSignalling::new(1, ids);
    (offer.payloads, offer.metadata) = (vec![url.clone()], Some(metadata()));
    offer.report_completion = true;
    let mut termination = Termination::new(TerminationKind::Response, ids);
    (termination.released, termination.file_url) = (Some(true), Some("http://h/f".into()));
    let deferred = DeferredFile::new(Some("sip:g@x".into()), FdSignalling::new(1, ids));
    let messages: [Message; _] = [
        sds.into(),
        offer.into(),
        Notification::new(SdsDisposition::Read, 1, ids).into(),
        Notification::new(FdDisposition::Completed, 1, ids).into(),
        Notification::new(FileGone::Expired, 1, ids).into(),
        Release::new(ReleaseKind::Intent).into(),
        termination.into(),
        Message::DeferredResponse(vec![deferred; 2]),
    ];
    let point = Payload::location(Coordinate::from_degrees(1.0, -2.0).expect("it is on Earth"));
    let content = DataPayload::new(vec![url, point]).expect("there are two");
    messages
        .iter()
        .map(Format::encode)
        .chain([content.encode()])
        .collect()
}

/// Parts hold no more than the body did, and are passed on with the same types and bytes.
/// The first line of an input is its `Content-Type`.
pub(crate) fn check_multipart(data: &[u8]) {
    let (content_type, rest) = first_line(data);
    let bodies = [
        Body::parse(&content_type, &Bytes::copy_from_slice(rest)),
        Body::parse_document(&Bytes::copy_from_slice(data)),
    ];
    for body in bodies.into_iter().flatten() {
        assert!(body.parts.iter().map(|part| part.data.len()).sum::<usize>() <= data.len());
        let essence = |part: &Part| {
            let words = part
                .content_type
                .split(|c: char| c.is_control() || c.is_whitespace());
            (words.collect::<String>(), part.data.clone())
        };
        let (content_type, wire) = body.encode_multipart("mixed");
        match Body::parse(&content_type, &wire) {
            Ok(again) => assert!(
                again
                    .parts
                    .iter()
                    .map(essence)
                    .eq(body.parts.iter().map(essence))
            ),
            // Each part is written with a `Content-Type`, which may be one header too many.
            Err(error) => assert!(matches!(error, Error::Limit { .. }), "{error}"),
        }
    }
}

pub(crate) fn multipart_seeds() -> Vec<Vec<u8>> {
    let body = Body::new()
        .with_part(Part::new("a/b", &b"\0\r\n--\xff"[..]).with_header("Content-ID", "<1>"))
        .with_part(
            Part::new("c/d; x=\"y;z\"", "aGk=").with_header("Content-Transfer-Encoding", "base64"),
        );
    let (content_type, data) = body.encode();
    vec![
        [content_type.as_bytes(), b"\n", &data].concat(),
        body.encode_document("related", "a/b").into(),
        b"multipart/x; a; boundary=\"b\"\npreamble\n--b \nA: 1\n\t2\n\none\n--b\n\ntwo".into(),
    ]
}

/// An offer cannot add a line to its answer or take the answer's path, and the other two
/// descriptions come back with the same addresses.
pub(crate) fn check_sdp(data: &[u8]) {
    if let Ok(offer) = MsrpSdp::decode(data) {
        let wire = offer.answer(PATH, Setup::Passive).encode();
        let answer = MsrpSdp::decode(&wire).expect("an answer can be read");
        assert_eq!(
            (
                &answer.path[..],
                answer.setup,
                answer.direction,
                answer.key_management
            ),
            (PATH, Some(Setup::Passive), offer.direction.reversed(), None)
        );
        let facts = |file: FileMetadata| (file.name, file.size, file.sha256, file.date);
        assert_eq!(answer.file.map(facts), offer.file.map(facts));
        if let Some(key) = offer
            .key_management
            .and_then(|value| BearerKey::from_attribute(&value))
        {
            assert_eq!(BearerKey::from_attribute(&key.to_attribute()), Some(key));
        }
    }
    if let Ok(bearer) = BearerSdp::decode(data) {
        let again = settled(&bearer, |bearer| BearerSdp::decode(&bearer.encode()));
        assert_eq!(
            (again.control, again.protected),
            (bearer.control, bearer.protected)
        );
    }
    if let Ok(tunnel) = IpSdp::decode(data) {
        let facts = |sdp: &IpSdp| (sdp.address, sdp.source_port, sdp.bandwidth_kbps);
        assert_eq!(
            facts(&settled(&tunnel, |sdp| IpSdp::decode(&sdp.encode()))),
            facts(&tunnel)
        );
    }
}

pub(crate) fn sdp_seeds() -> Vec<Vec<u8>> {
    let mut offer = MsrpSdp::new("msrp://h:9/s;tcp", Direction::SendOnly, Setup::ActPass);
    (offer.file, offer.file_transfer_id) = (Some(metadata()), Some("t".into()));
    offer.key_management = Some(BearerKey::new([1; 16], [2; 12]).to_attribute());
    let mut tunnel = IpSdp::new(([0x2001, 0xdb8, 0, 0, 0, 0, 0, 1], 4754).into());
    (tunnel.bandwidth_kbps, tunnel.assigned) = (Some(64), Some("10.0.0.2/24".into()));
    vec![
        [&offer.encode()[..], b"m=audio 9 RTP/AVP 0\r\n"].concat(),
        BearerSdp::new(([232, 0, 0, 1], 5000).into()).encode(),
        tunnel.encode(),
    ]
}
