//! What must hold of each parser for any input, with inputs to start from.
//!
//! A check panics when a property fails. libFuzzer runs the checks from the folder above, and
//! `cargo test` runs them on seeded mutations.

mod datagrams;
mod diameter;
mod fec;
mod flute_documents;
mod flute_packets;
mod http_ranges;
mod mcdata;
mod mcdata_xml;
mod msrp;
mod names;
mod private;
mod sip;
mod xmb;

use std::fmt::Debug;

// The files in `private` look for these at the root of their crate.
use mbcast_rx::RxConfig;
use mbcast_sip::Limits;
use private::rx_resources::{self as resources, Resources};

/// One family of formats.
#[derive(Debug)]
pub struct Target {
    /// Also the name of its fuzz target.
    pub name: &'static str,
    /// Panics if a parser mishandles these bytes.
    pub check: fn(&[u8]),
    /// Sound inputs, mostly from our own encoders.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

macro_rules! targets {
    ($($name:ident: $check:path, $seeds:path;)+) => {
        /// Every target.
        pub const TARGETS: &[Target] =
            &[$(Target { name: stringify!($name), check: $check, seeds: $seeds }),+];
    };
}

targets! {
    sip_message: sip::check_message, sip::messages;
    sip_stream: sip::check_stream, sip::streams;
    mcdata_binary: mcdata::check_binary, mcdata::binary_seeds;
    mcdata_xml: mcdata_xml::check, mcdata_xml::seeds;
    multipart: mcdata::check_multipart, mcdata::multipart_seeds;
    sdp: mcdata::check_sdp, mcdata::sdp_seeds;
    msrp: msrp::check, msrp::seeds;
    datagrams: datagrams::check, datagrams::seeds;
    diameter_messages: diameter::check_message, diameter::messages;
    diameter_peer: diameter::check_peer, diameter::streams;
    flute_packets: flute_packets::check, flute_packets::seeds;
    flute_documents: flute_documents::check, flute_documents::seeds;
    fec: fec::check, fec::seeds;
    http_ranges: http_ranges::check, http_ranges::seeds;
    xmb: xmb::check, xmb::seeds;
    names: names::check, names::seeds;
}

impl Target {
    /// The target of that name.
    pub fn named(name: &str) -> Option<&'static Self> {
        TARGETS.iter().find(|target| target.name == name)
    }
}

/// Takes the first byte, with which an input chooses a parser or the size of a stream's pieces.
fn choice(data: &[u8]) -> (usize, &[u8]) {
    data.split_first()
        .map_or((0, data), |(first, rest)| (usize::from(*first), rest))
}

/// The input that makes that [`choice`].
fn choosing(first: u8, rest: impl AsRef<[u8]>) -> Vec<u8> {
    [&[first], rest.as_ref()].concat()
}

/// Takes the first line, as text.
fn first_line(data: &[u8]) -> (String, &[u8]) {
    let mut pieces = data.splitn(2, |byte| *byte == b'\n');
    let line = String::from_utf8_lossy(pieces.next().unwrap_or_default());
    (line.into(), pieces.next().unwrap_or_default())
}

/// Checks that a value which was read can be written and read again, and then changes no more.
/// Gives that settled value, which differs from `value` only where writing tidies.
#[track_caller]
fn settled<T: PartialEq + Debug, E: Debug>(value: &T, again: impl Fn(&T) -> Result<T, E>) -> T {
    let second = again(value).expect("what was written can be read");
    assert_eq!(again(&second).expect("and once more"), second);
    second
}
