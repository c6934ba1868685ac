//! The history of messages, files and their reports (TS 23.282 7.4.2.5.2 step 8, 7.5.2.6.2 step 10).

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequestParts, Path, State};
use http::StatusCode;
use http::request::Parts;
use mbcast_access::Scope;
use mbcast_signalling::{Aggregate, OutcomeList};
use serde::Deserialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::{Holder, Problem, Query, VIEWER, identity};
use crate::clock::Time;
use crate::directory::Right;
use crate::id::Id;
use crate::node::Node;
use crate::rules::{Communication, Disposition, Kind, Serial, Stored};
use crate::store::Search;

const DEFAULT_PAGE: u32 = 50;
const MAX_PAGE: u32 = 500;
/// A listing gives partial lists, as the aggregate's tables allow. One message has them whole.
const LISTED_USERS: usize = 100;

/// Whose messages the caller may see: everyone's, or only this sender's.
pub(super) struct Reader(Option<Id>);

impl FromRequestParts<Arc<Node>> for Reader {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, node: &Arc<Node>) -> Result<Self, Problem> {
        if Holder::<VIEWER>::from_request_parts(parts, node)
            .await
            .is_ok()
        {
            return Ok(Self(None));
        }
        let holder = node.verifier.verify_bearer(&parts.headers, Scope::User)?;
        let user = Id::parse(&holder.subject)
            .filter(|user| node.read(|state| state.directory.user(user).is_some()));
        let user = user.ok_or_else(|| {
            Problem::new(
                StatusCode::FORBIDDEN,
                "the token's user is unknown or disabled",
            )
        })?;
        Ok(Self(
            (!node.read(|state| state.directory.may(&user, Right::History))).then_some(user),
        ))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Filter {
    sender: Option<String>,
    group: Option<String>,
    conversation: Option<Uuid>,
    /// The last `serial` of the page before.
    before: Option<Serial>,
    limit: Option<u32>,
}

pub(super) async fn list(
    State(node): State<Arc<Node>>,
    Reader(own): Reader,
    Query(filter): Query<Filter>,
) -> Result<Json<Vec<Value>>, Problem> {
    let sender = filter
        .sender
        .map(|sender| identity("sender", &sender))
        .transpose()?;
    if own.is_some() && sender.is_some() && own != sender {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "other users' history needs the right `history`",
        ));
    }
    let search = Search {
        message: None,
        conversation: filter.conversation,
        sender: own.or(sender),
        group: filter
            .group
            .map(|group| identity("group", &group))
            .transpose()?,
        serials: oldest(&node)..filter.before.unwrap_or(Serial::MAX),
        limit: filter.limit.unwrap_or(DEFAULT_PAGE).clamp(1, MAX_PAGE),
    };
    let mut records = Vec::new();
    for serial in node.store.search(&search).await? {
        records.extend(
            node.store
                .load(serial)
                .await?
                .map(|stored| summary(&stored, LISTED_USERS)),
        );
    }
    Ok(Json(records))
}

pub(super) async fn one(
    State(node): State<Arc<Node>>,
    Reader(sender): Reader,
    Path(id): Path<String>,
) -> Result<Json<Value>, Problem> {
    let message = id
        .parse()
        .map_err(|_| crate::FieldError::new("message", "must be a UUID"))?;
    let search = Search {
        message: Some(message),
        sender,
        serials: oldest(&node)..Serial::MAX,
        limit: 1,
        ..Search::default()
    };
    let stored = node
        .store
        .load_all(&node.store.search(&search).await?)
        .await?
        .pop();
    let stored = stored.ok_or_else(|| Problem::missing("message", &id))?;
    let mut record = summary(&stored, usize::MAX);
    let recipients = stored.communication.recipients.iter().enumerate();
    let mut members: Vec<_> = recipients
        .map(|(index, user)| json!({"user": user, "pending": stored.is_pending(index)}))
        .collect();
    for report in &stored.reports {
        if let Some(index) = stored.communication.position(&report.user) {
            members[index]["pending"] = false.into();
            members[index][json!(report.disposition).as_str().unwrap_or_default()] =
                date(report.time);
        }
    }
    record["members"] = members.into();
    Ok(Json(record))
}

/// What is past retention is not shown, even while it stays for a recipient who is away.
fn oldest(node: &Node) -> Serial {
    Communication::first_serial_at(node.clock.now().before(node.config.timers.history))
}

fn date(time: Time) -> Value {
    jiff::Timestamp::try_from(time.to_system())
        .ok()
        .map(|time| time.to_string())
        .into()
}

/// An aggregate, with at most `listed` users in each list.
fn table(kind: Kind, all: &Aggregate, listed: usize) -> Value {
    let part = |list: &[String]| json!(list[..list.len().min(listed)]);
    if kind != Kind::File {
        return json!({
            "total": all.total,
            "read-only": all.read_only,
            "delivered-only": all.delivered_only,
            "read-list": part(&all.read_list),
            "delivered-list": part(&all.delivered_list),
        });
    }
    let mut table = json!({"total": all.total, "successful": all.successful});
    match &all.outcome_list {
        Some(OutcomeList::Successful(list)) => table["successful-list"] = part(list),
        Some(OutcomeList::Unsuccessful(list)) => table["unsuccessful-list"] = part(list),
        _ => {}
    }
    table
}

fn summary(stored: &Stored, listed: usize) -> Value {
    let communication = &stored.communication;
    let sets = stored.reported();
    let pending = sets
        .iter()
        .enumerate()
        .filter(|&(index, &set)| set == 0 && stored.is_pending(index))
        .count();
    let aggregate = Disposition::aggregate(communication, sets.into_iter())
        .map(|all| table(communication.kind, &all, listed));
    json!({
        "serial": communication.serial,
        "kind": communication.kind,
        "conversation": communication.ids.map(|ids| ids.conversation),
        "message": communication.ids.map(|ids| ids.message),
        "sender": communication.sender,
        "group": communication.group,
        "to": communication.recipients.first().filter(|_| communication.group.is_none()),
        "accepted": date(communication.accepted),
        "urgency": communication.urgency,
        "file": communication.file,
        "recipients": communication.recipients.len(),
        "pending": pending,
        "wants-reports": communication.wants_reports,
        "aggregate": aggregate,
    })
}
