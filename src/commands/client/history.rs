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
        records
            .into_iter()
            .try_for_each(|record| output.line(&describe(&record), record))
    }
}

/// The fields that say something, on one line.
fn describe(value: &Value) -> String {
    match value {
        Value::Object(fields) => {
            let described = fields.iter().map(|(name, value)| (name, nested(value)));
            let said: Vec<_> = described
                .filter(|(_, text)| !text.is_empty())
                .map(|(name, text)| format!("{name}={text}"))
                .collect();
            said.join(" ")
        }
        Value::Array(items) => items.iter().map(nested).collect::<Vec<_>>().join(","),
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        other => other.to_string(),
    }
}

fn nested(value: &Value) -> String {
    match value {
        Value::Object(_) => format!("({})", describe(value)),
        _ => describe(value),
    }
}
