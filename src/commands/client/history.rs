//! `mbcast client history`

use mbcast_client::{Config, HistoryQuery};
use serde_json::Value;
use uuid::Uuid;

use super::{Job, Terminal};
use crate::failure::Failure;

/// Show what was sent, and what its recipients reported
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mbcast client history --user sip:user1@lab.example --group sip:all@lab.example"
)]
pub(super) struct Args {
    /// Show this message or file in full
    #[arg(value_name = "UUID", conflicts_with_all = ["sender", "group", "conversation", "limit"])]
    message: Option<Uuid>,
    /// Only what this user sent; other users' history needs the right to see it
    #[arg(long, value_name = "URI")]
    sender: Option<String>,
    /// Only what went to this group
    #[arg(long, value_name = "URI")]
    group: Option<String>,
    /// Only this conversation
    #[arg(long, value_name = "UUID")]
    conversation: Option<Uuid>,
    /// At most this many, newest first
    #[arg(long)]
    limit: Option<u32>,
    /// The server's admin API [default: port 8081 of the server's host]
    #[arg(long, env = "MBCAST_ADMIN_URL", value_name = "URL")]
    admin_url: Option<url::Url>,
}

impl Job for Args {
    fn configure(&mut self, config: &mut Config) -> Result<(), Failure> {
        config.admin_url = self.admin_url.as_ref().map(ToString::to_string);
        Ok(())
    }

    async fn run(self, Terminal { client, output, .. }: &mut Terminal) -> Result<(), Failure> {
        let mut query = HistoryQuery::default();
        (query.message, query.sender, query.group) = (self.message, self.sender, self.group);
        (query.conversation, query.limit) = (self.conversation, self.limit);
        let records = match client.history(&query).await? {
            Value::Array(records) => records,
            record => vec![record],
        };
        for mut record in records {
            let lines = describe(&record);
            if let Some(fields) = record.as_object_mut() {
                fields.insert("event".into(), "history".into());
            }
            output.lines(lines, record)?;
        }
        Ok(())
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or("-")
}

/// A time of RFC 3339 in UTC, to the second.
fn time(value: &Value) -> String {
    match text(value).split_once('.') {
        Some((seconds, _)) => format!("{seconds}Z"),
        None => text(value).into(),
    }
}

/// One line and, for a record in full, its details and a line for each recipient.
fn describe(record: &Value) -> Vec<String> {
    let urgency = match record["urgency"].as_str() {
        None | Some("normal") => String::new(),
        Some(urgency) => format!("{} ", urgency.replace('-', " ").to_uppercase()),
    };
    let mut lines = vec![format!(
        "{}  {}  {urgency}{} from {} to {}: {}",
        time(&record["accepted"]),
        text(&record["message"]),
        text(&record["kind"]),
        text(&record["sender"]),
        record["group"].as_str().unwrap_or(text(&record["to"])),
        outcome(record),
    )];
    if let Some(members) = record["members"].as_array() {
        let detail = |name| Some(format!("  {name} {}", record[name].as_str()?));
        lines.extend(["conversation", "file"].into_iter().filter_map(detail));
        lines.extend(members.iter().map(recipient));
    }
    lines
}

fn outcome(record: &Value) -> String {
    let count = |value: &Value| value.as_u64().unwrap_or_default();
    let (all, sum) = (count(&record["recipients"]), &record["aggregate"]);
    let reached = match (record["wants-reports"] == true, record["kind"] == "file") {
        (true, true) => format!("{} of {all} downloaded", count(&sum["successful"])),
        (true, false) => format!("{} of {all} reported", count(&sum["total"])),
        (false, _) => format!("{all} recipient{}", if all == 1 { "" } else { "s" }),
    };
    match count(&record["pending"]) {
        0 => reached,
        pending => format!("{reached}, {pending} pending"),
    }
}

/// Besides the user, each text in a member's record is the time of the report that names it.
fn recipient(member: &Value) -> String {
    let fields = member.as_object().into_iter().flatten();
    let reports = fields.filter(|(name, value)| *name != "user" && value.is_string());
    let mut reports = Vec::from_iter(reports.map(|(name, value)| (time(value), name)));
    reports.sort();
    let told = Vec::from_iter(reports.iter().map(|(time, name)| format!("{name} {time}")));
    let state = match (told.is_empty(), member["pending"] == true) {
        (false, _) => told.join(", "),
        (true, true) => "pending".into(),
        (true, false) => "no report".into(),
    };
    format!("  {}: {state}", text(&member["user"]))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::describe;

    #[test]
    fn a_record_in_full_has_a_line_for_each_recipient() {
        let record = json!({
            "kind": "file", "message": "m", "conversation": "c", "file": "https://x/f",
            "sender": "sip:a@x", "group": "sip:g@x", "urgency": "imminent-peril",
            "accepted": "2026-01-31T08:00:00.25Z", "recipients": 3, "pending": 1,
            "wants-reports": true, "aggregate": {"total": 1, "successful": 1},
            "members": [
                {"user": "sip:b@x", "pending": false, "completed": "2026-01-31T08:00:09Z"},
                {"user": "sip:c@x", "pending": true},
                {"user": "sip:d@x", "pending": false},
            ],
        });
        assert_eq!(
            describe(&record),
            [
                "2026-01-31T08:00:00Z  m  IMMINENT PERIL file from sip:a@x to sip:g@x: \
                 1 of 3 downloaded, 1 pending",
                "  conversation c",
                "  file https://x/f",
                "  sip:b@x: completed 2026-01-31T08:00:09Z",
                "  sip:c@x: pending",
                "  sip:d@x: no report",
            ]
        );
    }
}
