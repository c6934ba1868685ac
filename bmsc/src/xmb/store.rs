//! What is stored of services, sessions and files.

use std::net::IpAddr;

use mbcast_fec::Code;
use mbcast_mb2::Tmgi;
use mbcast_storage::{Database, Statement, StorageError};
use mbcast_xmb::{FileEntry, Service, ServiceId, Session, SessionId, SessionState};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const MIGRATIONS: &[&str] = &["
    CREATE TABLE xmb_records (kind TEXT NOT NULL, id BIGINT NOT NULL, body TEXT NOT NULL, PRIMARY KEY (kind, id));
    CREATE TABLE xmb_issued (kind TEXT PRIMARY KEY, id BIGINT NOT NULL);
    CREATE TABLE xmb_notifications (provider TEXT NOT NULL, id BIGINT NOT NULL, body TEXT NOT NULL, PRIMARY KEY (provider, id));
    CREATE TABLE xmb_reports (id BIGINT PRIMARY KEY, provider TEXT NOT NULL, service BIGINT NOT NULL, session BIGINT NOT NULL, body TEXT NOT NULL);
    CREATE INDEX xmb_reports_by_session ON xmb_reports (service, session, id);
"];

pub(super) async fn migrate(database: &Database) -> Result<(), StorageError> {
    database.migrate("xmb", MIGRATIONS).await
}

pub(super) fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("records and resources have string keys and times in range")
}

/// The JSON documents in the first column of what `select` finds.
pub(super) async fn documents<T: DeserializeOwned>(
    database: &Database,
    select: Statement,
) -> Result<Vec<T>, StorageError> {
    let unreadable =
        |error| StorageError::Other(format!("a stored xMB record is unreadable: {error}"));
    let rows = database.query(select).await?;
    rows.iter()
        .map(|row| serde_json::from_str(&row.get::<String>(0)?).map_err(unreadable))
        .collect()
}

/// Something kept as one JSON document. A field added later needs a serde default.
pub(super) trait Record: Serialize + DeserializeOwned {
    const KIND: &str;

    fn key(&self) -> u64;

    fn put(&self) -> Statement {
        let sql = "INSERT INTO xmb_records VALUES ($1, $2, $3) ON CONFLICT (kind, id) DO UPDATE SET body = excluded.body";
        Statement::new(sql)
            .bind(Self::KIND)
            .bind(self.key())
            .bind(to_json(self))
    }

    fn delete(&self) -> Statement {
        Statement::new("DELETE FROM xmb_records WHERE kind = $1 AND id = $2")
            .bind(Self::KIND)
            .bind(self.key())
    }

    /// Notes that the key has been handed out, so that it never names another record.
    fn issue(&self) -> Statement {
        let sql = "INSERT INTO xmb_issued VALUES ($1, $2) \
                   ON CONFLICT (kind) DO UPDATE SET id = excluded.id WHERE excluded.id > xmb_issued.id";
        Statement::new(sql).bind(Self::KIND).bind(self.key())
    }
}

/// All the records of a kind, by key.
pub(super) async fn load<R: Record>(database: &Database) -> Result<Vec<R>, StorageError> {
    let select =
        Statement::new("SELECT body FROM xmb_records WHERE kind = $1 ORDER BY id").bind(R::KIND);
    documents(database, select).await
}

/// The highest key of a kind that has been handed out.
pub(super) async fn last_issued<R: Record>(database: &Database) -> Result<u32, StorageError> {
    let select = Statement::new("SELECT id FROM xmb_issued WHERE kind = $1").bind(R::KIND);
    database
        .query(select)
        .await?
        .first()
        .map_or(Ok(0), |row| row.get(0))
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ServiceRecord {
    pub(super) id: ServiceId,
    pub(super) provider: String,
    /// The agreed features, as in the header.
    pub(super) features: String,
    /// The `serviceId` of the user service description.
    pub(super) uri: String,
    /// Only what the content provider has set.
    pub(super) properties: Service,
}

impl Record for ServiceRecord {
    const KIND: &str = "service";

    fn key(&self) -> u64 {
        self.id.0.into()
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SessionRecord {
    pub(super) id: SessionId,
    /// Unix seconds.
    pub(super) created: u64,
    /// Only what the content provider has set.
    pub(super) properties: Session,
    /// The entries of the file delivery manifest, once it has been read.
    pub(super) manifest: Option<Vec<FileEntry>>,
    pub(super) state: SessionState,
    pub(super) tmgi: Tmgi,
    pub(super) tsi: u16,
    /// Makes the URLs that UEs are given unguessable.
    pub(super) secret: String,
    pub(super) announcement_version: u32,
    pub(super) announcement_digest: [u8; 16],
    pub(super) last_toi: u16,
    /// Beyond every FDT instance identifier that may have been on air.
    pub(super) unused_fdt_id: u32,
    /// The host that made this a transport-mode session.
    pub(super) caller: Option<IpAddr>,
    pub(super) ingest_port: Option<u16>,
    #[serde(default)]
    pub(super) ingest_host: Option<IpAddr>,
}

impl Record for SessionRecord {
    const KIND: &str = "session";

    fn key(&self) -> u64 {
        self.id.session.into()
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct FileRecord {
    /// Also its name in the spool.
    pub(super) id: u64,
    pub(super) session: u32,
    /// The URL that UEs see.
    pub(super) location: String,
    pub(super) length: u64,
    pub(super) md5: [u8; 16],
    pub(super) content_type: String,
    /// Where it was fetched; `None` if it was pushed.
    pub(super) origin: Option<Origin>,
    /// The repetition that its list entry asked for.
    pub(super) asked: u32,
    pub(super) rounds_left: u32,
    pub(super) rounds_sent: u32,
    /// When its last round ended, in Unix seconds.
    pub(super) sent_at: Option<u64>,
    pub(super) numbering: Option<Numbering>,
}

impl Record for FileRecord {
    const KIND: &str = "file";

    fn key(&self) -> u64 {
        self.id
    }
}

/// Where a file came from, and what tells whether it has changed there (RFC 9110 8.8).
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Origin {
    pub(super) url: String,
    pub(super) etag: Option<String>,
    pub(super) last_modified: Option<String>,
}

/// A file's TOI, which holds only as long as the file is cut into the same symbols.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Numbering {
    pub(super) toi: u16,
    pub(super) code: Code,
    pub(super) max_packet: usize,
}
