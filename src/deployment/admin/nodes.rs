//! The nodes of a cluster, of which an embedded server is the only one.

use std::net::Ipv6Addr;
use std::sync::Arc;

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use http::StatusCode;
use mbcast_cluster::Cluster;
use mbcast_net::HttpServer;
use mbcast_storage::StorageError;
use serde_json::{Value, json};

use super::access::ADMIN;
use super::{Holder, Refusal, Shared};

/// The key under which a node tells the others where its console is.
const ADVERTISED: &str = "admin";

pub(super) async fn advertise(cluster: &Cluster, server: &HttpServer) -> Result<(), StorageError> {
    let url = url_for_others(server, cluster.host());
    cluster.advertise(ADVERTISED, url).await
}

/// A listener on every address is reached at the host that the node gives to the others.
fn url_for_others(server: &HttpServer, host: &str) -> String {
    let (url, ip) = (server.base_url(), server.local_addr().ip());
    match (ip.is_unspecified(), url.split_once("://")) {
        (true, Some((scheme, _))) if host.parse::<Ipv6Addr>().is_ok() => {
            format!("{scheme}://[{host}]:{}", server.local_addr().port())
        }
        (true, Some((scheme, _))) => format!("{scheme}://{host}:{}", server.local_addr().port()),
        _ => url,
    }
}

pub(super) fn list(cluster: Option<&mbcast_cluster::Status>) -> Value {
    let Some(cluster) = cluster else {
        let host = rustix::system::uname();
        let name = host.nodename().to_string_lossy();
        return json!([{"name": name, "this": true, "draining": false, "leases": null, "console": null}]);
    };
    let nodes = cluster.nodes.iter().map(|node| {
        json!({
            "name": node.member.name,
            "this": node.member.id == cluster.this_node,
            "draining": node.member.draining,
            "leases": node.leases.len(),
            "console": node.member.addresses.get(ADVERTISED),
        })
    });
    nodes.collect()
}

/// Has any node hand its work to the others, and exit.
pub(super) async fn drain(
    State(shared): State<Arc<Shared>>,
    Holder(who): Holder<ADMIN>,
    name: Result<Path<String>, PathRejection>,
) -> Result<StatusCode, Refusal> {
    let Path(name) = name.map_err(|fault| Refusal::of_field("name", fault.body_text()))?;
    let Some(cluster) = &shared.cluster else {
        let error = "this server is not in a cluster: stop it with SIGTERM";
        return Err(Refusal::new(StatusCode::CONFLICT, error));
    };
    match cluster.drain(&name).await {
        Ok(true) => {
            tracing::info!(target: "admin", ?who, action = "drain", on = ?name);
            Ok(StatusCode::ACCEPTED)
        }
        Ok(false) => Err(Refusal::new(
            StatusCode::NOT_FOUND,
            format!("there is no node {name}"),
        )),
        Err(error) => Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, error)),
    }
}
