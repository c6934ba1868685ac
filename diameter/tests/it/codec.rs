use std::net::IpAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use mbcast_diameter::{Avp, Avps, Message, ResultCode, Violation, base};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::{node, request};

mbcast_diameter::attributes! {
    TMGI: Bytes = ("TMGI", 900, 10415, true);
    START_TIME: SystemTime = ("MBMS-Start-Time", 3507, 10415, true);
    EXPIRY: Avps = ("TMGI-Expiry", 3515, 10415, true);
}

/// Written by python-diameter 0.9.0. The Session-Id and both TMGIs need padding: it is outside
/// their own lengths (0x0d, 0x12) and inside those of the group (0x34) and the message.
const INDEPENDENT: &str = "\
    01000078c0800037010000770000000100000002000001074000000d613b313b3200000000000dbb\
    c0000034000028af00000384c0000012000028af00000100f110000000000384c0000012000028af\
    00000200f1100000000001014000000e0001c0000201000000000db3c0000010000028afe8fe6f80";

#[test]
fn padding_is_counted_as_an_independent_encoder_counts_it() {
    let tmgis =
        [[0, 0, 1, 0, 0xf1, 0x10], [0, 0, 2, 0, 0xf1, 0x10]].map(|t| Bytes::from(t.to_vec()));
    let avps = Avps::new()
        .with(base::SESSION_ID, &"a;1;2".to_owned())
        .with(EXPIRY, &Avps::new().with_each(TMGI, &tmgis))
        .with(base::HOST_IP_ADDRESS, &IpAddr::from([192, 0, 2, 1]))
        .with(
            START_TIME,
            &(UNIX_EPOCH + Duration::from_secs(1_700_000_000)),
        );
    let mut message = Message::request(16_777_335, 8_388_663, avps);
    (message.header.hop_by_hop, message.header.end_to_end) = (1, 2);
    assert_eq!(hex::encode(message.encode().unwrap()), INDEPENDENT);

    let decoded = Message::decode(hex::decode(INDEPENDENT).unwrap().into()).unwrap();
    assert_eq!(decoded, (message, None));
    let text = decoded.0.describe(DICTIONARY);
    assert!(
        text.contains("\n  TMGI-Expiry\n    TMGI = 0x00000100f110\n"),
        "{text}"
    );
}

#[test]
fn time_survives_the_wrap_of_2036() {
    let wrap = UNIX_EPOCH + Duration::from_secs((1 << 32) - 2_208_988_800);
    assert_eq!(START_TIME.avp(&wrap).data()[..], [0; 4]);
    for time in [
        wrap - Duration::from_secs(1),
        wrap,
        wrap + Duration::from_secs(1),
    ] {
        assert_eq!(
            Avps::new().with(START_TIME, &time).required(START_TIME),
            Ok(time)
        );
    }
}

#[test]
fn each_grammar_violation_has_its_result_and_its_avp() {
    fn fault<T: std::fmt::Debug>(result: Result<T, Violation>) -> (u32, u32) {
        let violation = result.unwrap_err();
        (violation.result().0, violation.avp().unwrap().code())
    }
    let only = |avp| Avps::from_iter([avp]);
    let twice = Avps::new().with_each(base::VENDOR_ID, &[1, 2]);
    assert_eq!(fault(Avps::new().required(base::VENDOR_ID)), (5005, 266));
    assert_eq!(fault(twice.optional(base::VENDOR_ID)), (5009, 266));
    assert_eq!(
        fault(only(base::VENDOR_ID.raw(vec![1])).all(base::VENDOR_ID)),
        (5014, 266)
    );
    assert_eq!(
        fault(only(base::SESSION_ID.raw(vec![0xff])).all(base::SESSION_ID)),
        (5004, 263)
    );
    let overlong_member = EXPIRY.raw(vec![0, 0, 0, 7, 0, 0, 0, 99]);
    assert_eq!(fault(only(overlong_member).all(EXPIRY)), (5014, 7));
    assert_eq!(
        fault(only(Avp::new(9, 1, true, "")).check_known(DICTIONARY)),
        (5001, 9)
    );
    assert_eq!(
        only(Avp::new(9, 1, false, "")).check_known(DICTIONARY),
        Ok(())
    );
}

/// RFC 6733 6.2.
#[test]
fn an_answer_starts_with_the_session_and_returns_proxy_info() {
    let node = node("a", Default::default());
    let mut request = request(&node);
    request.avps.push(base::PROXY_INFO.raw("state"));
    let answer = node.answer(&request, ResultCode::TOO_BUSY, Avps::new());
    assert_eq!(answer.avps.iter().next(), request.avps.iter().next());
    assert_eq!(answer.avps.required(base::PROXY_INFO).unwrap(), "state");
    assert!(answer.header.error && answer.header.proxiable && !answer.header.request);
    assert!(answer.outcome().unwrap_err().is(ResultCode::TOO_BUSY));
}

#[test]
fn a_request_for_another_node_is_refused() {
    let node = node("a", Default::default());
    let check = |realm, host| {
        let request = node.request(1, "s", realm, host, Avps::new());
        node.check_destination(&request)
            .map_err(|violation| violation.result().0)
    };
    assert_eq!(check("EXAMPLE", None), Ok(()));
    assert_eq!(check("example", Some("A")), Ok(()));
    assert_eq!(check("example", Some("b")), Err(3002));
    assert_eq!(check("elsewhere", None), Err(3003));
}

#[test]
fn deep_nesting_is_described_without_recursing_through_it() {
    let nested = (0..3000).fold(Avps::new(), |inner, _| Avps::new().with(EXPIRY, &inner));
    assert!(
        Message::request(1, 1, nested)
            .describe(DICTIONARY)
            .lines()
            .count()
            < 12
    );
}

proptest! {
    #[test]
    fn messages_round_trip(avps in vec(any::<(u32, bool, bool, Vec<u8>)>(), 0..6)) {
        let avps = avps.into_iter().map(|(code, v, m, data)| Avp::new(code, v.into(), m, data));
        let message = Message::request(4, 272, avps.collect());
        prop_assert_eq!(Message::decode(message.encode().unwrap()).unwrap(), (message, None));
    }

    #[test]
    fn a_damaged_body_still_gives_the_header(edits in vec((20..120usize, any::<u8>()), 1..6)) {
        let mut bytes = hex::decode(INDEPENDENT).unwrap();
        for (at, byte) in edits {
            bytes[at] = byte;
        }
        let (message, _) = Message::decode(bytes.into()).unwrap();
        prop_assert!(message.describe(DICTIONARY).starts_with("request 8388663"));
    }
}
