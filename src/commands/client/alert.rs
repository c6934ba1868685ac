//! `mbcast client alert`

use mbcast_client::Urgency;
use serde_json::json;

use super::{Job, Terminal};
use crate::failure::Failure;

/// Raise or cancel an emergency alert, or end a group's emergency or imminent peril
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mbcast client alert --user sip:user1@lab.example --group sip:all@lab.example --position 51.5,-0.12"
)]
pub(super) struct Args {
    /// The group
    #[arg(long, value_name = "URI", required_unless_present = "end_emergency")]
    group: Option<String>,
    /// Cancel the alert
    #[arg(long, requires = "group")]
    cancel: bool,
    /// Cancel this user's alert rather than your own
    #[arg(long, value_name = "URI", requires = "cancel")]
    of: Option<String>,
    /// End the group's emergency or, with no group, your one-to-one emergency
    #[arg(long)]
    end_emergency: bool,
    /// End the group's imminent peril
    #[arg(long, conflicts_with_all = ["cancel", "end_emergency"])]
    end_peril: bool,
}

impl Job for Args {
    async fn run(self, Terminal { client, output, .. }: &mut Terminal) -> Result<(), Failure> {
        let Some(group) = &self.group else {
            client.cancel_private_emergency().await?;
            return output.line("emergency ended", json!({"event": "emergency-ended"}));
        };
        let (event, outcome) = match (self.cancel, self.end_emergency, self.end_peril) {
            (true, end_emergency, _) => (
                "alert-cancelled",
                client
                    .cancel_alert(group, self.of.as_deref(), end_emergency)
                    .await,
            ),
            (_, true, _) => (
                "emergency-ended",
                client.cancel_emergency(group, Urgency::Emergency).await,
            ),
            (_, _, true) => (
                "peril-ended",
                client.cancel_emergency(group, Urgency::ImminentPeril).await,
            ),
            _ => ("alert-raised", client.alert(group).await),
        };
        outcome?;
        output.line(
            &format!("{} in {group}", event.replace('-', " ")),
            json!({"event": event, "group": group}),
        )
    }
}
