//! Who is taken for a partner, and what a partner is believed about.

use mbcast_client::Envelope;
use mbcast_client::signalling::{
    Body, DataPayload, Direction, FdSignalling, Ids, Info, Message, MsrpSdp, Part, Payload,
    RequestType, ResourceList, SdsSignalling, Service, Setup, Warning, msrp,
};
use mbcast_net::{Dialer, HttpClient, Tls};
use mbcast_sip::{Endpoint, Event, Flow, Method, Request, Response};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use crate::member::soon;
use crate::rig::{FIRE, JOINT, POLICE, System, id};

fn request(method: Method, service: Service, body: &Body) -> Request {
    let (content_type, body) = body.encode();
    Request::new(method, &id("mcdata", POLICE))
        .with_header("P-Asserted-Identity", format!("<{}>", id("mcdata", FIRE)))
        .with_header("P-Asserted-Service", service.icsi())
        .with_body(&content_type, body)
}

/// Puts `body` to `police` as fire's server would. Returns the warning, or else the status.
async fn put(tls: Tls, police: &System, service: Service, body: Body) -> Option<u16> {
    let (endpoint, _events) = Endpoint::builder().client_tls(tls).start().await.unwrap();
    let request = request(Method::Message, service, &body);
    let flow = Flow::tls(police.sip.address(), POLICE);
    let response = soon(async { endpoint.send(request, &flow).await })
        .await
        .ok()?;
    let warning = response.headers().get("Warning").and_then(Warning::code_in);
    Some(warning.unwrap_or(response.status()))
}

fn addressed(kind: RequestType, from: &str, to: &str) -> Body {
    let mut info = Info::new(kind);
    info.calling_user = Some(from.into());
    if to == JOINT {
        info.request_uri = Some(to.into());
        return Body::new().with(&info);
    }
    Body::new().with(&info).with(&ResourceList::new([to]))
}

/// A message whose signalling names `shown` as its sender.
fn message(from: &str, shown: &str, to: &str, words: &str) -> Body {
    let kind = match to {
        JOINT => RequestType::GroupSds,
        _ => RequestType::OneToOneSds,
    };
    content(addressed(kind, from, to), shown, words)
}

fn content(body: Body, shown: &str, words: &str) -> Body {
    let mut signalling = SdsSignalling::new(1, Ids::random());
    signalling.sender = Some(shown.into());
    let payload = DataPayload::new(vec![Payload::text(words).unwrap()]).unwrap();
    body.with(&Message::from(signalling)).with(&payload)
}

/// Offers police's `bob` a file at `url`, with fire's credentials.
pub(crate) async fn offer(fire: &System, police: &System, url: &str) -> u16 {
    let mut signalling = FdSignalling::new(1, Ids::random());
    signalling.payloads = vec![Payload::file_url(url).unwrap()];
    let description = serde_json::json!({
        "available-until": u32::MAX, "size": 1, "content-type": "text/plain",
        "sha256": "00".repeat(32), "md5": "00".repeat(16),
    });
    let body = addressed(
        RequestType::OneToOneFd,
        &id("ann", FIRE),
        &id("bob", POLICE),
    )
    .with(&Message::from(signalling))
    .with_part(Part::new(
        "application/vnd.mbcast.partner-file+json",
        description.to_string(),
    ));
    put(fire.tls(FIRE, police), police, Service::Fd, body)
        .await
        .unwrap()
}

#[tokio::test]
async fn a_partner_is_known_by_its_certificate_and_believed_only_for_its_own_users() {
    let [fire, mut police, coast] = [FIRE, POLICE, "coast.example"].map(System::new);
    police.add_partner(&fire, "30s");
    police.add_partner(&coast, "30s");
    police.start().await;
    let [mut bob] = police.members(["bob"]).await;
    let (ann, to) = (id("ann", FIRE), id("bob", POLICE));

    let anonymous = Tls::from_pem(None, Some(&police.authority.certificate())).unwrap();
    for (tls, expected) in [
        (anonymous, None),
        (coast.tls(FIRE, &police), None),
        (fire.tls("desk.fire.example", &police), Some(180)),
    ] {
        let body = message(&ann, &ann, &to, "not the partner");
        assert_eq!(put(tls, &police, Service::Sds, body).await, expected);
    }

    let (local, third, outsider) = (
        id("ann", POLICE),
        id("ann", coast.domain),
        id("outsider", FIRE),
    );
    for (from, shown, to, expected) in [
        (&local, &local, &*to, 180),
        (&third, &third, &to, 180),
        (&ann, &local, &to, 180),
        (&ann, &ann, &third, 180),
        (&outsider, &outsider, JOINT, 116),
        (&ann, &ann, &to, 202),
    ] {
        let body = message(from, shown, to, &expected.to_string());
        let answer = put(fire.tls(FIRE, &police), &police, Service::Sds, body).await;
        assert_eq!(answer, Some(expected), "{from} as {shown} to {to}");
    }
    bob.reads("202").await;
}

