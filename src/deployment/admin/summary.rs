//! The status with counts in place of lists, so that its size does not grow with the load.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use mbcast_control::Urgency;
use serde::Serialize;
use serde_json::{Value, json};

use super::snapshot::unix_seconds;
use super::{Holder, Refusal, Shared, Snapshot, VIEWER};

/// Groups in an emergency that are named, and GCS ASs that are listed among the peers.
const NAMED: usize = 20;

/// Another system that this one speaks with.
#[derive(PartialEq, Serialize)]
struct Peer<'a> {
    kind: &'static str,
    name: &'a str,
    /// `None` for a partner that has not been tried.
    up: Option<bool>,
    problem: Option<&'a str>,
}

pub(super) async fn show(
    State(shared): State<Arc<Shared>>,
    _: Holder<VIEWER>,
) -> Result<Json<Value>, Refusal> {
    let problem = shared.health.check().await;
    let snapshot = shared.recent_snapshot().await?;
    Ok(Json(json!({
        "version": snapshot.version,
        "time": snapshot.time,
        "started": unix_seconds(shared.started),
        "ready": problem.is_none(),
        "problem": problem,
        "engine": snapshot.engine,
        "mcdata": snapshot.mcdata.as_ref().map(of_server),
        "content-store": snapshot.content_store,
        "bmsc": snapshot.bmsc.as_ref().map(of_bmsc),
        "peers": peers(&snapshot),
        "nodes": super::nodes::list(snapshot.cluster.as_ref()),
    })))
}

fn of_server(status: &mbcast_control::Status) -> Value {
    let urgent = (status.groups.iter())
        .filter(|group| group.urgency != Urgency::Normal || !group.alerts.is_empty());
    let named = urgent.clone().take(NAMED).map(|group| {
        json!({"id": group.id, "name": group.name, "urgency": group.urgency, "alerts": group.alerts.len()})
    });
    json!({
        "clients": status.clients,
        "users": status.users,
        "groups": status.groups.len(),
        "urgent-groups": urgent.count(),
        "urgent": named.collect::<Vec<_>>(),
        "sessions": status.sessions.len(),
        "ip": status.ip.len(),
        "bearers": status.bearers.len(),
        "bearers-up": status.bearers.iter().filter(|bearer| bearer.active).count(),
        "pending-deliveries": status.pending_deliveries,
        "queued": status.queued,
        "sds": status.sds,
        "sip": status.sip,
    })
}

fn of_bmsc(status: &mbcast_bmsc::Status) -> Value {
    json!({
        "downlinks": status.downlinks,
        "xmb-services": status.xmb.services,
        "xmb-sessions": status.xmb.sessions.len(),
        "stored-bytes": status.xmb.stored_bytes,
        "tmgis": status.mb2.tmgis,
        "mb2-bearers": status.mb2.bearers.len(),
    })
}

fn peers(snapshot: &Snapshot) -> Vec<Peer<'_>> {
    let mut peers = Vec::new();
    if let Some(server) = &snapshot.mcdata {
        peers.extend(server.mb2.iter().map(|link| Peer {
            kind: "bmsc",
            name: link.bmsc.as_ref().unwrap_or(&link.peer),
            up: Some(link.connected),
            problem: link.problem.as_deref(),
        }));
        peers.dedup();
        peers.extend(server.rx.iter().map(|link| Peer {
            kind: "pcrf",
            name: &link.peer,
            up: Some(link.connected),
            problem: link.problem.as_deref(),
        }));
        peers.extend(server.partners.iter().map(|partner| Peer {
            kind: "partner",
            name: &partner.name,
            up: (partner.answered + partner.unanswered > 0).then_some(partner.failure.is_none()),
            problem: partner.failure.as_deref(),
        }));
    }
    let servers = snapshot.bmsc.iter().flat_map(|bmsc| &bmsc.mb2.peers);
    peers.extend(servers.take(NAMED).map(|name| Peer {
        kind: "gcs-as",
        name,
        up: Some(true),
        problem: None,
    }));
    peers
}
