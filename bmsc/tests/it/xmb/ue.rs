//! Repair and reception reports, at the URLs that the broadcast gives.

use mbcast_flute::{ReceptionReport, ReportKind, ReportedFile};
use mbcast_xmb::{Client, ServiceId, SessionId, message};
use serde_json::{Value, json};

use super::rig::{Rig, content};

#[tokio::test]
async fn repair_serves_ranges_of_the_version_on_air() {
    let mut rig =
        Rig::with(json!({"xmb": {"ue-listen": "127.0.0.1:0", "repair-url-in-fdt": true}})).await;
    let (session, file) = (rig.push_session().await, content(5, 30_000));
    rig.push(&session, "f", &file).await;
    let (entry, _) = rig.receive(&session, 1).await.remove(0);
    rig.push(&session, "f", b"a newer version").await;
    let (direct, etag) = (&entry.repair_urls[0], entry.etag.as_deref().unwrap());
    let service = &rig
        .channel(&session)
        .await
        .file_repair
        .unwrap()
        .service_uris[0];
    let by_uri = format!("{service}?fileURI=file%3A%2F%2F%2Ff");

    for url in [direct, &by_uri] {
        let part = rig
            .send(
                "GET",
                url,
                &[("range", "bytes=100-199"), ("if-match", etag)],
                "",
            )
            .await;
        assert_eq!(
            (part.status().as_u16(), &part.body()[..]),
            (206, &file[100..200])
        );
        assert_eq!(part.headers()["content-range"], "bytes 100-199/30000");
        assert_eq!(
            rig.send("GET", url, &[("if-match", "\"another\"")], "")
                .await
                .status(),
            412
        );
    }
    let parts = rig
        .send("GET", direct, &[("range", "bytes=0-9,-10")], "")
        .await;
    assert!(
        parts.headers()["content-type"]
            .to_str()
            .unwrap()
            .starts_with("multipart/byteranges")
    );
    for range in [&file[..10], &file[29_990..]] {
        assert!(parts.body().windows(10).any(|window| window == range));
    }
    assert_eq!(rig.send("GET", direct, &[], "").await.body(), &file);
    assert_eq!(
        rig.send("GET", direct, &[("range", "bytes=30000-")], "")
            .await
            .status(),
        416
    );
    assert_eq!(
        rig.send("GET", &direct.replace("/mbms/", "/mbms/0"), &[], "")
            .await
            .status(),
        404
    );
    let api_on_ue_port = format!(
        "{}/xmb/v1.0/services",
        direct.split("/mbms/").next().unwrap()
    );
    assert_eq!(
        rig.send("GET", &api_on_ue_port, &[], "").await.status(),
        404
    );
}

#[tokio::test]
async fn reception_reports_become_report_resources() {
    let mut rig = Rig::with(json!({"xmb": {"max-reports": 2}})).await;
    let (session, other) = (rig.push_session().await, rig.push_session().await);
    let url = rig
        .channel(&session)
        .await
        .reception_report
        .unwrap()
        .procedure
        .service_uris
        .remove(0);
    let xml = |name: &str| {
        let mut report = ReceptionReport::new(ReportKind::RAck);
        report.files.push(ReportedFile::new(name, true));
        report.to_xml()
    };
    assert_eq!(
        rig.send("POST", &url, &[], "<nonsense/>").await.status(),
        400
    );
    for name in ["file:///a", "file:///b", "file:///c"] {
        assert_eq!(rig.send("POST", &url, &[], xml(name)).await.status(), 200);
    }
    rig.notified(message::RECEPTION_REPORTS_AVAILABLE).await;
    let all = rig.get("/notifications").await;
    assert_eq!(
        all.as_array()
            .unwrap()
            .iter()
            .filter(|one| one["message-name"] == message::RECEPTION_REPORTS_AVAILABLE)
            .count(),
        1
    );

    let reports = rig.get(&format!("{session}/reports")).await;
    assert_eq!(
        reports
            .as_array()
            .unwrap()
            .iter()
            .map(|report| report["report"].clone())
            .collect::<Vec<_>>(),
        [xml("file:///b"), xml("file:///c")]
    );
    let (client, service) = (
        Client::new(rig.http.clone(), rig.bmsc.xmb_url()),
        ServiceId(1),
    );
    let of_session = client
        .session_reports(SessionId {
            service,
            session: 1,
        })
        .await
        .unwrap();
    assert_eq!(json!(of_session), reports);
    assert_eq!(client.service_reports(service).await.unwrap(), of_session);
    let id = reports[0]["id"].as_str().unwrap();
    for owner in ["", "/services/1", &session] {
        assert_eq!(rig.get(&format!("{owner}/reports")).await, reports);
        assert_eq!(rig.get(&format!("{owner}/reports/{id}")).await, reports[0]);
    }
    assert_eq!(
        rig.call("GET", &format!("{other}/reports/{id}"), Value::Null)
            .await
            .0,
        404
    );

    rig.send("POST", &url, &[], xml("file:///d")).await;
    rig.notified(message::RECEPTION_REPORTS_AVAILABLE).await;
    rig.delete(&session).await;
    assert_eq!(rig.get("/reports").await, json!([]));
}
