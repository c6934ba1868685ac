//! Diameter messages with the bodies of MB2-C and Rx, and a peer's state machine.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use bytes::Bytes;
use mbcast_diameter::{
    Avps, Group, Identity, Message, Node, Peer, PeerEvent, ResultCode, Timers, Violation, base,
};
use mbcast_mb2::control_plane::*;
use mbcast_mb2::{Area, CellList, Ecgi, FlowId, Plmn, Qos, ServiceArea, Tmgi, ValueError};

use crate::private::rx_messages as rx;
use crate::{choice, choosing};

const LOCAL: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

fn node() -> Arc<Node> {
    Arc::new(Node::new(
        Identity::new("h", "r"),
        APPLICATION,
        Timers::default(),
    ))
}

fn wire(message: &Message) -> Bytes {
    message.encode().expect("it is short")
}

/// A message and each body come back as they were read, and each fault earns a sound answer.
/// An input is a message without its version and length.
pub(crate) fn check_message(data: &[u8]) {
    let len = 4 + data.len() / 4 * 4;
    let frame = [&(1 << 24 | len as u32).to_be_bytes(), &data[..len - 4]].concat();
    let Ok((message, violation)) = Message::decode(frame.into()) else {
        return assert!(len < 20);
    };
    assert_eq!(Message::decode(wire(&message)), Ok((message.clone(), None)));
    let lines = message.describe(avp::DICTIONARY);
    assert!(!lines.contains(|c: char| c.is_control() && c != '\n'));
    if let Err(refusal) = message.outcome() {
        assert!(!refusal.to_string().contains(char::is_control));
    }

    let node = node();
    let violations = [
        violation,
        node.check_destination(&message).err(),
        sender_of(&message, GCS_ACTION).err(),
        body::<ActionRequest>(&message.avps),
        body::<ActionAnswer>(&message.avps),
        body::<Notification>(&message.avps),
        rx::read_news(&message).err(),
    ];
    for violation in violations.into_iter().flatten() {
        let answer = node.refusal(&message, &violation, answer_avps(None));
        let (read, fault) = Message::decode(wire(&answer)).expect("an answer is framed");
        assert!(fault.is_none() && read.header.hop_by_hop == message.header.hop_by_hop);
        assert!(
            read.outcome()
                .is_err_and(|refusal| refusal.is(violation.result()))
        );
    }
    let echoed = rx::Terms::from_answer(&message.avps, 1).termination();
    assert!(echoed.iter().count() <= 1 + message.avps.iter().count());
}

fn body<T: Group + PartialEq>(avps: &Avps) -> Option<Violation> {
    T::from_avps(avps)
        .map(|body| assert_eq!(T::from_avps(&body.to_avps()), Ok(body)))
        .err()
}

/// A peer tells the same events however the stream is split, sends only sound messages, and
/// closes once and for all when the other end falls silent.
pub(crate) fn check_peer(data: &[u8]) {
    let (first, stream) = choice(data);
    let initiates = first >= 128;
    assert_eq!(
        run(initiates, stream, first % 128 + 1),
        run(initiates, stream, usize::MAX)
    );
}

fn run(initiates: bool, stream: &[u8], piece: usize) -> Vec<PeerEvent> {
    let now = Instant::now();
    let mut peer = match initiates {
        true => Peer::initiator(node(), LOCAL, now),
        false => Peer::responder(node(), LOCAL, now, |name| name.host == "h"),
    };
    stream
        .chunks(piece)
        .for_each(|piece| peer.handle_bytes(now, piece));
    for _watchdog_then_closing in 0..2 {
        if let Some(deadline) = peer.poll_timeout() {
            peer.handle_timeout(deadline);
        }
    }
    let mut sent = peer.poll_transmit().unwrap_or_default();
    assert!(sent.len() <= 16 * stream.len() + 512);
    while !sent.is_empty() {
        let len = Message::frame_len(&sent, sent.len()).ok().flatten();
        let message = Message::decode(sent.split_to(len.expect("a whole message was sent")));
        assert!(matches!(message, Ok((_, None))));
    }
    let events = Vec::from_iter(std::iter::from_fn(|| peer.poll_event()));
    let closed = events
        .iter()
        .position(|event| matches!(event, PeerEvent::Closed(_)));
    assert_eq!(closed.map(|at| at + 1), Some(events.len()));
    let opened = matches!(events[0], PeerEvent::Opened(_));
    assert!(opened || events.len() == 1);
    events
}

