//! The cluster's tables. Unlike those of other components, they exist in PostgreSQL alone.

use std::time::Duration;

use mbcast_storage::{Row, Statement, StorageError};

use crate::watch::Pulse;
use crate::{Member, NodeId, View};

/// Only single statements change a row of `cluster_nodes`, so a frozen node never delays a beat.
pub(crate) const SCHEMA: &[&str] = &["
    CREATE TABLE cluster_nodes (
        id BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY, name TEXT NOT NULL, lease_ms BIGINT NOT NULL,
        beat BIGINT NOT NULL DEFAULT 0, ended BOOLEAN NOT NULL DEFAULT false);
    CREATE TABLE cluster_draining (node BIGINT PRIMARY KEY REFERENCES cluster_nodes ON DELETE CASCADE);
    CREATE TABLE cluster_addresses (
        node BIGINT NOT NULL REFERENCES cluster_nodes ON DELETE CASCADE, key TEXT NOT NULL,
        value TEXT NOT NULL, PRIMARY KEY (node, key));
    CREATE TABLE cluster_leases (
        name TEXT PRIMARY KEY, node BIGINT NOT NULL REFERENCES cluster_nodes ON DELETE CASCADE)"];

/// The topic of the feed that says "look again".
pub(crate) const TOPIC: &str = "cluster";

pub(crate) fn join(name: &str, lease: Duration) -> Statement {
    Statement::new("INSERT INTO cluster_nodes (name, lease_ms) VALUES ($1, $2) RETURNING id")
        .bind(name)
        .bind(lease.as_millis() as u64 + 1)
}

/// The lock lets the row be updated, but not deleted, until the transaction is over.
pub(crate) fn fence(id: NodeId) -> Statement {
    Statement::new("SELECT 1 FROM cluster_nodes WHERE id = $1 AND NOT ended FOR KEY SHARE")
        .bind(id.get())
}

/// Returns a row unless the incarnation has been ended.
pub(crate) fn beat(id: NodeId) -> Statement {
    Statement::new(
        "UPDATE cluster_nodes SET beat = beat + 1 WHERE id = $1 AND NOT ended RETURNING 1",
    )
    .bind(id.get())
}

/// Returns a row unless the incarnation has beaten since.
pub(crate) fn end(pulse: &Pulse) -> Statement {
    Statement::new("UPDATE cluster_nodes SET ended = true WHERE id = $1 AND beat = $2 AND NOT ended RETURNING name")
        .bind(pulse.id.get())
        .bind(pulse.beat)
}

/// Frees the leases of ended incarnations that have no transaction left in flight.
pub(crate) fn bury() -> Statement {
    Statement::new(
        "DELETE FROM cluster_nodes WHERE id IN \
         (SELECT id FROM cluster_nodes WHERE ended FOR UPDATE SKIP LOCKED) RETURNING 1",
    )
}

pub(crate) fn leave(id: NodeId) -> Statement {
    Statement::new("DELETE FROM cluster_nodes WHERE id = $1").bind(id.get())
}

pub(crate) fn advertise(id: NodeId, key: &str, value: String) -> Statement {
    Statement::new(
        "INSERT INTO cluster_addresses VALUES ($1, $2, $3) \
         ON CONFLICT (node, key) DO UPDATE SET value = excluded.value",
    )
    .bind(id.get())
    .bind(key)
    .bind(value)
}

pub(crate) fn acquire(id: NodeId, name: &str) -> Statement {
    Statement::new("INSERT INTO cluster_leases VALUES ($1, $2) ON CONFLICT DO NOTHING")
        .bind(name)
        .bind(id.get())
}

pub(crate) fn release(id: NodeId, name: &str) -> Statement {
    Statement::new("DELETE FROM cluster_leases WHERE name = $1 AND node = $2")
        .bind(name)
        .bind(id.get())
}

pub(crate) fn drain(name: &str) -> Statement {
    Statement::new(
        "INSERT INTO cluster_draining SELECT id FROM cluster_nodes WHERE name = $1 AND NOT ended FOR KEY SHARE \
         ON CONFLICT (node) DO UPDATE SET node = excluded.node",
    )
    .bind(name)
}

pub(crate) fn drain_one(id: NodeId) -> Statement {
    Statement::new("INSERT INTO cluster_draining VALUES ($1) ON CONFLICT DO NOTHING").bind(id.get())
}

/// Everything, from one snapshot. Each node comes before its addresses and leases.
pub(crate) fn survey() -> Statement {
    Statement::new(
        "SELECT id, 0, name, NULL, beat, lease_ms, ended, id IN (SELECT node FROM cluster_draining) FROM cluster_nodes \
         UNION ALL SELECT node, 1, key, value, 0, 0, false, false FROM cluster_addresses \
         UNION ALL SELECT node, 2, name, NULL, 0, 0, false, false FROM cluster_leases ORDER BY 1, 2",
    )
}

pub(crate) fn read_survey(rows: &[Row]) -> Result<(View, Vec<Pulse>), StorageError> {
    let (mut view, mut pulses) = (View::default(), Vec::new());
    for row in rows {
        let (id, name) = (NodeId::from(row.get::<u64>(0)?), row.get(2)?);
        match (row.get::<u8>(1)?, view.nodes.last_mut()) {
            (0, _) => {
                view.nodes.push(Member {
                    id,
                    name,
                    draining: row.get(7)?,
                    addresses: Default::default(),
                });
                pulses.push(Pulse {
                    id,
                    beat: row.get(4)?,
                    lease: Duration::from_millis(row.get(5)?),
                    ended: row.get(6)?,
                });
            }
            (1, Some(node)) => drop(node.addresses.insert(name, row.get(3)?)),
            _ => drop(view.leases.insert(name, id)),
        }
    }
    Ok((view, pulses))
}
