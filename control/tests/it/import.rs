//! Bulk import from CSV.

use mbcast_access::Scope;
use serde_json::{Value, json};

use crate::fixture::{NEVER, Site, id};

async fn import(site: &Site, query: &str, csv: impl Into<Vec<u8>>) -> (u16, Value) {
    site.call_as(
        Some(&site.key.issue("x", Scope::Admin, NEVER)),
        &format!("POST /import{query}"),
        "text/csv",
        csv.into(),
    )
    .await
}

#[tokio::test]
async fn a_spreadsheets_file_is_taken_as_it_was_saved() {
    let site = Site::start(|_| {}).await;
    let csv = "\u{feff}Type;MCData ID;Name;Rights;Groups;Lossless;Users;\r\n\
               \r\n\
               User;SIP:f@X.EXAMPLE;\"Ærø; \"\"Boat\"\" 1\";Default, Release;sip:medics@x.example;;;\r\n\
               ;;;;;;;\r\n\
               GROUP;sip:medics@x.example;Medics;;;TRUE;;\r\n\
               alias;sip:driver@x.example;;;;;sip:f@x.example sip:a@x.example;\r\n";
    assert_eq!(
        import(&site, "?dry-run=true", csv).await,
        (200, json!({"created": 3, "changed": 0, "unchanged": 0}))
    );
    assert_eq!(site.server.status().users, 5);
    assert_eq!(import(&site, "", csv).await.1["created"], 3);
    assert_eq!(import(&site, "", csv).await.1["unchanged"], 3);
    assert_eq!(
        import(&site, "", "id,privilege\nsip:f@x.example,4").await.1["changed"],
        1
    );

    let (_, user) = site.admin("GET /users/sip:f@x.example", Value::Null).await;
    assert_eq!(
        (&user["name"], &user["privilege"]),
        (&json!("Ærø; \"Boat\" 1"), &json!(4))
    );
    assert!(
        ["transmit", "release"]
            .iter()
            .all(|right| user["rights"].as_array().unwrap().contains(&json!(right)))
    );
    let (_, group) = site
        .admin("GET /groups/sip:medics@x.example", Value::Null)
        .await;
    assert_eq!(
        (&group["members"], &group["lossless"]),
        (&json!([id("f")]), &json!(true))
    );
}

#[tokio::test]
async fn every_bad_row_is_named_by_line_and_nothing_is_imported() {
    let site = Site::start(|_| {}).await;
    let csv = "id,privilege,disabled,groups,rights\n\
               sip:good@x,1\n\
               \n\
               not a uri\n\
               sip:b1@x,high\n\
               sip:b2@x,,perhaps\n\
               sip:good@x,2\n\
               sip:b3@x,,,sip:nowhere@x\n\
               sip:b4@x,,,,fly\n\
               sip:b5@x,,,,alert,release\n\
               sip:a@x.example,9\n";
    let (status, problem) = import(&site, "", csv).await;
    let lines: Vec<_> = problem["rows"]
        .as_array()
        .unwrap()
        .iter()
        .map(|row| row["line"].as_u64().unwrap())
        .collect();
    assert_eq!((status, lines), (400, (4..=11).collect()), "{problem}");
    for csv in [
        &b""[..],
        b"sip:f@x,No header",
        b"id,nmae\nsip:f@x,F",
        b"id\nsip:\xe6@x",
    ] {
        assert_eq!(import(&site, "", csv).await.0, 400);
    }
    assert_eq!(site.server.status().users, 5);
}
