//! SRTP on bearers.

use mbcast_engine::*;

use crate::member::{Frame, assemble};
use crate::support::*;

#[test]
fn a_protected_subchannel_opens_only_with_its_current_key_and_only_once() {
    let two_shards = |config: &mut Config| config.shards = 2;
    on_each_backend_with(two_shards, |engine| {
        let keys = [1, 2].map(|byte| SrtpKey::new([byte; 16], [byte; 12]));
        let relay = engine.relay(RelayConfig::new()).unwrap();
        let [clear, sink] = [Sink::new(), Sink::new()];
        let attach =
            |sink: &Sink, subchannel| relay.attach(&engine.bearer(sink.tunnel())?, subchannel);
        let in_clear = attach(&clear, Subchannel::new(flow())).unwrap();
        let protected = attach(&sink, Subchannel::new(flow()).srtp(keys[0].clone())).unwrap();
        assert!(in_clear.set_key(keys[0].clone()).is_err());

        for (current, other) in [(&keys[0], &keys[1]), (&keys[1], &keys[0])] {
            block_on(relay.send(Chunk::whole("m", "text/plain", pattern(5000)), None)).unwrap();
            let (mut member, mut outsider) = (Srtp::new(current), Srtp::new(other));
            let next = || {
                let packet = sink.payload(&flow());
                assert!(packet.len() <= 1444 && !packet.windows(4).any(|bytes| bytes == b"MSRP"));
                assert!(outsider.unprotect_rtp(&packet).is_err());
                (0..40).for_each(|len| assert!(member.unprotect_rtp(&packet[..len]).is_err()));
                let plain = member.unprotect_rtp(&packet).unwrap();
                assert!(member.unprotect_rtp(&packet).is_err(), "a replay passed");
                Frame::from_rtp(&plain).1
            };
            assert!(assemble(next) == pattern(5000));
            assert!(crate::member::broadcast_message(&clear, &flow()) == pattern(5000));
            protected.set_key(other.clone()).unwrap();
        }
    });
}

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text).unwrap()
}

/// Both packets were made by libsrtp 2, through pylibsrtp, from the key and salt below.
#[test]
fn packets_agree_with_libsrtp() {
    let key = SrtpKey::new(*b"0123456789abcdef", *b"salt and all");
    let rtp = Srtp::new(&key).unprotect_rtp(&bytes(
        "8060000700000009112233441cfcf89c57029f691331ee401360e4377704e93f",
    ));
    assert_eq!(
        rtp.unwrap(),
        b"\x80\x60\0\x07\0\0\0\x09\x11\x22\x33\x44MSRP"[..]
    );

    let unmap = bytes("81cc0005112233444d43444d02077369703a674078000000");
    let protected = bytes(
        "81cc0005112233446c8a57bfa2db0593e49162f4533c42280f720d46faf6a49035a6e2a4ab8b134b80000001",
    );
    assert_eq!(Srtp::new(&key).protect_rtcp(&unmap).unwrap(), protected);
    let mut member = Srtp::new(&key);
    (0..protected.len()).for_each(|len| assert!(member.unprotect_rtcp(&protected[..len]).is_err()));
    assert_eq!(member.unprotect_rtcp(&protected).unwrap(), unmap);
}
