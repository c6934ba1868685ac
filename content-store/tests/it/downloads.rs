use std::sync::Arc;

use futures_util::{FutureExt, TryStreamExt};
use mbcast_content_store::{FileInfo, Policy};
use mbcast_signalling::Body;

use crate::fixture::*;

#[tokio::test]
async fn one_range_is_served_while_the_entity_tag_holds() {
    let fixture = Fixture::start().await;
    let bytes = content(300_000);
    let file = fixture.add(&bytes).await;
    let head = fixture.send(ALICE, "HEAD", &file.url, &[], ()).await;
    assert_eq!(
        (head.status, head.header("content-length"), head.body.len()),
        (200, "300000", 0)
    );
    let (tag, range) = (head.header("etag"), ("range", "bytes=131000-270000"));

    let part = fixture
        .send(ALICE, "GET", &file.url, &[range, ("if-range", tag)], ())
        .await;
    assert_eq!(
        (part.status, part.header("content-range")),
        (206, "bytes 131000-270000/300000")
    );
    assert!(part.body == bytes[131_000..=270_000]);

    for (header, status, length) in [
        (("if-range", "\"other\""), 200, 300_000),
        (("if-none-match", tag), 304, 0),
    ] {
        let reply = fixture
            .send(ALICE, "GET", &file.url, &[range, header], ())
            .await;
        assert_eq!((reply.status, reply.body.len()), (status, length));
    }
    assert_eq!(
        fixture
            .send(ALICE, "GET", &file.url, &[("if-match", "\"other\"")], ())
            .await
            .status,
        412
    );
    let beyond = fixture
        .send(ALICE, "GET", &file.url, &[("range", "bytes=300000-")], ())
        .await;
    assert_eq!(
        (beyond.status, beyond.header("content-range")),
        (416, "bytes */300000")
    );
}

#[tokio::test]
async fn hundreds_of_ranges_come_in_one_answer_through_a_small_cache() {
    let fixture = Fixture::with(|config| config.cache_bytes = 256 << 10).await;
    let bytes = content(3_000_000);
    let file = fixture.add(&bytes).await;
    let ranges: Vec<_> = (0..600)
        .map(|n| (n * 4200, n * 4200 + n % 3 * 1400))
        .chain([(2_600_000, 2_999_999)])
        .collect();
    let header = ranges
        .iter()
        .rev()
        .map(|(first, last)| format!("{first}-{last}"))
        .collect::<Vec<_>>()
        .join(",");
    let reply = fixture
        .send(
            ALICE,
            "GET",
            &file.url,
            &[("range", &format!("bytes={header}"))],
            (),
        )
        .await;
    assert!(
        reply.status == 206
            && reply
                .header("content-type")
                .starts_with("multipart/byteranges;")
    );
    assert!(reply.body.ends_with(b"--\r\n"));

    let parts = Body::parse(reply.header("content-type"), &reply.body)
        .unwrap()
        .parts;
    assert_eq!(parts.len(), ranges.len());
    for (part, (first, last)) in parts.iter().zip(ranges) {
        assert_eq!(
            part.header("Content-Range").unwrap(),
            format!("bytes {first}-{last}/3000000")
        );
        assert!(part.data == bytes[first..=last]);
    }
    assert_eq!(
        fixture.store.status().range_bytes,
        parts.iter().map(|part| part.data.len() as u64).sum::<u64>()
    );
}

#[tokio::test]
async fn the_handle_reads_any_range_as_far_as_the_file_goes() {
    let fixture = Fixture::start().await;
    let bytes = content(200_000);
    let id = fixture.add(&bytes).await.id;
    for (range, expected) in [
        (0..u64::MAX, &bytes[..]),
        (131_071..131_073, &bytes[131_071..131_073]),
        (300_000..400_000, &[]),
    ] {
        let pieces: Vec<_> = fixture
            .store
            .read(id, range)
            .await
            .unwrap()
            .try_collect()
            .await
            .unwrap();
        assert!(pieces.concat() == expected);
    }
}

struct BobInEmergency;

impl Policy for BobInEmergency {
    fn upload_limit(&self, _: &str, _: Option<&str>) -> Result<u64, String> {
        Ok(u64::MAX)
    }

    fn downloads_in_emergency(&self, user: &str, _: &FileInfo) -> bool {
        user == BOB
    }
}

#[tokio::test]
async fn an_emergency_download_passes_those_that_wait() {
    let fixture = Fixture::with(|config| config.max_downloads = 1).await;
    fixture.store.set_policy(Arc::new(BobInEmergency));
    let (large, small) = (
        fixture.add(&content(32 << 20)).await,
        fixture.add(&content(10)).await,
    );
    fixture.store.grant(small.id, [BOB]).await.unwrap();

    let unread = fixture.begin(ALICE, "GET", &large.url, &[], ()).await;
    // Claiming priority is not enough.
    let mut waiting = fixture
        .send(ALICE, "GET", &small.url, &[("priority", "u=0")], ())
        .boxed();
    for _ in 0..3 {
        tokio::select! {
            biased;
            _ = &mut waiting => panic!("served out of turn"),
            urgent = fixture.get(BOB, &small.url) => assert_eq!(urgent.body.len(), 10),
        }
    }
    drop(unread);
    assert_eq!(waiting.await.body.len(), 10);
}
