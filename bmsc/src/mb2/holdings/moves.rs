//! Bearers whose MB2-U address has changed, as when another node of a cluster takes them over.
//!
//! TS 29.468 has no message for that. The answer to an Update carries the address, so a GCS AS that
//! updates its bearers after it reconnects keeps them. Any other is told that they have ended
//! by a bearer event, and starts them again on the same TMGIs.

use std::time::{Duration, Instant};

use super::{Holdings, Now};

/// How long a connected server has for each next Update.
const GRACE: Duration = Duration::from_millis(1500);
/// How often to look whether it has connected.
const LOOK: Duration = Duration::from_millis(100);

impl Holdings {
    /// Ends the moved bearers of servers that do not ask after them. Says when to call again.
    pub(in crate::mb2) fn end_stranded(
        &mut self,
        is_connected: impl Fn(&str) -> bool,
        now: Now,
    ) -> Option<Instant> {
        let (mut overdue, mut waiting) = (Vec::new(), false);
        for server in self
            .servers
            .values_mut()
            .filter(|server| !server.stranded.is_empty())
        {
            let deadline = server.grace.unwrap_or(now.steady + GRACE);
            server.grace = is_connected(&server.record.route).then_some(deadline);
            match server.grace.is_some_and(|deadline| deadline <= now.steady) {
                true => overdue.extend(std::mem::take(&mut server.stranded)),
                false => waiting = true,
            }
        }
        for (tmgi, flow) in overdue {
            self.terminate(tmgi, flow, "moved");
        }
        waiting.then(|| now.steady + LOOK)
    }
}
