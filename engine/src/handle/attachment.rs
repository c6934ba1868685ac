//! Attachments: a relay's traffic on a bearer.

use mbcast_signalling::rtp;

use crate::engine::Place;
use crate::shard::{Command, Framing, GroupCommand, Route, Stream, Transport};
use crate::srtp::Protector;
use crate::{Bearer, Error, Flow, SrtpKey};

/// The MBMS subchannel on which a relay's messages are broadcast, as MSRP in RTP.
#[derive(Clone, Debug)]
#[must_use]
pub struct Subchannel {
    flow: Flow,
    key: Option<SrtpKey>,
}

impl Subchannel {
    /// A subchannel in clear, with a random SSRC.
    pub fn new(flow: Flow) -> Self {
        Self { flow, key: None }
    }

    /// Protects it with SRTP. It then takes a new SSRC every 65,536 packets, so that a member can
    /// begin to listen at any time.
    pub fn srtp(mut self, key: SrtpKey) -> Self {
        self.key = Some(key);
        self
    }

    pub(super) fn into_stream(self, place: &Place) -> Stream {
        let transport = match self.key {
            Some(key) => Transport::Srtp(Protector::new(key, place.engine.ssrcs())),
            None => Transport::Rtp(rtp::Header::new(rand::random(), 0, rand::random())),
        };
        let flow = self.flow;
        Stream { flow, transport }
    }
}

/// Keeps a relay on a bearer. When it is dropped, what is queued there is still sent, unless that
/// also closes the bearer.
#[derive(Debug)]
pub struct Attachment {
    relay: Place,
    group: u64,
    lane: u64,
    protected: bool,
    _bearer: Bearer,
}

impl Attachment {
    pub(super) fn new(
        relay: &Place,
        group: u64,
        bearer: &Bearer,
        stream: Stream,
    ) -> Result<Self, Error> {
        if !relay.shares_engine(&bearer.0.place) {
            return Err(Error::invalid("the bearer belongs to another engine"));
        }
        bearer.0.check_open()?;
        bearer.0.shape.check(&stream.flow)?;
        let route = Route {
            lane: relay.engine.new_ids(1),
            bearer: bearer.0.id,
            shard: bearer.0.place.shard,
            room: bearer.max_payload(&stream.flow) - stream.overhead(),
        };
        let protected = matches!(stream.transport, Transport::Srtp(_));
        let attach = GroupCommand::Attach(Box::new((route, Framing::Flow(Box::new(stream)))));
        relay.send(Command::Group(group, attach))?;
        Ok(Self {
            relay: relay.clone(),
            group,
            lane: route.lane,
            protected,
            _bearer: bearer.clone(),
        })
    }

    /// Changes the key, for what is queued too. Fails on a subchannel in clear, whose packets
    /// leave no room for protection.
    pub fn set_key(&self, key: SrtpKey) -> Result<(), Error> {
        if !self.protected {
            return Err(Error::invalid("the subchannel was attached in clear"));
        }
        let protector = Protector::new(key, self.relay.engine.ssrcs());
        let rekey = GroupCommand::Rekey(self.lane, protector);
        self.relay.send(Command::Group(self.group, rekey))
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        let detach = GroupCommand::Detach(self.lane);
        self.relay.post(Command::Group(self.group, detach));
    }
}
