//! One connection's state machine (RFC 6733 clause 5), without a socket or a clock.

mod capabilities;
mod event;

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};

pub use capabilities::Capabilities;
pub use event::{CloseReason, PeerEvent, RequestError, RequestId};

use crate::{Avps, Identity, Message, Node, ResultCode, Violation, base};

/// Room for thirty bearers with the longest cell list, of 28 kB, in one request.
const MAX_MESSAGE: usize = 1 << 20;
/// What a stranger can make this end hold.
const MAX_FIRST_MESSAGE: usize = 16 << 10;
const MAX_OUTSTANDING: usize = 1024;
/// RFC 6733 5.4.3: the one cause after which the other end should connect again.
const REBOOTING: u32 = 0;

type Admit = Box<dyn FnOnce(&Identity) -> bool + Send>;

enum State {
    AwaitingRequest(Admit),
    AwaitingAnswer,
    Open { watchdog_sent: bool },
    Disconnecting,
    Closed,
}

/// One end of a Diameter connection.
///
/// It exchanges capabilities, runs the watchdog, gives each request a deadline and answers what
/// breaks the base protocol. After any `handle_*` or `send_*` call, poll all three outputs.
pub struct Peer {
    node: Arc<Node>,
    local: IpAddr,
    state: State,
    /// When the present state has lasted too long.
    deadline: Instant,
    watchdog: Duration,
    next_hop_by_hop: u32,
    outstanding: HashMap<u32, Instant>,
    received: BytesMut,
    transmit: BytesMut,
    events: VecDeque<PeerEvent>,
}

impl Peer {
    /// The end that connected, from the address `local`.
    pub fn initiator(node: Arc<Node>, local: IpAddr, now: Instant) -> Self {
        let mut peer = Self::new(node, local, State::AwaitingAnswer, now);
        let offer = capabilities::offer(&peer.node, local);
        peer.send_base_request(base::CAPABILITIES_EXCHANGE, offer);
        peer
    }

    /// The end that was connected to. `admit` says whether it may talk to the node that calls.
    pub fn responder(
        node: Arc<Node>,
        local: IpAddr,
        now: Instant,
        admit: impl FnOnce(&Identity) -> bool + Send + 'static,
    ) -> Self {
        Self::new(node, local, State::AwaitingRequest(Box::new(admit)), now)
    }

    fn new(node: Arc<Node>, local: IpAddr, state: State, now: Instant) -> Self {
        Self {
            local,
            state,
            deadline: now + node.timers.request_timeout,
            // RFC 3539 3.4.1 asks for 2 s of jitter in 30 s. It only ever shortens the interval.
            watchdog: node
                .timers
                .watchdog
                .mul_f64(1.0 - rand::random::<f64>() / 15.0),
            next_hop_by_hop: rand::random(),
            outstanding: HashMap::new(),
            received: BytesMut::new(),
            transmit: BytesMut::new(),
            events: VecDeque::new(),
            node,
        }
    }

    /// Takes bytes of the stream, split at any point.
    pub fn handle_bytes(&mut self, now: Instant, bytes: &[u8]) {
        if matches!(self.state, State::Closed) {
            return;
        }
        self.received.extend_from_slice(bytes);
        loop {
            let limit = match self.state {
                State::Closed => return,
                State::AwaitingRequest(_) | State::AwaitingAnswer => MAX_FIRST_MESSAGE,
                State::Open { .. } | State::Disconnecting => MAX_MESSAGE,
            };
            let decoded = match Message::frame_len(&self.received, limit) {
                Ok(Some(len)) if len <= self.received.len() => {
                    Message::decode(self.received.split_to(len).freeze())
                }
                Ok(_) => return,
                Err(error) => Err(error),
            };
            match decoded {
                Ok((message, violation)) => self.handle_message(now, message, violation),
                // RFC 6733 2.1: the next message cannot be found, so the connection must end.
                Err(error) => self.close(CloseReason::Framing(error)),
            }
        }
    }

    /// Takes the news that the socket closed or failed.
    pub fn handle_transport_failure(&mut self, cause: impl ToString) {
        self.close(CloseReason::Transport(cause.to_string()));
    }

