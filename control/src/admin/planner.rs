//! The planner's choices, and the operator's say in them.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use http::StatusCode;
use serde_json::{Value, json};

use super::{Holder, Input, OPERATOR, Problem, VIEWER};
use crate::node::Node;
use crate::planner::AreaOverride;
use crate::rules::Record;

pub(super) async fn show(State(node): State<Arc<Node>>, _: Holder<VIEWER>) -> Json<Value> {
    Json(json!({
        "overrides": node.read(|state| state.overrides.clone()),
        "losses": node.files.losses(&node),
        "sessions": node.mbms.choices(),
        "files": node.files.status(&node),
    }))
}

/// An empty object gives the area back to the planner.
pub(super) async fn set(
    State(node): State<Arc<Node>>,
    caller: Holder<OPERATOR>,
    Path(area): Path<String>,
    Input(set): Input<AreaOverride>,
) -> Result<StatusCode, Problem> {
    let number = area
        .parse()
        .map_err(|_| crate::FieldError::new("area", "must be a number from 0 to 65535"))?;
    if let Some(fault) = crate::fd::FilesConfig::repair_fault(set.repair_percent) {
        return Err(fault.into());
    }
    node.commit(vec![Record::Override(number, set).into()])
        .await?;
    caller.did("override the planner", &area);
    Ok(StatusCode::NO_CONTENT)
}
