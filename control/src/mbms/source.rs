//! What can be put on a bearer, in clear or under SRTP.

use std::sync::{Arc, Weak};

use mbcast_engine::{Attachment, Bearer, Flow, IpRelay, Relay, SrtpKey, Subchannel};
use mbcast_signalling::BearerKey;
use parking_lot::Mutex;

/// The traffic of one communication.
pub(crate) trait Source: Send + Sync {
    /// Sends it on `flow` until the attachment is dropped. The engine refuses only what is closing.
    fn put_on(&self, bearer: &Bearer, flow: Flow) -> Option<Arc<Attachment>>;
}

impl Source for Relay {
    fn put_on(&self, bearer: &Bearer, flow: Flow) -> Option<Arc<Attachment>> {
        self.attach(bearer, Subchannel::new(flow))
            .ok()
            .map(Arc::new)
    }
}

impl Source for IpRelay {
    fn put_on(&self, bearer: &Bearer, flow: Flow) -> Option<Arc<Attachment>> {
        self.attach(bearer, flow).ok().map(Arc::new)
    }
}

/// An MSRP relay whose broadcast is under a key that can be changed.
pub(crate) struct Ciphered {
    relay: Arc<Relay>,
    current: Mutex<(BearerKey, Vec<Weak<Attachment>>)>,
}

impl Ciphered {
    pub(crate) fn new(relay: Arc<Relay>) -> Self {
        Self {
            relay,
            current: Mutex::new((new_key(), Vec::new())),
        }
    }

    pub(crate) fn key(&self) -> BearerKey {
        self.current.lock().0.clone()
    }

    /// From now on nothing more is sent under the old key.
    pub(crate) fn change_key(&self) {
        let (key, attachments) = &mut *self.current.lock();
        *key = new_key();
        for attachment in attachments.iter().filter_map(Weak::upgrade) {
            if let Err(error) = attachment.set_key(srtp_key(key)) {
                tracing::warn!(%error, "cannot change the key of a subchannel");
            }
        }
    }
}

impl Source for Ciphered {
    fn put_on(&self, bearer: &Bearer, flow: Flow) -> Option<Arc<Attachment>> {
        let (key, attachments) = &mut *self.current.lock();
        let attachment = Arc::new(
            self.relay
                .attach(bearer, Subchannel::new(flow).srtp(srtp_key(key)))
                .ok()?,
        );
        attachments.retain(|other| other.strong_count() > 0);
        attachments.push(Arc::downgrade(&attachment));
        Some(attachment)
    }
}

/// The thread's generator is a cryptographic one, seeded by the system.
pub(super) fn new_key() -> BearerKey {
    BearerKey::new(rand::random(), rand::random())
}

pub(super) fn srtp_key(key: &BearerKey) -> SrtpKey {
    SrtpKey::new(key.key, key.salt)
}
