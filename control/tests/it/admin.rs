//! The admin API.

use std::time::Duration;

use mbcast_access::Scope;
use mbcast_signalling::{RequestType, SdsDisposition};
use serde_json::{Value, json};

use crate::fixture::{CREW, NEVER, Site, id};
use crate::handset::{ids_of, text, text_of, to_crew};

const MEDICS: &str = "sip:medics@x.example";

#[tokio::test]
async fn each_route_demands_its_role() {
    let site = Site::start(|_| {}).await;
    let roles = [Scope::Viewer, Scope::Operator, Scope::Admin];
    let mut routes: Vec<(String, usize)> = Vec::new();
    for kind in ["users", "groups", "aliases"] {
        routes.extend([
            (format!("GET /{kind}"), 0),
            (format!("POST /{kind}"), 2),
            (format!("GET /{kind}/sip:z@x"), 0),
        ]);
        routes.extend(
            ["PUT", "PATCH", "DELETE"].map(|method| (format!("{method} /{kind}/sip:z@x"), 2)),
        );
    }
    routes.extend(
        [
            ("GET /users/sip:z@x/devices", 0),
            ("POST /users/sip:z@x/location-request", 1),
            ("POST /groups/sip:z@x/members", 2),
            ("DELETE /groups/sip:z@x/emergency", 1),
            ("POST /import", 2),
            ("GET /history", 0),
            ("GET /history/1", 0),
            ("GET /sessions", 0),
            ("DELETE /sessions/1", 1),
            ("POST /messages", 1),
            ("POST /files", 1),
            ("GET /planner", 0),
            ("PUT /planner/areas/1", 1),
        ]
        .map(|(call, role)| (call.into(), role)),
    );
    let expired = site.key.issue("x", Scope::Admin, Duration::ZERO);
    tokio::time::sleep(Duration::from_millis(1100)).await;
    for (call, needed) in routes {
        let status = async |token: Option<&str>| {
            site.call_as(token, &call, "application/json", b"[".into())
                .await
                .0
        };
        assert_eq!(
            (status(None).await, status(Some(&expired)).await),
            (401, 401),
            "{call}"
        );
        assert_eq!(status(Some(&site.token("stranger"))).await, 403, "{call}");
        for (level, role) in roles.into_iter().enumerate() {
            let status = status(Some(&site.key.issue("x", role, NEVER))).await;
            assert_eq!(status == 403, level < needed, "{call} as {role}: {status}");
        }
    }
}

#[tokio::test]
async fn changes_take_effect_on_users_who_are_logged_on() {
    let site = Site::start(|_| {}).await;
    assert_eq!(
        site.admin("PUT /users/SIP:f@X.Example", json!({"name": "<F>"}))
            .await
            .1["id"],
        id("f")
    );
    assert_eq!(
        site.admin(
            "POST /groups",
            json!({"id": MEDICS, "members": [id("a"), id("f")]})
        )
        .await
        .0,
        201
    );
    let (a, mut f) = (site.user("a").await, site.user("f").await);
    for handset in [&a, &f] {
        handset.affiliate(&[MEDICS]).await;
    }
    let mut to_medics = to_crew(RequestType::GroupSds);
    to_medics.request_uri = Some(MEDICS.into());
    let send = async || a.sds(&text("hello").with(&to_medics)).await;
    assert_eq!(send().await, (202, 0));
    f.receive().await;

    let patch = async |patch| {
        site.admin(&format!("PATCH /groups/{MEDICS}"), patch)
            .await
            .1
    };
    assert_eq!(
        patch(json!({"max-sds-bytes": 4})).await["members"],
        json!([id("a"), id("f")])
    );
    assert_eq!(send().await, (403, 217));
    patch(json!({"max-sds-bytes": null})).await;
    let members = async |change| {
        site.admin(&format!("POST /groups/{MEDICS}/members"), change)
            .await
            .0
    };
    assert_eq!(members(json!({"remove": [id("f")]})).await, 200);
    assert_eq!(members(json!({"add": [id("f")]})).await, 200);
    assert_eq!(send().await, (403, 198), "leaving ended the affiliation");

    assert_eq!(
        site.admin(&format!("DELETE /users/{}", f.id), Value::Null)
            .await
            .0,
        204
    );
    assert_eq!(site.server.status().clients, 1);
    assert_eq!(patch(json!({})).await["members"], json!([id("a")]));
}

