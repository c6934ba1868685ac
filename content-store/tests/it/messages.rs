use std::time::Duration;

use bytes::Bytes;
use mbcast_content_store::Deposit;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::fixture::*;

const SIGNALLING: &str = "application/vnd.3gpp.mcdata-signalling";

/// Message `number` from Alice, in the conversation of its parity.
fn message(number: u8) -> Deposit {
    Deposit::new(
        ALICE,
        Uuid::from_u128((number % 2).into()),
        Uuid::from_u128(number.into()),
    )
    .group("sip:g@x")
    .part(SIGNALLING, Bytes::from(vec![0, 0xff, number]))
    .part("text/plain", format!("text {number}").into())
}

impl Fixture {
    async fn deposit(&self, deposit: Deposit, accounts: &[&str]) {
        self.store
            .messages()
            .deposit(deposit, accounts)
            .await
            .unwrap();
    }

    /// A request by Bob within his account.
    async fn bob(&self, method: &str, path: &str, body: Value) -> Reply {
        let body = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        self.send(
            BOB,
            method,
            &self.url(&format!("/nms/v1/mcdata/sip%3Abob%40x/{path}")),
            &[],
            body,
        )
        .await
    }

    async fn search(&self, selection: Value) -> Value {
        self.bob(
            "POST",
            "objects/operations/search",
            json!({ "selectionCriteria": selection }),
        )
        .await
        .json()
    }

    async fn changes(&self, since: &Value) -> Value {
        self.bob(
            "GET",
            &format!("changes?since={}", since.as_str().unwrap_or_default()),
            Value::Null,
        )
        .await
        .json()
    }
}

fn ids(objects: &Value) -> Vec<&str> {
    objects
        .as_array()
        .unwrap()
        .iter()
        .map(|object| object["objectId"].as_str().unwrap())
        .collect()
}

/// TS 24.282 21.2.5A and 21.2.1.
#[tokio::test]
async fn a_deposit_is_found_once_after_a_restart() {
    let fixture = Fixture::start().await;
    fixture.deposit(message(1), &[ALICE, BOB]).await;
    let fixture = fixture.restart().await;
    fixture.deposit(message(1), &[BOB, EVE]).await;

    let listed = fixture.bob("GET", "objects", Value::Null).await.json();
    assert_eq!(ids(&listed["objectList"]["object"]), ["1"]);
    let object = &fixture.bob("GET", "objects/1", Value::Null).await.json()["object"];
    for (name, value) in [("From", ALICE), ("To", "sip:g@x"), ("Direction", "In")] {
        assert!(
            object["attributes"]["attribute"]
                .as_array()
                .unwrap()
                .contains(&json!({ "name": name, "value": [value] }))
        );
    }
    let part = fixture
        .get(BOB, object["payloadPart"][0]["href"].as_str().unwrap())
        .await;
    assert_eq!(
        (part.header("content-type"), &part.body[..]),
        (SIGNALLING, &[0, 0xff, 1][..])
    );
    let late = fixture
        .get(
            EVE,
            &fixture.url(&format!("/nms/v1/mcdata/{EVE}/objects/2/payloadParts/1")),
        )
        .await;
    assert_eq!(late.body, "text 1");
}

/// TS 24.282 21.2.2.
#[tokio::test]
async fn a_search_filters_and_pages() {
    let fixture = Fixture::start().await;
    for number in 1..=5 {
        fixture.deposit(message(number), &[BOB]).await;
    }
    assert_eq!(
        fixture
            .bob("PUT", "objects/3/flags/%5CSeen", Value::Null)
            .await
            .status,
        204
    );
    let odd =
        json!({ "type": "Attribute", "name": "conversation-id", "value": Uuid::from_u128(1) });
    let unseen = json!({ "type": "Flag", "name": "\\seen", "value": "false" });
    for (criteria, expected) in [
        (json!({ "criterion": [odd, unseen] }), &["1", "5"][..]),
        (
            json!({ "criterion": [odd, unseen], "operator": "Or" }),
            &["1", "2", "3", "4", "5"],
        ),
        (
            json!({ "criterion": [odd], "operator": "Not" }),
            &["2", "4"],
        ),
        (
            json!({ "criterion": [{ "type": "Date", "value": "maxDate=2001-01-01T00:00:00Z" }] }),
            &[],
        ),
        (
            json!({ "criterion": [odd, { "type": "Date", "value": "minDate=2001-01-01T00:00:00Z" }] }),
            &["1", "3", "5"],
        ),
        (
            json!({ "criterion": [{ "type": "CreatedObjects", "value": "3" }, { "type": "AllTextAttributes", "value": "ALICE" }] }),
            &["4", "5"],
        ),
    ] {
        assert_eq!(
            ids(
                &fixture.search(json!({ "searchCriteria": criteria })).await["objectList"]["object"]
            ),
            expected,
            "{criteria}"
        );
    }

    let mut selection = json!({ "maxEntries": 2, "searchCriteria": { "criterion": [odd] } });
    let first = &fixture.search(selection.clone()).await["objectList"];
    selection["fromCursor"] = first["cursor"].clone();
    let second = &fixture.search(selection).await["objectList"];
    assert_eq!(
        (
            ids(&first["object"]),
            ids(&second["object"]),
            &second["cursor"]
        ),
        (vec!["1", "3"], vec!["5"], &Value::Null)
    );

    let unknown =
        json!({ "selectionCriteria": { "searchCriteria": { "criterion": [{ "type": "Mood" }] } } });
    fixture
        .bob("POST", "objects/operations/search", unknown)
        .await
        .assert_refused(400, "criterion[0].type");
}