fn samples() -> Result<Vec<Message>, ValueError> {
    let (tmgi, flow) = (Tmgi::new(1, Plmn::default())?, FlowId(1));
    let cells = CellList::new([Ecgi::new(Plmn::default(), 7)?])?;
    let area = Area::new(Some(ServiceArea::new([1, 2])?), Some(cells))?;
    let mut start = BearerRequest::start(Some(tmgi), area, Qos::new(70, 64_000));
    (start.start_time, start.secure) = (Some(UNIX_EPOCH), true);
    let lifetime = Lifetime::new(Duration::from_secs(100_000));
    let mut started = BearerResponse::to(&start, BearerResult::SUCCESS);
    (started.address, started.lifetime) = (Some((LOCAL, 5000).into()), Some(lifetime));
    started.frequencies = vec![1];
    let mut request = ActionRequest::allocate(1, vec![tmgi]);
    request.deallocation = Some(vec![tmgi]);
    request.bearers = vec![start, BearerRequest::stop(tmgi, flow)];
    let mut answer = ActionAnswer::default();
    answer.allocation = Some(AllocationResponse::new(
        vec![tmgi],
        lifetime,
        AllocationResult::TOO_MANY,
    ));
    answer.deallocations = vec![DeallocationResponse::new(tmgi, DeallocationResult::SUCCESS)];
    answer.bearers = vec![started];
    let mut news = Notification::default();
    (news.restart_counter, news.expired) = (Some(1), vec![tmgi]);
    news.bearers = vec![BearerNotice::new(tmgi, flow, BearerEvent::TERMINATED)];

    let node = node();
    let ask = |command, body| node.request(command, "s;1", "r", Some("h"), body);
    // Rx: Re-Auth with a Specific-Action, and Abort-Session with its cause.
    let rx = |code| {
        Avps::from_iter([mbcast_diameter::Avp::new(
            code,
            base::VENDOR_3GPP,
            true,
            vec![0, 0, 0, 2],
        )])
    };
    let request = ask(GCS_ACTION, request.to_avps());
    Ok(vec![
        node.answer(&request, ResultCode::SUCCESS, answer.to_avps()),
        node.refusal(&request, &Violation::invalid_value("x"), Avps::new()),
        request,
        ask(GCS_NOTIFICATION, news.to_avps()),
        ask(258, rx(513)),
        ask(274, rx(500)),
    ])
}

pub(crate) fn messages() -> Vec<Vec<u8>> {
    let samples = samples().expect("the values are in range");
    samples
        .iter()
        .map(|message| wire(message)[4..].into())
        .collect()
}

pub(crate) fn streams() -> Vec<Vec<u8>> {
    let now = Instant::now();
    let request = Peer::initiator(node(), LOCAL, now)
        .poll_transmit()
        .unwrap_or_default();
    let mut responder = Peer::responder(node(), LOCAL, now, |_| true);
    responder.handle_bytes(now, &request);
    let answer = responder.poll_transmit().unwrap_or_default();
    let samples = samples().expect("the values are in range");
    let of_base = |command| Message::request(base::APPLICATION, command, Avps::new());
    let rest = [
        &samples[1],
        &samples[4],
        &of_base(base::DEVICE_WATCHDOG),
        &of_base(base::DISCONNECT_PEER),
    ];
    let rest = rest.map(wire).concat();
    vec![
        choosing(0, [&request[..], &rest].concat()),
        choosing(134, [&answer[..], &rest].concat()),
    ]
}
