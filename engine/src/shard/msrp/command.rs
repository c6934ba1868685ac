//! What the handles of relays and legs ask of their shard.

use std::net::SocketAddr;

use mbcast_signalling::msrp::{ByteRange, Flag, Head, Kind, TransactionId};
use socket2::Socket;

use super::relay::{Injection, Relay};
use super::{LegSetup, Msrp, Reply};
use crate::block::Shared;
use crate::counters::Refused;
use crate::shard::egress::{Egress, GroupCommand};
use crate::{CloseReason, Priority, RelayConfig};

/// A connection that the engine has begun to make to a passive member.
pub(crate) struct Dial {
    pub(crate) socket: Socket,
    pub(crate) peer: SocketAddr,
    pub(crate) tls: Option<rustls::Connection>,
    pub(crate) remote_path: String,
}

pub(crate) enum MsrpCommand {
    OpenRelay(u64, Box<RelayConfig>),
    CloseRelay(u64),
    SetPriority(u64, Priority),
    Inject(u64, Injection),
    /// A window of the relay has room again.
    Resume(u64),
    OpenLeg(u64, Box<LegSetup>),
    CloseLeg(u64),
    SetUnicast(u64, bool),
    Dial(u64, Box<Dial>),
    SendTo(u64, Shared),
    Answer(Box<Reply>, u16),
}

impl Msrp {
    pub(in crate::shard) fn obey(&mut self, command: MsrpCommand, egress: &mut Egress) {
        let board = &mut self.board;
        match command {
            MsrpCommand::OpenRelay(id, config) => {
                egress.open_group(id, config.priority);
                let relay = Relay::new(id, *config, &board.home);
                board.relays.insert(id, relay);
                board.home.counters.relays.set(board.relays.len());
            }
            MsrpCommand::CloseRelay(id) => board.close_relay(id, egress),
            MsrpCommand::SetPriority(id, priority) => {
                (board.relays.entry(id)).and_modify(|relay| relay.config.priority = priority);
                egress.obey_group(id, GroupCommand::SetPriority(priority));
            }
            MsrpCommand::Inject(id, injection) => {
                (board.relays.entry(id)).and_modify(|relay| relay.injections.push_back(injection));
                board.resume(id, egress);
            }
            MsrpCommand::Resume(id) => board.resume(id, egress),
            MsrpCommand::OpenLeg(id, setup) => board.open_leg(id, *setup),
            MsrpCommand::CloseLeg(id) => board.release(id, egress),
            MsrpCommand::SetUnicast(id, unicast) => board.set_unicast(id, unicast),
            MsrpCommand::Dial(id, dial) => self.dial(id, *dial, egress),
            MsrpCommand::SendTo(id, block) => board.send_to(id, block),
            MsrpCommand::Answer(reply, status) => {
                if status != 200 {
                    board.home.counters.refuse(Refused::NotStored);
                }
                if let Some(connection) = self.connections.get_mut(&reply.connection) {
                    reply.write(status, &mut connection.reader.replies);
                    self.want_write(reply.connection);
                }
            }
        }
    }

    fn dial(&mut self, id: u64, dial: Dial, egress: &mut Egress) {
        if (self.board.legs.get(&id)).is_none_or(|leg| leg.connection.is_some()) {
            return;
        }
        let adopted = self.adopt(dial.socket, dial.peer, dial.tls, egress);
        let connection = adopted.and_then(|id| self.connections.get_mut(&id));
        let (Some(connection), Some(leg)) = (connection, self.board.legs.get_mut(&id)) else {
            return self.board.fail(id, CloseReason::Failed, egress);
        };
        (leg.connection, leg.remote_path) = (adopted, dial.remote_path);
        connection.bound = true;
        connection.reader.legs.push(id);

        // RFC 4975 5.4: the side that connects binds the session with a SEND, which may be empty.
        let name = TransactionId::from_number(rand::random::<u64>() | 1 << 63);
        let mut head = Head::new(name.as_str(), Kind::Send, &leg.remote_path, &leg.setup.path);
        head.message_id = Some(name.as_str());
        head.byte_range = Some(ByteRange {
            start: 1,
            end: Some(0),
            total: Some(0),
        });
        head.write_frame(&[], Flag::Last, &mut connection.reader.replies);
        self.board.agenda.to_write[Priority::Normal.index()].extend(adopted);
    }
}
