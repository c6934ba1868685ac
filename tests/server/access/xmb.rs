//! xMB, and the routes on its listener that UEs use.

use std::time::{SystemTime, UNIX_EPOCH};

use mbcast_access::Scope;
use mbcast_flute::{ReceptionReport, ReportKind, ReportedFile, ServiceAnnouncement};
use serde_json::json;

use super::routes::{Caller, NO_HANDSHAKE, Table, count_in};
use super::world::World;

const OWNER: &str = "news.example";
const TENANT: &str = "sport.example";

async fn strangers(world: &World) -> Vec<(Caller, u16)> {
    let own = || world.token(OWNER, Scope::Xmb);
    let with = |name, holder, token| (Caller::new(name, world.certified(holder), Some(token)), 401);
    let mut strangers = Caller::strangers(world, OWNER, Scope::Xmb).await;
    strangers.extend([
        (
            Caller::new("a token alone", world.anonymous(), Some(own())),
            401,
        ),
        with("a stolen token", TENANT, own()),
        with(
            "an expired token",
            OWNER,
            world.expired_token(OWNER, Scope::Xmb).await,
        ),
        with("a user's token", OWNER, world.token(OWNER, Scope::User)),
        (
            Caller::new("an unlisted name", world.certified("x.example"), None),
            401,
        ),
    ]);
    let bad = world.bad_certificates(OWNER);
    strangers.extend(bad.map(|(name, tls)| (Caller::new(name, tls, None), NO_HANDSHAKE)));
    strangers
}

#[tokio::test(flavor = "multi_thread")]
async fn every_route_is_its_content_providers_alone() {
    let listed = format!("bmsc.xmb.providers = ['{OWNER}', '{TENANT}']");
    let world = World::with(&listed).await;
    let api = world.server.address("xmb");
    let [owner, tenant] =
        [OWNER, TENANT].map(|name| Caller::new(name, world.certified(name), None));
    let nobody = Caller::new("no credentials", world.anonymous(), None);

    let service = owner.json("POST", &format!("{api}/services"), "").await["service-res-id"].take();
    let sessions = format!("{api}/services/{service}/sessions");
    let session = owner.json("POST", &sessions, "").await["session-res-id"].take();
    let url = format!("{sessions}/{session}");
    let start = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs();
    let patch = json!({"session-start": start, "ingest-mode": "Push"});
    let settings = owner.json("PATCH", &url, &patch.to_string()).await;
    owner
        .json("PUT", &format!("{url}/files/plan"), "the plan")
        .await;
    let (_, announcement) = owner.send("GET", &format!("{url}/sa-file"), "", "").await;
    let mut announced = ServiceAnnouncement::parse(announcement.as_bytes()).unwrap();
    let reporting = announced.services[0].sessions.remove(0).reception_report;
    let report_url = &reporting.unwrap().procedure.service_uris[0];
    let mut report = ReceptionReport::new(ReportKind::RAck);
    report.files.push(ReportedFile::new("file:///plan", true));
    nobody.json("POST", report_url, &report.to_xml()).await;

    // A UE's only credential is the secret in the SA file.
    let (origin, rest) = report_url.split_once("/mbms/").unwrap();
    let secret = world.secret(rest.split('/').next().unwrap());
    for (secret, status) in [("0".repeat(32), 404), (secret, 200)] {
        let mut table = Table::new(&format!("{origin}/mbms/{secret}"), Vec::new());
        table.row("GET /files/1", &nobody, status);
        table.row("GET /repair?fileURI=file:///plan", &nobody, status);
        table
            .row("POST /reports", &nobody, status)
            .body("text/xml", report.to_xml());
        assert_eq!(
            table.paths().len(),
            count_in("bmsc/src/xmb/routes", "{UE_PATH}/")
        );
        table.refuse().await;
        table.grant().await;
    }

    let mut table = Table::new(api, strangers(&world).await);
    table.set("service", service);
    table.set("session", session);
    table.set("name", "another");
    for (name, id) in [
        ("notification", "notification-res-id"),
        ("report", "report-res-id"),
    ] {
        let first = owner.json("GET", &format!("{api}/{name}s"), "").await[0].take();
        let id = first.get(id).or(first.get("id")).unwrap().to_string();
        table.set(name, id.trim_matches('"'));
    }
    for list in ["services", "notifications", "reports"] {
        assert_eq!(
            tenant.json("GET", &format!("{api}/{list}"), "").await,
            json!([])
        );
        table.row(&format!("GET /{list}"), &owner, 200);
    }
    table.row("POST /services", &owner, 201);

    table.refused.push((tenant, 404));
    let (service, session) = (
        "/services/{service}",
        "/services/{service}/sessions/{session}",
    );
    for path in [
        "/notifications/{notification}",
        "/reports/{report}",
        &format!("{service}/sessions"),
        &format!("{session}/sa-file"),
    ] {
        table.row(&format!("GET {path}"), &owner, 200);
    }
    table.row(&format!("POST {service}/sessions"), &owner, 201);
    table
        .row(&format!("PUT {session}/files/{{name}}"), &owner, 201)
        .body("text/plain", "more");
    for resource in [session, service] {
        for below in ["", "/reports", "/reports/{report}"] {
            table.row(&format!("GET {resource}{below}"), &owner, 200);
        }
        table
            .row(&format!("PATCH {resource}"), &owner, 200)
            .json("{}");
    }
    for resource in [session, service] {
        table
            .row(&format!("PUT {resource}"), &owner, 200)
            .json("{}");
        table.row(&format!("DELETE {resource}"), &owner, 200);
    }
    table.assert_covers(&nobody.json("GET", &format!("{api}/openapi.json"), "").await);
    table.refuse().await;
    assert_eq!(
        owner.json("GET", &url, "").await["session-start"],
        settings["session-start"]
    );
    table.grant().await;
    world.finish();
}
