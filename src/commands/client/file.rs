//! `mbcast client file` and `mbcast client remove`

use std::path::PathBuf;
use std::time::Duration;

use mbcast_client::{Config, OutgoingFile};
use serde_json::json;

use super::{Job, Terminal, envelope};
use crate::failure::Failure;
use crate::progress::Bar;
use crate::units::parse_duration;

/// Send a file
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mbcast client file --user sip:user1@lab.example --group sip:all@lab.example --report plan.pdf"
)]
pub(super) struct Args {
    /// The file
    path: PathBuf,
    /// The name that recipients see [default: its own]
    #[arg(long)]
    name: Option<String>,
    /// Its media type
    #[arg(long, value_name = "TYPE")]
    content_type: Option<String>,
    /// Words about it
    #[arg(long)]
    description: Option<String>,
    /// Have recipients download it without being asked
    #[arg(long)]
    mandatory: bool,
    /// Ask for download reports and wait for them; it is a failure if a recipient does not get the file
    #[arg(long)]
    report: bool,
    /// How long to wait for reports
    #[arg(long, default_value = "60s", value_parser = parse_duration)]
    wait: Duration,
    /// How long it can be downloaded [default: the server decides]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    available_for: Option<Duration>,
    /// Keep it in your message store too
    #[arg(long)]
    deposit: bool,
    #[command(flatten)]
    envelope: envelope::Args,
}

impl Job for Args {
    fn configure(&mut self, config: &mut Config) -> Result<(), Failure> {
        self.envelope.addressing.configure(config);
        match std::fs::metadata(&self.path) {
            Ok(status) if status.is_file() => Ok(()),
            Ok(_) => Err(Failure::usage(format!(
                "{} is not a regular file",
                self.path.display()
            ))),
            Err(error) => Err(Failure::usage(format!(
                "cannot read {}: {error}",
                self.path.display()
            ))),
        }
    }

    async fn run(self, terminal: &mut Terminal) -> Result<(), Failure> {
        let (to, shared) = (
            self.envelope.addressing.envelope(&terminal.client),
            self.envelope,
        );
        let mut file = OutgoingFile::new(self.path);
        (file.name, file.media_type, file.description) =
            (self.name, self.content_type, self.description);
        (file.mandatory, file.report, file.deposit) = (self.mandatory, self.report, self.deposit);
        (file.available_for, file.media_plane) = (self.available_for, shared.media_plane);
        (file.conversation, file.in_reply_to) = (shared.conversation, shared.reply_to);
        (file.application, file.metadata) = (shared.app.unwrap_or_default(), shared.metadata);
        let (client, size) = (&terminal.client, std::fs::metadata(&file.path)?.len());
        let bar = Bar::bytes("sending", size);
        let sending = bar.follow(client.send_file(&to, &file), || client.file_bytes_sent());
        let sent = sending.await?;
        terminal.output.sent(&sent)?;
        match self.report {
            true => {
                let _bar = Bar::busy("waiting for reports");
                terminal
                    .await_reports(&to, &[sent.ids], self.wait, |sum| sum.successful)
                    .await
            }
            false => Ok(()),
        }
    }
}

/// Remove a file from the content server, and have its recipients told
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mbcast client remove --user sip:user1@lab.example http://127.0.0.1:8080/files/ID"
)]
pub(super) struct RemoveArgs {
    /// The URL that `mbcast client file` printed
    url: url::Url,
}

impl Job for RemoveArgs {
    async fn run(self, terminal: &mut Terminal) -> Result<(), Failure> {
        terminal.client.remove_file(self.url.as_str()).await?;
        terminal.output.line(
            &format!("removed {}", self.url),
            json!({"event": "removed", "url": self.url}),
        )
    }
}
