//! The wire formats against vectors from the specifications' tables, and against properties.
#![allow(clippy::unwrap_used)]

mod framing;
mod multipart;

/// Hexadecimal digits with any spacing.
fn octets(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}
