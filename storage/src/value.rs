//! The values that columns hold.

/// A column's value. A null keeps its type, which PostgreSQL needs of a parameter.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Value {
    /// `BIGINT`. Booleans are 0 and 1; a `u64` keeps its bits, so sorts rightly only below 2^63.
    Integer(Option<i64>),
    /// `TEXT`.
    Text(Option<String>),
    /// `BYTEA`.
    Bytes(Option<Vec<u8>>),
}

/// A type that a column can be read as.
pub trait FromValue: Sized {
    /// Returns `None` if the value is of another type, out of range, or an unexpected null.
    fn from_value(value: &Value) -> Option<Self>;
}

macro_rules! bind {
    ($($type:ty => $variant:ident($convert:expr)),* $(,)?) => {$(
        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                Some(value).into()
            }
        }
        impl From<Option<$type>> for Value {
            fn from(value: Option<$type>) -> Self {
                Self::$variant(value.map($convert))
            }
        }
    )*};
}

bind! {
    bool => Integer(i64::from),
    u8 => Integer(i64::from),
    u16 => Integer(i64::from),
    u32 => Integer(i64::from),
    i32 => Integer(i64::from),
    i64 => Integer(i64::from),
    u64 => Integer(u64::cast_signed),
    &str => Text(String::from),
    &String => Text(String::from),
    String => Text(String::from),
    &[u8] => Bytes(Vec::from),
    Vec<u8> => Bytes(Vec::from),
    bytes::Bytes => Bytes(Vec::from),
}

macro_rules! read {
    ($($type:ty => $variant:ident($convert:expr)),* $(,)?) => {$(
        impl FromValue for $type {
            fn from_value(value: &Value) -> Option<Self> {
                match value {
                    Value::$variant(value) => value.clone().and_then($convert),
                    _ => None,
                }
            }
        }
    )*};
}

read! {
    bool => Integer(|n| Some(n != 0)),
    u8 => Integer(|n| n.try_into().ok()),
    u16 => Integer(|n| n.try_into().ok()),
    u32 => Integer(|n| n.try_into().ok()),
    i32 => Integer(|n| n.try_into().ok()),
    i64 => Integer(Some),
    u64 => Integer(|n| Some(n.cast_unsigned())),
    String => Text(Some),
    Vec<u8> => Bytes(Some),
    bytes::Bytes => Bytes(|bytes| Some(bytes.into())),
}

impl<T: FromValue> FromValue for Option<T> {
    fn from_value(value: &Value) -> Option<Self> {
        match value {
            Value::Integer(None) | Value::Text(None) | Value::Bytes(None) => Some(None),
            _ => T::from_value(value).map(Some),
        }
    }
}
