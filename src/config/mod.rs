//! The configuration file.

mod text;

use std::path::Path;

use serde::de::DeserializeOwned;

use crate::failure::Failure;
pub(crate) use text::read_text;

/// Reads a TOML file. An error shows the line at fault.
pub(crate) fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T, Failure> {
    toml::from_str(&read_text(path)?).map_err(|error| {
        Failure::usage(format!("{}: {}", path.display(), error.to_string().trim()))
    })
}
