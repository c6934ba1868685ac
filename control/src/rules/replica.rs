//! Keeps the records the same on every node of a cluster.
//!
//! A node applies its own changes as soon as they are stored, and publishes them in the same
//! transaction. It takes the others' from the feed, which has them all in the order of storing.

use std::collections::{BTreeMap, HashMap, VecDeque};

use mbcast_signalling::Subject;
use mbcast_sip::{Flow, Headers};
use serde::{Deserialize, Serialize};

use super::affiliation::Published;
use super::registry::Home;
use super::{Change, DeviceId, Effect, Event, Record, Serial, Share, Shares, Start, State};
use crate::clock::Time;
use crate::id::Id;

/// Nodes draw serials that differ in their remainder by this.
pub(crate) const MAX_NODES: u64 = 32;
/// Names the device for which a request is sent to the node that has its connection.
pub(crate) const DEVICE_HEADER: &str = "Mbcast-Device";

/// A node's incarnation.
pub(crate) type NodeId = u64;
type Key = (u8, String);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum News {
    Record(Record),
    /// Of aliases if true, else of affiliations.
    Published(Id, bool, Published),
    /// A communication that was stored by a node that does not own it.
    Handed(Share, Serial),
    Withdrawn(Serial),
    Disconnected(DeviceId, Home),
}

/// One entry of the feed.
#[derive(Serialize, Deserialize)]
pub(crate) struct Bulletin {
    /// Rises with each of one node's bulletins.
    pub(crate) number: u64,
    news: Vec<News>,
}

pub(super) struct Replica {
    pub(super) node: NodeId,
    /// This node's remainder by [`MAX_NODES`].
    pub(super) seat: u64,
    /// The ways to the other nodes, and what shows them who is asking.
    peers: HashMap<NodeId, Flow>,
    credentials: Headers,
    last_number: u64,
    /// Own bulletins not yet met in the feed: `None` while being stored, then what they changed.
    ahead: BTreeMap<u64, Option<Vec<Key>>>,
    /// How many of those hold each key. What the feed says of it before them is out of date.
    shadowed: HashMap<Key, u32>,
    /// Entries that wait behind an own one which is not known to be stored.
    unread: VecDeque<(u64, NodeId, Bulletin)>,
    position: u64,
    met: u64,
}

/// How far a node has come in the feed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Reading {
    pub(crate) position: u64,
    /// The number of its own latest bulletin up to there.
    pub(crate) met: u64,
    pub(crate) unread: usize,
}

impl Replica {
    fn bulletin(&mut self, news: Vec<News>) -> Bulletin {
        self.last_number += 1;
        Bulletin {
            number: self.last_number,
            news,
        }
    }

    /// The way to a device that another node serves, and that node if it leads through it.
    pub(super) fn reach(&self, device: DeviceId, home: &Home) -> (Option<Flow>, Option<NodeId>) {
        let Some(peer) = self.peers.get(&home.node) else {
            // Over UDP too: the device, or its NAT, knows only the node that has gone.
            return (None, None);
        };
        let mut headers = self.credentials.clone();
        headers.push(DEVICE_HEADER, device);
        let flow = peer.onward_to(home.transport, home.address, headers);
        (Some(flow), Some(home.node))
    }
}

impl State {
    /// Makes this the state of one node among several. It owns no share yet, and has read the feed
    /// up to `position`.
    pub(crate) fn join(&mut self, node: NodeId, seat: u64, credentials: Headers, position: u64) {
        (self.shares, self.owned) = (self.config.shares, Shares::default());
        let (peers, ahead, shadowed, unread) = Default::default();
        self.replica = Some(Replica {
            node,
            seat,
            peers,
            credentials,
            last_number: 0,
            ahead,
            shadowed,
            unread,
            position,
            met: 0,
        });
    }

    pub(crate) fn reading(&self) -> Reading {
        self.replica
            .as_ref()
            .map_or_else(Reading::default, |replica| Reading {
                position: replica.position,
                met: replica.met,
                unread: replica.unread.len(),
            })
    }

