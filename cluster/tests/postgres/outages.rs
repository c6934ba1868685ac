//! A server that goes away, also in the middle of a commit.

use mbcast_storage::{Database, Statement, StorageError};

use crate::rig::*;

#[tokio::test]
async fn requests_are_refused_while_it_is_away_and_the_feed_waits() {
    let site = Site::new().await;
    let ((database, line), other) = (site.connect_by_line().await, site.connect().await);
    let mut feed = database.follow("a", 0);
    let entry = tokio::spawn(async move { feed.next().await });
    database.write([insert(1)]).await.unwrap();
    line.set(State::Down);
    assert_eq!(
        database.write([insert(2)]).await,
        Err(StorageError::Unavailable)
    );
    assert_eq!(ids(&database).await, Err(StorageError::Unavailable));
    other
        .write([Statement::publish("a", vec![7])])
        .await
        .unwrap();
    line.set(State::Up);
    eventually(async || database.write([insert(3)]).await.is_ok()).await;
    assert_eq!(ids(&other).await, Ok(vec![1, 3]));
    assert_eq!(entry.await.unwrap().unwrap()[0].payload, [7][..]);
}

#[tokio::test]
async fn a_commit_without_an_answer_takes_effect_once() {
    let (database, line) = Site::new().await.connect_by_line().await;
    for (id, delivered) in [(1, true), (2, false)] {
        line.set(State::DownAtCommit { delivered });
        let commit = database.write([insert(id)]);
        line.becomes(State::Down).await;
        line.set(State::Up);
        assert_eq!(commit.await, Ok(vec![1]));
    }
    assert_eq!(ids(&database).await, Ok(vec![1, 2]));
}

#[tokio::test]
async fn a_node_starts_afresh_only_if_a_write_reported_as_failed_was_stored() {
    let outcome = async |delivered| {
        let (database, line) = Site::new().await.connect_by_line().await;
        database
            .fence(Statement::new("SELECT 1"), 1, PATIENCE)
            .unwrap();
        line.set(State::DownAtCommit { delivered });
        assert_eq!(
            database.write([insert(1)]).await,
            Err(StorageError::Unavailable)
        );
        line.set(State::Up);
        eventually(async || database.write([]).await != Err(StorageError::Unavailable)).await;
        (
            database.write([insert(2)]).await,
            ids(&database).await.unwrap(),
        )
    };
    let (stored, lost) = tokio::join!(outcome(true), outcome(false));
    assert_eq!(stored, (Err(StorageError::Fenced), vec![1]));
    assert_eq!(lost, (Ok(vec![1]), vec![2]));
}

#[tokio::test]
async fn a_refusal_to_connect_says_why_without_the_password() {
    let mut url: url::Url = std::env::var("MBCAST_TEST_POSTGRES")
        .unwrap()
        .parse()
        .unwrap();
    url.set_password(Some("hunter2")).unwrap();
    let refusal = Database::connect(url.as_str())
        .await
        .unwrap_err()
        .to_string();
    assert!(
        refusal.contains("password authentication failed"),
        "{refusal}"
    );
    assert!(!refusal.contains("hunter2"), "{refusal}");
}
