//! A schema for each test, and a line to the server that can be made to fail.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use mbcast_cluster::{Cluster, Config};
use mbcast_storage::{Database, Statement, StorageError};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use url::Url;

pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
pub(crate) const TABLE: &str = "CREATE TABLE t (id BIGINT PRIMARY KEY, value BIGINT)";

pub(crate) struct Site(Url);

impl Site {
    pub(crate) async fn new() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let url = std::env::var("MBCAST_TEST_POSTGRES").expect("use tests/interop/run postgres");
        let schema = format!("site_{}_{}", std::process::id(), NEXT.fetch_add(1, Relaxed));
        let database = Database::connect(&url).await.unwrap();
        let create = Statement::new(format!("CREATE SCHEMA {schema}").leak());
        database.write([create]).await.unwrap();
        database.close().await;
        let mut url: Url = url.parse().unwrap();
        url.query_pairs_mut()
            .append_pair("options[search_path]", &schema)
            .append_pair("sslmode", "disable");
        Self(url)
    }

    pub(crate) async fn empty(&self) -> Database {
        Database::connect(self.0.as_str()).await.unwrap()
    }

    pub(crate) async fn connect(&self) -> Database {
        let database = self.empty().await;
        database.migrate("t", &[TABLE]).await.unwrap();
        database
    }

    /// Connects through a line of the test's own.
    pub(crate) async fn connect_by_line(&self) -> (Database, Line) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (server, mut url) = (self.0.socket_addrs(|| None).unwrap()[0], self.0.clone());
        url.set_port(Some(listener.local_addr().unwrap().port()))
            .unwrap();
        let line = Line(Arc::new(watch::Sender::new(State::Up)));
        let control = line.clone();
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                let far = TcpStream::connect(server).await.unwrap();
                tokio::spawn(control.clone().carry(near, far));
            }
        });
        (Self(url).connect().await, line)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    Up,
    /// Connections are closed.
    Down,
    /// Connections stay open, and nothing passes.
    Frozen,
    /// Up, until a commit comes. That is held back, and the line freezes.
    FreezeAtCommit,
    /// Up, until a commit comes. That reaches the server or not, and the line goes down.
    DownAtCommit {
        delivered: bool,
    },
}

#[derive(Clone)]
pub(crate) struct Line(Arc<watch::Sender<State>>);

impl Line {
    pub(crate) fn set(&self, state: State) {
        self.0.send_replace(state);
    }

    pub(crate) async fn becomes(&self, state: State) {
        self.0
            .subscribe()
            .wait_for(|now| *now == state)
            .await
            .unwrap();
    }

    async fn carry(self, mut near: TcpStream, mut far: TcpStream) -> std::io::Result<()> {
        near.set_nodelay(true).and(far.set_nodelay(true))?;
        let (mut up, mut down) = (vec![0; 1 << 16], vec![0; 1 << 16]);
        loop {
            let (count, upward) = tokio::select! {
                biased;
                () = self.becomes(State::Down) => return Ok(()),
                count = near.read(&mut up) => (count?, true),
                count = far.read(&mut down) => (count?, false),
            };
            let state = *self.0.borrow();
            match state {
                _ if !upward || !up[..count].ends_with(b"COMMIT\0") => {}
                State::FreezeAtCommit => self.set(State::Frozen),
                State::DownAtCommit { delivered } => {
                    if delivered {
                        far.write_all(&up[..count]).await?;
                        far.read_u8().await?;
                    }
                    self.set(State::Down);
                    return Ok(());
                }
                _ => {}
            }
            self.0
                .subscribe()
                .wait_for(|now| *now != State::Frozen)
                .await
                .unwrap();
            match upward {
                _ if count == 0 => return Ok(()),
                true => far.write_all(&up[..count]).await?,
                false => near.write_all(&down[..count]).await?,
            }
        }
    }
}

pub(crate) async fn join(database: &Database, name: &str, lease: Duration) -> Cluster {
    let mut config = Config::default();
    (config.node, config.lease) = (Some(name.into()), lease);
    Cluster::join(database, &config).await.unwrap()
}

pub(crate) fn insert(id: i64) -> Statement {
    Statement::new("INSERT INTO t VALUES ($1, 0)").bind(id)
}

pub(crate) async fn ids(database: &Database) -> Result<Vec<i64>, StorageError> {
    let rows = database
        .query(Statement::new("SELECT id FROM t ORDER BY id"))
        .await?;
    rows.iter().map(|row| row.get(0)).collect()
}

pub(crate) async fn eventually(mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition().await {
        assert!(Instant::now() < deadline, "the condition never held");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
