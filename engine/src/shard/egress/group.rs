//! Groups: the lanes, on this shard and on others, that all get what one relay forwards.

use smallvec::SmallVec;

use super::Egress;
use super::framing::Framing;
use super::lane::Lane;
use crate::Priority;
use crate::block::Shared;
use crate::shard::Command;
use crate::srtp::Protector;

/// A relay's way onto one bearer.
#[derive(Clone, Copy)]
pub(crate) struct Route {
    pub(crate) lane: u64,
    pub(crate) bearer: u64,
    pub(crate) shard: usize,
    /// The longest payload that fits.
    pub(crate) room: usize,
}

/// The relay's shard takes these from handles, and passes on to the bearers' shards what concerns
/// them. So they stay in order with the data.
pub(crate) enum GroupCommand {
    Attach(Box<(Route, Framing)>),
    Detach(u64),
    Rekey(u64, Box<Protector>),
    SetPriority(Priority),
    /// From the relay's shard: opens a lane here.
    Join(Box<(Route, Framing)>, Priority),
    /// From the relay's shard: ends a lane here.
    Leave(u64),
    /// From the relay's shard: a block for the lanes here.
    Deliver(Shared),
}

#[derive(Default)]
pub(super) struct Group {
    priority: Priority,
    /// The lanes on this shard.
    lanes: Vec<u64>,
    /// Whether the relay is on this shard. Only then are the fields below in use.
    owned: bool,
    routes: Vec<Route>,
    other_shards: SmallVec<[usize; 4]>,
    room: Option<usize>,
}

impl Group {
    fn note(&mut self, route: Route, here: usize) {
        self.room = Some(self.room.map_or(route.room, |room| room.min(route.room)));
        if route.shard != here && !self.other_shards.contains(&route.shard) {
            self.other_shards.push(route.shard);
        }
    }
}

impl Egress {
    pub(in crate::shard) fn open_group(&mut self, id: u64, priority: Priority) {
        let group = self.groups.entry(id).or_default();
        (group.owned, group.priority) = (true, priority);
    }

    /// Detaches every bearer. What is queued on them is still sent.
    pub(in crate::shard) fn close_group(&mut self, id: u64) {
        self.seal();
        for route in self.groups.remove(&id).map_or(Vec::new(), |g| g.routes) {
            self.tell(route.shard, id, GroupCommand::Leave(route.lane));
        }
    }

    /// The longest payload that fits all the group's bearers, if it has any.
    pub(in crate::shard) fn room(&self, id: u64) -> Option<usize> {
        self.groups.get(&id)?.room
    }

    fn tell(&mut self, shard: usize, id: u64, command: GroupCommand) {
        match shard == self.home().index {
            true => self.obey_group(id, command),
            false => self.peers[shard].mailbox.post(Command::Group(id, command)),
        }
    }

    pub(in crate::shard) fn obey_group(&mut self, id: u64, command: GroupCommand) {
        self.seal();
        let here = self.home().index;
        match (command, self.groups.get_mut(&id)) {
            (GroupCommand::Attach(attachment), Some(group)) => {
                let (route, priority) = (attachment.0, group.priority);
                group.routes.push(route);
                group.note(route, here);
                self.tell(route.shard, id, GroupCommand::Join(attachment, priority));
            }
            (GroupCommand::Detach(lane), Some(group)) => {
                let Some(at) = group.routes.iter().position(|route| route.lane == lane) else {
                    return;
                };
                let shard = group.routes.swap_remove(at).shard;
                group.room = group.routes.iter().map(|route| route.room).min();
                if group.routes.iter().all(|route| route.shard != shard) {
                    group.other_shards.retain(|other| *other != shard);
                }
                self.tell(shard, id, GroupCommand::Leave(lane));
            }
            (GroupCommand::Rekey(lane, protector), Some(group)) => {
                let route = group.routes.iter().find(|route| route.lane == lane);
                match route
                    .map(|route| route.shard)
                    .filter(|shard| *shard != here)
                {
                    Some(shard) => self.tell(shard, id, GroupCommand::Rekey(lane, protector)),
                    None => self.scheduler.rekey(lane, protector),
                }
            }
            (GroupCommand::SetPriority(priority), Some(group)) => {
                group.priority = priority;
                for lane in &group.lanes {
                    self.scheduler.set_priority(*lane, priority);
                }
                for shard in group.other_shards.clone() {
                    self.tell(shard, id, GroupCommand::SetPriority(priority));
                }
            }
            (GroupCommand::Join(attachment, priority), _) => {
                let (route, framing) = *attachment;
                self.groups.entry(id).or_default().lanes.push(route.lane);
                let lane = Lane::new(route.bearer, priority, framing);
                self.scheduler.open_lane(route.lane, lane);
            }
            (GroupCommand::Leave(lane), group) => {
                if let Some(group) = group {
                    group.lanes.retain(|other| *other != lane);
                    if group.lanes.is_empty() && !group.owned {
                        self.groups.remove(&id);
                    }
                }
                self.scheduler.end_lane(lane);
            }
            (GroupCommand::Deliver(block), _) => self.deliver(id, None, &block),
            (_, None) => {}
        }
    }

    /// Has a lane of this shard get the group's blocks as they are, or not.
    pub(in crate::shard) fn set_member(&mut self, id: u64, lane: u64, member: bool) {
        self.seal();
        if let Some(group) = self.groups.get_mut(&id) {
            group.lanes.retain(|other| *other != lane);
            group.lanes.extend(member.then_some(lane));
        }
    }

    /// Queues a block on every lane of a group but one.
    pub(super) fn deliver(&mut self, id: u64, except: Option<u64>, block: &Shared) {
        let Some(group) = self.groups.get(&id) else {
            return;
        };
        for shard in &group.other_shards {
            let deliver = GroupCommand::Deliver(block.clone());
            self.peers[*shard].mailbox.post(Command::Group(id, deliver));
        }
        for lane in group.lanes.iter().filter(|lane| Some(**lane) != except) {
            self.scheduler.enqueue(*lane, block.clone());
        }
    }
}
