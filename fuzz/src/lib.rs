//! Joins libFuzzer to the checks, which `cargo test` also runs.

use std::fs;
use std::path::Path;

use mbcast_checks::Target;

/// Finds a target, and puts its seeds where `cargo fuzz` keeps its corpus.
pub fn prepare(name: &str) -> &'static Target {
    let target = Target::named(name).expect("a target is named after its check");
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("corpus")
        .join(name);
    fs::create_dir_all(&corpus).expect("the corpus can be made");
    for (index, seed) in (target.seeds)().iter().enumerate() {
        fs::write(corpus.join(format!("seed-{index}")), seed).expect("a seed can be written");
    }
    target
}

/// The whole of a fuzz target: it runs the check that has the binary's name.
#[macro_export]
macro_rules! target {
    () => {
        static TARGET: std::sync::LazyLock<&mbcast_checks::Target> =
            std::sync::LazyLock::new(|| $crate::prepare(env!("CARGO_BIN_NAME")));

        libfuzzer_sys::fuzz_target!(
            init: std::sync::LazyLock::force(&TARGET),
            |data: &[u8]| (TARGET.check)(data)
        );
    };
}
