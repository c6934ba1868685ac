//! The other binaries of the workspace that a comparison runs.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

/// The binary `name` beside this one. Under `cargo run` it is built first, in the same profile.
pub(crate) fn program(package: &str, name: &str) -> Result<PathBuf> {
    if let Some(cargo) = std::env::var_os("CARGO") {
        let mut build = Command::new(cargo);
        build.args(["build", "--quiet", "--package", package, "--bin", name]);
        build.args((!cfg!(debug_assertions)).then_some("--release"));
        ensure!(build.status()?.success(), "cannot build {name}");
    }
    let path = std::env::current_exe()?.with_file_name(name);
    ensure!(path.is_file(), "{} is not built", path.display());
    Ok(path)
}
