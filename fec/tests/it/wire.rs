//! The encoded forms of the OTI and the FEC Payload ID.

use mbcast_fec::{Code, Oti, Params, PayloadId};
use proptest::prelude::*;

#[test]
fn no_code_fti_follows_rfc_5445() {
    let oti = Params::new(Code::NoCode, 1400)
        .block_symbols(64)
        .choose(667)
        .unwrap();
    assert_eq!(
        oti.to_fti(),
        [0, 0, 0, 0, 0x02, 0x9b, 0, 0, 0x05, 0x78, 0, 0, 0, 64]
    );
    assert_eq!(oti.scheme_specific(), None);
}

#[test]
fn raptor_fti_follows_rfc_5053() {
    let oti = Params::new(Code::Raptor, 1400)
        .choose(0x1_0203_0405)
        .unwrap();
    // 3,091,943 symbols make 3020 blocks of at most 1024, each in 6 sub-blocks.
    assert_eq!(
        oti.to_fti(),
        [0, 1, 2, 3, 4, 5, 0, 0, 0x05, 0x78, 0x0b, 0xcc, 6, 4]
    );
    assert_eq!(oti.scheme_specific(), Some([0x0b, 0xcc, 6, 4]));
}

#[test]
fn raptorq_ids_match_the_raptorq_crate() {
    let theirs = raptorq::ObjectTransmissionInformation::new(0x1_0203_0405, 1400, 200, 300, 4);
    let body = [&theirs.serialize()[..], &[0, 0]].concat();
    let oti = Oti::from_fti(Code::RaptorQ, &body).unwrap();
    assert_eq!(
        (oti.transfer_length(), oti.symbol_size()),
        (0x1_0203_0405, 1400)
    );
    assert_eq!((oti.block_count(), oti.sub_blocks()), (200, 300));
    assert_eq!(oti.to_fti(), body[..]);

    let (id, bytes) = (
        PayloadId {
            sbn: 9,
            esi: 0x01_0203,
        },
        raptorq::PayloadId::new(9, 0x01_0203),
    );
    assert_eq!(id.to_bytes(Code::RaptorQ), Some(bytes.serialize()));
    assert_eq!(PayloadId::parse(Code::RaptorQ, bytes.serialize()), id);
}

#[test]
fn a_payload_id_is_never_truncated() {
    let bytes = |code, sbn, esi| PayloadId { sbn, esi }.to_bytes(code);
    assert_eq!(
        bytes(Code::Raptor, 0xfffe, 0xffff),
        Some([0xff, 0xfe, 0xff, 0xff])
    );
    assert_eq!(bytes(Code::Raptor, 0x1_0000, 0), None);
    assert_eq!(bytes(Code::NoCode, 0, 0x1_0000), None);
    assert_eq!(bytes(Code::RaptorQ, 0x100, 0), None);
    assert_eq!(bytes(Code::RaptorQ, 0, 1 << 24), None);
}

#[test]
fn codes_have_their_names_and_ids() {
    for (code, name, id) in [
        (Code::NoCode, "none", 0),
        (Code::Raptor, "raptor", 1),
        (Code::RaptorQ, "raptorq", 6),
    ] {
        assert_eq!(
            (name.parse(), code.to_string()),
            (Ok(code), name.to_owned())
        );
        assert_eq!(
            (Code::from_encoding_id(id), code.encoding_id()),
            (Ok(code), id)
        );
    }
    assert!(Code::from_encoding_id(5).is_err());
    assert!("ldpc".parse::<Code>().is_err());
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(4096))]

    #[test]
    fn any_fti_is_refused_or_usable(
        id in prop::sample::select(vec![0, 1, 6]),
        body in prop::array::uniform14(prop_oneof![3 => Just(0u8), 2 => 1..5u8, 1 => any::<u8>()]),
    ) {
        let code = Code::from_encoding_id(id).unwrap();
        if let Ok(oti) = Oti::from_fti(code, &body) {
            prop_assert_eq!(Oti::from_fti(code, &oti.to_fti()), Ok(oti));
            let last = oti.block(oti.block_count().wrapping_sub(1));
            prop_assert_eq!(last.map_or(0, |block| block.range().end), oti.transfer_length());
            if let Some(block) = last {
                let id = PayloadId { sbn: block.sbn(), esi: block.symbols() - 1 };
                prop_assert!(id.to_bytes(code).is_some());
            }
        }
    }
}
