//! Reading SRTP and SRTCP (RFC 3711) with AEAD_AES_128_GCM (RFC 7714).

use bytes::Bytes;
use mbcast_signalling::BearerKey;
use rtc_srtp::context::Context;
use rtc_srtp::option::{srtcp_replay_protection, srtp_replay_protection};
use rtc_srtp::protection_profile::ProtectionProfile;

/// A bearer keeps its packets in order, so this is ample.
const REPLAY_WINDOW: usize = 128;

/// Opens the packets sent under one key. What is forged, damaged or replayed gives nothing.
pub(super) struct Cipher(parking_lot::Mutex<Box<Context>>);

impl Cipher {
    pub(super) fn new(key: &BearerKey) -> Option<Self> {
        let (rtp, rtcp) = (
            srtp_replay_protection(REPLAY_WINDOW),
            srtcp_replay_protection(REPLAY_WINDOW),
        );
        let crypto = rtc_srtp::crypto::default_provider().ok()?;
        let context = Context::new(
            &key.key,
            &key.salt,
            ProtectionProfile::AeadAes128Gcm,
            Some(rtp),
            Some(rtcp),
            crypto.crypto(),
        );
        Some(Self(Box::new(context.ok()?).into()))
    }

    pub(super) fn open_rtp(&mut self, packet: &[u8]) -> Option<Bytes> {
        self.0.get_mut().decrypt_rtp(packet).ok().map(Into::into)
    }

    pub(super) fn open_rtcp(&mut self, packet: &[u8]) -> Option<Bytes> {
        // RFC 3711 §3.4: the index follows the packet, and a packet with no room for it is not one.
        let long_enough = packet.len() >= 8 + 16 + 4;
        long_enough.then(|| self.0.get_mut().decrypt_rtcp(packet).ok().map(Into::into))?
    }
}
