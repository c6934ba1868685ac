use std::sync::Arc;

use mbcast_content_store::{Error, NewFile, Policy};

use crate::fixture::*;

const INFO: &str = "Content-Type: application/vnd.3gpp.mcdata-info+xml";

fn group_info(user: &str, group: &str) -> String {
    format!(
        r#"<mcdatainfo xmlns="urn:3gpp:ns:mcdataInfo:1.0"><mcdata-Params><request-type>group-fd</request-type>
        <mcdata-request-uri type="Normal"><mcdataURI>{group}</mcdataURI></mcdata-request-uri>
        <mcdata-calling-user-id type="Normal"><mcdataURI>{user}</mcdataURI></mcdata-calling-user-id>
        </mcdata-Params></mcdatainfo>"#
    )
}

fn standard_upload(user: &str, group: &str, file: &[u8]) -> Vec<u8> {
    let headers = format!(
        "Content-Type: application/octet-stream\r\nContent-Length: {}",
        file.len()
    );
    multipart(&[(INFO, group_info(user, group).as_bytes()), (&headers, file)])
}

/// TS 24.282 10.2.2.
#[tokio::test]
async fn the_standard_upload_is_downloaded_unchanged() {
    let fixture = Fixture::start().await;
    let awkward = b"\r\n--a'b (\0\xff\r\n".to_vec();
    for file in [
        Vec::new(),
        awkward,
        content(1 << 20).into(),
        content((2 << 20) + 1).into(),
    ] {
        let created = fixture
            .post(ALICE, &[MIXED], standard_upload(ALICE, "sip:g@x", &file))
            .await;
        assert_eq!(created.status, 201, "{:?}", created.body);
        let url = created.header("location");
        let info = fixture.store.find(url).await.unwrap().unwrap();
        assert_eq!(
            (&*info.owner, info.group.as_deref(), info.size),
            (ALICE, Some("sip:g@x"), file.len() as u64)
        );
        assert!(fixture.get(ALICE, url).await.body == file);
    }
}

/// The hashes of "abc" are those of FIPS 180-4 and RFC 1321.
#[tokio::test]
async fn a_plain_upload_is_hashed_and_keeps_its_name_as_text() {
    let fixture = Fixture::start().await;
    let url = fixture.url("/files?name=a%22%0D%0Ab/%C3%A9.txt");
    let declared = [
        ("content-type", "text/html"),
        ("content-md5", "kAFQmDzST7DWlj99KOF/cg=="),
        (
            "repr-digest",
            "sha-512=:AA==:, sha-256=:ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0=:",
        ),
    ];
    let created = fixture.send(ALICE, "POST", &url, &declared, "abc").await;
    assert_eq!(
        created.json()["sha256"],
        "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
    );
    assert_eq!(created.json()["md5"], "900150983cd24fb0d6963f7d28e17f72");
    let file = fixture.get(ALICE, created.header("location")).await;
    assert_eq!(file.header("content-type"), "text/html");
    assert_eq!(
        file.header("content-disposition"),
        "attachment; filename*=UTF-8''a%22%0D%0Ab%2F%C3%A9.txt"
    );
}

struct Limited;

impl Policy for Limited {
    fn upload_limit(&self, user: &str, group: Option<&str>) -> Result<u64, String> {
        match (user, group) {
            (EVE, _) => Err("not allowed to transmit".into()),
            (_, Some("sip:small@x")) => Ok(10),
            _ => Ok(u64::MAX),
        }
    }
}

/// TS 24.282 10.2.2.2, step 1.
#[tokio::test]
async fn rights_and_size_limits_are_applied() {
    let fixture = Fixture::with(|config| config.max_file_bytes = 1000).await;
    fixture.store.set_policy(Arc::new(Limited));
    fixture
        .post(EVE, &[], "x")
        .await
        .assert_refused(403, "not allowed to transmit");
    fixture
        .post(EVE, &[MIXED], standard_upload(ALICE, "sip:g@x", b"x"))
        .await
        .assert_refused(403, "calling-user-id");
    fixture
        .post(
            ALICE,
            &[MIXED],
            standard_upload(ALICE, "sip:small@x", &[0; 11]),
        )
        .await
        .assert_refused(413, "10 bytes");
    // Refused while it is still being sent, and with no length declared.
    fixture
        .post(ALICE, &[], content(8 << 20))
        .await
        .assert_refused(413, "1000 bytes");
    let undeclared = multipart(&[("Content-Type: image/png", &[0; 1001])]);
    fixture
        .post(ALICE, &[MIXED], undeclared)
        .await
        .assert_refused(413, "1000 bytes");
    fixture.assert_empty().await;

    assert_eq!(
        fixture
            .post(
                ALICE,
                &[MIXED],
                standard_upload(ALICE, "sip:small@x", &[0; 10])
            )
            .await
            .status,
        201
    );
    assert_eq!(fixture.post(ALICE, &[], content(1000)).await.status, 201);
}

#[tokio::test]
async fn a_misshapen_upload_is_refused_by_name() {
    let fixture = Fixture::start().await;
    let (info, file) = (
        group_info(ALICE, "sip:g@x"),
        ("Content-Type: image/png", &b"x"[..]),
    );
    for (body, words) in [
        (multipart(&[(INFO, info.as_bytes())]), "no file part"),
        (multipart(&[file, file]), "one file"),
        (
            multipart(&[file, (INFO, info.as_bytes())]),
            "before the file",
        ),
        (multipart(&[(INFO, b"<mcdatainfo"), file]), "XML"),
        (
            multipart(&[("Content-Length: 2", b"x")]),
            "2 bytes were declared but 1",
        ),
        (
            multipart(&[("Content-Transfer-Encoding: base64", b"eA==")]),
            "transfer encoding",
        ),
        (vec![b'x'; 3 << 20], "no delimiter"),
    ] {
        fixture
            .post(ALICE, &[MIXED], body)
            .await
            .assert_refused(400, words);
    }
    fixture.assert_empty().await;
}

#[tokio::test]
async fn quotas_count_uploads_in_progress_and_survive_a_restart() {
    let fixture = Fixture::with(|config| {
        (config.user_quota_bytes, config.total_quota_bytes) = (20_000, Some(30_000))
    })
    .await;
    let mut unfinished = fixture.store.create(NewFile::new(ALICE)).await.unwrap();
    unfinished.write(content(15_000)).await.unwrap();
    fixture
        .post(ALICE, &[], content(10_000))
        .await
        .assert_refused(507, "quota");
    assert_eq!(unfinished.write(content(5001)).await, Err(Error::Quota));
    assert_eq!(unfinished.finish().await, Err(Error::Quota));
    let kept = fixture.add(&content(20_000)).await;

    let fixture = fixture.restart().await;
    fixture
        .post(ALICE, &[], "x")
        .await
        .assert_refused(507, "quota");
    fixture
        .post(BOB, &[], content(10_001))
        .await
        .assert_refused(507, "quota");
    fixture.store.remove(kept.id, None).await.unwrap();
    assert_eq!(fixture.post(BOB, &[], content(20_000)).await.status, 201);
}
