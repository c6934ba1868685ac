//! Attachments: a relay's traffic on a bearer.

use mbcast_signalling::rtp;

use crate::engine::Place;
use crate::shard::{Command, Framing, GroupCommand, Route};
use crate::{Bearer, Error, Flow};

/// The MBMS subchannel on which a relay's messages are broadcast, as MSRP in RTP.
#[derive(Clone, Debug)]
#[must_use]
pub struct Subchannel {
    flow: Flow,
    ssrc: Option<u32>,
}

impl Subchannel {
    /// A subchannel in clear, with a random SSRC.
    pub fn new(flow: Flow) -> Self {
        Self { flow, ssrc: None }
    }

    /// Sets the SSRC.
    pub fn ssrc(mut self, ssrc: u32) -> Self {
        self.ssrc = Some(ssrc);
        self
    }

    pub(super) fn attach(self, at: &Place, id: u64, to: &Bearer) -> Result<Attachment, Error> {
        let ssrc = self.ssrc.unwrap_or_else(rand::random);
        let framing = Framing::rtp(self.flow, ssrc, rand::random());
        Attachment::new(at, id, to, (&self.flow, rtp::HEADER_LEN), framing)
    }
}

/// Keeps a relay on a bearer. When it is dropped, what is queued there is still sent, unless that
/// also closes the bearer.
#[derive(Debug)]
pub struct Attachment {
    relay: Place,
    group: u64,
    lane: u64,
    _bearer: Bearer,
}

impl Attachment {
    /// Attaches `group` to a flow of `bearer`, on which `framing` adds `overhead` to each payload.
    pub(super) fn new(
        relay: &Place,
        group: u64,
        bearer: &Bearer,
        (flow, overhead): (&Flow, usize),
        framing: Framing,
    ) -> Result<Self, Error> {
        if !relay.shares_engine(&bearer.0.place) {
            return Err(Error::invalid("the bearer belongs to another engine"));
        }
        bearer.0.check_open()?;
        bearer.0.shape.check(flow)?;
        let route = Route {
            lane: relay.engine.new_ids(1),
            bearer: bearer.0.id,
            shard: bearer.0.place.shard,
            room: bearer.max_payload(flow) - overhead,
        };
        let attach = GroupCommand::Attach(Box::new((route, framing)));
        relay.send(Command::Group(group, attach))?;
        Ok(Self {
            relay: relay.clone(),
            group,
            lane: route.lane,
            _bearer: bearer.clone(),
        })
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        let detach = GroupCommand::Detach(self.lane);
        self.relay.post(Command::Group(self.group, detach));
    }
}
