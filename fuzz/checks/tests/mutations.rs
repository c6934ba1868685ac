//! Each check on its seeds and on the same mutations of them at every run.

use std::collections::BTreeSet;
use std::panic::catch_unwind;
use std::path::Path;

use mbcast_checks::{TARGETS, Target};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

/// What parsers most often trip over.
const AWKWARD: &[&[u8]] = &[
    b"\0",
    b"\x01",
    b"\xff",
    b"\xc3\xa9",
    b"\r\n",
    b"\n",
    b"\r",
    b" ",
    b"\t",
    b"\"",
    b"\\",
    b"<",
    b">",
    b"[",
    b"&",
    b";",
    b":",
    b",",
    b"=",
    b"/",
    b"%",
    b"-",
    b"--",
    b"0",
    b"65536",
    b"4294967296",
    b"18446744073709551615",
];

fn mutate(random: &mut SmallRng, input: &mut Vec<u8>, other: &[u8]) {
    let at = random.random_range(0..=input.len());
    let short = at..input.len().min(at + random.random_range(0..8));
    let (range, new) = match random.random_range(0..8) {
        0 => (at..input.len(), Vec::new()),
        1 => (short, Vec::new()),
        2 => {
            let start = random.random_range(0..other.len());
            (
                at..at,
                other[start..]
                    .iter()
                    .copied()
                    .take(random.random_range(1..60))
                    .collect(),
            )
        }
        3 | 4 => (short, AWKWARD[random.random_range(0..AWKWARD.len())].into()),
        // Lengths in binary formats stay right only if nothing moves.
        5 => (at..input.len().min(at + 1), vec![random.random()]),
        _ => {
            let flipped = input
                .get(at)
                .map_or(0, |byte| byte ^ 1 << random.random_range(0..8));
            (at..input.len().min(at + 1), vec![flipped])
        }
    };
    input.splice(range, new);
}

fn run(name: &str, cases: usize) {
    let target = Target::named(name).expect("there is such a target");
    let (seeds, mut random) = ((target.seeds)(), SmallRng::seed_from_u64(1));
    for case in 0..cases {
        let mut input = seeds[case % seeds.len()].clone();
        let changes = if case < seeds.len() {
            0
        } else {
            random.random_range(1..4)
        };
        for _ in 0..changes {
            let other = &seeds[random.random_range(0..seeds.len())];
            mutate(&mut random, &mut input, other);
        }
        let outcome = catch_unwind(|| (target.check)(&input));
        assert!(
            outcome.is_ok(),
            "case {case}: b\"{}\"",
            input.escape_ascii()
        );
    }
}

macro_rules! cases {
    ($($name:ident: $cases:literal,)+) => {
        const TESTED: &[&str] = &[$(stringify!($name)),+];
        $(#[test]
        fn $name() {
            run(stringify!($name), $cases);
        })+
    };
}

// About half a second each, unoptimised.
cases! {
    sip_message: 1000,
    sip_stream: 1000,
    mcdata_binary: 5000,
    mcdata_xml: 3000,
    multipart: 3000,
    sdp: 2000,
    msrp: 1000,
    datagrams: 10_000,
    diameter_messages: 1000,
    diameter_peer: 2000,
    flute_packets: 150,
    flute_documents: 500,
    fec: 500,
    http_ranges: 400,
    xmb: 2000,
    names: 5000,
}

#[test]
fn every_check_is_tested_here_and_has_a_fuzz_target() {
    let checks = BTreeSet::from_iter(TARGETS.iter().map(|target| target.name));
    assert_eq!(BTreeSet::from_iter(TESTED.iter().copied()), checks);
    let fuzz = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let manifest = std::fs::read_to_string(fuzz.join("Cargo.toml")).expect("it has a manifest");
    let paths = manifest.lines().filter_map(|line| {
        line.strip_prefix("path = \"fuzz_targets/")?
            .strip_suffix(".rs\"")
    });
    assert_eq!(BTreeSet::from_iter(paths), checks);
    assert!(
        checks
            .iter()
            .all(|name| fuzz.join(format!("fuzz_targets/{name}.rs")).is_file())
    );
}

#[test]
fn the_sources_of_each_dictionary_exist() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let script = std::fs::read_to_string(root.join("fuzz/run")).expect("it has a script");
    let sources = script
        .lines()
        .filter_map(|line| line.split_once(") echo ")?.1.strip_suffix(" ;;"));
    let paths = Vec::from_iter(sources.flat_map(str::split_whitespace));
    assert!(!paths.is_empty());
    for path in paths {
        assert!(root.join(path).exists(), "fuzz/run names {path}");
    }
}