    /// What the other nodes have to hear of decided changes. It is stored with them, and its fate
    /// goes to [`handle_stored`](Self::handle_stored).
    pub(crate) fn announce(&mut self, changes: &mut [Change]) -> Option<Bulletin> {
        self.replica.as_ref()?;
        let news: Vec<_> = (changes.iter_mut())
            .filter_map(|change| self.news_of(change))
            .collect();
        let replica = self.replica.as_mut().filter(|_| !news.is_empty())?;
        let bulletin = replica.bulletin(news);
        replica.ahead.insert(bulletin.number, None);
        Some(bulletin)
    }

    fn news_of(&self, change: &mut Change) -> Option<News> {
        match change {
            Change::Record(record) => Some(News::Record(record.clone())),
            Change::Published(user, subject, published) => {
                let of_aliases = *subject == Subject::Alias;
                Some(News::Published(user.clone(), of_aliases, published.clone()))
            }
            Change::Withdrawn(serial) => Some(News::Withdrawn(*serial)),
            Change::Accepted {
                communication,
                start,
            } => {
                let share = self.share_of_communication(communication);
                if self.owns(share) {
                    return None;
                }
                *start = Start::Elsewhere;
                Some(News::Handed(share, communication.serial))
            }
            _ => None,
        }
    }

    /// A bulletin that changes nothing here: that `devices` have lost their connections to this
    /// node. With none, it only marks a place in the feed.
    pub(crate) fn bulletin_of_losses(
        &mut self,
        devices: Vec<(DeviceId, Home)>,
    ) -> Option<Bulletin> {
        let news = (devices.into_iter()).map(|(device, home)| News::Disconnected(device, home));
        Some(self.replica.as_mut()?.bulletin(news.collect()))
    }

    /// Applies the changes of an own bulletin if they were `stored`. If they were stored although
    /// that was not learnt, they come from the feed like anyone's.
    pub(crate) fn handle_stored(&mut self, now: Time, number: u64, stored: Option<Vec<Change>>) {
        let Some(replica) = &mut self.replica else {
            return;
        };
        replica.ahead.remove(&number);
        if let Some(changes) = stored {
            let keys = changes.iter().filter_map(|change| match change {
                Change::Record(record) => Some(key_of(record)),
                _ => None,
            });
            let keys: Vec<_> = keys.collect();
            for key in &keys {
                *replica.shadowed.entry(key.clone()).or_default() += 1;
            }
            replica.ahead.insert(number, Some(keys));
            self.apply(now, changes);
        }
        self.handle_feed(now, []);
    }

    /// Takes the next entries of the feed, each with its position and its origin.
    pub(crate) fn handle_feed(
        &mut self,
        now: Time,
        entries: impl IntoIterator<Item = (u64, NodeId, Bulletin)>,
    ) {
        if let Some(replica) = &mut self.replica {
            replica.unread.extend(entries);
        }
        while let Some(news) = self.replica.as_mut().and_then(Replica::next_news) {
            news.into_iter().for_each(|news| self.hear(now, news));
        }
    }

    fn hear(&mut self, now: Time, news: News) {
        match news {
            News::Record(record) => self.apply_record(now, record),
            News::Published(user, of_aliases, published) => {
                let subject = [Subject::Affiliation, Subject::Alias][usize::from(of_aliases)];
                self.apply(now, vec![Change::Published(user, subject, published)]);
            }
            News::Handed(share, serial) if self.owns(share) => {
                self.effects.push(Effect::Resume(serial));
            }
            News::Handed(..) => {}
            News::Withdrawn(serial) => self.withdraw(now, serial),
            News::Disconnected(device, home) => {
                // It may have logged on elsewhere since.
                if self.registry.leave_home(device, &home) {
                    self.emit(Event::Unreachable(device));
                }
            }
        }
    }

    /// Takes the ways to the other nodes, whenever one has come or gone.
    pub(crate) fn handle_peers(&mut self, now: Time, peers: HashMap<NodeId, Flow>) {
        let Some(replica) = &mut self.replica else {
            return;
        };
        replica.peers = peers;
        let moved = self.registry.all().filter(|device| {
            let home = device.binding.home.filter(|home| home.node != replica.node);
            home.is_some_and(|home| {
                replica.peers.contains_key(&home.node) != device.binding.via.is_some()
            })
        });
        let moved: Vec<_> = moved
            .map(|device| (device.id, device.binding.clone()))
            .collect();
        for (id, binding) in moved {
            self.bind(now, id, binding);
        }
    }
}

