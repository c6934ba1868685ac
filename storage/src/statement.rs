//! SQL statements and the rows that they return.

use sqlx::query::Query;
use sqlx::sqlite::{SqliteArguments, SqliteRow};
use sqlx::{Row as _, Sqlite, TypeInfo, ValueRef};

use crate::{FromValue, StorageError, Value};

/// One SQL statement and its parameters. The text is a constant, so input can never become SQL.
#[derive(Clone, Debug)]
pub struct Statement {
    pub(crate) sql: &'static str,
    pub(crate) values: Vec<Value>,
    pub(crate) must_change: bool,
    /// Set for an entry of the feed, whose payload is the only value.
    pub(crate) topic: Option<&'static str>,
}

impl Statement {
    /// A statement whose parameters are `$1`, `$2` and so on.
    pub fn new(sql: &'static str) -> Self {
        Self {
            sql,
            values: Vec::new(),
            must_change: false,
            topic: None,
        }
    }

    /// Adds an entry to the [feed](crate::Database::follow), if the rest of the write succeeds.
    /// It changes no row, and does nothing in a database that is not shared.
    pub fn publish(topic: &'static str, payload: Vec<u8>) -> Self {
        Self {
            topic: Some(topic),
            ..Self::new("").bind(payload)
        }
    }

    /// Gives the next parameter.
    pub fn bind(mut self, value: impl Into<Value>) -> Self {
        self.values.push(value.into());
        self
    }

    /// Fails the whole write with [`StorageError::Conflict`] if this statement changes no row.
    pub fn must_change(mut self) -> Self {
        self.must_change = true;
        self
    }

    pub(crate) fn to_sqlite(&self) -> Query<'_, Sqlite, SqliteArguments> {
        (self.values.iter()).fold(sqlx::query(self.sql), |query, value| match value {
            Value::Integer(value) => query.bind(value),
            Value::Text(value) => query.bind(value),
            Value::Bytes(value) => query.bind(value),
        })
    }
}

/// One row of a query's result.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row(pub(crate) Vec<Value>);

impl Row {
    /// Reads a column, counted from 0. Use `Option<T>` for one that may be null.
    pub fn get<T: FromValue>(&self, column: usize) -> Result<T, StorageError> {
        self.0.get(column).and_then(T::from_value).ok_or_else(|| {
            let wanted = std::any::type_name::<T>();
            StorageError::Other(format!("column {column} does not hold a {wanted}"))
        })
    }

    pub(crate) fn from_sqlite(row: &SqliteRow) -> Result<Self, sqlx::Error> {
        let value = |column| {
            let raw = row.try_get_raw(column)?;
            Ok(match raw.type_info().name() {
                _ if raw.is_null() => Value::Integer(None),
                "TEXT" => Value::Text(row.try_get(column)?),
                "BLOB" => Value::Bytes(row.try_get(column)?),
                _ => Value::Integer(row.try_get(column)?),
            })
        };
        (0..row.len())
            .map(value)
            .collect::<Result<_, _>>()
            .map(Self)
    }
}
