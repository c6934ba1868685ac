//! Listing, reading and changing users, groups and aliases.

use std::ops::Bound;
use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::draft::{Managed, edit, named};
use super::{ADMIN, Holder, Input, Named, Problem, Query, VIEWER, identity};
use crate::directory::Group;
use crate::node::Node;

const DEFAULT_PAGE: usize = 100;
const MAX_PAGE: usize = 10_000;

type Answer<T> = Result<(StatusCode, Json<Arc<T>>), Problem>;

pub(super) fn routes<T: Managed>(path: &str) -> Router<Arc<Node>> {
    Router::new()
        .route(path, get(list::<T>).post(create::<T>))
        .route(
            &format!("{path}/{{id}}"),
            get(read::<T>)
                .put(replace::<T>)
                .patch(patch::<T>)
                .delete(remove::<T>),
        )
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Listing {
    /// The `next` of the page before.
    after: Option<String>,
    limit: Option<usize>,
    /// Text that the identity or the name holds, in either case.
    search: Option<String>,
}

#[derive(Serialize)]
struct Page<T> {
    items: Vec<Arc<T>>,
    next: Option<String>,
    /// All entries of this kind, whatever was searched for.
    total: usize,
}

async fn list<T: Managed>(
    State(node): State<Arc<Node>>,
    _: Holder<VIEWER>,
    Query(query): Query<Listing>,
) -> Json<Page<T>> {
    let limit = query.limit.unwrap_or(DEFAULT_PAGE).clamp(1, MAX_PAGE);
    let wanted = query.search.unwrap_or_default();
    let matches = |text: &str| {
        wanted.is_empty()
            || text
                .as_bytes()
                .windows(wanted.len())
                .any(|part| part.eq_ignore_ascii_case(wanted.as_bytes()))
    };
    let start = query
        .after
        .as_deref()
        .map_or(Bound::Unbounded, Bound::Excluded);
    Json(node.read(|state| {
        let table = T::table(&state.directory);
        let mut found = table
            .range::<str, _>((start, Bound::Unbounded))
            .filter(|(id, entry)| matches(id) || entry.name().is_some_and(matches));
        let items: Vec<_> = found
            .by_ref()
            .take(limit)
            .map(|(_, entry)| entry.clone())
            .collect();
        let next = found
            .next()
            .and(items.last())
            .map(|entry| entry.id().to_owned());
        Page {
            items,
            next,
            total: table.len(),
        }
    }))
}

async fn read<T: Managed>(
    State(node): State<Arc<Node>>,
    _: Holder<VIEWER>,
    Named(id): Named,
) -> Result<Json<Arc<T>>, Problem> {
    let entry = node.read(|state| T::table(&state.directory).get(&id).cloned());
    entry
        .map(Json)
        .ok_or_else(|| Problem::missing(T::NOUN, &id))
}

async fn create<T: Managed>(
    State(node): State<Arc<Node>>,
    caller: Holder<ADMIN>,
    Input(entry): Input<T>,
) -> Answer<T> {
    let id = identity("id", entry.id())?;
    let entry = edit(node, move |draft| match draft.get::<T>(&id) {
        Ok(_) => Err(Problem::taken(format!(
            "the {} {id} exists already",
            T::NOUN
        ))),
        Err(_) => draft.put(entry),
    });
    let entry = entry.await?;
    caller.did("create", entry.id());
    Ok((StatusCode::CREATED, Json(entry)))
}

async fn replace<T: Managed>(
    State(node): State<Arc<Node>>,
    caller: Holder<ADMIN>,
    Named(id): Named,
    Input(value): Input<Value>,
) -> Answer<T> {
    let entry = named::<T>(&id, value)?;
    let (existed, entry) = edit(node, move |draft| {
        Ok((draft.get::<T>(&id).is_ok(), draft.put(entry)?))
    })
    .await?;
    caller.did("replace", entry.id());
    Ok((
        if existed {
            StatusCode::OK
        } else {
            StatusCode::CREATED
        },
        Json(entry),
    ))
}

async fn patch<T: Managed>(
    State(node): State<Arc<Node>>,
    caller: Holder<ADMIN>,
    Named(id): Named,
    Input(patch): Input<Value>,
) -> Answer<T> {
    let entry = edit(node, move |draft| {
        draft
            .get::<T>(&id)
            .and_then(|_| draft.patch::<T>(&id, &patch))
    })
    .await?;
    caller.did("change", entry.id());
    Ok((StatusCode::OK, Json(entry)))
}

async fn remove<T: Managed>(
    State(node): State<Arc<Node>>,
    caller: Holder<ADMIN>,
    Named(id): Named,
) -> Result<StatusCode, Problem> {
    let id = edit(node, move |draft| draft.remove::<T>(&id).map(|()| id)).await?;
    caller.did("remove", &id);
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Members {
    add: Vec<String>,
    remove: Vec<String>,
}

pub(super) async fn change_members(
    State(node): State<Arc<Node>>,
    caller: Holder<ADMIN>,
    Named(id): Named,
    Input(members): Input<Members>,
) -> Answer<Group> {
    let add: std::collections::BTreeSet<_> = members
        .add
        .iter()
        .map(|user| identity("add", user))
        .collect::<Result<_, _>>()?;
    let remove: Vec<_> = members
        .remove
        .iter()
        .map(|user| identity("remove", user))
        .collect::<Result<_, _>>()?;
    let group = edit(node, move |draft| {
        let group = draft.get::<Group>(&id)?;
        if let Some(stranger) = add.iter().find(|user| !draft.directory.knows(user)) {
            return Err(crate::FieldError::new("add", format!("{stranger} is not a user")).into());
        }
        match remove.iter().find(|user| !group.has(user)) {
            Some(stranger) => {
                Err(crate::FieldError::new("remove", format!("{stranger} is not a member")).into())
            }
            None => draft.change_members(&id, &add, &remove),
        }
    });
    let group = group.await?;
    caller.did("change members", &group.id);
    Ok((StatusCode::OK, Json(group)))
}
