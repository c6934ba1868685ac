//! Following one session on and off a bearer (19.3.3).

use std::collections::VecDeque;
use std::sync::Arc;

use mbcast_signalling::{BearerKey, Subchannel};
use tokio::sync::watch;

use super::cipher::Cipher;
use super::{Packet, Subscription};
use crate::Error;
use crate::client::Shared;

/// Sessions, tunnels and unanswered invitations at once.
const MAX_SESSIONS: usize = 64;
/// Packets that are kept because their key may still be on its way.
const HELD_PACKETS: usize = 512;
/// The newest key, and those that packets under way may have been sent with.
const KEYS: usize = 3;

/// Where a group is mapped, and whether that bearer is protected.
pub(super) type Mapped = Option<(Subchannel, bool)>;

/// Where a session's data is broadcast, if anywhere.
pub(crate) struct Mapping {
    pub(super) group: Option<String>,
    pub(super) mapped: watch::Sender<Mapped>,
}

impl Mapping {
    pub(super) fn set(&self, mapped: Mapped) {
        self.mapped
            .send_if_modified(|current| std::mem::replace(current, mapped) != mapped);
    }
}

pub(crate) enum Tuned {
    /// The server has been told that the session is received by broadcast.
    Joined,
    /// A packet, in clear.
    Packet(Arc<Packet>),
}

/// One of the client's places for a session, given up when this is dropped.
pub(crate) struct Tuner {
    shared: Arc<Shared>,
    mapping: Arc<Mapping>,
    changes: watch::Receiver<Mapped>,
    /// Whether the session is in RTP, and so under SRTP on a protected bearer.
    rtp: bool,
    /// The subchannel that the server was told of.
    listening: Option<Subchannel>,
    /// Kept after an Unmap, so that packets that were under way are not lost.
    subscription: Option<Subscription>,
    /// Newest first. Once there is one, nothing in clear is believed.
    ciphers: VecDeque<Cipher>,
    held: VecDeque<Arc<Packet>>,
    /// Packets to be looked at before those of the subscription.
    backlog: VecDeque<Arc<Packet>>,
}

impl Tuner {
    pub(crate) fn new(
        shared: &Arc<Shared>,
        group: Option<String>,
        rtp: bool,
    ) -> Result<Self, Error> {
        let (mapped, changes) = watch::channel(None);
        let mapping = Arc::new(Mapping { group, mapped });
        let sessions = &mut shared.state.lock().sessions;
        if sessions.len() == MAX_SESSIONS {
            return Err(Error::invalid(format!(
                "a client has at most {MAX_SESSIONS} sessions"
            )));
        }
        sessions.push(mapping.clone());
        let (ciphers, held, backlog) = Default::default();
        Ok(Self {
            shared: shared.clone(),
            mapping,
            changes,
            rtp,
            listening: None,
            subscription: None,
            ciphers,
            held,
            backlog,
        })
    }

    pub(crate) fn add_key(&mut self, key: &BearerKey) {
        if let Some(cipher) = Cipher::new(key) {
            self.ciphers.truncate(KEYS - 1);
            self.ciphers.push_front(cipher);
            self.held.append(&mut self.backlog);
            std::mem::swap(&mut self.held, &mut self.backlog);
            self.changes.mark_changed();
        }
    }

    /// What happens next to `session`, which is its identity. Safe to cancel.
    pub(crate) async fn next(&mut self, session: &str) -> Tuned {
        loop {
            if let Some(packet) = self.backlog.pop_front() {
                match self.open(packet) {
                    Some(packet) => return Tuned::Packet(packet),
                    None => continue,
                }
            }
            let packet = async { self.subscription.as_mut()?.packets.recv().await };
            tokio::select! {
                biased;
                _ = self.changes.changed() => if self.follow(session) {
                    return Tuned::Joined;
                },
                Some(packet) = packet => self.backlog.push_back(packet),
            }
        }
    }

    /// Stops receiving, and gives the packets that had arrived.
    pub(crate) fn drain(mut self) -> Vec<Arc<Packet>> {
        self.unsubscribe();
        std::mem::take(&mut self.backlog)
            .into_iter()
            .filter_map(|packet| self.open(packet))
            .collect()
    }

    fn unsubscribe(&mut self) {
        if let Some(mut subscription) = self.subscription.take() {
            subscription.packets.close();
            self.backlog
                .extend(std::iter::from_fn(|| subscription.packets.try_recv().ok()));
        }
    }

    /// The subchannel is joined before the server is told, so no packet falls between.
    /// Without the key that it needs, the session stays on unicast.
    fn follow(&mut self, session: &str) -> bool {
        let readable = |(_, protected): &(Subchannel, bool)| {
            !(*protected && self.rtp && self.ciphers.is_empty())
        };
        let wanted = self
            .changes
            .borrow()
            .filter(readable)
            .map(|(subchannel, _)| subchannel);
        if wanted == self.listening {
            return false;
        }
        let joined =
            wanted.and_then(|subchannel| Some((subchannel, self.shared.tune(subchannel.address)?)));
        let stays_on = |left: &Subchannel| {
            joined
                .as_ref()
                .is_some_and(|(new, _)| new.tmgi == left.tmgi)
        };
        if let Some(left) = self.listening.take().filter(|left| !stays_on(left)) {
            self.shared
                .report_listening(left.tmgi, Some(session.to_owned()), None, false);
        }
        let Some((subchannel, subscription)) = joined else {
            return false;
        };
        self.unsubscribe();
        (self.listening, self.subscription) = (Some(subchannel), Some(subscription));
        self.shared
            .report_listening(subchannel.tmgi, Some(session.to_owned()), None, true);
        true
    }

    fn open(&mut self, packet: Arc<Packet>) -> Option<Arc<Packet>> {
        if self.ciphers.is_empty() {
            return Some(packet);
        }
        let payload = self
            .ciphers
            .iter_mut()
            .find_map(|cipher| cipher.open_rtp(&packet.payload));
        let opened = payload.map(|payload| {
            Arc::new(Packet {
                payload,
                arrived: packet.arrived,
            })
        });
        if opened.is_none() {
            if self.held.len() == HELD_PACKETS {
                self.held.pop_front();
            }
            self.held.push_back(packet);
        }
        opened
    }
}

impl Drop for Tuner {
    fn drop(&mut self) {
        self.shared
            .state
            .lock()
            .sessions
            .retain(|other| !Arc::ptr_eq(other, &self.mapping));
    }
}
