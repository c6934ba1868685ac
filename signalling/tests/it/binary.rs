use mbcast_signalling::*;
use proptest::prelude::*;
use uuid::Uuid;

use crate::{octets, round_trip};

const TIME: u64 = 1_700_000_000;
const IDS: Ids = Ids {
    conversation: Uuid::from_u128(0x101112131415161718191a1b1c1d1e1f),
    message: Uuid::from_u128(0x303132333435363738393a3b3c3d3e3f),
};

/// `H` stands for the time and `I`, `I` for the identifiers, `U` for the FILEURL `http://x/f`.
fn vector(text: &str) -> Vec<u8> {
    let ids = format!("{}{}", IDS.conversation.simple(), IDS.message.simple());
    octets(
        &text
            .replace('H', "006553f100 I")
            .replace('I', &ids)
            .replace('U', "78000b04 687474703a2f2f782f66"),
    )
}

fn matches<T: Format + PartialEq + std::fmt::Debug>(value: T, text: &str) {
    assert_eq!(value.encode(), vector(text));
    assert_eq!(T::decode(&vector(text)), Ok(value));
}

fn offer() -> FdSignalling {
    let mut offer = FdSignalling::new(TIME, IDS);
    (offer.report_completion, offer.mandatory) = (true, true);
    offer
        .payloads
        .push(Payload::file_url("http://x/f").unwrap());
    offer
}

#[test]
fn messages_match_vectors_made_from_the_tables() {
    let mut sds = SdsSignalling::new(TIME, IDS);
    sds.disposition = Some(DispositionRequest::DeliveryAndRead);
    sds.sender = Some("sip:a@x".into());
    matches(Message::Sds(sds), "01 H 83 510007 7369703a614078");
    matches(
        DataPayload::new(vec![Payload::text("Hi").unwrap()]).unwrap(),
        "0301 780003 01 4869",
    );

    let mut delivered = Notification::new(SdsDisposition::Delivered, TIME, IDS);
    delivered.sender = Some("sip:b@x".into());
    matches(Message::from(delivered), "0502 H 510007 7369703a624078");
    matches(
        Message::from(Notification::new(FdDisposition::Completed, TIME, IDS)),
        "0603 H",
    );
    matches(
        Message::from(Notification::new(FileGone::Deleted, TIME, IDS)),
        "0902 H",
    );

    matches(Message::Fd(offer()), "02 H 91 a1 U");
    matches(Message::DeferredRequest, "0b");
    matches(Message::DeferredResponse(Vec::new()), "0c00");
    let deferred = vec![DeferredFile::new(Some("sip:g@x".into()), offer())];
    matches(
        Message::DeferredResponse(deferred),
        "0c01 7b0007 7369703a674078 520036 02 H 91 a1 U",
    );

    let mut termination = Termination::new(TerminationKind::Response, IDS);
    (termination.released, termination.file_url) = (Some(true), Some("http://x/f".into()));
    matches(Message::from(termination), "0d I 02 d1 U");
    let mut release = Release::new(ReleaseKind::Intent);
    release.query_remaining = true;
    matches(Message::from(release), "0a01 b1");
}

#[test]
fn reserved_values_discard_the_message() {
    for text in [
        "04 H",
        "01 H 84",
        "02 H 92",
        "02 H a0",
        "0506 H",
        "0a03 c3",
        "02 H 780001 0b",
        "01 H 7d0001 03",
    ] {
        assert!(
            matches!(Message::decode(&vector(text)), Err(Error::Reserved { .. })),
            "{text}"
        );
    }
    for text in ["0300", "0302 780001 01", "0301 780005 01", "0101"] {
        assert!(DataPayload::decode(&vector(text)).is_err(), "{text}");
    }
}

#[test]
fn unknown_elements_are_passed_over_and_survive_edits() {
    let original = vector("02 H 91 f7 510001 61 U 530001 6d 60aabb");
    let Ok(Message::Fd(read)) = Message::decode(&original) else {
        panic!()
    };
    assert_eq!(read.file_url(), Some("http://x/f"));
    let edited = set_sender(&set_mandatory_download(&original).unwrap(), "b").unwrap();
    assert_eq!(edited, vector("02 H 91 a1 f7 U 510001 62 530001 6d 60aabb"));
    assert_eq!(
        set_sender(&vector("0502 H"), "b").unwrap(),
        vector("0502 H 510001 62")
    );
}

#[test]
fn protected_content_passes_untouched() {
    matches(Message::Protected(vector("41 00ff").into()), "41 00ff");
    for text in ["0301 7a0002 00ff", "43 00ff00"] {
        let read = DataPayload::decode(&vector(text)).unwrap();
        assert_eq!(read.payloads[0].kind(), PayloadType::Protected);
        assert_eq!(read.encode(), vector(text));
    }
}

