//! `mbcast audit`

use std::io::{self, ErrorKind, Write};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mbcast_access::{Audit, AuditEntry};

use crate::config::Location;
use crate::deployment::audit::folder;
use crate::failure::Failure;
use crate::inert::Inert;
use crate::units::parse_duration;

const COLUMNS: [&str; 8] = [
    "time",
    "interface",
    "who",
    "from",
    "outcome",
    "status",
    "action",
    "detail",
];

/// Show who changed what, who logged on and who was refused
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast audit --since 7days --who desk --csv")]
pub(crate) struct Args {
    /// Only from this time on: an age such as 2h, a day such as 2026-01-31, or a UTC time such as 2026-01-31T08:00:00Z
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    since: Option<SystemTime>,
    /// Only what this user, operator or content provider did
    #[arg(long, value_name = "NAME")]
    who: Option<String>,
    /// Only what was turned down
    #[arg(long)]
    refused: bool,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    /// Print CSV, for a spreadsheet
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(flatten)]
    location: Location,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let folder = folder(args.location.load()?.data_folder());
    let entries = Audit::read(&folder, args.since.unwrap_or(UNIX_EPOCH)).map_err(|error| {
        Failure::usage(format!("{error}; name the server's --config or --data"))
    })?;
    match print(&args, entries) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        printed => Ok(printed?),
    }
}

fn print(args: &Args, entries: impl Iterator<Item = io::Result<AuditEntry>>) -> io::Result<()> {
    let mut out = io::BufWriter::new(io::stdout().lock());
    if args.csv {
        writeln!(out, "{}", COLUMNS.join(","))?;
    }
    for entry in entries {
        let entry = match entry {
            Err(damage) if damage.kind() == ErrorKind::InvalidData => {
                tracing::warn!("{damage}");
                continue;
            }
            entry => entry?,
        };
        if (args.refused && !entry.refused) || (args.who.is_some() && args.who != entry.who) {
            continue;
        }
        if args.json {
            writeln!(out, "{}", serde_json::to_string(&entry)?)?;
        } else if args.csv {
            out.write_all(&csv_line(cells(entry))?)?;
        } else {
            let cells = cells(entry).map(|cell| if cell.is_empty() { "-".into() } else { cell });
            writeln!(out, "{}", Inert(cells.join("  ")))?;
        }
    }
    out.flush()
}

fn cells(entry: AuditEntry) -> [String; COLUMNS.len()] {
    let detail = Some(entry.detail).filter(|detail| !detail.is_null());
    [
        Some(entry.time),
        Some(entry.interface),
        entry.who,
        entry.from.map(|from| from.to_string()),
        Some(if entry.refused { "refused" } else { "done" }.into()),
        entry.status.map(|status| status.to_string()),
        Some(entry.action),
        detail.map(|detail| detail.to_string()),
    ]
    .map(Option::unwrap_or_default)
}

/// A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.
/// Every cell is quoted, as some spreadsheets also split at semicolons.
fn csv_line(cells: [String; COLUMNS.len()]) -> io::Result<Vec<u8>> {
    let mut builder = csv::WriterBuilder::new();
    let mut line = (builder.quote_style(csv::QuoteStyle::Always)).from_writer(Vec::new());
    line.write_record(cells.map(|cell| {
        let formula = cell.trim_start().starts_with(['=', '+', '-', '@']);
        format!("{}{}", if formula { "'" } else { "" }, Inert(cell))
    }))?;
    line.into_inner().map_err(|error| error.into_error())
}

fn moment(text: &str) -> Result<SystemTime, String> {
    let ago = |age: Duration| SystemTime::now().checked_sub(age).unwrap_or(UNIX_EPOCH);
    (humantime::parse_rfc3339_weak(text).ok())
        .or_else(|| humantime::parse_rfc3339(&format!("{text}T00:00:00Z")).ok())
        .or_else(|| parse_duration(text).ok().map(ago))
        .ok_or_else(|| "write it like 2h, 2026-01-31 or 2026-01-31T08:00:00Z".into())
}
