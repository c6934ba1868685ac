//! Two peers in memory, with a clock that jumps.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use mbcast_diameter::{
    Application, Avp, Avps, CloseReason, FramingError, Identity, Message, Node, Peer, PeerEvent,
    RequestError, ResultCode, Timers,
};

use crate::{node, request};

const LOCAL: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

struct Pair {
    client: Peer,
    server: Peer,
    node: Arc<Node>,
    now: Instant,
}

impl Pair {
    fn new(client: Node) -> Self {
        let (client, now) = (Arc::new(client), Instant::now());
        let server = Arc::new(node("server", Timers::default()));
        let mut pair = Self {
            client: Peer::initiator(client.clone(), LOCAL, now),
            server: Peer::responder(server, LOCAL, now, |name| name.host == "client"),
            node: client,
            now,
        };
        pair.exchange();
        pair
    }

    fn open() -> Self {
        let mut pair = Self::new(node("client", Timers::default()));
        assert!(
            matches!(&events(&mut pair.client)[..], [PeerEvent::Opened(c)] if c.identity.host == "server")
        );
        assert!(matches!(
            events(&mut pair.server)[..],
            [PeerEvent::Opened(_)]
        ));
        pair
    }

    /// Carries bytes one at a time until both are quiet, and returns how many there were.
    fn exchange(&mut self) -> usize {
        let carry = |from: &mut Peer, to: &mut Peer, now| {
            let bytes = from.poll_transmit().unwrap_or_default();
            bytes.chunks(1).for_each(|byte| to.handle_bytes(now, byte));
            bytes.len()
        };
        let there = carry(&mut self.client, &mut self.server, self.now);
        match there + carry(&mut self.server, &mut self.client, self.now) {
            0 => 0,
            carried => carried + self.exchange(),
        }
    }

    fn advance_client(&mut self) {
        self.now = self.client.poll_timeout().unwrap();
        self.client.handle_timeout(self.now);
    }
}

fn events(peer: &mut Peer) -> Vec<PeerEvent> {
    std::iter::from_fn(|| peer.poll_event()).collect()
}

#[test]
fn answers_find_their_requests_in_any_order() {
    let mut pair = Pair::open();
    let ids = [(); 2].map(|()| {
        pair.client
            .send_request(pair.now, request(&pair.node))
            .unwrap()
    });
    pair.exchange();
    for (event, code) in events(&mut pair.server).into_iter().zip([2001, 5012]).rev() {
        let PeerEvent::Request(request) = event else {
            panic!("{event:?}")
        };
        pair.server
            .send_answer(&pair.node.answer(&request, ResultCode(code), Avps::new()));
    }
    pair.exchange();
    let outcomes = events(&mut pair.client)
        .into_iter()
        .map(|event| match event {
            PeerEvent::Answer(id, Ok(answer)) => (id, answer.outcome().is_ok()),
            other => panic!("{other:?}"),
        });
    assert_eq!(
        outcomes.collect::<Vec<_>>(),
        [(ids[1], false), (ids[0], true)]
    );
}

#[test]
fn a_stranger_and_a_foreign_application_are_refused() {
    let foreign = Application::new(10415, 4);
    for (client, result) in [
        (
            node("stranger", Timers::default()),
            ResultCode::UNKNOWN_PEER,
        ),
        (
            Node::new(
                Identity::new("client", "example"),
                foreign,
                Timers::default(),
            ),
            ResultCode::NO_COMMON_APPLICATION,
        ),
        (
            node("two\nlines", Timers::default()),
            ResultCode::INVALID_AVP_VALUE,
        ),
    ] {
        let mut pair = Pair::new(client);
        assert!(
            matches!(&events(&mut pair.client)[..], [PeerEvent::Closed(CloseReason::Refused(r))] if r.is(result))
        );
        assert!(matches!(
            events(&mut pair.server)[..],
            [PeerEvent::Closed(CloseReason::NotAccepted(_))]
        ));
    }
}

#[test]
fn nothing_is_served_before_the_capabilities_exchange() {
    let (node, now) = (Arc::new(node("server", Timers::default())), Instant::now());
    let mut eager = Peer::responder(node.clone(), LOCAL, now, |_| true);
    eager.handle_bytes(now, &request(&node).encode().unwrap());
    assert!(matches!(
        events(&mut eager)[..],
        [PeerEvent::Closed(CloseReason::NotAccepted(_))]
    ));

    let mut mute = Peer::responder(node, LOCAL, now, |_| true);
    mute.handle_timeout(now + Duration::from_secs(10));
    assert_eq!(events(&mut mute), [PeerEvent::Closed(CloseReason::Silent)]);
}

/// RFC 3539 3.4.
#[test]
fn the_watchdog_keeps_a_live_peer_and_closes_a_silent_one() {
    let mut pair = Pair::open();
    for _ in 0..5 {
        pair.advance_client();
        assert!(pair.exchange() > 0);
        assert_eq!(events(&mut pair.client), []);
    }
    let last_heard = pair.now;
    pair.advance_client();
    // The start of a message that never ends is no sign of life.
    pair.client.handle_bytes(pair.now, &[1, 0, 1, 0]);
    assert_eq!(events(&mut pair.client), []);
    pair.advance_client();
    assert_eq!(
        events(&mut pair.client),
        [PeerEvent::Closed(CloseReason::Silent)]
    );
    assert!((55..=60).contains(&(pair.now - last_heard).as_secs()));
}