    /// Acts on whatever [`poll_timeout`](Self::poll_timeout) was waiting for.
    pub fn handle_timeout(&mut self, now: Instant) {
        for (id, _) in self.outstanding.extract_if(|_, deadline| *deadline <= now) {
            let event = PeerEvent::Answer(RequestId(id), Err(RequestError::Timeout));
            self.events.push_back(event);
        }
        if now < self.deadline {
            return;
        }
        match self.state {
            State::Open {
                watchdog_sent: false,
            } => {
                self.send_base_request(base::DEVICE_WATCHDOG, Avps::new());
                self.state = State::Open {
                    watchdog_sent: true,
                };
                self.deadline = now + self.watchdog;
            }
            _ => self.close(CloseReason::Silent),
        }
    }

    /// Sends a request, giving it a Hop-by-Hop Identifier and, unless it has one, an End-to-End
    /// Identifier. Its end comes as a [`PeerEvent::Answer`].
    pub fn send_request(
        &mut self,
        now: Instant,
        request: Message,
    ) -> Result<RequestId, RequestError> {
        if !matches!(self.state, State::Open { .. }) {
            return Err(RequestError::NotConnected);
        }
        if self.outstanding.len() >= MAX_OUTSTANDING {
            return Err(RequestError::Busy);
        }
        let request = self.numbered(request);
        self.transmit.extend_from_slice(&request.encode()?);
        let id = request.header.hop_by_hop;
        self.outstanding
            .insert(id, now + self.node.timers.request_timeout);
        Ok(RequestId(id))
    }

    /// Sends the answer to a [`PeerEvent::Request`].
    pub fn send_answer(&mut self, answer: &Message) {
        if !matches!(self.state, State::Closed) {
            self.write(answer);
        }
    }

    /// Starts an orderly end of the connection (RFC 6733 5.4).
    pub fn disconnect(&mut self, now: Instant) {
        match self.state {
            State::Open { .. } => {
                let cause = Avps::new().with(base::DISCONNECT_CAUSE, &REBOOTING);
                self.send_base_request(base::DISCONNECT_PEER, cause);
                self.state = State::Disconnecting;
                self.deadline = now + self.node.timers.request_timeout;
            }
            State::Disconnecting => {}
            _ => self.close(CloseReason::Disconnected),
        }
    }

    /// The bytes to send, if there are any.
    pub fn poll_transmit(&mut self) -> Option<Bytes> {
        (!self.transmit.is_empty()).then(|| self.transmit.split().freeze())
    }

    /// The next thing that happened, if there is one.
    pub fn poll_event(&mut self) -> Option<PeerEvent> {
        self.events.pop_front()
    }

