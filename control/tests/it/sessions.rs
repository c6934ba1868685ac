//! Short data over the media plane, by unicast.

use std::time::Duration;

use bytes::{Buf, BytesMut};
use mbcast_control::Right;
use mbcast_signalling::msrp::{self, ByteRange, Flag, Head, Kind};
use mbcast_signalling::{
    Body, Direction, Format, Info, Message, MsrpSdp, Notification, Part, Release, ReleaseKind,
    RequestType, ResourceList, SdsDisposition, Service, Setup, Warning, mime,
};
use mbcast_sip::{Dialog, Error, Incoming, Method, Response};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::fixture::{NEVER, PATIENCE, Site, id};
use crate::handset::{Handset, body_of, ids_of, info_of, text, text_of, to_crew, verdict};

const OWN_PATH: &str = "msrp://127.0.0.1:9/handset;tcp";

/// A dialog and its MSRP connection.
struct Call {
    dialog: Dialog,
    stream: TcpStream,
    path: String,
    parser: msrp::Parser,
    buffer: BytesMut,
}

impl Call {
    async fn connect(dialog: Dialog, sdp: &MsrpSdp) -> Self {
        let uri = msrp::Uri::parse(&sdp.path).unwrap();
        let stream = TcpStream::connect((uri.host, uri.port)).await.unwrap();
        let mut call = Self {
            dialog,
            stream,
            path: sdp.path.clone(),
            parser: Default::default(),
            buffer: BytesMut::new(),
        };
        assert_eq!(call.send(&Body::default()).await, 200);
        call
    }

    async fn place(handset: &Handset, body: Body) -> Result<Self, (u16, u16)> {
        let mut body = body;
        body.parts.insert(
            0,
            Part::of(&MsrpSdp::new(OWN_PATH, Direction::SendRecv, Setup::ActPass)),
        );
        match handset
            .endpoint
            .invite(
                handset.request(Method::Invite, Service::Sds, &body),
                &handset.flow,
            )
            .await
        {
            Ok((dialog, response)) => {
                Ok(Self::connect(dialog, &MsrpSdp::decode(response.body()).unwrap()).await)
            }
            Err(Error::Rejected(response)) => Err(verdict(&response)),
            Err(error) => panic!("{error}"),
        }
    }

    async fn answer(handset: &mut Handset) -> Self {
        let invite = handset.next().await;
        assert_eq!(
            invite
                .headers()
                .address("Contact")
                .unwrap()
                .param("isfocus"),
            Some("")
        );
        let offer: MsrpSdp = body_of(invite.headers(), invite.body())
            .get()
            .unwrap()
            .unwrap();
        let answer =
            Response::new(200).with_body(mime::SDP, offer.answer(OWN_PATH, Setup::Active).encode());
        Self::connect(invite.accept(answer).unwrap(), &offer).await
    }

    /// The next frame: its status if it is a response, else its body, which is answered 200.
    async fn frame(&mut self) -> Result<Body, u16> {
        let (mut status, mut content_type, mut data, mut answer) =
            (None, String::new(), Vec::new(), Vec::new());
        loop {
            let (used, event) = self.parser.parse(&self.buffer).unwrap();
            let mut last = false;
            match event {
                Some(msrp::Event::Head(head)) => match head.kind {
                    Kind::Response(code) => status = Some(code),
                    _ => {
                        content_type = head.content_type.unwrap().into();
                        head.response(200).write_frame(&[], Flag::Last, &mut answer);
                    }
                },
                Some(msrp::Event::Body(bytes)) => data.extend_from_slice(bytes),
                Some(msrp::Event::End(flag)) => last = flag == Flag::Last,
                None => assert_ne!(
                    tokio::time::timeout(PATIENCE, self.stream.read_buf(&mut self.buffer))
                        .await
                        .unwrap()
                        .unwrap(),
                    0
                ),
            }
            self.buffer.advance(used);
            if last {
                self.stream.write_all(&answer).await.unwrap();
                return status.map_or_else(
                    || Ok(Body::parse(&content_type, &data.into()).unwrap()),
                    Err,
                );
            }
        }
    }

    async fn send(&mut self, body: &Body) -> u16 {
        let (name, (content_type, data)) =
            (format!("{:016x}", rand::random::<u64>()), body.encode());
        let data = if body.parts.is_empty() {
            Default::default()
        } else {
            data
        };
        let mut head = Head::new(&name, Kind::Send, &self.path, OWN_PATH);
        head.message_id = Some(&name);
        head.byte_range = Some(ByteRange {
            start: 1,
            end: Some(data.len() as u64),
            total: Some(data.len() as u64),
        });
        head.content_type = (!body.parts.is_empty()).then_some(&content_type);
        let mut frame = Vec::new();
        head.write_frame(&data, Flag::Last, &mut frame);
        self.stream.write_all(&frame).await.unwrap();
        self.frame().await.unwrap_err()
    }