impl Replica {
    /// The news of the next entry that can be read, less what this node has applied or overwritten.
    fn next_news(&mut self) -> Option<Vec<News>> {
        let (position, origin, bulletin) = self.unread.pop_front_if(|(_, origin, bulletin)| {
            *origin != self.node || !matches!(self.ahead.get(&bulletin.number), Some(None))
        })?;
        self.position = position;
        let Bulletin { number, mut news } = bulletin;
        if origin == self.node {
            self.met = number;
            if let Some(keys) = self.ahead.remove(&number).flatten() {
                keys.into_iter().for_each(|key| self.unshadow(key));
                return Some(Vec::new());
            }
        }
        if !self.shadowed.is_empty() {
            news.retain(|news| match news {
                News::Record(record) => !self.shadowed.contains_key(&key_of(record)),
                _ => true,
            });
        }
        Some(news)
    }

    fn unshadow(&mut self, key: Key) {
        match self.shadowed.get_mut(&key) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.shadowed.remove(&key)),
        }
    }
}

fn key_of(record: &Record) -> Key {
    let (kind, name, _) = record.key();
    (kind, name)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::{Config, Urgency};

    struct Peer {
        state: State,
        /// Decided changes: first not yet stored, then stored or not but still to be told so.
        deciding: VecDeque<(Bulletin, Vec<Change>)>,
        storing: VecDeque<(u64, Option<Vec<Change>>)>,
        read: usize,
    }

    /// Three nodes overwrite the same few facts. Writes fail, or succeed unbeknown to their writer,
    /// and the feed overtakes the word of a commit or lags behind it.
    #[test]
    fn every_node_ends_with_what_was_stored_last() {
        let groups = ["sip:a@x", "sip:b@x"].map(Id::trusted);
        let urgencies = [Urgency::Normal, Urgency::ImminentPeril, Urgency::Emergency];
        for seed in 0..200 {
            let (mut random, now) = (StdRng::seed_from_u64(seed), Time(1));
            let mut peers = [0, 1, 2].map(|node| {
                let config = Arc::new(Config::default());
                let mut state = State::new(config, false, Default::default(), now, Vec::new());
                state.join(node, node, Headers::default(), 0);
                let (deciding, storing, read) = Default::default();
                Peer {
                    state,
                    deciding,
                    storing,
                    read,
                }
            });
            let (mut feed, mut stored) = (Vec::<(NodeId, String)>::new(), HashMap::new());
            for step in 0..1500 {
                let node = random.random_range(0..3);
                let peer = &mut peers[node];
                match random.random_range(0..4) {
                    0 if step < 200 => {
                        let group = groups[random.random_range(0..2)].clone();
                        let record = Record::Urgency(group, urgencies[random.random_range(0..3)]);
                        let mut changes = vec![record.into()];
                        let bulletin = peer.state.announce(&mut changes).unwrap();
                        peer.deciding.push_back((bulletin, changes));
                    }
                    1 if let Some((bulletin, changes)) = peer.deciding.pop_front() => {
                        let fate = random.random_range(0..6);
                        if let (1.., Change::Record(Record::Urgency(group, urgency))) =
                            (fate, &changes[0])
                        {
                            stored.insert(group.clone(), *urgency);
                            feed.push((node as u64, serde_json::to_string(&bulletin).unwrap()));
                        }
                        peer.storing
                            .push_back((bulletin.number, (fate > 1).then_some(changes)));
                    }
                    2 if let Some((number, changes)) = peer.storing.pop_front() => {
                        peer.state.handle_stored(now, number, changes);
                    }
                    3 if let Some((origin, text)) = feed.get(peer.read) => {
                        peer.read += 1;
                        let entry = (
                            peer.read as u64,
                            *origin,
                            serde_json::from_str(text).unwrap(),
                        );
                        peer.state.handle_feed(now, [entry]);
                    }
                    _ => {}
                }
            }
            for peer in &peers {
                assert_eq!(
                    peer.state.reading().position,
                    feed.len() as u64,
                    "seed {seed}"
                );
                let replica = peer.state.replica.as_ref().unwrap();
                assert!(
                    replica.ahead.is_empty() && replica.shadowed.is_empty(),
                    "seed {seed}"
                );
                for (group, urgency) in &stored {
                    assert_eq!(peer.state.group_urgency(group), *urgency, "seed {seed}");
                }
            }
        }
    }
}
