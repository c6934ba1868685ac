//! Parsers that their crates do not export, compiled here through links to their source.

#![allow(
    dead_code,
    unreachable_pub,
    unused_imports,
    reason = "only their parsing is used"
)]

pub(crate) mod allow;
pub(crate) mod id;
pub(crate) mod rx_messages;
pub(crate) mod rx_resources;
#[allow(
    clippy::wrong_self_convention,
    reason = "`from_uri` is named after a header"
)]
pub(crate) mod sip;
pub(crate) mod units;

/// What the CSV reader needs of the admin API.
mod problem {
    #[derive(Debug)]
    pub(super) struct BadRow {
        pub(super) line: usize,
        pub(super) error: String,
    }
}

pub(crate) mod import {
    mod table;

    /// The line on which the header and each row start, or the line at fault.
    pub(crate) fn row_lines(text: &str) -> Result<Vec<usize>, usize> {
        let table = table::Table::read(text).map_err(|bad| bad.line)?;
        let rows = table.rows.iter().map(|row| row.line);
        Ok([table.header_line].into_iter().chain(rows).collect())
    }
}