    async fn next(&self, method: Method) -> Incoming {
        let request = tokio::time::timeout(PATIENCE, self.dialog.recv())
            .await
            .unwrap()
            .unwrap();
        assert_eq!(*request.method(), method);
        request
    }

    /// Answers the next request, and returns its `Reason` and body.
    async fn take(&self, method: Method) -> (String, Body) {
        let request = self.next(method).await;
        let taken = (
            request.headers().get("Reason").unwrap_or_default().into(),
            body_of(request.headers(), request.body()),
        );
        request.respond(Response::new(200));
        taken
    }

    async fn ask(&self, method: Method, body: &Body) -> Response {
        let (content_type, data) = body.encode();
        let request = self
            .dialog
            .request(method)
            .with_header("Info-Package", "g.3gpp.mcdata-com-release");
        self.dialog
            .send(request.with_body(&content_type, data))
            .await
            .unwrap()
    }

    async fn release(&self, kind: ReleaseKind, accepted: Option<bool>) -> u16 {
        let mut release = Release::new(kind);
        release.extension_accepted = accepted;
        self.ask(Method::Info, &Body::default().with(&Message::from(release)))
            .await
            .status()
    }

    async fn release_notice(&self) -> Release {
        match self.take(Method::Info).await.1.get().unwrap() {
            Some(Message::Release(release)) => release,
            other => panic!("{other:?}"),
        }
    }
}

fn crew_session() -> Body {
    Body::default().with(&to_crew(RequestType::GroupSdsSession))
}

async fn pair(a: &Handset, b: &mut Handset, body: Body) -> (Call, Call) {
    let (caller, callee) = tokio::join!(Call::place(a, body), Call::answer(b));
    (caller.unwrap(), callee)
}

fn signed(sender: &str, mut body: Body) -> Body {
    body.parts[0].data = mbcast_signalling::set_sender(&body.parts[0].data, sender).unwrap();
    body
}

