use mbcast_client::signalling::msrp::Kind;
use mbcast_client::signalling::{
    Body, DataPayload, Direction, FdDisposition, FdSignalling, FileMetadata, Format, Ids,
    MbmsUsage, Message, Release, ReleaseKind, RequestType, Setup, Warning, mime,
};
use mbcast_client::{Envelope, Error, Event, Sds, Via};
use mbcast_sip::{Method, Response};
use sha2::{Digest, Sha256};

use crate::leg::{Leg, chunk, listener};
use crate::script::{
    GROUP, PEER, Script, event, from_peer, parts, short_data, signalling, soon, warning,
};

async fn group_session(script: &Script) -> Leg {
    script
        .invite(
            Direction::SendRecv,
            Body::new().with(&from_peer(RequestType::GroupSdsSession)),
        )
        .await
}

/// Accepts the client's INVITE.
async fn accept(script: &mut Script) -> Leg {
    let (listener, answer) = listener(Direction::SendRecv, Setup::Passive).await;
    let invite = script.next(Method::Invite).await;
    Leg::accept(
        invite
            .accept(Response::new(200).with_body(mime::SDP, answer.encode()))
            .unwrap(),
        &listener,
    )
    .await
}

#[tokio::test]
async fn a_message_is_joined_from_both_paths_and_shown_once() {
    let mut script = Script::start().await;
    let (_client, mut events) = script.connect(script.config()).await;
    assert_eq!(script.announce(&[1]).await.general_purpose, Some(true));
    let mut leg = group_session(&script).await;
    let session = event!(events, Event::SessionStarted(session) => session);
    let report = script.map(true).await;
    assert_eq!(
        (report.listening, report.session.as_deref()),
        (true, Some(session.id()))
    );

    let (content_type, data) = short_data(&signalling(None), "both ways").encode();
    leg.write(&chunk("m-01", &content_type, &data, 0..50)).await;
    assert_eq!(leg.read().await.head.kind, Kind::Response(200));
    script.broadcast_chunk(b"not MSRP").await;
    for range in [100..data.len(), 100..data.len(), 40..100] {
        script
            .broadcast_chunk(&chunk("m-01", &content_type, &data, range))
            .await;
    }
    let sds = event!(events, Event::Sds(sds) => sds);
    assert_eq!(
        (sds.text(), sds.via, &*sds.origin.sender),
        (Some("both ways"), Via::Broadcast, PEER)
    );
    let confirmation = leg.read().await.head;
    assert_eq!(
        (
            confirmation.kind,
            confirmation.message_id,
            confirmation.status
        ),
        (Kind::Report, Some("m-01"), Some(200))
    );

    assert!(!script.map(false).await.listening);
    leg.write(&chunk("m-01", &content_type, &data, 0..data.len()))
        .await;
    for (id, part) in ["m-02", "m-03"]
        .into_iter()
        .zip(short_data(&signalling(None), "in two SENDs").parts)
    {
        leg.write(&chunk(
            id,
            &part.content_type,
            &part.data,
            0..part.data.len(),
        ))
        .await;
    }
    assert_eq!(
        event!(events, Event::Sds(sds) => sds).text(),
        Some("in two SENDs")
    );
    assert_eq!(script.announce(&[]).await.general_purpose, Some(false));
}

#[tokio::test]
async fn a_senders_own_broadcast_is_not_shown() {
    let mut script = Script::start().await;
    let (client, mut events) = script.connect(script.config()).await;
    script.announce(&[1]).await;
    let to = Envelope::group(GROUP);
    let (session, mut leg) = tokio::join!(client.open_session(&to), accept(&mut script));
    script.map(true).await;
    let (session, own) = (session.unwrap(), Sds::text("own").unwrap());
    let (sent, echo) = tokio::join!(session.send(&own), leg.answer(200));
    sent.unwrap();
    for body in [echo, short_data(&signalling(None), "another's")] {
        let (content_type, data) = body.encode();
        script
            .broadcast_chunk(&chunk("m-01", &content_type, &data, 0..data.len()))
            .await;
    }
    assert_eq!(
        event!(events, Event::Sds(sds) => sds).text(),
        Some("another's")
    );
}

#[tokio::test]
async fn leaving_coverage_is_reported_and_so_is_coming_back() {
    let mut script = Script::start().await;
    let (client, _events) = script.connect(script.config()).await;
    script.announce(&[1]).await;
    for in_coverage in [false, true] {
        client.set_coverage(in_coverage);
        let report = script.listening().await;
        assert_eq!(
            (report.listening, report.general_purpose),
            (in_coverage, Some(in_coverage))
        );
    }
}

#[tokio::test]
async fn a_coming_suspension_is_passed_on() {
    let mut script = Script::start().await;
    let (client, _events) = script.connect(script.config()).await;
    let tmgi = script.announce(&[1]).await.tmgis[0];
    let (outcome, body) = tokio::join!(client.report_suspension(tmgi, true), script.take_message());
    outcome.unwrap();
    let status = &body.get::<MbmsUsage>().unwrap().unwrap().suspensions[0];
    assert_eq!(
        (status.suspending, &status.suspended[..]),
        (true, &[tmgi][..])
    );
}

#[tokio::test]
async fn short_data_too_large_for_sip_moves_to_msrp_and_a_refusal_is_told() {
    let mut script = Script::start().await;
    let (client, _events) = script.connect(script.config()).await;
    let (to, sds) = (Envelope::user(PEER), Sds::text("long").unwrap());
    let (outcome, reason) = tokio::join!(client.send_sds(&to, &sds), async {
        script.answer(Method::Message, warning(Warning::W203)).await;
        let mut leg = accept(&mut script).await;
        assert_eq!(
            leg.answer(403)
                .await
                .get::<DataPayload>()
                .unwrap()
                .unwrap()
                .payloads,
            sds.payloads
        );
        soon(leg.dialog.recv())
            .await
            .unwrap()
            .headers()
            .get("Reason")
            .map(str::to_owned)
    });
    assert!(matches!(outcome, Err(Error::Msrp(403))));
    assert!(reason.unwrap().contains("transmission failed"));
}

