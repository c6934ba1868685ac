//! An engine set up to take the load.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use mbcast_engine::{
    Attachment, Bearer, BearerConfig, Config, Destination, Direction, Engine, Error, Flow,
    LegConfig, Relay, RelayConfig, Subchannel, block_on,
};

use crate::{Load, Outcome, Receiver};

/// The most that a tunnel's own headers add to a packet.
const TUNNEL: usize = 48;

/// An engine with one relay, attached to the bearers of a [`Load`].
#[derive(Debug)]
pub struct Rig {
    engine: Engine,
    relay: Relay,
    bearers: Vec<(Attachment, Bearer)>,
}

impl Rig {
    /// The flow of the bearer at `index`: a group of its own, inside the tunnel.
    pub fn flow(index: usize) -> Flow {
        let group = Ipv4Addr::from_bits(0xe800_0001 + (index as u32 & 0x7f_ffff));
        Flow::new(([192, 0, 2, 1], 5000).into(), (group, 5000).into()).expect("both are IPv4")
    }

    /// Starts an engine whose bearers are tunnels to `sink`.
    pub fn start(config: Config, load: &Load, sink: SocketAddr) -> Result<Self, Error> {
        let msrp = (Ipv4Addr::LOCALHOST, 0).into();
        let engine = Engine::builder(config).msrp(msrp).start()?;
        Self::on(engine, load, sink)
    }

    /// Uses a running engine that has an MSRP listener. Dropping the rig shuts it down.
    pub fn on(engine: Engine, load: &Load, sink: SocketAddr) -> Result<Self, Error> {
        let relay = engine.relay(RelayConfig::new())?;
        let tunnel = BearerConfig::new(Destination::Tunnel(vec![sink]));
        let tunnel = tunnel.mtu((load.size + TUNNEL).max(1500));
        let attach = |index| {
            let bearer = engine.bearer(tunnel.clone())?;
            let attachment = relay.attach(&bearer, Subchannel::new(Self::flow(index)))?;
            Ok((attachment, bearer))
        };
        let bearers = (0..load.bearers)
            .map(attach)
            .collect::<Result<_, Error>>()?;
        block_on(relay.flush());
        Ok(Self {
            engine,
            relay,
            bearers,
        })
    }

    /// The engine.
    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// Its relay.
    pub fn relay(&self) -> &Relay {
        &self.relay
    }

    /// Its bearers.
    pub fn bearers(&self) -> impl Iterator<Item = &Bearer> {
        self.bearers.iter().map(|(_, bearer)| bearer)
    }

    /// Runs `load` through a new leg of the relay.
    pub fn run(&self, load: &Load, receiver: &mut Receiver) -> io::Result<Outcome> {
        let leg = self.relay.leg(LegConfig::new(Direction::SendOnly));
        let leg = leg.map_err(io::Error::other)?;
        load.run(leg.local_addr(), leg.path(), receiver)
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        // At once, which spares closing ten thousand bearers one by one.
        self.engine.shutdown();
    }
}
