//! Parsers that their crates do not export, compiled here from the same source.

#![allow(
    dead_code,
    unreachable_pub,
    unused_imports,
    reason = "only their parsing is used"
)]

#[path = "../../../bmsc/src/xmb/allow.rs"]
pub(crate) mod allow;
#[path = "../../../control/src/id.rs"]
pub(crate) mod id;
#[path = "../../../rx/src/messages.rs"]
pub(crate) mod rx_messages;
#[path = "../../../rx/src/resources.rs"]
pub(crate) mod rx_resources;
#[allow(
    clippy::wrong_self_convention,
    reason = "`from_uri` is named after a header"
)]
#[path = "../../../sip/src/message/mod.rs"]
pub(crate) mod sip;
#[path = "../../../src/units.rs"]
pub(crate) mod units;

/// What the CSV reader needs of the admin API.
mod problem {
    #[derive(Debug)]
    pub(super) struct BadRow {
        pub(super) line: usize,
        pub(super) error: String,
    }
}

#[path = "../../../control/src/admin/import"]
pub(crate) mod import {
    mod table;

    /// The line on which the header and each row start, or the line at fault.
    pub(crate) fn row_lines(text: &str) -> Result<Vec<usize>, usize> {
        let table = table::Table::read(text).map_err(|bad| bad.line)?;
        let rows = table.rows.iter().map(|row| row.line);
        Ok([table.header_line].into_iter().chain(rows).collect())
    }
}
