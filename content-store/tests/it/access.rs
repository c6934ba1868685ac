use std::sync::Arc;
use std::time::Duration;

use mbcast_access::{Scope, SigningKey, Verifier};
use mbcast_content_store::{Deposit, FileInfo, Policy};
use uuid::Uuid;

use crate::fixture::*;

const HOUR: Duration = Duration::from_secs(3600);

#[tokio::test]
async fn every_route_demands_a_valid_token_of_the_right_user() {
    let key = SigningKey::generate();
    let fixture = Fixture::build(Verifier::new(&key), |_| (), |builder| builder).await;
    let file = format!("/files/{}", fixture.add(&content(10)).await.id);
    let deposit = Deposit::new(BOB, Uuid::nil(), Uuid::nil()).part("text/plain", "hi".into());
    fixture
        .store
        .messages()
        .deposit(deposit, [ALICE])
        .await
        .unwrap();

    let strangers = [
        (String::new(), 401),
        (ALICE.into(), 401),
        (SigningKey::generate().issue(ALICE, Scope::User, HOUR), 401),
        (key.issue(ALICE, Scope::User, Duration::ZERO), 401),
        (key.issue(ALICE, Scope::Admin, HOUR), 403),
        (key.issue(EVE, Scope::User, HOUR), 403),
    ];
    let verifier = Verifier::new(&key);
    until(|| verifier.verify(&strangers[3].0, Scope::User).is_err()).await;
    let account = |path| format!("/nms/v1/mcdata/{ALICE}/{path}");
    for (methods, path) in [
        ("POST", "/files".into()),
        ("GET HEAD DELETE", file.clone()),
        ("GET", account("changes")),
        ("GET POST", account("objects")),
        ("POST", account("objects/operations/search")),
        ("GET DELETE", account("objects/1")),
        ("GET", account("objects/1/payload")),
        ("GET", account("objects/1/payloadParts/0")),
        ("GET PUT", account("objects/1/flags")),
        ("GET PUT DELETE", account("objects/1/flags/x")),
    ] {
        // Any user may upload a file of their own.
        let refused = if path == "/files" {
            &strangers[..5]
        } else {
            &strangers[..]
        };
        for method in methods.split(' ') {
            for (token, status) in refused {
                assert_eq!(
                    fixture
                        .send(token, method, &fixture.url(&path), &[], ())
                        .await
                        .status,
                    *status,
                    "{method} {path}"
                );
            }
        }
    }
    let alice = key.issue(ALICE, Scope::User, HOUR);
    assert_eq!(fixture.get(&alice, &fixture.url(&file)).await.status, 200);
    assert_eq!(
        fixture
            .get(&alice, &fixture.url(&account("objects/1/payload")))
            .await
            .body,
        "hi"
    );
}

struct BobRemoves;

impl Policy for BobRemoves {
    fn upload_limit(&self, _: &str, _: Option<&str>) -> Result<u64, String> {
        Err("closed".into())
    }

    fn may_remove(&self, user: &str, _: &FileInfo) -> bool {
        user == BOB
    }
}

#[tokio::test]
async fn a_grant_lets_a_recipient_read_but_not_remove() {
    let fixture = Fixture::start().await;
    let file = fixture.add(&content(10)).await;
    assert!(!fixture.store.may_read(file.id, BOB).await.unwrap());
    fixture.store.grant(file.id, [BOB]).await.unwrap();

    let fixture = fixture.restart().await;
    let url = fixture.url(&format!("/files/{}", file.id));
    assert_eq!(fixture.get(BOB, &url).await.body, content(10));
    fixture
        .get(EVE, &url)
        .await
        .assert_refused(403, "recipients");
    fixture
        .send(BOB, "DELETE", &url, &[], ())
        .await
        .assert_refused(403, "authorised");
    fixture.store.set_policy(Arc::new(BobRemoves));
    assert_eq!(fixture.send(BOB, "DELETE", &url, &[], ()).await.status, 204);
}

#[tokio::test]
async fn a_pull_url_opens_its_own_file_only() {
    let fixture = Fixture::start().await;
    let (file, other) = (
        fixture.add(&content(10)).await,
        fixture.add(&content(10)).await,
    );
    let url = fixture.store.pull_url(file.id).await.unwrap();
    assert_eq!(fixture.get("", &url).await.body, content(10));
    assert_eq!(
        fixture
            .get("", &url.replace(&file.url, &other.url))
            .await
            .status,
        403
    );
    assert_eq!(fixture.send("", "DELETE", &url, &[], ()).await.status, 401);
}

#[tokio::test]
async fn lab_mode_takes_a_file_without_a_token_but_shows_nobody_elses() {
    let fixture = Fixture::start().await;
    let created = fixture.post("", &[], "open").await;
    for token in ["", BOB] {
        assert_eq!(
            fixture.get(token, created.header("location")).await.body,
            "open"
        );
    }
    assert_eq!(
        fixture
            .get("", &fixture.add(&content(1)).await.url)
            .await
            .status,
        401
    );
}
