use mbcast_signalling::{Error, Mcdm, Subchannel};
use proptest::prelude::*;

use crate::octets;

const MAP: &str = "80cc000a 11223344 4d43444d 02077369 703a6740 78000000 01060000 0100f110 000a1000 00009c42 ef0a0002";
const UNMAP: &str = "81cc0005 11223344 4d43444d 02077369 703a6740 78000000";

fn map(address: &str) -> Mcdm {
    let subchannel = Subchannel::new("00000100f110".parse().unwrap(), 1, address.parse().unwrap());
    Mcdm::map("sip:g@x", subchannel)
}

fn decode(datagram: &[u8]) -> Result<Vec<Mcdm>, Error> {
    Mcdm::decode_all(datagram).collect()
}

#[test]
fn messages_match_vectors_made_from_the_tables() {
    let messages = [map("239.10.0.2:40002"), Mcdm::unmap("sip:g@x", None)];
    assert_eq!(messages[0].encode(0x11223344), Ok(octets(MAP)));
    assert_eq!(messages[1].encode(0x11223344), Ok(octets(UNMAP)));
    let unknown_subtype = UNMAP.replacen("81", "89", 1);
    assert_eq!(
        decode(&octets(&[MAP, &unknown_subtype, UNMAP].concat())),
        Ok(messages.into())
    );

    let announcement = Mcdm::bearer_announcement(vec!["00000100f110".parse().unwrap()], true);
    assert_eq!(
        decode(&octets("83cc0004 4d43444d 01060000 0100f110 03010100")),
        Ok(vec![announcement])
    );
}

#[test]
fn unknown_fields_are_skipped_and_missing_ones_named() {
    let paging = octets("82cc0005 11223344 4d43444d c00002aa bb000000 02016700");
    assert_eq!(decode(&paging), Ok(vec![Mcdm::paging("g")]));
    assert_eq!(
        decode(&octets(&UNMAP.replacen("81", "80", 1))),
        Err(Error::Missing("the MBMS subchannel"))
    );
    assert!(decode(&octets(MAP)[..40]).is_err());
    assert!(Mcdm::paging("g".repeat(256)).encode(0).is_err());
}

proptest! {
    #[test]
    fn whatever_is_read_can_be_written_and_read_again(at in 0..56usize, byte: u8) {
        let mut packet = map("[ff3e::1]:40002").encode(1).unwrap();
        packet[at] = byte;
        for message in Mcdm::decode_all(&packet).flatten() {
            prop_assert_eq!(decode(&message.encode(1).unwrap()), Ok(vec![message]));
        }
    }
}
