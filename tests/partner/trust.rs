//! Who is taken for a partner, and what a partner is believed about.

use mbcast_client::Envelope;
use mbcast_client::signalling::{
    Body, DataPayload, FdSignalling, Ids, Info, Message, Part, Payload, RequestType, ResourceList,
    SdsSignalling, Service, Warning,
};
use mbcast_net::{Dialer, HttpClient, Tls};
use mbcast_sip::{Endpoint, Flow, Method, Request};

use crate::rig::{FIRE, JOINT, POLICE, System, id, soon};

/// Puts `body` to `police` as fire's server would. Returns the warning, or else the status.
async fn put(tls: Tls, police: &System, service: Service, body: Body) -> Option<u16> {
    let (endpoint, _events) = Endpoint::builder().client_tls(tls).start().await.unwrap();
    let (content_type, body) = body.encode();
    let request = Request::new(Method::Message, &id("mcdata", POLICE))
        .with_header("P-Asserted-Identity", format!("<{}>", id("mcdata", FIRE)))
        .with_header("P-Asserted-Service", service.icsi())
        .with_body(&content_type, body);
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
    let mut signalling = SdsSignalling::new(1, Ids::random());
    signalling.sender = Some(shown.into());
    let payload = DataPayload::new(vec![Payload::text(words).unwrap()]).unwrap();
    addressed(kind, from, to)
        .with(&Message::from(signalling))
        .with(&payload)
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