fn sender_of(body: &Body) -> Option<String> {
    match body.get().unwrap() {
        Some(Message::Sds(sds)) => sds.sender,
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn a_group_session_carries_messages_both_ways_and_takes_in_latecomers() {
    let site = Site::start(|_| {}).await;
    let [mut a, mut b] = site.crew(["a", "b"]).await;
    let (mut at_a, mut at_b) = pair(&a, &mut b, crew_session()).await;
    let first = signed(&a.id, text("first"));
    assert_eq!(at_a.send(&first).await, 200);
    assert_eq!(text_of(&at_b.frame().await.unwrap()), "first");

    let in_band = Notification::new(SdsDisposition::DeliveredAndRead, 1, ids_of(&first));
    assert_eq!(
        at_b.send(&Body::default().with(&Message::from(in_band)))
            .await,
        200
    );
    assert_eq!(ids_of(&a.receive().await), ids_of(&first));

    let [mut c] = site.crew(["c"]).await;
    let mut at_c = Call::answer(&mut c).await;
    assert_eq!(at_b.send(&signed(&a.id, text("not from a"))).await, 200);
    for call in [&mut at_a, &mut at_c] {
        assert_eq!(sender_of(&call.frame().await.unwrap()), Some(id("b")));
    }
    let halves = text("in two SENDs");
    for part in halves.parts {
        assert_eq!(at_a.send(&Body::default().with_part(part)).await, 200);
    }
    assert_eq!(text_of(&at_c.frame().await.unwrap()), "in two SENDs");
    at_b.frame().await.unwrap();

    // A message that c has not confirmed when it is put out stays owed to it.
    site.until(|status| status.pending_deliveries == 0).await;
    c.affiliate(&[]).await;
    assert!(
        at_c.take(Method::Bye)
            .await
            .0
            .contains("no longer entitled")
    );
    at_a.dialog.bye().await.unwrap();
    at_b.take(Method::Bye).await;
    site.until(|status| status.sessions.is_empty() && status.pending_deliveries == 0)
        .await;
    b.assert_idle().await;
}

#[tokio::test]
async fn a_standalone_message_is_held_to_its_limit_and_outlives_its_senders_bye() {
    let site = Site::start(|config| config.users[0].max_request_bytes = Some(20_000)).await;
    let [a, mut b] = site.crew(["a", "b"]).await;
    let private = Body::default()
        .with(&Info::new(RequestType::OneToOneSds))
        .with(&ResourceList::new([&b.id]));
    let (mut at_a, mut at_b) = pair(&a, &mut b, private).await;
    assert_eq!(
        at_a.send(&signed(&a.id, text(&"x".repeat(20_001)))).await,
        403
    );
    assert_eq!(
        at_a.send(&signed(&a.id, text(&"x".repeat(20_000)))).await,
        200
    );
    at_a.dialog.bye().await.unwrap();
    assert_eq!(text_of(&at_b.frame().await.unwrap()).len(), 20_000);
    at_b.take(Method::Bye).await;
}

#[tokio::test]
async fn a_member_whose_leg_fails_gets_the_message_by_sip() {
    let site = Site::start(|config| config.timers.confirm = Duration::from_millis(10)).await;
    let [a, mut b] = site.crew(["a", "b"]).await;
    let (caller, ()) = tokio::join!(Call::place(&a, crew_session()), async {
        b.next().await.respond(Response::new(480))
    });
    assert_eq!(
        caller.unwrap().send(&signed(&a.id, text("somehow"))).await,
        200
    );
    let received = b.receive().await;
    assert_eq!(
        (text_of(&received), info_of(&received).request_type),
        ("somehow".into(), Some(RequestType::GroupSds))
    );
}

#[tokio::test]
async fn only_a_member_who_chose_to_leave_is_owed_no_more() {
    let site = Site::start(|config| config.timers.confirm = Duration::from_millis(10)).await;
    let [a, mut b] = site.crew(["a", "b"]).await;
    for (reason, owed) in [
        (None, false),
        (Some("SIP ;cause=200 ;text=\"done; cause=503\""), false),
        (Some("SIP;cause=487, RELEASE_CAUSE; Cause = 1"), false),
        (Some("SIP;text=\"x;cause=200;\";cause=503"), true),
        (Some("FAILURE_CAUSE;cause=1"), true),
    ] {
        let (mut at_a, at_b) = pair(&a, &mut b, crew_session()).await;
        let bye = (reason.iter()).fold(at_b.dialog.request(Method::Bye), |bye, reason| {
            bye.with_header("Reason", reason)
        });
        at_b.dialog.send(bye).await.unwrap();
        assert_eq!(at_a.send(&signed(&a.id, text("later"))).await, 200);
        if owed {
            assert_eq!(text_of(&b.receive().await), "later", "{reason:?}");
        }
        at_a.dialog.bye().await.unwrap();
        site.until(|status| status.sessions.is_empty() && status.pending_deliveries == 0)
            .await;
        b.assert_idle().await;
    }
}

#[tokio::test]
async fn a_member_whose_dialog_is_dropped_is_still_owed_messages() {
    let site = Site::start(|config| config.timers.confirm = Duration::from_millis(10)).await;
    let [a, mut b] = site.crew(["a", "b"]).await;
    let (mut at_a, mut at_b) = pair(&a, &mut b, crew_session()).await;
    drop(at_b.dialog);
    assert_eq!(at_b.stream.read_buf(&mut at_b.buffer).await.unwrap(), 0);
    assert_eq!(at_a.send(&signed(&a.id, text("later"))).await, 200);
    assert_eq!(text_of(&b.receive().await), "later");
}

#[tokio::test]
async fn an_invitation_is_refused_with_its_reason() {
    let site = Site::start(|config| config.groups[0].receive_only = vec![id("b")]).await;
    let [a, mut b] = site.crew(["a", "b"]).await;
    assert_eq!(
        Call::place(&b, crew_session()).await.err(),
        Some((403, 222))
    );
    let mut info = to_crew(RequestType::GroupSdsSession);
    info.pre_established = Some(true);
    assert_eq!(
        Call::place(&a, Body::default().with(&info)).await.err(),
        Some((403, 226))
    );
    let no_sdp = a
        .endpoint
        .invite(
            a.request(Method::Invite, Service::Sds, &crew_session()),
            &a.flow,
        )
        .await;
    assert_eq!(no_sdp.err().map(|error| error.status()), Some(488));

    let private = Body::default()
        .with(&Info::new(RequestType::OneToOneSdsSession))
        .with(&ResourceList::new([&b.id]));
    let decline = async {
        b.next()
            .await
            .respond(Response::new(480).with_header("Warning", Warning::W110.header("b")))
    };
    assert_eq!(
        tokio::join!(Call::place(&a, private), decline).0.err(),
        Some((480, 110))
    );
    site.until(|status| status.sessions.is_empty()).await;
}

#[tokio::test]
async fn a_time_limit_gives_notice_and_one_extension() {
    let site = Site::start(|config| {
        config.groups[0].session_time = Some(Duration::from_millis(20));
        (config.timers.release_notice, config.timers.extension) =
            (NEVER, Duration::from_millis(20));
    })
    .await;
    let [a, mut b] = site.crew(["a", "b"]).await;
    let (at_a, at_b) = pair(&a, &mut b, crew_session()).await;
    for granted in [true, false] {
        assert_eq!(at_a.release_notice().await.kind, ReleaseKind::Intent);
        assert_eq!(at_a.release(ReleaseKind::ExtensionRequest, None).await, 200);
        assert_eq!(
            at_a.release_notice().await.extension_accepted,
            Some(granted)
        );
    }
    for call in [at_a, at_b] {
        assert!(call.take(Method::Bye).await.0.contains("time limit expiry"));
    }
}

#[tokio::test]
async fn a_volume_limit_releases_without_notice() {
    let site = Site::start(|config| config.limits.session_bytes = Some(5)).await;
    let [a, mut b] = site.crew(["a", "b"]).await;
    let (mut at_a, _at_b) = pair(&a, &mut b, crew_session()).await;
    assert_eq!(at_a.send(&signed(&a.id, text("12345"))).await, 200);
    assert_eq!(site.server.status().sessions.len(), 1);
    at_a.send(&signed(&a.id, text("6"))).await;
    assert!(at_a.take(Method::Bye).await.0.contains("data volume limit"));
}

#[tokio::test]
async fn only_an_authorised_user_releases_and_decides_on_an_extension() {
    let site = Site::start(|config| {
        config.users[1].rights = config.users[1].rights.with(Right::Release);
        config.timers.release_notice = NEVER;
    })
    .await;
    let [a, mut b] = site.crew(["a", "b"]).await;
    let (at_a, at_b) = pair(&a, &mut b, crew_session()).await;
    assert_eq!(at_a.release(ReleaseKind::AuthorisedUser, None).await, 403);

    assert_eq!(at_b.release(ReleaseKind::Intent, None).await, 200);
    assert_eq!(at_a.release_notice().await.kind, ReleaseKind::Intent);
    assert_eq!(
        at_a.release(ReleaseKind::ExtensionResponse, Some(true))
            .await,
        403
    );
    assert_eq!(at_a.release(ReleaseKind::ExtensionRequest, None).await, 200);
    assert_eq!(
        at_b.release_notice().await.kind,
        ReleaseKind::ExtensionRequest
    );
    assert_eq!(
        at_b.release(ReleaseKind::ExtensionResponse, Some(true))
            .await,
        200
    );
    assert_eq!(at_a.release_notice().await.extension_accepted, Some(true));

    assert_eq!(at_b.release(ReleaseKind::AuthorisedUser, None).await, 200);
    assert!(at_a.take(Method::Bye).await.0.contains("authorised user"));
}

#[tokio::test]
async fn a_session_is_upgraded_to_an_emergency_and_back() {
    let site = Site::start(|config| {
        config.users[0].rights = config.users[0].rights.without(Right::Alert);
        config.users[1].rights = config.users[1].rights.with(Right::CancelGroupEmergency);
    })
    .await;
    let [a, mut b] = site.crew(["a", "b"]).await;
    let (at_a, at_b) = pair(&a, &mut b, crew_session()).await;
    let indicate = |emergency, alert| {
        let mut info = Info::default();
        (info.emergency, info.alert) = (Some(emergency), alert);
        Body::default().with(&info)
    };
    assert_eq!(
        verdict(&at_a.ask(Method::Invite, &indicate(true, Some(true))).await),
        (200, 149)
    );
    let granted = info_of(&at_a.take(Method::Info).await.1);
    assert_eq!(
        (granted.emergency, granted.alert),
        (Some(true), Some(false))
    );
    let upgrade = at_b.next(Method::Invite).await;
    assert_eq!(
        upgrade.headers().get("Resource-Priority"),
        Some("mcpttp.15")
    );
    assert_eq!(
        info_of(&body_of(upgrade.headers(), upgrade.body())).emergency,
        Some(true)
    );
    upgrade.respond(Response::new(200));
    assert_eq!(
        site.server.status().groups[0].urgency,
        mbcast_control::Urgency::Emergency
    );

    assert_eq!(
        at_a.ask(Method::Invite, &indicate(false, None))
            .await
            .status(),
        403
    );
    assert_eq!(
        at_b.ask(Method::Update, &indicate(false, None))
            .await
            .status(),
        200
    );
    assert_eq!(
        info_of(&at_a.take(Method::Invite).await.1).emergency,
        Some(false)
    );
    assert_eq!(
        site.server.status().groups[0].urgency,
        mbcast_control::Urgency::Normal
    );
}

#[tokio::test]
async fn congestion_refuses_a_session_unless_it_is_urgent() {
    let site = Site::start(|config| config.congestion.sessions = 1).await;
    let [a, mut b] = site.crew(["a", "b"]).await;
    let _first = pair(&a, &mut b, crew_session()).await;
    assert_eq!(Call::place(&a, crew_session()).await.err(), Some((500, 0)));
    let mut urgent = to_crew(RequestType::GroupSdsSession);
    urgent.imminent_peril = Some(true);
    pair(&a, &mut b, Body::default().with(&urgent)).await;
}