    /// When to call [`handle_timeout`](Self::handle_timeout); never, once closed.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let earliest = self
            .outstanding
            .values()
            .copied()
            .fold(self.deadline, Instant::min);
        (!matches!(self.state, State::Closed)).then_some(earliest)
    }

    fn handle_message(&mut self, now: Instant, message: Message, violation: Option<Violation>) {
        match self.state {
            State::AwaitingRequest(_) | State::AwaitingAnswer => {
                return self.handle_first_message(now, &message, violation);
            }
            // RFC 3539 3.4.1: any message is a sign of life.
            State::Open { .. } => self.mark_alive(now),
            State::Disconnecting | State::Closed => {}
        }
        if !message.header.request {
            return self.handle_answer(message, violation);
        }
        match violation.map_or_else(|| self.check_header(&message), Err) {
            Ok(()) if message.header.application == base::APPLICATION => {
                self.handle_base_request(&message);
            }
            Ok(()) => self.events.push_back(PeerEvent::Request(message)),
            Err(violation) => self.reject(&message, violation),
        }
    }

    fn handle_first_message(
        &mut self,
        now: Instant,
        message: &Message,
        violation: Option<Violation>,
    ) {
        let header = &message.header;
        let expects_request = matches!(self.state, State::AwaitingRequest(_));
        if header.command != base::CAPABILITIES_EXCHANGE || header.request != expects_request {
            let problem = "the first message is not a capabilities exchange";
            let violation = Violation::new(ResultCode::UNKNOWN_PEER, problem);
            return self.close(CloseReason::NotAccepted(violation));
        }
        if !expects_request && let Err(refusal) = message.outcome() {
            return self.close(CloseReason::Refused(refusal));
        }
        let mut read = violation.map_or_else(|| Capabilities::read(&self.node, message), Err);
        if let State::AwaitingRequest(admit) =
            std::mem::replace(&mut self.state, State::AwaitingAnswer)
        {
            if let Ok(Capabilities { identity, .. }) = &read
                && !admit(identity)
            {
                let problem = format!("{identity} is not a known peer");
                read = Err(Violation::new(ResultCode::UNKNOWN_PEER, problem));
            }
            let offer = capabilities::offer(&self.node, self.local);
            let answer = match &read {
                Ok(_) => self.node.answer(message, ResultCode::SUCCESS, offer),
                Err(violation) => self.node.refusal(message, violation, offer),
            };
            self.write(&answer);
        }
        match read {
            Ok(capabilities) => {
                self.mark_alive(now);
                self.events.push_back(PeerEvent::Opened(capabilities));
            }
            Err(violation) => self.close(CloseReason::NotAccepted(violation)),
        }
    }

    fn check_header(&self, request: &Message) -> Result<(), Violation> {
        let header = &request.header;
        if header.error {
            return Err(Violation::new(
                ResultCode::INVALID_HDR_BITS,
                "a request has the E bit",
            ));
        }
        if ![base::APPLICATION, self.node.application.id].contains(&header.application) {
            let problem = format!("application {} is not served", header.application);
            return Err(Violation::new(ResultCode::APPLICATION_UNSUPPORTED, problem));
        }
        Ok(())
    }

    fn handle_base_request(&mut self, request: &Message) {
        let body = match request.header.command {
            // RFC 6733 5.6: a repeated exchange is answered, and changes nothing.
            base::CAPABILITIES_EXCHANGE => capabilities::offer(&self.node, self.local),
            base::DEVICE_WATCHDOG | base::DISCONNECT_PEER => Avps::new(),
            command => {
                let problem = format!("command {command} is not known");
                return self.reject(
                    request,
                    Violation::new(ResultCode::COMMAND_UNSUPPORTED, problem),
                );
            }
        };
        self.write(&self.node.answer(request, ResultCode::SUCCESS, body));
        if request.header.command == base::DISCONNECT_PEER {
            let cause = request.avps.required(base::DISCONNECT_CAUSE);
            self.close(CloseReason::PeerDisconnected(cause.unwrap_or(REBOOTING)));
        }
    }

    fn handle_answer(&mut self, answer: Message, violation: Option<Violation>) {
        let id = answer.header.hop_by_hop;
        if self.outstanding.remove(&id).is_some() {
            let result = violation.map_or(Ok(answer), |violation| Err(violation.into()));
            return self
                .events
                .push_back(PeerEvent::Answer(RequestId(id), result));
        }
        match (answer.header.command, &self.state) {
            (base::DEVICE_WATCHDOG, _) => {}
            (base::DISCONNECT_PEER, State::Disconnecting) => self.close(CloseReason::Disconnected),
            _ => self.events.push_back(PeerEvent::StrayAnswer),
        }
    }

    fn mark_alive(&mut self, now: Instant) {
        self.state = State::Open {
            watchdog_sent: false,
        };
        self.deadline = now + self.watchdog;
    }

    fn reject(&mut self, request: &Message, violation: Violation) {
        self.write(&self.node.refusal(request, &violation, Avps::new()));
        self.events.push_back(PeerEvent::Rejected(violation));
    }

    fn numbered(&mut self, mut request: Message) -> Message {
        self.next_hop_by_hop = self.next_hop_by_hop.wrapping_add(1);
        request.header.hop_by_hop = self.next_hop_by_hop;
        if request.header.end_to_end == 0 {
            request.header.end_to_end = self.node.next_end_to_end();
        }
        request
    }

    fn send_base_request(&mut self, command: u32, body: Avps) {
        let mut avps = self.node.with_origin(Avps::new());
        avps.extend(body);
        let request = self.numbered(Message::request(base::APPLICATION, command, avps));
        self.write(&request);
    }

    fn write(&mut self, message: &Message) {
        match message.encode() {
            Ok(bytes) => self.transmit.extend_from_slice(&bytes),
            Err(error) => self.close(CloseReason::Framing(error)),
        }
    }

    fn close(&mut self, reason: CloseReason) {
        if matches!(
            std::mem::replace(&mut self.state, State::Closed),
            State::Closed
        ) {
            return;
        }
        let unanswered = self.outstanding.drain();
        self.events.extend(
            unanswered.map(|(id, _)| PeerEvent::Answer(RequestId(id), Err(RequestError::Closed))),
        );
        self.events.push_back(PeerEvent::Closed(reason));
    }
}