#[test]
fn every_request_ends_by_its_deadline_or_with_the_connection() {
    let mut pair = Pair::open();
    let sent = pair.now;
    let id = pair.client.send_request(sent, request(&pair.node)).unwrap();
    pair.exchange();
    pair.advance_client();
    assert_eq!(pair.now - sent, Duration::from_secs(10));
    assert_eq!(
        events(&mut pair.client),
        [PeerEvent::Answer(id, Err(RequestError::Timeout))]
    );

    let Some(PeerEvent::Request(late)) = pair.server.poll_event() else {
        panic!()
    };
    pair.server
        .send_answer(&pair.node.answer(&late, ResultCode::SUCCESS, Avps::new()));
    pair.exchange();
    assert_eq!(events(&mut pair.client), [PeerEvent::StrayAnswer]);

    let id = pair
        .client
        .send_request(pair.now, request(&pair.node))
        .unwrap();
    pair.client.handle_transport_failure("reset");
    assert_eq!(
        events(&mut pair.client)[0],
        PeerEvent::Answer(id, Err(RequestError::Closed))
    );
    assert_eq!(
        pair.client.send_request(pair.now, late),
        Err(RequestError::NotConnected)
    );
}

#[test]
fn a_bad_request_is_answered_and_the_connection_stays() {
    // Byte 4 has the flags, 8 to 11 the application, and 25 to 27 the first AVP's length.
    for (edit, result) in [
        (&[(25, 0xff)][..], ResultCode::INVALID_AVP_LENGTH),
        (&[(27, 0x07)], ResultCode::INVALID_AVP_LENGTH),
        (&[(4, 0xe0)], ResultCode::INVALID_HDR_BITS),
        (&[(11, 0)], ResultCode::APPLICATION_UNSUPPORTED),
        (&[(8, 0), (11, 0)], ResultCode::COMMAND_UNSUPPORTED),
    ] {
        let mut pair = Pair::open();
        let mut bytes = request(&pair.node).encode().unwrap().to_vec();
        edit.iter().for_each(|&(at, byte)| bytes[at] = byte);
        pair.server.handle_bytes(pair.now, &bytes);
        let (answer, _) = Message::decode(pair.server.poll_transmit().unwrap()).unwrap();
        assert!(answer.outcome().unwrap_err().is(result), "{answer:?}");

        pair.client
            .send_request(pair.now, request(&pair.node))
            .unwrap();
        pair.exchange();
        assert!(matches!(
            events(&mut pair.server)[..],
            [PeerEvent::Rejected(_), PeerEvent::Request(_)]
        ));
    }
}

#[test]
fn a_stream_that_cannot_be_framed_is_closed() {
    for (bytes, error) in [
        (&b"GET "[..], FramingError::Version(b'G')),
        (&[1, 0, 0, 16], FramingError::Length(16)),
        (&[1, 0, 0, 21], FramingError::Length(21)),
    ] {
        let mut pair = Pair::open();
        pair.server.handle_bytes(pair.now, bytes);
        assert_eq!(
            events(&mut pair.server),
            [PeerEvent::Closed(CloseReason::Framing(error))]
        );
    }
}

#[test]
fn a_disconnection_is_agreed() {
    let mut pair = Pair::open();
    pair.client.disconnect(pair.now);
    pair.exchange();
    assert_eq!(
        events(&mut pair.client),
        [PeerEvent::Closed(CloseReason::Disconnected)]
    );
    assert_eq!(
        events(&mut pair.server),
        [PeerEvent::Closed(CloseReason::PeerDisconnected(0))]
    );
    assert_eq!(pair.client.poll_timeout(), None);
}

/// `message` on the wire, filled up to `len` bytes with an AVP that means nothing.
fn filled(mut message: Message, len: usize) -> Bytes {
    let room = len - message.encode().unwrap().len() - 8;
    message.avps.push(Avp::new(9999, 0, false, vec![0; room]));
    message.encode().unwrap()
}

#[test]
fn a_message_may_have_16_kib_before_the_capabilities_exchange_and_1_mib_after_it() {
    let (node, now) = (Arc::new(node("client", Timers::default())), Instant::now());
    let greeting = Peer::initiator(node.clone(), LOCAL, now).poll_transmit();
    let (greeting, _) = Message::decode(greeting.unwrap()).unwrap();
    let stranger = || Peer::responder(node.clone(), LOCAL, now, |_| true);
    for (peers, message, limit) in [
        ([stranger(), stranger()], greeting, 16 << 10),
        (
            [Pair::open().server, Pair::open().server],
            request(&node),
            1 << 20,
        ),
    ] {
        let [mut within, mut beyond] = peers;
        within.handle_bytes(now, &filled(message.clone(), limit));
        assert!(matches!(
            events(&mut within)[..],
            [PeerEvent::Opened(_) | PeerEvent::Request(_)]
        ));
        // The length alone decides, so nothing of such a message is held.
        beyond.handle_bytes(now, &filled(message, limit + 4)[..4]);
        let too_large = CloseReason::Framing(FramingError::TooLarge(limit + 4));
        assert_eq!(events(&mut beyond), [PeerEvent::Closed(too_large)]);
    }
}

#[test]
fn at_most_1024_requests_await_their_answers() {
    let mut pair = Pair::open();
    let mut send = || pair.client.send_request(pair.now, request(&pair.node));
    assert!((0..1024).all(|_| send().is_ok()));
    assert_eq!(send(), Err(RequestError::Busy));
}
