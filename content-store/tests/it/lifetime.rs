use std::time::{Duration, SystemTime};

use mbcast_content_store::{Cause, NewFile};

use crate::fixture::*;

/// TS 24.282 6.7.3.
#[tokio::test]
async fn only_the_stores_own_urls_are_found() {
    let fixture =
        Fixture::with(|config| config.public_url = "https://files.example/mc/".parse().ok()).await;
    let file = fixture.add(&content(1)).await;
    assert_eq!(
        file.url,
        format!("https://files.example/mc/files/{}", file.id)
    );
    assert_eq!(
        fixture.store.find(&file.url).await.unwrap(),
        Some(file.clone())
    );
    for url in [
        file.url.replace("files.example", "other.example"),
        format!("{}/..", file.url),
        format!("{}/{:032}", fixture.store.upload_url(), 0),
    ] {
        assert_eq!(fixture.store.find(&url).await.unwrap(), None, "{url}");
    }
}

#[tokio::test]
async fn a_file_lasts_as_long_as_its_longest_offer() {
    let fixture = Fixture::start().await;
    let (now, later) = (
        SystemTime::now(),
        SystemTime::now() + Duration::from_secs(3600),
    );
    let (kept, expiring) = (
        fixture.add(&content(1)).await,
        fixture.add(&content(2)).await,
    );
    fixture.store.keep_until(kept.id, later).await.unwrap();
    fixture.store.keep_until(kept.id, now).await.unwrap();
    fixture.store.keep_until(expiring.id, now).await.unwrap();
    assert_eq!(fixture.get(ALICE, &expiring.url).await.status, 404);

    let removal = soon(fixture.store.removals().recv()).await.unwrap();
    assert_eq!((removal.file, removal.cause), (expiring, Cause::Expired));
    assert_eq!(
        (
            fixture.get(ALICE, &kept.url).await.status,
            fixture.files_on_disk()
        ),
        (200, 1)
    );
}

#[tokio::test]
async fn a_file_that_is_never_offered_expires() {
    let fixture =
        Fixture::with(|config| config.default_availability = Duration::from_millis(1)).await;
    fixture.add(&content(1)).await;
    assert_eq!(
        soon(fixture.store.removals().recv()).await.unwrap().cause,
        Cause::Expired
    );
    fixture.assert_empty().await;
}

/// TS 23.282 7.5.2.8.
#[tokio::test]
async fn removal_ends_that_files_transfer_and_no_other() {
    let fixture = Fixture::start().await;
    let bytes = content(32 << 20);
    let (removed, other) = (fixture.add(&bytes).await, fixture.add(&bytes).await);
    let ending = fixture.begin(ALICE, "GET", &removed.url, &[], ()).await;
    let lasting = fixture.begin(ALICE, "GET", &other.url, &[], ()).await;

    assert_eq!(
        fixture
            .send(ALICE, "DELETE", &removed.url, &[], ())
            .await
            .status,
        204
    );
    let removal = soon(fixture.store.removals().recv()).await.unwrap();
    assert_eq!(removal.file.id, removed.id);
    assert!(matches!(removal.cause, Cause::Removed { by: Some(by), .. } if by == ALICE));
    assert!(read_all(ending.into_body()).await.is_err());
    assert!(read_all(lasting.into_body()).await.unwrap() == bytes);
    assert_eq!(
        (
            fixture.faults("removed_in_transfer"),
            fixture.files_on_disk()
        ),
        (1, 1)
    );
    assert_eq!(fixture.get(ALICE, &removed.url).await.status, 404);
}

#[tokio::test]
async fn a_start_clears_what_a_crash_left_and_nothing_else() {
    let fixture = Fixture::start().await;
    let kept = fixture.add(&content(10)).await;
    // A crash runs no destructors. This upload is left half written.
    std::mem::forget(fixture.store.create(NewFile::new(ALICE)).await.unwrap());
    let names = std::fs::read_dir(fixture.dir.path().join("files"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let staged = names
        .map(|path| path.to_str().unwrap().to_owned())
        .find(|path| path.contains('#'))
        .unwrap();
    // And this is the same, whole but not yet recorded.
    std::fs::write(staged.rsplit_once('#').unwrap().0, "whole").unwrap();
    assert_eq!(fixture.files_on_disk(), 3);

    let fixture = fixture.restart().await;
    assert_eq!(
        (fixture.files_on_disk(), fixture.store.status().stored_bytes),
        (1, 10)
    );
    assert_eq!(
        fixture
            .get(ALICE, &fixture.url(&format!("/files/{}", kept.id)))
            .await
            .body,
        content(10)
    );
}
