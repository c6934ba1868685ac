//! Listing, searching and synchronising an account (TS 24.282 21.2.2, 21.2.17).

use axum::extract::Request;
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::inflow::{Inflow, read_json};
use super::objects::{attributes, describe};
use super::place::Place;
use super::{Answer, Refusal, Service, query};
use crate::messages::{Object, Order};

const DEFAULT_ENTRIES: usize = 100;
const MAX_ENTRIES: usize = 500;
/// A search that has looked at this many objects gives a cursor, even with nothing found.
const MAX_EXAMINED: usize = 10_000;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Selection {
    max_entries: Option<usize>,
    from_cursor: Option<String>,
    search_criteria: Criteria,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Criteria {
    criterion: Vec<Criterion>,
    operator: Operator,
}

#[derive(Clone, Copy, Default, Deserialize)]
enum Operator {
    #[default]
    And,
    Or,
    /// Not all of the criteria hold.
    Not,
}

#[derive(Deserialize)]
struct Criterion {
    #[serde(rename = "type")]
    kind: Kind,
    #[serde(default)]
    name: String,
    #[serde(default)]
    value: String,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
enum Kind {
    Attribute,
    AllTextAttributes,
    Flag,
    Date,
    CreatedObjects,
    VanishedObjects,
}

/// A criterion that has been checked.
enum Test {
    Attribute { name: String, value: String },
    Text(String),
    Flag { name: String, set: bool },
    Stored(std::ops::Range<u64>),
}

impl Test {
    fn passes(&self, account: &str, object: &Object) -> bool {
        let Some((stored, description)) = &object.message else {
            return false;
        };
        let attributes = || attributes(account, *stored, description).into_iter();
        match self {
            Self::Attribute { name, value } => attributes().any(|found| {
                found.name.eq_ignore_ascii_case(name)
                    && found
                        .value
                        .iter()
                        .any(|found| found.eq_ignore_ascii_case(value))
            }),
            Self::Text(text) => attributes()
                .flat_map(|found| found.value)
                .any(|found| found.to_lowercase().contains(text)),
            Self::Flag { name, set } => {
                object
                    .flags
                    .iter()
                    .any(|flag| flag.eq_ignore_ascii_case(name))
                    == *set
            }
            Self::Stored(period) => period.contains(stored),
        }
    }
}

/// Reads `minDate=...&maxDate=...`, of which either may be left out. The end is not included.
fn period(text: &str) -> Result<std::ops::Range<u64>, Refusal> {
    let mut period = 0..u64::MAX;
    for bound in text.split('&') {
        let parsed = bound
            .split_once('=')
            .and_then(|(name, date)| Some((name, date.parse::<jiff::Timestamp>().ok()?)));
        match parsed.map(|(name, date)| (name, date.as_millisecond().max(0).unsigned_abs())) {
            Some(("minDate", start)) => period.start = start,
            Some(("maxDate", end)) => period.end = end,
            _ => {
                return Err(Refusal::malformed(
                    "a Date is like minDate=2026-01-31T00:00:00Z&maxDate=2026-02-01T00:00:00Z",
                ));
            }
        }
    }
    Ok(period)
}

fn cursor(text: Option<&str>) -> Result<u64, Refusal> {
    match text {
        None | Some("") => Ok(0),
        Some(text) => text
            .parse::<i64>()
            .ok()
            .and_then(|place| place.try_into().ok())
            .ok_or_else(|| Refusal::malformed("the cursor is not one that this store gave")),
    }
}

fn entries(wanted: Option<usize>) -> usize {
    wanted.unwrap_or(DEFAULT_ENTRIES).clamp(1, MAX_ENTRIES)
}

fn entries_in_query(uri: &http::Uri) -> Result<Option<usize>, Refusal> {
    query(uri, "maxEntries")
        .map(|text| {
            text.parse()
                .map_err(|_| Refusal::malformed("maxEntries is not a number"))
        })
        .transpose()
}

/// Some objects, and where the search for them stopped.
struct Page {
    objects: Vec<Object>,
    cursor: u64,
    more: bool,
}

async fn scan(
    service: &Service,
    account: &str,
    order: Order,
    after: u64,
    limit: usize,
    wanted: impl Fn(&Object) -> bool,
) -> Result<Page, Refusal> {
    let mut page = Page {
        objects: Vec::new(),
        cursor: after,
        more: true,
    };
    let batch_size = limit.max(DEFAULT_ENTRIES) + 1;
    for _ in 0..MAX_EXAMINED / batch_size {
        let batch = service
            .messages
            .list(account, order, page.cursor, batch_size)
            .await?;
        let is_last = batch.len() < batch_size;
        for object in batch {
            if page.objects.len() == limit {
                return Ok(page);
            }
            page.cursor = if order == Order::Created {
                object.id
            } else {
                object.modified
            };
            page.objects.extend(Some(object).filter(&wanted));
        }
        if is_last {
            page.more = false;
            break;
        }
    }
    Ok(page)
}

async fn select(service: &Service, account: &str, selection: Selection) -> Answer {
    let mut after = cursor(selection.from_cursor.as_deref())?;
    let Criteria {
        criterion,
        operator,
    } = selection.search_criteria;
    let vanished = criterion
        .iter()
        .any(|criterion| criterion.kind == Kind::VanishedObjects);
    if vanished && criterion.len() > 1 {
        return Err(Refusal::malformed(
            "VanishedObjects cannot be combined with other criteria",
        ));
    }
    let mut tests = Vec::new();
    for Criterion { kind, name, value } in criterion {
        match kind {
            Kind::Attribute => tests.push(Test::Attribute { name, value }),
            Kind::AllTextAttributes => tests.push(Test::Text(value.to_lowercase())),
            Kind::Flag => tests.push(Test::Flag {
                name,
                set: !value.eq_ignore_ascii_case("false"),
            }),
            Kind::Date => tests.push(Test::Stored(period(&value)?)),
            Kind::CreatedObjects | Kind::VanishedObjects => {
                after = after.max(cursor(Some(&value))?)
            }
        }
    }
    let wanted = |object: &Object| {
        let mut results = tests.iter().map(|test| test.passes(account, object));
        object.message.is_none() == vanished
            && match operator {
                _ if tests.is_empty() => true,
                Operator::And => results.all(|passed| passed),
                Operator::Or => results.any(|passed| passed),
                Operator::Not => !results.all(|passed| passed),
            }
    };
    let order = if vanished {
        Order::Changed
    } else {
        Order::Created
    };
    let page = scan(
        service,
        account,
        order,
        after,
        entries(selection.max_entries),
        wanted,
    )
    .await?;

    let objects: Value = page
        .objects
        .iter()
        .map(|object| describe(service, account, object))
        .collect();
    let (list, entry) = if vanished {
        ("objectReferenceList", "objectReference")
    } else {
        ("objectList", "object")
    };
    let mut found = json!({ entry: objects, "creationCursor": page.cursor.to_string() });
    if page.more {
        found["cursor"] = json!(page.cursor.to_string());
    }
    Ok(super::json(StatusCode::OK, json!({ list: found })))
}

pub(super) async fn search(service: &Service, request: Request) -> Answer {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Search {
        selection_criteria: Selection,
    }
    let (head, body) = Inflow::split(request);
    let place = Place::of(service, &head)?;
    select(
        service,
        &place.account,
        read_json::<Search, _>(body).await?.selection_criteria,
    )
    .await
}

/// A search without criteria.
pub(super) async fn list(service: &Service, request: Request) -> Answer {
    let (head, _) = request.into_parts();
    let place = Place::of(service, &head)?;
    let selection = Selection {
        max_entries: entries_in_query(&head.uri)?,
        from_cursor: query(&head.uri, "fromCursor"),
        ..Selection::default()
    };
    select(service, &place.account, selection).await
}

/// Everything that was added, flagged or deleted since a cursor, in one call.
pub(super) async fn changes(service: &Service, request: Request) -> Answer {
    let (head, _) = request.into_parts();
    let account = Place::of(service, &head)?.account;
    let since = cursor(query(&head.uri, "since").as_deref())?;
    let page = scan(
        service,
        &account,
        Order::Changed,
        since,
        entries(entries_in_query(&head.uri)?),
        |_| true,
    )
    .await?;
    let (held, deleted): (Vec<_>, Vec<_>) = page
        .objects
        .iter()
        .partition(|object| object.message.is_some());
    let changes = json!({
        "object": held.iter().map(|object| describe(service, &account, object)).collect::<Value>(),
        "deleted": deleted.iter().map(|object| object.id.to_string()).collect::<Value>(),
        "cursor": page.cursor.to_string(),
        "more": page.more,
    });
    Ok(super::json(StatusCode::OK, changes))
}
