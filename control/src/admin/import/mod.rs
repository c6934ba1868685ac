//! Bulk import from CSV. One bad row keeps all rows out.

mod table;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use table::{Row, Table};

use super::draft::{Draft, Managed, edit};
use super::problem::BadRow;
use super::{ADMIN, Holder, Problem, Query, identity};
use crate::directory::{Alias, FieldError, Group, User};
use crate::id::Id;
use crate::node::Node;

/// Bad rows named in one answer.
const MAX_BAD_ROWS: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Kind {
    User,
    Group,
    Alias,
}

#[derive(Clone, Copy)]
enum Cell {
    Text,
    /// Text in which case does not matter.
    Word,
    Number,
    Flag,
    List,
}

fn cell_of(column: &str) -> Option<Cell> {
    Some(match column {
        "id" | "name" | "organisation" => Cell::Text,
        "type" | "sds" | "files" | "session-time" => Cell::Word,
        "privilege" | "max-devices" | "max-holders" | "max-request-bytes" | "max-sds-bytes"
        | "max-file-bytes" | "auto-receive-bytes" | "session-bytes" => Cell::Number,
        "disabled" | "aggregate" | "lossless" | "preconfigured" | "alerts" | "emergency"
        | "imminent-peril" | "take-over" => Cell::Flag,
        "rights" | "groups" | "affiliations" | "send-to" | "receive-from" | "members"
        | "receive-only" | "users" => Cell::List,
        _ => return None,
    })
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Options {
    /// What the rows are where they do not say.
    #[serde(rename = "type")]
    kind: Option<Kind>,
    #[serde(default)]
    dry_run: bool,
}

#[derive(Debug, Default, PartialEq, Serialize)]
pub(super) struct Imported {
    created: usize,
    changed: usize,
    unchanged: usize,
}

pub(super) async fn import(
    State(node): State<Arc<Node>>,
    caller: Holder<ADMIN>,
    Query(options): Query<Options>,
    request: Request,
) -> Result<Json<Imported>, Problem> {
    let body = super::body(request, &node, &["text/csv"]).await?;
    let imported = edit(node, move |draft| {
        let text = std::str::from_utf8(&body)
            .ok()
            .filter(|text| !text.contains('\0'));
        let text = text.ok_or_else(|| {
            Problem::bad("the file is not UTF-8: save it so, or send it with `mbcast import`")
        })?;
        let imported = apply(draft, text, options.kind).map_err(refusal)?;
        if options.dry_run {
            draft.discard();
        }
        Ok(imported)
    });
    let imported = imported.await?;
    caller.did(
        if options.dry_run {
            "check an import"
        } else {
            "import"
        },
        &format!(
            "{} new and {} changed entries",
            imported.created, imported.changed
        ),
    );
    Ok(Json(imported))
}

fn refusal(mut rows: Vec<BadRow>) -> Problem {
    rows.sort_by_key(|row| row.line);
    let first = rows
        .first()
        .map(|row| format!("line {}: {}", row.line, row.error))
        .unwrap_or_default();
    let more = if rows.len() > 1 {
        format!(" (and {} more)", rows.len() - 1)
    } else {
        String::new()
    };
    let mut problem = Problem::bad(format!("nothing was imported: {first}{more}"));
    rows.truncate(MAX_BAD_ROWS);
    problem.rows = rows;
    problem
}

/// A row as a merge patch: an empty cell leaves its property as it is.
struct Item {
    line: usize,
    kind: Kind,
    id: Id,
    patch: Value,
    /// Groups that a user joins.
    groups: Vec<Id>,
}

fn apply(draft: &mut Draft, text: &str, kind: Option<Kind>) -> Result<Imported, Vec<BadRow>> {
    let mut table = Table::read(text).map_err(|row| vec![row])?;
    check_header(&mut table.columns).map_err(|error| {
        vec![BadRow {
            line: table.header_line,
            error,
        }]
    })?;
    let has = |name| table.columns.iter().any(|column| column == name);
    let kind = kind.unwrap_or(if has("members") && !has("type") {
        Kind::Group
    } else {
        Kind::User
    });

    let (mut items, mut bad, mut seen) = (Vec::new(), Vec::new(), HashMap::new());
    for row in &table.rows {
        let item = read_item(&table.columns, row, kind).and_then(|item| {
            match seen.insert(item.id.clone(), row.line) {
                Some(line) => Err(Problem::bad(format!(
                    "{} is on line {line} as well",
                    item.id
                ))),
                None => Ok(item),
            }
        });
        match item {
            Ok(item) => items.push(item),
            Err(problem) => bad.push(problem.at_line(row.line)),
        }
    }
    // Users come first, as groups and aliases name them.
    items.sort_by_key(|item| item.kind);
    let mut imported = Imported::default();
    for item in &items {
        let outcome = match item.kind {
            Kind::User => put::<User>(draft, item, &mut imported),
            Kind::Group => put::<Group>(draft, item, &mut imported),
            Kind::Alias => put::<Alias>(draft, item, &mut imported),
        };
        bad.extend(outcome.err().map(|problem| problem.at_line(item.line)));
    }
    let mut joining: BTreeMap<&Id, (usize, BTreeSet<Id>)> = BTreeMap::new();
    for item in items
        .iter()
        .filter(|item| draft.directory.users.contains_key(&item.id))
    {
        for group in &item.groups {
            joining
                .entry(group)
                .or_insert((item.line, BTreeSet::new()))
                .1
                .insert(item.id.clone());
        }
    }
    for (group, (line, users)) in joining {
        bad.extend(
            draft
                .change_members(group, &users, &[])
                .err()
                .map(|problem| problem.at_line(line)),
        );
    }
    if bad.is_empty() {
        Ok(imported)
    } else {
        Err(bad)
    }
}

fn check_header(columns: &mut [String]) -> Result<(), String> {
    let mut seen = BTreeSet::new();
    for column in columns.iter_mut().filter(|column| !column.is_empty()) {
        match column.as_str() {
            "mcdata-id" | "uri" => *column = "id".into(),
            "organization" => *column = "organisation".into(),
            _ => {}
        }
        if cell_of(column).is_none() {
            return Err(format!(
                "{column:?} is not a column: the first row has to name them, like `id,name,groups`"
            ));
        }
        if !seen.insert(column.clone()) {
            return Err(format!("there are two columns `{column}`"));
        }
    }
    if seen.contains("id") {
        Ok(())
    } else {
        Err("there is no column `id`".into())
    }
}

fn read_item(columns: &[String], row: &Row, usual: Kind) -> Result<Item, Problem> {
    let mut patch = Map::new();
    for (index, text) in row
        .cells
        .iter()
        .enumerate()
        .filter(|(_, text)| !text.is_empty())
    {
        let column = columns
            .get(index)
            .and_then(|name| Some((name, cell_of(name)?)));
        let (name, cell) = column.ok_or_else(|| {
            Problem::bad(format!(
                "cell {} is under no heading: quote a list that holds the separator",
                index + 1
            ))
        })?;
        let value = read_cell(cell, text).ok_or_else(|| {
            let wanted = match cell {
                Cell::Flag => "yes or no",
                _ => "a whole number",
            };
            FieldError::new(name, format!("{text:?} is not {wanted}"))
        })?;
        patch.insert(name.clone(), value);
    }
    let kind = patch.remove("type").map(serde_json::from_value).transpose();
    let kind = kind
        .map_err(|_| FieldError::new("type", "must be user, group or alias"))?
        .unwrap_or(usual);
    let id = identity(
        "id",
        patch.get("id").and_then(Value::as_str).unwrap_or_default(),
    )?;
    let groups = (kind == Kind::User)
        .then(|| patch.remove("groups"))
        .flatten()
        .unwrap_or_default();
    let groups = groups
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(Value::as_str)
        .map(|group| identity("groups", group));
    Ok(Item {
        line: row.line,
        kind,
        id,
        groups: groups.collect::<Result<_, _>>()?,
        patch: patch.into(),
    })
}

fn read_cell(cell: Cell, text: &str) -> Option<Value> {
    Some(match cell {
        Cell::Text => text.into(),
        Cell::Word => text.to_lowercase().into(),
        Cell::Number => text.parse::<u64>().ok()?.into(),
        Cell::Flag => match text.to_lowercase().as_str() {
            "yes" | "y" | "true" | "1" | "x" => true.into(),
            "no" | "n" | "false" | "0" => false.into(),
            _ => return None,
        },
        Cell::List => text
            .split(|c: char| c.is_whitespace() || ",;|".contains(c))
            .filter(|word| !word.is_empty())
            .collect(),
    })
}

fn put<T: Managed>(draft: &mut Draft, item: &Item, imported: &mut Imported) -> Result<(), Problem> {
    let before = draft.get::<T>(&item.id).ok();
    let after = draft.patch::<T>(&item.id, &item.patch)?;
    match before {
        None => imported.created += 1,
        Some(before) if before == after => imported.unchanged += 1,
        Some(_) => imported.changed += 1,
    }
    Ok(())
}