#[tokio::test]
async fn a_release_gives_notice_and_its_reason_and_loses_no_data() {
    let mut script = Script::start().await;
    let (_client, mut events) = script.connect(script.config()).await;
    let mut leg = group_session(&script).await;
    let mut notice = Release::new(ReleaseKind::Intent);
    notice.query_remaining = true;
    let request = leg
        .dialog
        .request(Method::Info)
        .with_body(mime::SIGNALLING, Message::from(notice).encode());
    assert_eq!(soon(leg.dialog.send(request)).await.unwrap().status(), 200);
    assert_eq!(
        event!(events, Event::Release { release, .. } => release),
        notice
    );
    let amount: DataPayload = parts(&soon(leg.dialog.recv()).await.unwrap())
        .get()
        .unwrap()
        .unwrap();
    assert_eq!(amount.payloads[0].as_text(), Some("0"));

    let bye = leg
        .dialog
        .request(Method::Bye)
        .with_header("Reason", "SIP;cause=480;text=\"time limit expiry\"");
    soon(leg.dialog.send(bye)).await.unwrap();
    let (content_type, data) = short_data(&signalling(None), "overtaken").encode();
    leg.write(&chunk("m-01", &content_type, &data, 0..data.len()))
        .await;
    assert_eq!(
        event!(events, Event::Sds(sds) => sds).text(),
        Some("overtaken")
    );
    assert_eq!(
        event!(events, Event::SessionEnded { reason, .. } => reason).unwrap(),
        "time limit expiry"
    );
}

#[tokio::test]
async fn a_lost_connection_is_not_taken_for_the_users_wish_to_leave() {
    let mut script = Script::start().await;
    let (_client, _events) = script.connect(script.config()).await;
    let dialog = group_session(&script).await.dialog;
    let bye = soon(dialog.recv()).await.unwrap();
    assert_eq!(*bye.method(), Method::Bye);
    assert_eq!(
        Vec::from_iter(bye.headers().reasons()),
        [("SIP", Some(480))]
    );
}

fn file_invitation(content: &[u8], mandatory: bool) -> Body {
    let mut metadata = FileMetadata::default();
    (metadata.name, metadata.size) = (Some("map.bin".into()), Some(content.len() as u64));
    metadata.sha256 = Some(Sha256::digest(content).into());
    let mut offer = FdSignalling::new(0, Ids::random());
    (offer.metadata, offer.mandatory) = (Some(metadata), mandatory);
    Body::new()
        .with(&from_peer(RequestType::GroupFd))
        .with(&Message::Fd(offer))
}

#[tokio::test]
async fn only_the_chunks_that_a_bearer_lost_are_asked_for() {
    let mut script = Script::start().await;
    let (_client, mut events) = script.connect(script.config()).await;
    script.announce(&[1]).await;
    let content: Vec<u8> = (0..5000).map(|_| rand::random()).collect();
    let mut leg = script
        .invite(Direction::SendOnly, file_invitation(&content, true))
        .await;
    script.map(true).await;
    for start in [1000, 2000, 4000] {
        script
            .broadcast_chunk(&chunk("f-01", mime::FILE, &content, start..start + 1000))
            .await;
    }
    for (start, end) in [(1, 1000), (3001, 4000)] {
        let report = leg.read().await.head;
        let range = report.byte_range.unwrap();
        assert_eq!(
            (report.status, range.start, range.end),
            (Some(408), start, Some(end))
        );
    }
    for start in [0, 3000] {
        leg.write(&chunk("f-01", mime::FILE, &content, start..start + 1000))
            .await;
    }
    let file = event!(events, Event::FileReceived(file) => file);
    assert_eq!(
        (file.broadcast_bytes, file.repaired_bytes, file.verified),
        (3000, 2000, true)
    );
    assert_eq!(std::fs::read(file.path).unwrap(), content);
    script.expect_fd(FdDisposition::Completed).await;
}

#[tokio::test]
async fn a_file_cut_off_on_the_media_plane_leaves_nothing() {
    let mut script = Script::start().await;
    let (_client, mut events) = script.connect(script.config()).await;
    let mut leg = script
        .invite(Direction::SendOnly, file_invitation(b"whole", true))
        .await;
    leg.write(&chunk("f-01", mime::FILE, b"whole", 0..2)).await;
    drop(leg);
    assert!(matches!(
        event!(events, Event::FileFailed { error, .. } => error),
        Error::SessionEnded
    ));
    assert_eq!(script.files(), [""; 0]);
    script.expect_fd(FdDisposition::Rejected).await;
}

#[tokio::test]
async fn a_deferred_invitation_is_answered_with_its_warning() {
    let mut script = Script::start().await;
    let (client, mut events) = script.connect(script.config()).await;
    let (_listener, offer) = listener(Direction::SendOnly, Setup::ActPass).await;
    let request = Script::request(
        Method::Invite,
        &file_invitation(b"later", false).with(&offer),
    );
    let inviting = script
        .endpoint
        .invite(request, script.flow.as_ref().unwrap());
    client
        .defer_file(&event!(events, Event::FileOffered(offer) => offer))
        .await
        .unwrap();
    let Err(mbcast_sip::Error::Rejected(response)) = soon(inviting).await else {
        panic!()
    };
    assert_eq!(
        (
            response.status(),
            Warning::code_in(&response.warning().unwrap())
        ),
        (480, Some(231))
    );
}
