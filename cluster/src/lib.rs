//! Membership and fenced leases for nodes that share a PostgreSQL database.
//!
//! Each time a process joins it becomes a new *incarnation*, whose number is never used again. A
//! lease names the incarnation that holds it, and is free once that one has been *ended*.
//!
//! A node beats five times in a lease period. It is valid until four fifths of a period after the
//! start of its last beat that was stored. Any node ends another whose beat it has seen stand still
//! for a whole period. Each measures on its own monotonic clock, so no clocks need agree.
//!
//! An ended incarnation can write nothing: each of its transactions first locks its row, and its
//! leases go only with that row.
//!
//! ```
//! use mbcast_cluster::{Cluster, Config};
//! use mbcast_storage::{Database, StorageError};
//!
//! /// Whether this node now owns the work called `name`. The database is PostgreSQL.
//! async fn claim(database: &Database, config: &Config, name: &str) -> Result<bool, StorageError> {
//!     let cluster = Cluster::join(database, config).await?;
//!     Ok(!cluster.acquire(&[name.into()]).await?.is_empty())
//! }
//!
//! let mut config = Config::default();
//! config.node = Some("east".into());
//! assert_eq!((config.check(), config.name()), (Ok(()), "east".into()));
//! ```

mod config;
mod heartbeat;
mod member;
mod tables;
mod view;
mod watch;

pub use config::Config;
pub use member::{Cluster, NodeStatus, Status};
pub use view::{Member, NodeId, View};