#[test]
fn deferred_groups_pair_with_their_offers() {
    let groups = |text| match Message::decode(&vector(text)) {
        Ok(Message::DeferredResponse(files)) => {
            files.into_iter().map(|file| file.group).collect::<Vec<_>>()
        }
        other => panic!("{other:?}"),
    };
    assert_eq!(groups("0c02 U 7b0001 61 U"), [None, Some("a".into())]);
    assert_eq!(
        groups("0c02 U U 7b0001 61 7b0001 62"),
        [Some("a".into()), Some("b".into())]
    );
}

#[test]
fn what_does_not_fit_its_field_is_refused() {
    assert!(Payload::new(PayloadType::Binary, vec![0; 65534]).is_ok());
    assert!(Payload::new(PayloadType::Binary, vec![0; 65535]).is_err());
    assert!(DataPayload::new(vec![Payload::text("").unwrap(); 256]).is_err());
    let mut long = offer();
    long.application_metadata = Some("x".repeat(65536));
    assert!(Message::Fd(long).try_encode().is_err());
}

#[test]
fn metadata_is_read_without_separators() {
    let text = "name:\"file-date: a%22.png\" size:12 hash:sha-1:AB:CD\
        file-date:creation:\"Tue, 14 Nov 2023 23:13:20 +0100\"file-description:a file-date:b";
    let message = [vector("02 H 7900"), vec![text.len() as u8], text.into()].concat();
    let Ok(Message::Fd(FdSignalling {
        metadata: Some(read),
        ..
    })) = Message::decode(&message)
    else {
        panic!()
    };
    assert_eq!(read.name.unwrap(), "file-date: a\".png");
    assert_eq!(
        (read.size, read.sha256, read.date),
        (Some(12), None, Some(TIME))
    );
    assert_eq!(read.description.unwrap(), "a file-date:b");
}

#[test]
fn a_location_follows_the_geodetic_coding() {
    let payload = Payload::location(Coordinate::from_degrees(-45.0, -90.0).unwrap());
    assert_eq!(payload.data()[..], octets("c00000 c00000"));
    assert_eq!(Coordinate::from_degrees(f64::NAN, 0.0), None);
    assert_eq!(Coordinate::from_degrees(90.1, 0.0), None);
}

#[test]
fn an_edit_never_takes_a_message_past_the_limit_on_elements() {
    let bare = Message::from(SdsSignalling::new(1, Ids::default())).encode();
    let with = |elements| [bare.clone(), vec![0xf0; elements]].concat();
    assert!(Message::decode(&set_sender(&with(1023), "sip:a@x").unwrap()).is_ok());
    assert!(Message::decode(&with(1024)).is_ok());
    assert!(matches!(
        set_sender(&with(1024), "sip:a@x"),
        Err(Error::Limit { .. })
    ));
}

#[test]
fn a_media_type_cannot_spell_a_key_of_the_metadata() {
    let offer = |media_type: &str| {
        let mut metadata = FileMetadata::default();
        (metadata.media_type, metadata.size) = (Some(media_type.into()), Some(9));
        let mut offer = FdSignalling::new(1, Ids::default());
        offer.metadata = Some(metadata);
        Message::from(offer)
    };
    let written = offer("a/file-description:b").encode();
    assert_eq!(Message::decode(&written), Ok(offer("a/file-descriptionb")));
}

proptest! {
    #[test]
    fn a_full_offer_comes_back(name: String, text in "[a-z]{1,9}", size: u64, hash: [u8; 32], time in 0..1u64 << 33, id: Option<u8>) {
        let mut metadata = FileMetadata::default();
        (metadata.name, metadata.size, metadata.sha256) = (Some(name.clone()), Some(size), Some(hash));
        (metadata.date, metadata.available_until) = (Some(time), Some(time + 1));
        (metadata.media_type, metadata.description) = (Some("a/b".into()), Some(text.clone()));
        let mut offer = offer();
        (offer.time, offer.metadata, offer.in_reply_to) = (time, Some(metadata), Some(IDS.message));
        (offer.application.id, offer.application.extended) = (id, Some(ExtendedId::Uri(text.clone())));
        (offer.user_location, offer.sender, offer.application_metadata) = (Some(hash.to_vec().into()), Some(text), Some(name));
        round_trip(&Message::Fd(offer));
    }

    #[test]
    fn points_keep_their_place(latitude in -90.0..=90.0f64, longitude in -180.0..180.0f64) {
        let point = Payload::location(Coordinate::from_degrees(latitude, longitude).unwrap()).as_location().unwrap();
        prop_assert!((point.latitude() - latitude).abs() < 2e-5 && (point.longitude() - longitude).abs() < 3e-5);
    }

    #[test]
    fn whatever_is_read_can_be_written_and_read_again(at in 0..70usize, byte: u8, cut in 0..80usize) {
        for text in ["01 H 2207 83 7d0002 0161 510001 61", "0c01 7b0001 61 520036 02 H 91 a1 U", "0d I 02 d1 U"] {
            let mut data = vector(text);
            let at = at % data.len();
            data[at] = byte;
            data.truncate(cut);
            if let Ok(message) = Message::decode(&data) {
                round_trip(&message);
            }
        }
    }
}
