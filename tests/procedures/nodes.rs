//! The server under test: embedded, or, where the tests' database is PostgreSQL, a cluster of two.
//! One node then owns every group and the other has every client, so all traffic crosses the hop.

use std::path::Path;
use std::time::Duration;

use mbcast_cluster::Cluster;
use mbcast_control::{Builder, Config, Server};
use mbcast_storage::Database;

pub(crate) struct Nodes(pub(crate) Vec<(Server, Option<Cluster>)>);

impl Nodes {
    /// `database` is the one at `path`.
    pub(crate) async fn start(
        (database, path): (&Database, &Path),
        config: &Config,
        build: impl Fn(Config, Database) -> Builder,
    ) -> Self {
        if !database.is_shared() {
            let server = build(config.clone(), database.clone()).start().await;
            return Self(vec![(server.unwrap(), None)]);
        }
        let (mut owner, mut edge) = (config.clone(), config.clone());
        (owner.shares, edge.shares) = (1, 1);
        owner.listen.set_port(0);
        let mut settings = mbcast_cluster::Config::default();
        settings.lease = Duration::from_secs(20);
        let mut nodes = Vec::new();
        for config in [owner, edge] {
            let database = Database::for_test(path).await.unwrap();
            let cluster = Cluster::join(&database, &settings).await.unwrap();
            let server = build(config, database).cluster(cluster.clone()).start();
            let server = server.await.unwrap();
            let mut views = cluster.watch();
            let owned = views.wait_for(|view| view.owner("mcdata-share-0").is_some());
            drop(crate::member::soon(owned).await.unwrap());
            nodes.push((server, Some(cluster)));
        }
        Self(nodes)
    }

    /// The server that has the groups.
    pub(crate) fn owner(&self) -> &Server {
        &self.0[0].0
    }

    /// The server that clients come to.
    pub(crate) fn edge(&self) -> &Server {
        &self.0[self.0.len() - 1].0
    }
}
