//! `mbcast client deferred`

use std::path::PathBuf;

use mbcast_client::{Config, Event};
use uuid::Uuid;

use super::downloads::Downloads;
use super::{Job, Terminal};
use crate::failure::Failure;

/// List the files that you deferred or missed, or download them
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mbcast client deferred --user sip:user2@lab.example --out received"
)]
pub(super) struct Args {
    /// Only the files with these message IDs
    #[arg(value_name = "UUID")]
    messages: Vec<Uuid>,
    /// Download them into this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Reject them
    #[arg(long, conflicts_with = "out")]
    reject: bool,
}

impl Job for Args {
    fn configure(&mut self, config: &mut Config) -> Result<(), Failure> {
        config.download_dir = self.out.clone();
        Ok(())
    }

    async fn run(
        self,
        Terminal {
            client,
            events,
            output,
            ..
        }: &mut Terminal,
    ) -> Result<(), Failure> {
        let mut offers = client.deferred_files().await?;
        if let Some(absent) = self.messages.iter().find(|id| {
            offers
                .iter()
                .all(|offer| offer.signalling.ids.message != **id)
        }) {
            return Err(Failure::job(format!(
                "{absent} is not among the deferred files"
            )));
        }
        offers.retain(|offer| {
            self.messages.is_empty() || self.messages.contains(&offer.signalling.ids.message)
        });
        let (mut failures, mut downloads) = (0, Downloads::default());
        for offer in offers {
            output.event(&Event::FileOffered(offer.clone()))?;
            if self.reject {
                client.reject_file(&offer).await?;
            } else if self.out.is_some() {
                client.accept_file(&offer)?;
                while let Some(event) = events.recv().await {
                    downloads.note(&event);
                    output.event(&event)?;
                    failures += u32::from(matches!(event, Event::FileFailed { .. }));
                    if matches!(event, Event::FileReceived(_) | Event::FileFailed { .. }) {
                        break;
                    }
                }
            }
        }
        if failures == 0 {
            Ok(())
        } else {
            Err(Failure::job(format!("{failures} of the downloads failed")))
        }
    }
}
