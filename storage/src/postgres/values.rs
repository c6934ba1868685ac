//! Values on their way to and from PostgreSQL.

use std::borrow::Cow;

use sqlx::postgres::{PgArguments, PgRow};
use sqlx::query::Query;
use sqlx::{Postgres, Row as _, TypeInfo, ValueRef};

use crate::{Row, Statement, Value};

/// PostgreSQL's text cannot hold NUL, which SQLite's can. This noncharacter and `0` stand for
/// it, and the noncharacter twice for itself.
const ESCAPE: char = '\u{FFFF}';

fn escape(text: &str) -> Cow<'_, str> {
    if !text.contains('\0') && !text.contains(ESCAPE) {
        return text.into();
    }
    let doubled = text.replace(ESCAPE, "\u{FFFF}\u{FFFF}");
    doubled.replace('\0', "\u{FFFF}0").into()
}

fn unescape(text: String) -> String {
    if !text.contains(ESCAPE) {
        return text;
    }
    let mut characters = text.chars();
    std::iter::from_fn(|| match characters.next()? {
        ESCAPE if characters.next() == Some('0') => Some('\0'),
        other => Some(other),
    })
    .collect()
}

pub(super) fn to_query(statement: &Statement) -> Query<'_, Postgres, PgArguments> {
    (statement.values.iter()).fold(sqlx::query(statement.sql), |query, value| match value {
        Value::Integer(value) => query.bind(value),
        Value::Text(value) => query.bind(value.as_deref().map(escape).as_deref()),
        Value::Bytes(value) => query.bind(value),
    })
}

pub(crate) fn to_row(row: &PgRow) -> Result<Row, sqlx::Error> {
    let value = |column| {
        let raw = row.try_get_raw(column)?;
        Ok(match raw.type_info().name() {
            _ if raw.is_null() => Value::Integer(None),
            "TEXT" | "NAME" => unescape(row.try_get(column)?).into(),
            "BYTEA" => Value::Bytes(row.try_get(column)?),
            "BOOL" => row.try_get::<bool, _>(column)?.into(),
            "INT4" => row.try_get::<i32, _>(column)?.into(),
            _ => Value::Integer(row.try_get(column)?),
        })
    };
    (0..row.len()).map(value).collect::<Result<_, _>>().map(Row)
}

pub(super) fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "BIGINT",
        Value::Text(_) => "TEXT",
        Value::Bytes(_) => "BYTEA",
    }
}

/// Writes a value as one SQL constant, whatever it holds.
///
/// In an `E` string only the quote and the backslash are special, under any server setting, and in
/// UTF-8 neither can be part of another character (PostgreSQL manual, "String Constants with
/// C-Style Escapes").
pub(crate) fn push_literal(sql: &mut String, value: &Value) {
    match value {
        Value::Integer(Some(number)) => sql.push_str(&number.to_string()),
        Value::Text(Some(text)) => {
            sql.push_str("E'");
            for piece in escape(text).split_inclusive(['\'', '\\']) {
                sql.push_str(piece);
                sql.extend(
                    piece
                        .chars()
                        .next_back()
                        .filter(|c| matches!(c, '\'' | '\\')),
                );
            }
            sql.push('\'');
        }
        Value::Bytes(Some(bytes)) => {
            sql.extend(["E'\\\\x", &hex::encode(bytes), "'"]);
        }
        Value::Integer(None) | Value::Text(None) | Value::Bytes(None) => sql.push_str("NULL"),
    }
}