/// TS 24.282 21.2.3, 21.2.4 and 21.2.17.
#[tokio::test]
async fn a_cursor_yields_what_was_added_flagged_and_deleted_since() {
    let fixture = Fixture::start().await;
    for number in 1..=3 {
        fixture.deposit(message(number), &[BOB, EVE]).await;
    }
    let synced = fixture.changes(&Value::Null).await;
    assert_eq!(ids(&synced["object"]), ["1", "2", "3"]);

    let flagged = fixture
        .bob(
            "PUT",
            "objects/1/flags",
            json!({ "flagList": { "flag": ["\\Seen", "\\seen", "x"] } }),
        )
        .await;
    assert_eq!(flagged.json()["flagList"]["flag"], json!(["\\Seen", "x"]));
    fixture
        .bob("DELETE", "objects/1/flags/x", Value::Null)
        .await;
    assert_eq!(
        fixture
            .bob("GET", "objects/1/flags/x", Value::Null)
            .await
            .status,
        404
    );
    assert_eq!(
        fixture.bob("DELETE", "objects/2", Value::Null).await.status,
        204
    );
    let fixture = fixture.restart().await;
    fixture.deposit(message(4), &[BOB]).await;
    fixture.deposit(message(2), &[BOB]).await;

    let since = fixture.changes(&synced["cursor"]).await;
    assert_eq!(
        (ids(&since["object"]), &since["deleted"], &since["more"]),
        (vec!["1", "7"], &json!(["2"]), &json!(false))
    );
    assert_eq!(since["object"][0]["flags"]["flag"], json!(["\\Seen"]));
    assert!(ids(&fixture.changes(&since["cursor"]).await["object"]).is_empty());
    let vanished = fixture
        .search(json!({ "searchCriteria": { "criterion": [{ "type": "VanishedObjects" }] } }))
        .await;
    assert_eq!(
        ids(&vanished["objectReferenceList"]["objectReference"]),
        ["2"]
    );

    let others = fixture
        .get(EVE, &fixture.url(&format!("/nms/v1/mcdata/{EVE}/changes")))
        .await
        .json();
    assert_eq!(
        (
            ids(&others["object"]),
            &others["object"][0]["flags"]["flag"]
        ),
        (vec!["1", "2", "3"], &json!([]))
    );
}

/// TS 24.282 10.2.2.2, upload by reference.
#[tokio::test]
async fn a_deposited_file_outlasts_its_original_and_can_be_sent_on() {
    let fixture = Fixture::start().await;
    let bytes = content(300_000);
    let original = fixture.add(&bytes).await;
    fixture.deposit(message(1).file(original.id), &[BOB]).await;
    fixture.store.remove(original.id, None).await.unwrap();

    let object = fixture.bob("GET", "objects/1", Value::Null).await.json();
    let url = object["object"]["payloadURL"].as_str().unwrap();
    assert!(
        fixture
            .send(BOB, "GET", url, &[("range", "bytes=-10")], ())
            .await
            .body
            == bytes[299_990..]
    );

    let reference = |url: &str| {
        multipart(&[(
            &format!("Content-Type: message/external-body; access-type=URL; URL=\"{url}\""),
            b"",
        )])
    };
    fixture
        .post(EVE, &[MIXED], reference(url))
        .await
        .assert_refused(403, "your message store");
    let elsewhere = url.replace("http://127.0.0.1", "http://other.invalid");
    fixture
        .post(BOB, &[MIXED], reference(&elsewhere))
        .await
        .assert_refused(403, "your message store");
    let created = fixture.post(BOB, &[MIXED], reference(url)).await;
    assert!(fixture.get(BOB, created.header("location")).await.body == bytes);

    assert_eq!(fixture.files_on_disk(), 2);
    fixture.bob("DELETE", "objects/1", Value::Null).await;
    assert_eq!(fixture.files_on_disk(), 1);
}

/// TS 24.282 21.2.15.
#[tokio::test]
async fn a_user_adds_objects_within_the_quota() {
    let fixture = Fixture::with(|config| config.account_quota_bytes = 1500).await;
    let fields = br#"{"object":{"attributes":{"attribute":[{"name":"Subject","value":["plan"]}]},"flags":{"flag":["\\Draft"]}}}"#;
    let body = multipart(&[
        (
            "Content-Disposition: form-data; name=\"root-fields\"",
            fields,
        ),
        (
            "Content-Disposition: form-data; name=\"attachments\"; filename=\"a.png\"\r\nContent-Type: image/png",
            &content(1000),
        ),
    ]);
    let url = fixture.url(&format!("/nms/v1/mcdata/{BOB}/objects"));
    let form = [("content-type", "multipart/form-data; boundary=\"a'b (c)\"")];
    let created = fixture.send(BOB, "POST", &url, &form, body.clone()).await;
    let object = &fixture.get(BOB, created.header("location")).await.json()["object"];
    assert_eq!(
        (
            &object["flags"]["flag"][0],
            &object["payloadPart"][0]["name"]
        ),
        (&json!("\\Draft"), &json!("a.png"))
    );
    assert_eq!(
        fixture
            .get(BOB, object["payloadURL"].as_str().unwrap())
            .await
            .body,
        content(1000)
    );

    fixture
        .send(BOB, "POST", &url, &form, body)
        .await
        .assert_refused(507, "quota");
    fixture
        .deposit(message(1).part("image/png", content(1000)), &[BOB])
        .await;
}

#[tokio::test]
async fn messages_past_their_retention_are_deleted() {
    let fixture = Fixture::with(|config| config.message_retention = Duration::from_millis(1)).await;
    let file = fixture.add(&content(10)).await;
    fixture.deposit(message(1).file(file.id), &[BOB]).await;
    until(|| fixture.files_on_disk() == 1).await;
    assert_eq!(fixture.changes(&Value::Null).await["deleted"], json!(["1"]));
}
