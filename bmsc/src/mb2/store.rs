//! What the MB2 side keeps on disk, so that TMGIs and bearers outlive the process.

use std::net::{IpAddr, SocketAddr};
use std::time::{SystemTime, UNIX_EPOCH};

use mbcast_mb2::{Area, FlowId, Qos, Tmgi};
use mbcast_storage::{Database, Statement, StorageError};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const MIGRATIONS: &[&str] = &["
    CREATE TABLE mb2_node (id BIGINT PRIMARY KEY, restart_counter BIGINT NOT NULL);
    CREATE TABLE mb2_servers (host TEXT PRIMARY KEY, record TEXT NOT NULL);
    CREATE TABLE mb2_tmgis (tmgi TEXT PRIMARY KEY, record TEXT NOT NULL);
"];

/// A GCS AS that holds something.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct ServerRecord {
    pub(super) host: String,
    pub(super) realm: String,
    /// The peer through which it last spoke.
    pub(super) route: String,
    pub(super) restart_counter: Option<u32>,
    /// Whether it has the heartbeat feature.
    pub(super) heartbeats: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct TmgiRecord {
    pub(super) tmgi: Tmgi,
    pub(super) holder: String,
    pub(super) expires: SystemTime,
    pub(super) last_flow: FlowId,
    pub(super) bearers: Vec<BearerRecord>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct BearerRecord {
    pub(super) flow: FlowId,
    pub(super) area: Area,
    pub(super) qos: Qos,
    pub(super) address: SocketAddr,
    pub(super) sources: Vec<IpAddr>,
    /// When it is to be activated, until it has been.
    pub(super) start_time: Option<SystemTime>,
    /// Whether `address` has changed, and its holder does not know yet.
    #[serde(default)]
    pub(super) moved: bool,
}

pub(super) struct Saved {
    pub(super) restart_counter: u32,
    pub(super) servers: Vec<ServerRecord>,
    pub(super) tmgis: Vec<TmgiRecord>,
}

pub(super) async fn load(database: &Database) -> Result<Saved, StorageError> {
    database.migrate("mb2", MIGRATIONS).await?;
    let counter = database
        .query(Statement::new("SELECT restart_counter FROM mb2_node"))
        .await?;
    let restart_counter = match counter.first() {
        // TS 29.468 5.6: it stays as it is when the state survived.
        Some(row) => row.get(0)?,
        // Taken from the clock, it is higher even after the data folder was wiped.
        None => {
            let clock = SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default();
            let counter = clock.as_secs() as u32;
            database.write([save_restart_counter(counter)]).await?;
            counter
        }
    };
    Ok(Saved {
        restart_counter,
        servers: records(database, "SELECT record FROM mb2_servers").await?,
        tmgis: records(database, "SELECT record FROM mb2_tmgis ORDER BY tmgi").await?,
    })
}

async fn records<T: DeserializeOwned>(
    database: &Database,
    select: &'static str,
) -> Result<Vec<T>, StorageError> {
    let unreadable = |error| StorageError::Other(format!("an MB2 record cannot be read: {error}"));
    let rows = database.query(Statement::new(select)).await?;
    rows.iter()
        .map(|row| serde_json::from_str(&row.get::<String>(0)?).map_err(unreadable))
        .collect()
}

pub(super) fn save_restart_counter(counter: u32) -> Statement {
    Statement::new(
        "INSERT INTO mb2_node (id, restart_counter) VALUES (1, $1) \
         ON CONFLICT (id) DO UPDATE SET restart_counter = excluded.restart_counter",
    )
    .bind(counter)
}

/// Stores `record`, or with none, forgets the server.
pub(super) fn save_server(host: &str, record: Option<&ServerRecord>) -> Statement {
    match record {
        Some(record) => Statement::new(
            "INSERT INTO mb2_servers (host, record) VALUES ($1, $2) \
             ON CONFLICT (host) DO UPDATE SET record = excluded.record",
        )
        .bind(host)
        .bind(json(record)),
        None => Statement::new("DELETE FROM mb2_servers WHERE host = $1").bind(host),
    }
}

/// Stores `record`, or with none, forgets the TMGI.
pub(super) fn save_tmgi(tmgi: Tmgi, record: Option<&TmgiRecord>) -> Statement {
    match record {
        Some(record) => Statement::new(
            "INSERT INTO mb2_tmgis (tmgi, record) VALUES ($1, $2) \
             ON CONFLICT (tmgi) DO UPDATE SET record = excluded.record",
        )
        .bind(tmgi.to_string())
        .bind(json(record)),
        None => Statement::new("DELETE FROM mb2_tmgis WHERE tmgi = $1").bind(tmgi.to_string()),
    }
}

/// Only a time before 1970 cannot be written. The null it gives fails the write.
fn json(record: &impl Serialize) -> Option<String> {
    serde_json::to_string(record).ok()
}
