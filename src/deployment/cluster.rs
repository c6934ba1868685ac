//! Joining a cluster: its database, and the keys that its nodes must share.

use std::path::Path;

use mbcast_cluster::Cluster;
use mbcast_storage::Database;
use sha2::{Digest, Sha256};

use super::certificates::OwnCertificates;
use crate::config::{Config, read_text};
use crate::failure::Failure;

pub(crate) async fn connect(config: &Config) -> Result<Database, Failure> {
    let url = config.database_url().map_err(Failure::usage)?;
    Ok(Database::connect(url.as_str()).await?)
}

/// Joins under the configured name, or else that of the machine and the SIP port.
pub(super) async fn join(config: &Config, database: &Database) -> Result<Cluster, Failure> {
    let mut settings = config.cluster.clone();
    if let (None, port @ 1..) = (&settings.node, config.mcdata.listen.port()) {
        settings.node = Some(format!("{}:{port}", settings.name()));
    }
    let cluster = Cluster::join(database, &settings).await?;
    if !config.lab {
        compare(&cluster, "token-key", &config.token_key()).await?;
    }
    if config.secure() {
        let own = OwnCertificates::of(config.data_folder()).ca();
        compare(
            &cluster,
            "authority",
            config.tls.ca.as_ref().unwrap_or(&own),
        )
        .await?;
    }
    Ok(cluster)
}

/// Complains if another node has a different file. It may be in the middle of being replaced on
/// all of them, so this stops nothing.
async fn compare(cluster: &Cluster, what: &str, path: &Path) -> Result<(), Failure> {
    let Ok(text) = read_text(path) else {
        return Ok(());
    };
    let key = format!("{what}-fingerprint");
    let fingerprint = hex::encode(&Sha256::digest(format!("{key} {}", text.trim()))[..8]);
    cluster.advertise(&key, fingerprint.clone()).await?;
    for node in cluster.view().nodes() {
        if node
            .addresses
            .get(&key)
            .is_some_and(|theirs| *theirs != fingerprint)
        {
            tracing::error!(
                "{} differs from the {what} of the node {}: every node needs the same one",
                path.display(),
                node.name
            );
        }
    }
    Ok(())
}
