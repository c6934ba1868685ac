use mbcast_signalling::{
    BearerKey, BearerSdp, Direction, FileMetadata, Format, IpSdp, MsrpSdp, Setup,
};

use crate::round_trip;

const START: &str = "v=0\r\no=x 1 7 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n";

#[test]
fn an_answer_refuses_other_media_in_their_places() {
    let offer = format!(
        "{START}m=audio 4000 RTP/AVP 0\r\nm=message 7654 TCP/MSRP *\r\na=sendonly\r\na=setup:actpass\r\n\
         a=path:msrp://192.0.2.1:7654/s;tcp\r\na=file-selector:name:\"a b.png\" size:5\r\n"
    );
    let offer = MsrpSdp::decode(offer.as_bytes()).unwrap();
    assert_eq!(
        (offer.direction, offer.setup, offer.version),
        (Direction::SendOnly, Some(Setup::ActPass), 7)
    );
    let answer = round_trip(&offer.answer("msrps://[::1]:2855/t;tcp", Setup::Passive));
    assert!(
        answer.contains("m=audio 0 RTP/AVP 0\r\nc=IN IP6 ::1\r\nm=message 2855 TCP/TLS/MSRP *\r\n"),
        "{answer}"
    );
    assert!(
        answer.contains("a=recvonly\r\n")
            && answer.contains("a=file-selector:name:\"a b.png\" size:5\r\n")
    );
}

#[test]
fn unusable_offers_are_refused() {
    for media in [
        "",
        "m=message 0 TCP/MSRP *\r\na=path:msrp://a:1/s;tcp\r\n",
        "m=message 1 TCP/MSRP *\r\n",
        "m=message 1 TCP/MSRP *\r\na=path:x\r\n",
    ] {
        assert!(
            MsrpSdp::decode(format!("{START}{media}").as_bytes()).is_err(),
            "{media}"
        );
    }
}

#[test]
fn a_users_text_cannot_add_a_line() {
    let mut file = FileMetadata::default();
    (file.name, file.description) = (
        Some("a\r\na=inactive".into()),
        Some("b\r\na=inactive".into()),
    );
    let mut offer = MsrpSdp::new("msrp://a:1/s;tcp", Direction::SendOnly, Setup::ActPass);
    offer.file = Some(file);
    assert!(
        !String::from_utf8(offer.encode())
            .unwrap()
            .contains("\na=inactive")
    );
}

#[test]
fn a_bearer_has_a_template_and_a_control_line() {
    let text = round_trip(&BearerSdp::new("239.10.0.1:40000".parse().unwrap()));
    assert!(text.ends_with("m=message 9 RTP/AVP 96\r\nc=IN IP4 0.0.0.0\r\nm=application 40000 udp MCDATA\r\nc=IN IP4 239.10.0.1/255\r\n"));
    let mut protected = BearerSdp::new("[ff3e::1]:40000".parse().unwrap());
    (protected.protected, protected.key_management) = (true, Some("mikey AAAA".into()));
    round_trip(&protected);
}

#[test]
fn each_spelling_of_the_tunnel_port_is_read() {
    for (parameter, port) in [("-s-port=5", Some(5)), ("-sport=6", Some(6)), ("", None)] {
        let text = format!(
            "{START}m=application 9000 udp MCDATA\r\nb=AS:64\r\na=fmtp:MCDATA mcdata-ipconn{parameter}\r\n"
        );
        let read = IpSdp::decode(text.as_bytes()).unwrap();
        assert_eq!(
            (read.address, read.source_port),
            ("192.0.2.1:9000".parse().unwrap(), port)
        );
        assert_eq!(read.bandwidth_kbps, Some(64));
        round_trip(&read);
    }
}

#[test]
fn a_key_is_told_from_mikey_and_is_never_shown() {
    let key = BearerKey::new([77; 16], [78; 12]);
    assert_eq!(
        BearerKey::from_attribute(&key.to_attribute()).as_ref(),
        Some(&key)
    );
    assert_eq!(
        BearerKey::from_attribute(&key.to_attribute().replace("mbcast", "mikey")),
        None
    );
    assert!(BearerKey::decode(&key.encode()[1..]).is_err() && !format!("{key:?}").contains("77"));
}
