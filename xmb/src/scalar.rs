//! Serde adapters for values whose JSON type the specification leaves loose or states two ways.

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

/// The text of a value. Lists are joined with commas.
pub(crate) fn text_of(value: Value) -> String {
    match value {
        Value::String(text) => text,
        Value::Array(items) => items.into_iter().map(text_of).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}

/// An identifier, which annex B types now as a number and now as a string.
pub(crate) fn identifier<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: std::str::FromStr<Err: std::fmt::Display>,
{
    match Value::deserialize(deserializer)? {
        Value::Null => Ok(None),
        value @ (Value::String(_) | Value::Number(_)) => {
            text_of(value).parse().map(Some).map_err(D::Error::custom)
        }
        _ => Err(D::Error::custom("expected a string or a number")),
    }
}

/// `e-tag`, which annex B types as a boolean by a slip: a boolean names no version.
pub(crate) fn entity_tag<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<String>, D::Error> {
    match Value::deserialize(deserializer)? {
        Value::Null | Value::Bool(_) => Ok(None),
        Value::String(tag) => Ok(Some(tag)),
        _ => Err(D::Error::custom("expected a string")),
    }
}

/// The last second of the year 9999 that every time zone can show.
pub(crate) const LAST_SECOND: u64 = 253_402_207_200;

/// Unix seconds; a fraction is dropped.
pub(crate) fn seconds<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    match Option::<f64>::deserialize(deserializer)? {
        Some(seconds) if !(0.0..=LAST_SECOND as f64).contains(&seconds) => Err(D::Error::custom(
            format_args!("{seconds} is not a time in Unix seconds"),
        )),
        seconds => Ok(seconds.map(|seconds| seconds as u64)),
    }
}

/// Writes a whole number without a fraction, for peers that parse it as an integer.
pub(crate) fn plain<S: Serializer>(number: &Option<f64>, serializer: S) -> Result<S::Ok, S::Error> {
    match *number {
        Some(number) if (number as i32) as f64 == number => serializer.serialize_i32(number as i32),
        number => number.serialize(serializer),
    }
}

/// An RFC 3339 date and time.
pub(crate) mod date_time {
    use std::time::{Duration, SystemTime, UNIX_EPOCH};

    use serde::de::Error as _;
    use serde::ser::Error as _;
    use serde::{Deserialize, Deserializer, Serializer};
    use serde_json::Value;

    pub(crate) fn serialize<S: Serializer>(
        time: &Option<SystemTime>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        match *time {
            Some(time) => {
                serializer.collect_str(&jiff::Timestamp::try_from(time).map_err(S::Error::custom)?)
            }
            None => serializer.serialize_none(),
        }
    }

    /// Clause 5 calls these "UTC timestamps", so Unix seconds are taken too.
    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<SystemTime>, D::Error> {
        match Value::deserialize(deserializer)? {
            Value::String(text) => match text.parse::<jiff::Timestamp>() {
                Ok(time) => Ok(Some(
                    UNIX_EPOCH
                        + Duration::from_millis(time.as_millisecond().try_into().unwrap_or(0)),
                )),
                Err(_) => Err(D::Error::custom(format_args!(
                    "{text:?} is not an RFC 3339 date and time"
                ))),
            },
            other => {
                let seconds = super::seconds(other).map_err(D::Error::custom)?;
                Ok(seconds.map(|seconds| UNIX_EPOCH + Duration::from_secs(seconds)))
            }
        }
    }
}