#[tokio::test]
async fn a_bad_call_names_its_field_and_changes_nothing() {
    let site = Site::start(|_| {}).await;
    for (call, body, status, field) in [
        ("POST /users", json!({"id": "unit7"}), 400, Some("id")),
        (
            "POST /users",
            json!({"id": id("f"), "rights": ["fly"]}),
            400,
            Some("rights"),
        ),
        (
            "POST /users",
            json!({"id": id("f"), "privilege": 256}),
            400,
            Some("privilege"),
        ),
        (
            "POST /users",
            json!({"id": id("f"), "nmae": "F"}),
            400,
            Some("nmae"),
        ),
        (
            "POST /users",
            json!({"id": id("f"), "name": "two\r\nlines"}),
            400,
            Some("name"),
        ),
        (
            "PUT /users/sip:f@x.example",
            json!({"id": id("g")}),
            400,
            Some("id"),
        ),
        (
            "POST /groups",
            json!({"id": MEDICS, "members": [id("nobody")]}),
            400,
            Some("members"),
        ),
        (
            "POST /groups",
            json!({"id": MEDICS, "rules": [{"cells": ["here"]}]}),
            400,
            Some("rules[0].cells"),
        ),
        ("POST /groups", json!({"id": id("a")}), 409, Some("id")),
        ("POST /users", json!({"id": id("a")}), 409, Some("id")),
        (
            "PATCH /users/sip:a@x.example",
            json!({"name": "configured"}),
            409,
            None,
        ),
        (
            "PATCH /users/sip:f@x.example",
            json!({"name": "absent"}),
            404,
            None,
        ),
        ("GET /users?limit=many", Value::Null, 400, Some("limit")),
    ] {
        let (got, problem) = site.admin(call, body).await;
        assert_eq!(
            (got, problem["field"].as_str()),
            (status, field),
            "{call}: {problem}"
        );
        assert!(problem["error"].is_string());
    }
    let status = site.server.status();
    assert_eq!((status.users, status.groups.len()), (5, 1));
}

#[tokio::test]
async fn lists_come_in_pages() {
    let site = Site::start(|_| {}).await;
    let page = async |query: &str| {
        let (_, page) = site
            .admin(&format!("GET /users?{query}"), Value::Null)
            .await;
        (
            page["items"].as_array().unwrap().len(),
            page["next"].clone(),
        )
    };
    assert_eq!(page("limit=3").await, (3, json!(id("c"))));
    assert_eq!(
        page(&format!("limit=2&after={}", id("c"))).await,
        (2, Value::Null)
    );
    assert_eq!(page("search=B@X").await, (1, Value::Null));
}

#[tokio::test]
async fn an_operator_sends_a_text_and_finds_its_reports() {
    let site = Site::start(|_| {}).await;
    let message = json!({"to": CREW, "text": "radio check"});
    assert_eq!(
        site.admin("POST /messages", message.clone()).await.1["field"],
        "to"
    );
    let [mut a] = site.crew(["a"]).await;
    let (_, sent) = site.admin("POST /messages", message).await;
    let received = a.receive().await;
    assert_eq!(text_of(&received), "radio check");
    let server = crate::handset::Handset::connect(&site, "sip:mcdata@lab.example").await;
    assert_eq!(
        a.report(&server, ids_of(&received), SdsDisposition::Read)
            .await,
        (202, 0)
    );
    let (_, record) = site
        .admin(
            &format!("GET /history/{}", sent["message"].as_str().unwrap()),
            Value::Null,
        )
        .await;
    assert_eq!(record["aggregate"]["read-list"], json!([a.id]));

    assert_eq!(
        site.admin(
            &format!("POST /users/{}/location-request", a.id),
            Value::Null
        )
        .await
        .0,
        202
    );
    assert!(matches!(
        a.receive().await.get(),
        Ok(Some(mbcast_signalling::Location::Request { .. }))
    ));
}
