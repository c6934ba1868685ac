//! Every kind of SIP request, in and out of a dialog, and MSRP.
//!
//! A number from 101 to 235 is the warning of a refusal: 101 is a bad token, 141 an unknown sender.

use std::collections::BTreeSet;

use mbcast_access::Scope;
use mbcast_client::signalling::*;
use mbcast_client::{Envelope, Sds};
use mbcast_net::Dialer;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::UdpSocket;

use super::content::{from_partner, partners_offer};
use super::handset::{Answer, Ask, Handset};
use super::routes::Caller;
use super::world::{ANN, BOB, CREW, EVE, PARTNER, World};
use crate::site::soon;

const OWN_PATH: &str = "msrps://127.0.0.1:9/handset;tcp";
const CLIENT: &str = "urn:uuid:ann";

/// Ann's request: what a caller with no credentials gets, what Eve gets with her own token, and what Ann gets.
type Row = (&'static str, Ask, [u16; 3]);

pub(super) fn text() -> Body {
    let payload = DataPayload::new(vec![Payload::text("hello").unwrap()]).unwrap();
    let signalling = Message::from(SdsSignalling::new(1, Ids::random()));
    Body::default().with(&signalling).with(&payload)
}

fn info(fill: impl FnOnce(&mut Info)) -> Body {
    let mut info = Info::default();
    fill(&mut info);
    Body::default().with(&info)
}

fn addressed(kind: RequestType, to: &str, body: Body) -> Body {
    let mut info = Info::new(kind);
    if to != CREW {
        return body.with(&info).with(&ResourceList::new([to]));
    }
    info.request_uri = Some(to.into());
    body.with(&info)
}

pub(super) fn register() -> Ask {
    Ask::new(
        "REGISTER",
        Service::Base,
        info(|info| info.client_id = Some(CLIENT.into())),
    )
}

pub(super) fn session(kind: RequestType, to: &str, path: &str) -> Ask {
    let offer = Body::default().with(&MsrpSdp::new(path, Direction::SendRecv, Setup::ActPass));
    Ask::new("INVITE", Service::Sds, addressed(kind, to, offer))
}

fn publish(subject: Subject, uri: &str) -> Ask {
    let mut presence = Presence::new(subject, ANN);
    presence.tuples = vec![Tuple::new(CLIENT, vec![Entry::new(uri, None)])];
    let ask = Ask::new("PUBLISH", Service::Base, Body::default().with(&presence));
    ask.header("Event", "presence").header("Expires", FOREVER)
}

pub(super) fn subscribe() -> Ask {
    let own = info(|info| info.request_uri = Some(ANN.into()));
    Ask::new("SUBSCRIBE", Service::Base, own).header("Event", "presence")
}

/// `file` is Ann's, and `received` is a message that Bob sent her.
fn rows(file: &str, received: Ids, tunnel: &UdpSocket) -> Vec<Row> {
    use RequestType::*;
    let message = |service, body| Ask::new("MESSAGE", service, body);
    let only = |signalling: Message| Body::default().with(&signalling);
    let offered = Ids::random();
    let offer = |ids| {
        let mut offer = FdSignalling::new(1, ids);
        offer.payloads = vec![Payload::file_url(file).unwrap()];
        only(offer.into())
    };
    let mut withdrawal = Termination::new(TerminationKind::Request, offered);
    withdrawal.file_url = Some(file.into());
    let report = only(Notification::new(SdsDisposition::Delivered, 1, received).into());
    let to_crew = |fill: fn(&mut Info)| {
        info(|info| {
            info.request_uri = Some(CREW.into());
            fill(info);
        })
    };
    let listening = info(|info| info.request_uri = Some(ANN.into())).with(&MbmsUsage::default());
    let mut place = LocationReport::default();
    place.service_area = Some(7);
    let storing =
        info(|info| (info.request_type, info.store_all_private) = (Some(StoreControl), Some(true)));
    let settings = Ask::new(
        "PUBLISH",
        Service::Base,
        Body::default().with(&PocSettings::new(CLIENT)),
    );
    let streamed = |kind, to| {
        let mut sdp = MsrpSdp::new(OWN_PATH, Direction::SendOnly, Setup::ActPass);
        sdp.file.get_or_insert_default().size = Some(10);
        let body = only(FdSignalling::new(1, Ids::random()).into()).with(&sdp);
        Ask::new("INVITE", Service::Fd, addressed(kind, to, body))
    };
    let ip = |kind, to| {
        let sdp = Body::default().with(&IpSdp::new(tunnel.local_addr().unwrap()));
        Ask::new("INVITE", Service::Ip, addressed(kind, to, sdp))
    };
    vec![
        (
            "capabilities",
            Ask::new("OPTIONS", Service::Base, Body::default()),
            [200; 3],
        ),
        (
            "a method not served",
            Ask::new("REFER", Service::Base, Body::default()),
            [405; 3],
        ),
        (
            "affiliation",
            publish(Subject::Affiliation, CREW),
            [141, 403, 200],
        ),
        (
            "alias",
            publish(Subject::Alias, "sip:duty@example.org"),
            [141, 403, 200],
        ),
        ("subscription", subscribe(), [141, 403, 200]),
        (
            "listening report",
            message(Service::Base, listening),
            [403, 403, 200],
        ),
        (
            "private text",
            message(Service::Sds, addressed(OneToOneSds, BOB, text())),
            [141, 230, 202],
        ),
        (
            "group text",
            message(Service::Sds, addressed(GroupSds, CREW, text())),
            [141, 116, 202],
        ),
        (
            "disposition",
            message(Service::Sds, report.with(&ResourceList::new([BOB]))),
            [141, 216, 202],
        ),
        (
            "private offer",
            message(Service::Fd, addressed(OneToOneFd, BOB, offer(offered))),
            [141, 212, 202],
        ),
        (
            "group offer",
            message(Service::Fd, addressed(GroupFd, CREW, offer(Ids::random()))),
            [141, 212, 202],
        ),
        (
            "withdrawal",
            message(Service::Fd, only(Message::Termination(withdrawal))),
            [141, 403, 202],
        ),
        (
            "private standalone",
            session(OneToOneSds, BOB, OWN_PATH),
            [141, 230, 200],
        ),
        (
            "group standalone",
            session(GroupSds, CREW, OWN_PATH),
            [141, 116, 200],
        ),
        (
            "private session",
            session(OneToOneSdsSession, BOB, OWN_PATH),
            [141, 230, 200],
        ),
        (
            "group session",
            session(GroupSdsSession, CREW, OWN_PATH),
            [141, 116, 200],
        ),
        ("private file", streamed(OneToOneFd, BOB), [141, 230, 200]),
        ("group file", streamed(GroupFd, CREW), [141, 116, 200]),
        ("private tunnel", ip(OneToOneIp, BOB), [141, 230, 200]),
        ("group tunnel", ip(GroupIp, CREW), [141, 116, 200]),
        (
            "alert",
            message(Service::Base, to_crew(|info| info.alert = Some(true))),
            [141, 120, 200],
        ),
        (
            "end of an alert",
            message(Service::Base, to_crew(|info| info.alert = Some(false))),
            [141, 116, 200],
        ),
        // Eve may do the rest, but only ever for herself: Ann's devices are compared after each row.
        (
            "discovery",
            message(
                Service::Fd,
                Body::default().with(&Info::new(DiscoveryRequest)),
            ),
            [141, 200, 200],
        ),
        (
            "deferred files",
            message(Service::Fd, only(Message::DeferredRequest)),
            [141, 200, 200],
        ),
        ("storage", message(Service::Base, storing), [141, 200, 200]),
        (
            "location",
            message(
                Service::Base,
                Body::default().with(&Location::Report(place)),
            ),
            [141, 200, 200],
        ),
        (
            "log-on by PUBLISH",
            settings.header("Event", "poc-settings"),
            [101, 200, 200],
        ),
        ("log-on", register(), [101, 200, 200]),
        // RFC 3261 10.3: ending a registration that does not exist succeeds.
        ("log-off", register().header("Expires", 0), [200; 3]),
    ]
}

async fn handset(world: &World) -> Handset {
    let tls = Some(world.anonymous());
    Handset::connect(world.address("sip-tls"), tls)
        .await
        .unwrap()
}

pub(super) async fn logged_on(world: &World, user: &str) -> Handset {
    let mut handset = handset(world).await;
    let register = register().from(user).token(&world.token(user, Scope::User));
    assert_eq!(handset.ask(&register).await.verdict(), 200);
    handset
}

/// Asks, and acknowledges a call that is accepted.
pub(super) async fn call(handset: &mut Handset, ask: &Ask) -> Answer {
    let answer = handset.ask(ask).await;
    if ask.method == "INVITE" && answer.status == 200 {
        let ack = Ask::new("ACK", Service::Sds, Body::default());
        handset.send(&ack.within(ask, answer.tag(), 1)).await;
    }
    answer
}

#[tokio::test(flavor = "multi_thread")]
async fn every_request_acts_only_for_the_user_who_proved_it() {
    let world = World::start().await;
    let (bob, _events) = world.member(BOB).await;
    let (mut ann, mut eve) = (logged_on(&world, ANN).await, logged_on(&world, EVE).await);
    let mut question = Sds::text("ready?").unwrap();
    question.disposition = Some(DispositionRequest::Delivery);
    let received = bob.send_sds(&Envelope::user(ANN), &question).await;
    let owner = Caller::holding(&world, ANN, Scope::User);
    let file = owner
        .json("POST", world.server.address("files"), "plan")
        .await;
    let tunnel = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let rows = rows(
        file["url"].as_str().unwrap(),
        received.unwrap().ids,
        &tunnel,
    );

    let viewer = Caller::holding(&world, "viewer", Scope::Viewer);
    let devices = format!(
        "{}/api/v1/users/{ANN}/devices",
        world.server.address("admin")
    );
    let bad_tokens = [
        world.expired_token(ANN, Scope::User).await,
        world.foreign_token(ANN, Scope::User),
        world.token(ANN, Scope::Admin),
        ANN.into(),
    ];
    let eves_token = world.token(EVE, Scope::User);
    let (mut stranger, mut eves_other) = (handset(&world).await, handset(&world).await);
    let mut plain = Handset::connect(world.address("sip"), None).await.unwrap();
    for (name, ask, [unknown, as_eve, granted]) in &rows {
        let before = viewer.json("GET", &devices, "").await;
        // Eve's connection vouches for Eve alone.
        for caller in [&mut stranger, &mut plain, &mut eve] {
            assert_eq!(
                caller.ask(&ask.anew()).await.verdict(),
                *unknown,
                "{name} by a stranger"
            );
        }
        for token in &bad_tokens {
            assert_eq!(
                stranger.ask(&ask.anew().token(token)).await.verdict(),
                101,
                "{name}"
            );
        }
        let answer = eves_other.ask(&ask.anew().token(&eves_token)).await;
        assert_eq!(answer.verdict(), *as_eve, "{name} by Eve");
        assert_eq!(viewer.json("GET", &devices, "").await, before, "{name}");
        let answer = call(&mut ann, ask).await;
        assert_eq!(answer.verdict(), *granted, "{name}: {answer:?}");
    }
    assert_eq!(
        viewer.json("GET", &devices, "").await["devices"],
        serde_json::json!([])
    );

    let capabilities = stranger.ask(&rows[0].1.anew()).await;
    let tested: BTreeSet<_> = (rows.iter().map(|(_, ask, _)| ask.method))
        .chain(IN_DIALOG.map(|(method, _)| method))
        .chain(["ACK", "CANCEL"])
        .collect();
    for method in capabilities.header("Allow").split(", ") {
        assert!(tested.contains(method), "no row for {method}");
    }
    world.finish();
}

/// What the dialog's own party gets. An INFO of no known package is its to be refused.
const IN_DIALOG: [(&str, u16); 5] = [
    ("INFO", 469),
    ("UPDATE", 200),
    ("NOTIFY", 405),
    ("INVITE", 200),
    ("BYE", 200),
];

/// The status of an empty SEND to `path`, and the connection that it went on.
async fn bind(world: &World, path: &str) -> (u16, impl Sized + use<>) {
    let port = msrp::Uri::parse(path).unwrap().port;
    let dialer = Dialer::new().tls(world.anonymous());
    let mut stream = BufReader::new(dialer.connect("127.0.0.1", port, true).await.unwrap());
    let send = format!(
        "MSRP bind SEND\r\nTo-Path: {path}\r\nFrom-Path: {OWN_PATH}\r\nMessage-ID: first\r\n-------bind$\r\n"
    );
    stream.write_all(send.as_bytes()).await.unwrap();
    stream.flush().await.unwrap();
    let mut line = String::new();
    soon(stream.read_line(&mut line)).await.unwrap();
    (
        line.split_whitespace().nth(2).unwrap().parse().unwrap(),
        stream,
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dialog_and_its_msrp_path_are_their_own_partys() {
    let world = World::start().await;
    let _bob = world.member(BOB).await;
    let (mut ann, mut eve) = (logged_on(&world, ANN).await, logged_on(&world, EVE).await);
    let mut stranger = handset(&world).await;
    let eves_token = world.token(EVE, Scope::User);

    let invite = session(RequestType::OneToOneSdsSession, BOB, OWN_PATH);
    let accepted = ann.ask(&invite).await;
    assert_eq!(eve.ask(&invite.anew().cancel()).await.status, 481);
    assert_eq!(ann.ask(&invite.cancel()).await.status, 200);
    let bare = |method| Ask::new(method, Service::Sds, Body::default());
    ann.send(&bare("ACK").within(&invite, accepted.tag(), 1))
        .await;

    let path = MsrpSdp::decode(accepted.body.as_bytes()).unwrap().path;
    let name = world.secret(path.rsplit('/').next().unwrap().trim_end_matches(";tcp"));
    assert_eq!(name.len(), 32);
    assert_eq!(
        bind(&world, &path.replace(&name, &"0".repeat(32))).await.0,
        481
    );
    let (status, _connection) = bind(&world, &path).await;
    assert_eq!((status, bind(&world, &path).await.0), (200, 506));

    let subscription = subscribe();
    let subscribed = ann.ask(&subscription).await;
    let steps = IN_DIALOG.map(|(method, status)| (method, status, &invite, accepted.tag()));
    let renewal = ("SUBSCRIBE", 200, &subscription, subscribed.tag());
    for ((method, status, first, tag), sequence) in [renewal].into_iter().chain(steps).zip(2..) {
        // They know all but the tag, which the server told only Ann.
        let guess = |later| bare(method).within(first, "0", sequence + later);
        assert_eq!(stranger.ask(&guess(10)).await.status, 481, "{method}");
        assert_eq!(
            eve.ask(&guess(20).token(&eves_token)).await.status,
            481,
            "{method}"
        );
        let answer = ann.ask(&bare(method).within(first, tag, sequence)).await;
        assert_eq!(answer.status, status, "{method}: {answer:?}");
        if method == "INVITE" {
            ann.send(&bare("ACK").within(first, tag, sequence)).await;
        }
    }
    soon(async { while bind(&world, &path).await.0 != 481 {} }).await;
    world.finish();
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_partner_speaks_for_the_partners_users() {
    let world = World::start().await;
    let _ann = world.member(ANN).await;
    let mut callers = Vec::from(
        world
            .bad_certificates(PARTNER)
            .map(|(name, tls)| (name, tls, 0)),
    );
    callers.extend([
        ("no certificate", world.anonymous(), 0),
        ("another system", world.certified("coast.example"), 180),
    ]);
    let sds = from_partner("MESSAGE", RequestType::OneToOneSds, Service::Sds, text());
    let offer = Body::default().with(&MsrpSdp::new(OWN_PATH, Direction::SendRecv, Setup::ActPass));
    let invite = from_partner(
        "INVITE",
        RequestType::OneToOneSdsSession,
        Service::Sds,
        offer,
    );
    let probe = from_partner(
        "OPTIONS",
        RequestType::OneToOneSds,
        Service::Sds,
        Body::default(),
    );
    for (ask, elsewhere, granted) in [
        (sds, 141, 202),
        (partners_offer(), 141, 202),
        (invite, 141, 200),
        (probe, 200, 200),
    ] {
        let partner = ("the partner", world.certified(PARTNER), granted);
        assert_eq!(handset(&world).await.ask(&ask).await.verdict(), elsewhere);
        for (name, tls, verdict) in callers.iter().chain([&partner]) {
            let mut caller = Handset::connect(world.for_partner[0], Some(tls.clone()))
                .await
                .unwrap();
            assert_eq!(caller.ask(&ask.anew()).await.verdict(), *verdict, "{name}");
        }
    }
    world.finish();
}
