//! The content store, the message store, and the files of a partner system.

use mbcast_access::Scope;
use mbcast_client::signalling::{
    Body, FdSignalling, Ids, Info, Message, Part, Payload, RequestType, ResourceList, Service,
};
use mbcast_client::{Envelope, Event, OutgoingFile};
use md5::{Digest, Md5};
use serde_json::json;

use super::handset::{Ask, Handset};
use super::routes::{Caller, NO_HANDSHAKE, Table, count_in};
use super::world::{ANN, EVE, PARTNER, PARTNERS_FILE, World};
use crate::site::soon;

const OBJECT: &str = "--b\r\ncontent-type: text/plain\r\n\r\nnote\r\n--b--\r\n";
const FORM: &str = "multipart/form-data; boundary=b";

/// A request of the partner's server, for one of its users, to Ann.
pub(super) fn from_partner(
    method: &'static str,
    kind: RequestType,
    service: Service,
    body: Body,
) -> Ask {
    let mut info = Info::new(kind);
    info.calling_user = Some(format!("sip:pc@{PARTNER}"));
    Ask::new(
        method,
        service,
        body.with(&info).with(&ResourceList::new([ANN])),
    )
    .header("P-Asserted-Service", service.icsi())
    .from(&format!("sip:mcdata@{PARTNER}"))
}

/// Offers Ann the partner's one file.
pub(super) fn partners_offer() -> Ask {
    let mut offer = FdSignalling::new(1, Ids::random());
    offer.payloads = vec![Payload::file_url(&format!("https://{PARTNER}/files/1")).unwrap()];
    let description = json!({
        "available-until": u32::MAX, "size": PARTNERS_FILE.len(), "content-type": "text/plain",
        "sha256": hex::encode(sha2::Sha256::digest(PARTNERS_FILE)), "md5": hex::encode(Md5::digest(PARTNERS_FILE)),
    });
    let description = Part::new(
        "application/vnd.mbcast.partner-file+json",
        description.to_string(),
    );
    let body = Body::default()
        .with(&Message::from(offer))
        .with_part(description);
    from_partner("MESSAGE", RequestType::OneToOneFd, Service::Fd, body)
}

#[tokio::test(flavor = "multi_thread")]
async fn every_route_is_for_the_owner_a_recipient_or_the_partner() {
    let world = World::start().await;
    let origin = world.server.address("files").trim_end_matches("/files");
    let [ann, eve] = [ANN, EVE].map(|user| Caller::holding(&world, user, Scope::User));

    let (client, mut events) = world.member(ANN).await;
    world.site.write("plan", "the plan");
    let to = Envelope::user(format!("sip:pc@{PARTNER}"));
    let sent = client
        .send_file(&to, &OutgoingFile::new(world.site.path("plan")))
        .await;
    let own = sent.unwrap().url.unwrap();
    let partner = Handset::connect(world.for_partner[0], Some(world.certified(PARTNER))).await;
    assert_eq!(partner.unwrap().ask(&partners_offer()).await.status, 202);
    let copy = loop {
        if let Event::FileOffered(offer) = soon(events.recv()).await.unwrap() {
            break offer.signalling.file_url().unwrap().to_owned();
        }
    };
    let account = "/nms/v1/mcdata/{account}";
    let objects = format!("{origin}/nms/v1/mcdata/{ANN}/objects");
    assert_eq!(ann.send("POST", &objects, FORM, OBJECT).await.0, 201);

    let mut strangers = Caller::strangers(&world, ANN, Scope::User).await;
    strangers.extend([
        (Caller::holding(&world, ANN, Scope::Admin), 403),
        (
            Caller::holding(&world, "sip:gone@example.org", Scope::User),
            403,
        ),
        (
            Caller::holding(&world, "sip:pc@police.example", Scope::User),
            403,
        ),
    ]);
    let mut table = Table::new(origin, strangers);
    table.set("account", ANN);
    table.set("file", own.rsplit('/').next().unwrap());
    table.set("copy", copy.split_once("/partners/").unwrap().1);
    // Eve may upload files of her own, but not for a group that she is not in.
    table.refused.push((eve, 403));
    for path in ["/files", "/files/"] {
        table.row(
            &format!("POST {path}?group=sip:crew@example.org"),
            &ann,
            201,
        );
    }
    for (route, status) in [
        ("GET /changes", 200),
        ("GET /objects", 200),
        ("GET /objects/1", 200),
        ("GET /objects/1/payload", 200),
        ("GET /objects/1/payloadParts/0", 200),
        ("GET /objects/1/flags", 200),
        ("PUT /objects/1/flags/x", 204),
        ("GET /objects/1/flags/x", 204),
        ("DELETE /objects/1/flags/x", 204),
    ] {
        table.row(
            &route.replacen('/', &format!("{account}/"), 1),
            &ann,
            status,
        );
    }
    table
        .row(&format!("POST {account}/objects"), &ann, 201)
        .body(FORM, OBJECT);
    table
        .row(
            &format!("POST {account}/objects/operations/search"),
            &ann,
            200,
        )
        .json(json!({"selectionCriteria": {}}));
    table
        .row(&format!("PUT {account}/objects/1/flags"), &ann, 200)
        .json(json!({"flagList": {}}));
    table.row(&format!("DELETE {account}/objects/1"), &ann, 204);
    for path in ["/files/{file}", "/partners/{copy}"] {
        for (method, status) in [("HEAD", 200), ("GET", 200), ("DELETE", 204)] {
            table.row(&format!("{method} {path}"), &ann, status);
        }
    }
    let guessed = format!("{own}?key={}", "0".repeat(32));
    let nobody = Caller::new("no credentials", world.anonymous(), None);
    assert_eq!(nobody.send("GET", &guessed, "", "").await.0, 403);

    let bad = world.bad_certificates(PARTNER);
    let mut others = Vec::from(bad.map(|(name, tls)| (Caller::new(name, tls, None), NO_HANDSHAKE)));
    others.extend([
        (nobody, NO_HANDSHAKE),
        (ann, NO_HANDSHAKE),
        (
            Caller::new("another system", world.certified("coast.example"), None),
            403,
        ),
    ]);
    let mut shared = Table::new(&format!("https://{}", world.for_partner[1]), others);
    let partner = Caller::new(PARTNER, world.certified(PARTNER), None);
    shared.row(
        &format!("GET /interconnection/file?url={own}"),
        &partner,
        200,
    );
    shared.row(
        &format!("DELETE /interconnection/file?url={own}"),
        &partner,
        204,
    );

    let routes = count_in("content-store/src/web", ".route(");
    assert_eq!(table.paths().len() + shared.paths().len(), routes);
    for table in [shared, table] {
        table.refuse().await;
        table.grant().await;
    }
    world.finish();
}
