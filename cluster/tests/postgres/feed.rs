//! The feed, and writers that meet.

use mbcast_storage::{Entry, Feed, Statement, StorageError};

use crate::rig::*;

async fn take(feed: &mut Feed, count: usize) -> Vec<Entry> {
    let mut entries = Vec::new();
    while entries.len() < count {
        entries.extend(
            tokio::time::timeout(PATIENCE, feed.next())
                .await
                .unwrap()
                .unwrap(),
        );
    }
    entries
}

#[tokio::test]
async fn nodes_that_start_together_see_one_order_which_is_that_of_the_commits() {
    let site = Site::new().await;
    let nodes = tokio::join!(site.connect(), site.connect(), site.connect());
    let nodes = [nodes.0, nodes.1, nodes.2];
    nodes[0].write([insert(0)]).await.unwrap();
    let (mut first, mut second) = (nodes[0].follow("a", 0), nodes[1].follow("a", 0));
    for (digit, node) in (1..).zip(nodes.clone()) {
        tokio::spawn(async move {
            for round in 0..200 {
                // The result depends on the order in which the writes took effect.
                let fold = Statement::new("UPDATE t SET value = (value * 5 + $1) % 1000000007");
                let entries = [("a", vec![digit]), ("b", vec![])];
                let entries = entries.map(|(topic, payload)| Statement::publish(topic, payload));
                let commit = node.write([fold.bind(digit)].into_iter().chain(entries));
                if round % 4 == 0 {
                    assert_eq!(commit.await, Ok(vec![1, 0, 0]));
                }
            }
        });
    }
    let (seen, also) = tokio::join!(take(&mut first, 600), take(&mut second, 600));
    assert_eq!(seen, also);
    assert!(
        seen.iter()
            .map(|entry| entry.position)
            .eq((1..1200).step_by(2))
    );
    let fold =
        |value: i64, entry: &Entry| (value * 5 + i64::from(entry.payload[0])) % 1_000_000_007;
    let stored = nodes[2].query(Statement::new("SELECT value FROM t")).await;
    assert_eq!(stored.unwrap()[0].get(0), Ok(seen.iter().fold(0, fold)));
    assert_eq!(nodes[2].position().await, Ok(1200));
    // A late reader gets the same, page by page.
    assert_eq!(take(&mut nodes[2].follow("a", 0), 600).await, seen);
}

#[tokio::test]
async fn a_failed_write_publishes_nothing_and_a_gap_is_an_error() {
    let database = Site::new().await.connect().await;
    let mut feed = database.follow("a", 0);
    let publish = |byte| database.write([Statement::publish("a", vec![byte]), insert(1)]);
    let (kept, refused) = (publish(1), publish(2));
    assert_eq!(
        (kept.await, refused.await),
        (Ok(vec![0, 1]), Err(StorageError::Conflict))
    );
    let entries = take(&mut feed, 1).await;
    assert_eq!((entries.len(), &entries[0].payload[..]), (1, &[1][..]));
    let trim = Statement::new("UPDATE storage_feed_head SET trimmed = 1");
    let later = Statement::publish("a", vec![3]);
    database.write([trim, later]).await.unwrap();
    assert_eq!(take(&mut feed, 1).await[0].payload, [3][..]);
    assert!(database.follow("a", 0).next().await.is_err());
}

#[tokio::test]
async fn a_deadlock_between_nodes_fails_neither() {
    let site = Site::new().await;
    let (one, other) = (site.connect().await, site.connect().await);
    one.write([insert(1), insert(2)]).await.unwrap();
    let add = |id: i64| Statement::new("UPDATE t SET value = value + 1 WHERE id = $1").bind(id);
    let pause = || Statement::new("SELECT pg_sleep(0.3)");
    let commits = (
        one.write([add(1), pause(), add(2)]),
        other.write([add(2), pause(), add(1)]),
    );
    assert_eq!(
        (commits.0.await, commits.1.await),
        (Ok(vec![1; 3]), Ok(vec![1; 3]))
    );
    let twice = one
        .query(Statement::new("SELECT id FROM t WHERE value = 2"))
        .await;
    assert_eq!(twice.unwrap().len(), 2);
}
