//! The wire formats against vectors from the specifications' tables, and against properties.
#![allow(clippy::unwrap_used)]

mod binary;
mod framing;
mod mcdm;
mod multipart;
mod sdp;
mod vocabulary;
mod xml;

/// Hexadecimal digits with any spacing.
fn octets(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

/// Checks that `value` is read back as it was written, and gives what was written.
fn round_trip<T: mbcast_signalling::Format + PartialEq + std::fmt::Debug>(value: &T) -> String {
    let data = value.encode();
    assert_eq!(T::decode(&data).as_ref(), Ok(value));
    String::from_utf8_lossy(&data).into_owned()
}
