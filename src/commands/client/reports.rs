//! Waiting for recipients to report.

use std::time::Duration;

use mbcast_client::signalling::{Aggregate, Ids};
use mbcast_client::{Envelope, Event, Report, Target};

use super::Terminal;
use crate::failure::Failure;

impl Terminal {
    /// Shows events until each recipient of each of `sent` is among those that `done` counts.
    pub(super) async fn await_reports(
        &mut self,
        to: &Envelope,
        sent: &[Ids],
        wait: Duration,
        done: impl Fn(&Aggregate) -> u32,
    ) -> Result<(), Failure> {
        let alone = !matches!(to.target, Target::Group(_));
        let recipients = |aggregate: &Aggregate| aggregate.recipients.or(alone.then_some(1));
        let settled =
            |sum: &Aggregate| recipients(sum).is_some_and(|all| done(sum) + failed(sum) >= all);
        let showing = async {
            let mut awaited = sent.to_vec();
            awaited.retain(|ids| !self.client.aggregate(*ids).is_some_and(|sum| settled(&sum)));
            while !awaited.is_empty()
                && let Some(event) = self.events.recv().await
            {
                self.output.event(&event)?;
                if let Event::Report(Report { ids, aggregate, .. }) = &event
                    && settled(aggregate)
                {
                    awaited.retain(|other| other != ids);
                }
            }
            Ok::<_, Failure>(())
        };
        tokio::time::timeout(wait, showing)
            .await
            .unwrap_or(Ok(()))?;
        for ids in sent {
            let aggregate = self.client.aggregate(*ids).unwrap_or_default();
            match (done(&aggregate), recipients(&aggregate)) {
                (done, Some(recipients)) if done < recipients => {
                    return Err(Failure::job(format!(
                        "{done} of {recipients} recipients confirmed {}",
                        ids.message
                    )));
                }
                (0, None) => {
                    return Err(Failure::job(format!(
                        "no recipient confirmed {}",
                        ids.message
                    )));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

fn failed(aggregate: &Aggregate) -> u32 {
    match aggregate.outcome_list {
        Some(_) => aggregate.total.saturating_sub(aggregate.successful),
        None => 0,
    }
}
