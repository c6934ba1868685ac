//! Puts something of every kind into a running server.

use std::time::SystemTime;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use mbcast_client::signalling::{DispositionRequest, LocationReport};
use mbcast_client::{Client, Envelope, Event, Events, FileOffer, OutgoingFile, Sds};
use mbcast_flute::{ReceptionReport, ReportKind, ReportedFile};
use mbcast_net::Body;
use mbcast_sip::{Endpoint, Flow, Method, Request};
use serde_json::json;

use super::{ANN, BOB, CREW, CY, DEE, DUTY, EVE, PAIR, PAT, call, connect, settings, target};
use crate::lab::{Lab, next};

/// The first second of the year 2100.
const FAR_OFF: u64 = 4_102_444_800;

pub(super) async fn everything(lab: &Lab, partner: &Lab) {
    directory(lab).await;
    traffic(lab, partner).await;
    broadcast(lab).await;
}

/// An upload that has begun, and so has a file that no record owns.
pub(super) async fn endless_upload(lab: &Lab) {
    let start = stream::iter([Ok::<_, std::io::Error>(Bytes::from("never whole"))]);
    let body = Body::from_stream(start.chain(stream::pending()));
    panic!("{:?}", lab.http(ANN, ("POST", "8080/files"), body).await);
}

async fn directory(lab: &Lab) {
    let members = [ANN, BOB, CY, DEE];
    for id in members.into_iter().chain([EVE]) {
        call(
            lab,
            ("POST", "8081/api/v1/users"),
            json!({"id": id, "rights": ["all"]}),
        )
        .await;
    }
    let crew = json!({"id": CREW, "name": "Crew", "members": members, "lossless": true});
    for group in [crew, json!({"id": PAIR, "members": [ANN, EVE]})] {
        call(lab, ("POST", "8081/api/v1/groups"), group).await;
    }
    call(
        lab,
        ("POST", "8081/api/v1/aliases"),
        json!({"id": DUTY, "users": [ANN]}),
    )
    .await;
    let area = json!({"delivery": "broadcast", "repair-percent": 37});
    call(lab, ("PUT", "8081/api/v1/planner/areas/12"), area).await;

    // Our client's log-on lasts ten minutes, so this one is made by hand.
    let path = format!("8081/api/v1/users/{DEE}");
    call(lab, ("PATCH", &path), json!({"affiliations": [CREW]})).await;
    let (endpoint, _requests) = Endpoint::builder().start().await.unwrap();
    let register = Request::new(Method::Register, "sip:fire.example")
        .with_from(DEE)
        .with_to(DEE);
    let register = register.with_header("Expires", 3_000_000_000_u32);
    let answer = endpoint.send(register, &Flow::tcp((lab.host, 5060).into()));
    assert_eq!(answer.await.unwrap().status(), 200);
}

async fn offer(events: &mut Events) -> FileOffer {
    next(events, |event| match event {
        Event::FileOffered(offer) => Some(offer),
        _ => None,
    })
    .await
}

async fn traffic(lab: &Lab, partner: &Lab) {
    let other_server = partner.serve();
    call(partner, ("POST", "8081/api/v1/users"), json!({"id": PAT})).await;
    let (pat, _pats) = connect(partner, PAT).await;
    let (ann, mut anns) = connect(lab, ANN).await;
    let (cy, mut cys) = connect(lab, CY).await;
    connect(lab, BOB).await.0.close().await;

    let mut place = LocationReport::default();
    place.service_area = Some(12);
    ann.set_location(place.clone()).await.unwrap();
    ann.activate_aliases(&[DUTY.into()], false).await.unwrap();
    ann.store_all(Some(true), None).await.unwrap();

    let (mut crew, mut sds) = (Envelope::group(CREW), Sds::text("muster at six").unwrap());
    sds.disposition = Some(DispositionRequest::Delivery);
    ann.send_sds(&crew, &sds).await.unwrap();
    lab.has_counted("reports", 1).await;

    lab.site.write("plan.txt", "the plan");
    let plan = OutgoingFile::new(lab.site.path("plan.txt"));
    ann.send_file(&crew, &plan).await.unwrap();
    cy.defer_file(&offer(&mut cys).await).await.unwrap();
    cy.log_off().await;

    // This broadcast waits for the answer of a client that takes no files.
    let mut config = settings(lab, EVE);
    (config.groups, config.download_dir) = (vec![PAIR.into()], None);
    let (eve, _eves) = Client::connect(config).await.unwrap();
    eve.set_location(place).await.unwrap();
    ann.affiliate(&[CREW.into(), PAIR.into()]).await.unwrap();
    ann.send_file(&Envelope::group(PAIR), &plan).await.unwrap();

    ann.send_file(&Envelope::user(PAT), &plan).await.unwrap();
    partner.site.write("map.txt", "the map");
    let map = OutgoingFile::new(partner.site.path("map.txt"));
    pat.send_file(&Envelope::user(ANN), &map).await.unwrap();
    let map = offer(&mut anns).await;
    let copy = target(8080, map.signalling.file_url().unwrap());
    assert_eq!(call(lab, ("GET", &copy), "").await, "the map");
    ann.defer_file(&map).await.unwrap();
    drop(other_server);

    crew.alert = true;
    ann.send_sds(&crew, &Sds::text("help").unwrap())
        .await
        .unwrap();
    ann.close().await;
}

/// A session that has begun, with a report, and one that is far off, with a file.
async fn broadcast(lab: &Lab) {
    let made = call(lab, ("POST", "8090/xmb/v1.0/services"), "").await;
    let service = format!("8090/xmb/v1.0/services/{}", made["service-res-id"]);
    call(
        lab,
        ("PATCH", &service),
        json!({"service-names": ["bulletins"]}),
    )
    .await;
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    for start in [now, FAR_OFF] {
        let made = call(lab, ("POST", &format!("{service}/sessions")), "").await;
        let session = format!("{service}/sessions/{}", made["session-res-id"]);
        let terms = json!({
            "session-start": start,
            "session-stop": FAR_OFF + 3600,
            "files-session": {"ingest-mode": "Push"},
        });
        call(lab, ("PATCH", &session), terms).await;
        if start == FAR_OFF {
            call(
                lab,
                ("PUT", &format!("{session}/files/bulletin.txt")),
                "all is well",
            )
            .await;
            continue;
        }
        let announcement = call(lab, ("GET", &format!("{session}/sa-file")), "").await;
        let mut texts = announcement.as_str().unwrap().split(['<', '>']);
        let url = texts.find(|text| text.ends_with("/reports")).unwrap();
        let mut report = ReceptionReport::new(ReportKind::RAck);
        report
            .files
            .push(ReportedFile::new("file:///heard.txt", true));
        call(lab, ("POST", &target(8090, url)), report.to_xml()).await;
    }
}
