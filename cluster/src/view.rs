//! Who is in the cluster, and who holds what.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// One incarnation of a node. A later one has a higher number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct NodeId(u64);

impl NodeId {
    /// The number, which is also the origin of its entries in the database's feed.
    pub const fn get(self) -> u64 {
        self.0
    }
}

impl From<u64> for NodeId {
    fn from(number: u64) -> Self {
        Self(number)
    }
}

impl std::fmt::Display for NodeId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// A node that has joined and not been ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Member {
    /// Its incarnation.
    pub id: NodeId,
    /// Its name for operators.
    pub name: String,
    /// Whether it has been told to hand over its work.
    pub draining: bool,
    /// What it has [advertised](crate::Cluster::advertise).
    pub addresses: BTreeMap<String, String>,
}

/// The cluster at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct View {
    pub(crate) nodes: Vec<Member>,
    pub(crate) leases: BTreeMap<String, NodeId>,
}

impl View {
    /// The members, oldest first.
    pub fn nodes(&self) -> &[Member] {
        &self.nodes
    }

    /// One member.
    pub fn node(&self, id: NodeId) -> Option<&Member> {
        self.nodes.iter().find(|node| node.id == id)
    }

    /// Who holds a lease.
    pub fn owner(&self, lease: &str) -> Option<&Member> {
        self.node(*self.leases.get(lease)?)
    }

    /// Every lease that is held, and its holder.
    pub(crate) fn leases(&self) -> impl Iterator<Item = (&str, NodeId)> {
        self.leases.iter().map(|(name, id)| (name.as_str(), *id))
    }
}
