//! A command's result, on standard output.

use std::fmt::Display;
use std::io::{self, Write};

use serde_json::Value;

use crate::failure::Failure;

/// Prints `fields` on one line for `--json`, and otherwise `text`.
pub(crate) fn result(json: bool, fields: Value, text: impl Display) -> Result<(), Failure> {
    Ok(match json {
        true => writeln!(io::stdout(), "{fields}"),
        false => writeln!(io::stdout(), "{text}"),
    }?)
}
