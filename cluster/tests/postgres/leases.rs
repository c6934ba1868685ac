//! Leases: one holder at a time, whatever happens to nodes.

use std::time::{Duration, Instant};

use mbcast_storage::StorageError;

use crate::rig::*;

const SHORT: Duration = Duration::from_secs(2);

#[tokio::test]
async fn each_lease_has_one_holder_until_it_is_released_or_its_holder_leaves() {
    let site = Site::new().await;
    let one = join(&site.connect().await, "one", PATIENCE).await;
    let other = join(&site.connect().await, "other", PATIENCE).await;
    assert!(one.id() < other.id() && one.is_valid());
    let names: Vec<_> = (0..20).map(|number| format!("lease-{number:02}")).collect();
    let (first, second) = tokio::join!(one.acquire(&names[..15]), other.acquire(&names[5..]));
    let (first, second) = (first.unwrap(), second.unwrap());
    assert_eq!([&first[..], &second[..]].concat(), names);

    other.release(&names[..2]).await.unwrap();
    one.release(&names[..1]).await.unwrap();
    assert_eq!(other.acquire(&names[..2]).await.unwrap(), names[..1]);
    other.advertise("sip", "here".into()).await.unwrap();
    assert_eq!(
        (other.drain("one").await, other.drain("none").await),
        (Ok(true), Ok(false))
    );
    eventually(async || one.view().nodes()[0].draining).await;
    assert_eq!(
        one.view().owner(&names[0]).unwrap().addresses["sip"],
        "here"
    );
    assert_eq!(one.status().nodes[0].leases, first[1..]);

    other.drain_self().await.unwrap();
    assert!(other.view().nodes()[1].draining);

    one.leave().await;
    assert!(!one.is_valid());
    assert_eq!(other.acquire(&names).await.unwrap(), names);
    assert_eq!(other.view().nodes().len(), 1);
}

#[tokio::test]
async fn a_node_frozen_in_a_transaction_is_invalid_before_it_is_replaced_and_writes_no_more() {
    let site = Site::new().await;
    let ((database, line), heir_database) = (site.connect_by_line().await, site.connect().await);
    let heir = join(&heir_database, "heir", PATIENCE).await;
    let frozen = join(&database, "frozen", SHORT).await;
    // It looks often enough to end a silent node soon.
    let _witness = join(&site.connect().await, "witness", 2 * SHORT).await;
    let names = ["bearer".to_owned()];
    assert_eq!(frozen.acquire(&names).await.unwrap(), names);
    line.set(State::FreezeAtCommit);
    let late = database.write([insert(1)]);
    line.becomes(State::Frozen).await;

    eventually(async || heir.acquire(&names).await.unwrap() == names).await;
    assert!(*frozen.validity().borrow() < Instant::now());
    heir_database.write([insert(1)]).await.unwrap();
    line.set(State::Up);
    assert!(late.await.unwrap_err().is_transient());
    tokio::time::timeout(PATIENCE, frozen.ended())
        .await
        .unwrap();
    eventually(async || database.write([insert(2)]).await == Err(StorageError::Fenced)).await;
    assert!(!frozen.is_valid());
    assert_eq!(ids(&heir_database).await, Ok(vec![1]));
}

#[tokio::test]
async fn a_restart_between_two_beats_fails_no_later_change() {
    let site = Site::new().await;
    let (database, line) = site.connect_by_line().await;
    let node = join(&database, "one", PATIENCE).await;
    // Lets the looks that joining set off come to an end, so that the connections die idle.
    tokio::time::sleep(SHORT / 2).await;
    line.set(State::Down);
    assert_eq!(ids(&database).await, Err(StorageError::Unavailable));
    line.set(State::Up);
    eventually(async || ids(&database).await.is_ok()).await;
    assert_eq!(node.drain("none").await, Ok(false));
}

#[tokio::test]
async fn an_outage_longer_than_a_lease_moves_nothing() {
    let site = Site::new().await;
    let (first, second) = (site.connect_by_line().await, site.connect_by_line().await);
    let lease = 3 * SHORT;
    let nodes = [
        join(&first.0, "one", lease).await,
        join(&second.0, "other", lease).await,
    ];
    let names = ["bearer".to_owned()];
    nodes[0].acquire(&names).await.unwrap();
    first.1.set(State::Down);
    second.1.set(State::Down);
    tokio::time::sleep(lease).await;
    assert!(!nodes[0].is_valid() && !nodes[1].is_valid());
    second.1.set(State::Up);
    eventually(async || nodes[1].is_valid()).await;
    assert_eq!(nodes[1].acquire(&names).await, Ok(Vec::new()));
    first.1.set(State::Up);
    eventually(async || nodes[0].is_valid()).await;
    assert_eq!(nodes[1].view().owner("bearer").unwrap().id, nodes[0].id());
}
