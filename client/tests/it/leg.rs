//! The server's side of one MSRP session.

use std::net::SocketAddr;

use mbcast_client::signalling::msrp::{ByteRange, Error, Flag, Frame, Head, Kind};
use mbcast_client::signalling::{
    Announcement, BearerSdp, Body, Direction, ListeningStatus, MbmsUsage, Mcdm, MsrpSdp, Setup,
    Subchannel, Tmgi, rtp,
};
use mbcast_sip::{Dialog, Method};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::script::{GROUP, Script, soon};

const CONTROL: &str = "239.1.1.1:4000";
const DATA: &str = "239.1.1.2:4002";

pub(crate) struct Leg {
    pub(crate) dialog: Dialog,
    stream: TcpStream,
    frame: Vec<u8>,
}

/// A SEND of `range` of `message`.
pub(crate) fn chunk(
    id: &str,
    content_type: &str,
    message: &[u8],
    range: std::ops::Range<usize>,
) -> Vec<u8> {
    let mut head = Head::new(
        "transaction",
        Kind::Send,
        "msrp://c:1/c;tcp",
        "msrp://s:1/s;tcp",
    );
    (head.message_id, head.content_type) = (Some(id), Some(content_type));
    head.byte_range = Some(ByteRange {
        start: range.start as u64 + 1,
        end: None,
        total: Some(message.len() as u64),
    });
    let mut frame = Vec::new();
    head.write_frame(
        &message[range.clone()],
        if range.end == message.len() {
            Flag::Last
        } else {
            Flag::More
        },
        &mut frame,
    );
    frame
}

pub(crate) async fn listener(direction: Direction, setup: Setup) -> (TcpListener, MsrpSdp) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let sdp = MsrpSdp::new(
        format!("msrp://{}/s;tcp", listener.local_addr().unwrap()),
        direction,
        setup,
    );
    (listener, sdp)
}

impl Leg {
    /// Takes the client's connection, and the empty SEND that binds it.
    pub(crate) async fn accept(dialog: Dialog, listener: &TcpListener) -> Self {
        let (stream, _) = soon(listener.accept()).await.unwrap();
        let mut leg = Self {
            dialog,
            stream,
            frame: Vec::new(),
        };
        let binding = leg.read().await;
        assert_eq!((binding.head.kind, binding.body.len()), (Kind::Send, 0));
        leg
    }

    pub(crate) async fn write(&mut self, frame: &[u8]) {
        self.stream.write_all(frame).await.unwrap();
    }

    pub(crate) async fn read(&mut self) -> Frame<'_> {
        self.frame.clear();
        while !self.frame.ends_with(b"\r\n") || Frame::parse(&self.frame) == Err(Error::Incomplete)
        {
            self.frame.push(soon(self.stream.read_u8()).await.unwrap());
        }
        Frame::parse(&self.frame).unwrap()
    }

    /// Answers the next SEND with `status`, and gives its body.
    pub(crate) async fn answer(&mut self, status: u16) -> Body {
        let (frame, mut response) = (self.read().await, Vec::new());
        frame
            .head
            .response(status)
            .write_frame(&[], Flag::Last, &mut response);
        let body = Body::parse(
            frame.head.content_type.unwrap(),
            &frame.body.to_vec().into(),
        )
        .unwrap();
        self.write(&response).await;
        body
    }
}

fn tmgi() -> Tmgi {
    "00000100f110".parse().unwrap()
}

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

impl Script {
    /// Invites the client with an SDP offer and `rest`.
    pub(crate) async fn invite(&self, direction: Direction, rest: Body) -> Leg {
        let (listener, offer) = listener(direction, Setup::ActPass).await;
        let mut body = Body::new().with(&offer);
        body.parts.extend(rest.parts);
        let inviting = self.endpoint.invite(
            Self::request(Method::Invite, &body),
            self.flow.as_ref().unwrap(),
        );
        Leg::accept(soon(inviting).await.unwrap().0, &listener).await
    }

    /// Announces a bearer in `areas`, and gives the client's report.
    pub(crate) async fn announce(&mut self, areas: &[u16]) -> ListeningStatus {
        let mut announcement = Announcement::new(tmgi());
        (announcement.service_areas, announcement.control_line) = (areas.to_vec(), Some(2));
        let body = Body::new()
            .with(&BearerSdp::new(address(CONTROL)))
            .with(&MbmsUsage::from(announcement));
        assert_eq!(self.send(&body).await, 200);
        self.listening().await
    }

    pub(crate) async fn listening(&mut self) -> ListeningStatus {
        self.take_message()
            .await
            .get::<MbmsUsage>()
            .unwrap()
            .unwrap()
            .listening
            .remove(0)
    }

    /// Maps or unmaps the group, and gives the client's report.
    pub(crate) async fn map(&mut self, mapped: bool) -> ListeningStatus {
        let (group, subchannel) = (GROUP.to_owned(), Subchannel::new(tmgi(), 1, address(DATA)));
        let message = if mapped {
            Mcdm::map(group, subchannel)
        } else {
            Mcdm::unmap(group, None)
        };
        for _ in 0..2 {
            self.broadcast(address(CONTROL), &message.encode(1).unwrap())
                .await;
        }
        self.listening().await
    }

    /// Sends a whole message on the general purpose subchannel.
    pub(crate) async fn broadcast_offer(&self, offer: &Body) {
        let (content_type, data) = offer.encode();
        let frame = chunk("o-01", &content_type, &data, 0..data.len());
        self.broadcast_rtp(CONTROL, &frame).await;
    }

    pub(crate) async fn broadcast_chunk(&self, frame: &[u8]) {
        self.broadcast_rtp(DATA, frame).await;
    }

    async fn broadcast_rtp(&self, subchannel: &str, frame: &[u8]) {
        self.broadcast(
            address(subchannel),
            &[&rtp::Header::new(0, 0, 1).to_bytes(), frame].concat(),
        )
        .await;
    }
}