#[tokio::test]
async fn in_a_session_too_a_partner_speaks_only_for_its_own_members() {
    let [fire, mut police] = [FIRE, POLICE].map(System::new);
    police.add_partner(&fire, "30s");
    police.start().await;
    let [mut bob] = police.members(["bob"]).await;
    let caller = Endpoint::builder().client_tls(fire.tls(FIRE, &police));
    let (endpoint, _events) = caller.start().await.unwrap();
    let own = "msrp://127.0.0.1:9/fire;tcp";
    let invite = async |from: String, setup| {
        let body = addressed(RequestType::GroupSdsSession, &from, JOINT).with(&MsrpSdp::new(
            own,
            Direction::SendRecv,
            setup,
        ));
        let flow = Flow::tls(police.sip.address(), POLICE);
        soon(endpoint.invite(request(Method::Invite, Service::Sds, &body), &flow)).await
    };
    for (from, setup, status) in [(POLICE, Setup::Active, 403), (FIRE, Setup::Passive, 488)] {
        let refusal = invite(id("ann", from), setup).await.unwrap_err();
        assert_eq!(refusal.status(), status);
    }

    let (_dialog, answer) = invite(id("ann", FIRE), Setup::Active).await.unwrap();
    let answer = Body::parse(answer.headers().content_type().unwrap(), answer.body()).unwrap();
    let path = answer.get::<MsrpSdp>().unwrap().unwrap().path;
    let port = msrp::Uri::parse(&path).unwrap().port;
    let stream = tokio::net::TcpStream::connect(("127.0.0.1", port)).await;
    let mut stream = BufReader::new(stream.unwrap());
    let senders = [
        (id("ann", POLICE), 403),
        (id("ann", "coast.example"), 403),
        (id("outsider", FIRE), 403),
        (id("bob", FIRE), 200),
    ];
    for (number, (shown, status)) in senders.into_iter().enumerate() {
        let (content_type, body) = content(Body::new(), &shown, &status.to_string()).encode();
        let (name, length) = (format!("send{number}"), body.len());
        let head = format!(
            "MSRP {name} SEND\r\nTo-Path: {path}\r\nFrom-Path: {own}\r\nMessage-ID: {name}\r\n\
             Byte-Range: 1-{length}/{length}\r\nContent-Type: {content_type}\r\n\r\n"
        );
        let end = format!("\r\n-------{name}$\r\n");
        let frame = [head.as_bytes(), &body, end.as_bytes()].concat();
        stream.write_all(&frame).await.unwrap();
        let mut line = String::new();
        while !line.starts_with("MSRP") {
            line.clear();
            assert_ne!(soon(stream.read_line(&mut line)).await.unwrap(), 0);
        }
        assert!(
            line.starts_with(&format!("MSRP {name} {status}")),
            "{shown}: {line}"
        );
    }
    assert_eq!(bob.reads("200").await.origin.sender, id("bob", FIRE));
}

#[tokio::test]
async fn the_host_of_a_partners_path_is_dialled_only_within_its_named_networks() {
    for (networks, dialled) in [("[]", "127.0.0.1"), ("['127.0.0.2/32']", "127.0.0.2")] {
        let [mut fire, police] = [FIRE, POLICE].map(System::new);
        fire.add_partner(&police, "30s");
        fire.partners += &format!("media-networks = {networks}");
        fire.start().await;
        let [ann] = fire.members(["ann"]).await;
        let mock = Endpoint::builder().listen_tls(police.sip.address(), police.tls(POLICE, &fire));
        let (_mock, mut requests) = mock.start().await.unwrap();
        let port = police.files.address().port();
        let media = tokio::net::TcpListener::bind((dialled, port))
            .await
            .unwrap();

        let to = Envelope::user(id("bob", POLICE));
        let (opened, _dialog) = tokio::join!(ann.open_session(&to), async {
            let invite = loop {
                match soon(requests.recv()).await.unwrap() {
                    Event::Request(request) if *request.method() == Method::Invite => {
                        break request;
                    }
                    _ => {}
                }
            };
            let path = format!("msrp://127.0.0.2:{port}/police;tcp");
            let sdp = MsrpSdp::new(path, Direction::SendRecv, Setup::Passive);
            let (content_type, body) = Body::new().with(&sdp).encode();
            let dialog = invite.accept(Response::new(200).with_body(&content_type, body));
            drop(soon(media.accept()).await.unwrap());
            dialog
        });
        let refusal = opened.unwrap_err().to_string();
        assert!(refusal.contains("cannot be reached"), "{refusal}");
    }
}

#[tokio::test]
async fn only_the_partner_retrieves_and_only_what_it_was_offered() {
    let (fire, police) = System::pair().await;
    let ([ann], [bob]) = (fire.members(["ann"]).await, police.members(["bob"]).await);
    let (to, file) = (Envelope::user(bob.user()), fire.file(10));
    let offered = ann.send_file(&to, &file).await.unwrap().url.unwrap();
    let private = ann.upload(&to, &file).await.unwrap().url;
    for (tls, url, expected) in [
        (police.tls(POLICE, &fire), &offered, Some(200)),
        (police.tls(POLICE, &fire), &private, Some(410)),
        (
            police.tls("desk.police.example", &fire),
            &offered,
            Some(403),
        ),
        (fire.tls(POLICE, &fire), &offered, None),
    ] {
        let request = http::Request::get(format!(
            "https://{}/interconnection/file?url={url}",
            fire.files.address()
        ));
        let http = HttpClient::new(Dialer::new().tls(tls));
        let response = soon(http.request(request.body(mbcast_net::Body::empty()).unwrap())).await;
        assert_eq!(
            response.ok().map(|response| response.status().as_u16()),
            expected
        );
    }
}
