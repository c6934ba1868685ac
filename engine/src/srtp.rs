//! SRTP and SRTCP on bearers (RFC 3711), with AEAD_AES_128_GCM (RFC 7714).

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use bytes::Bytes;
use mbcast_signalling::rtp;
use rtc_srtp::context::Context;
use rtc_srtp::option::{srtcp_replay_protection, srtp_replay_protection};
use rtc_srtp::protection_profile::ProtectionProfile;

use crate::Error;

/// What protection adds to an RTP packet.
pub(crate) const TAG_LEN: usize = 16;
/// How far out of order a packet may come.
const REPLAY_WINDOW: usize = 1024;

/// A master key and salt. Use each in one run of one engine only: packets are numbered afresh at
/// every start, and a number used twice with one key breaks the cipher.
#[derive(Clone)]
pub struct SrtpKey {
    key: [u8; 16],
    salt: [u8; 12],
}

impl SrtpKey {
    /// The key with these bytes.
    pub fn new(key: [u8; 16], salt: [u8; 12]) -> Self {
        Self { key, salt }
    }

    fn context(&self) -> Context {
        let provider = rtc_srtp::crypto::default_provider().expect("a provider is compiled in");
        let context = Context::new(
            &self.key,
            &self.salt,
            ProtectionProfile::AeadAes128Gcm,
            Some(srtp_replay_protection(REPLAY_WINDOW)),
            Some(srtcp_replay_protection(REPLAY_WINDOW)),
            provider.crypto(),
        );
        context.expect("the lengths are those of the profile")
    }
}

impl fmt::Debug for SrtpKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SrtpKey(..)")
    }
}

/// One direction of protection under one key, outside the shards: a server's for its bearer
/// control messages, or a receiver's.
pub struct Srtp(parking_lot::Mutex<Context>);

fn outcome(result: Result<impl Into<Bytes>, impl fmt::Display>) -> Result<Bytes, Error> {
    (result.map(Into::into)).map_err(|error| Error::Srtp(error.to_string()))
}

impl Srtp {
    /// Starts with no packet sent or seen.
    pub fn new(key: &SrtpKey) -> Self {
        Self(key.context().into())
    }

    /// Encrypts and signs an RTCP packet, which grows by 20 bytes.
    pub fn protect_rtcp(&mut self, packet: &[u8]) -> Result<Bytes, Error> {
        outcome(self.0.get_mut().encrypt_rtcp(packet))
    }

    /// The RTCP packet in an SRTCP packet, unless that is forged, damaged or replayed.
    pub fn unprotect_rtcp(&mut self, packet: &[u8]) -> Result<Bytes, Error> {
        outcome(self.0.get_mut().decrypt_rtcp(packet))
    }

    /// The RTP packet in an SRTP packet, unless that is forged, damaged or replayed.
    pub fn unprotect_rtp(&mut self, packet: &[u8]) -> Result<Bytes, Error> {
        outcome(self.0.get_mut().decrypt_rtp(packet))
    }
}

impl fmt::Debug for Srtp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Srtp(..)")
    }
}

/// Protects the packets of one subchannel.
///
/// Where the sequence number would wrap, the stream takes a new SSRC. The rollover counter so
/// stays zero, and a member can begin to listen at any packet without being told its value
/// (RFC 3711 3.3.1).
pub(crate) struct Protector {
    key: SrtpKey,
    /// Shared by the engine's subchannels, so that those with the same key never share an SSRC.
    ssrcs: Arc<AtomicU32>,
    context: Context,
    ssrc: u32,
    sequence: u16,
}

impl Protector {
    pub(crate) fn new(key: SrtpKey, ssrcs: Arc<AtomicU32>) -> Box<Self> {
        Box::new(Self {
            context: key.context(),
            ssrc: ssrcs.fetch_add(1, Relaxed),
            sequence: 0,
            key,
            ssrcs,
        })
    }

    /// Fills `packet`, which has room for the header, `payload` and the tag.
    pub(crate) fn write(&mut self, packet: &mut [u8], timestamp: u32, payload: &[u8]) {
        let plain = &mut packet[..rtp::HEADER_LEN + payload.len()];
        let header = rtp::Header::new(self.sequence, timestamp, self.ssrc);
        plain[..rtp::HEADER_LEN].copy_from_slice(&header.to_bytes());
        plain[rtp::HEADER_LEN..].copy_from_slice(payload);
        match self.context.encrypt_rtp(plain) {
            Ok(protected) if protected.len() == packet.len() => packet.copy_from_slice(&protected),
            // It has no cause to fail, and if it does nothing may go out in clear.
            _ => packet.fill(0),
        }
        self.sequence = self.sequence.wrapping_add(1);
        if self.sequence == 0 {
            (self.context, self.ssrc) = (self.key.context(), self.ssrcs.fetch_add(1, Relaxed));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_receiver_can_begin_after_the_sequence_number_has_wrapped() {
        let key = SrtpKey::new([1; 16], [2; 12]);
        let mut protector = Protector::new(key.clone(), Arc::new(u32::MAX.into()));
        protector.sequence = u16::MAX - 1;
        let mut all_along = Srtp::new(&key);
        for expected in [(65_534, u32::MAX), (65_535, u32::MAX), (0, 0), (1, 0)] {
            let mut packet = [0; rtp::HEADER_LEN + 2 + TAG_LEN];
            protector.write(&mut packet, 0, b"hi");
            for receiver in [&mut all_along, &mut Srtp::new(&key)] {
                let plain = receiver.unprotect_rtp(&packet).unwrap();
                let (header, payload) = rtp::Header::parse(&plain).unwrap();
                assert_eq!(
                    ((header.sequence, header.ssrc), payload),
                    (expected, &b"hi"[..])
                );
            }
        }
    }
}
