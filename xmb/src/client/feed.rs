//! Notifications by polling (TS 29.116 5.2.4.2).

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use super::{Client, Error};
use crate::Notification;

/// How long the BM-SC is asked to hold a poll; well inside the client's time limit.
const WAIT_SECONDS: &str = "20";
/// The least time between polls that bring nothing, for a BM-SC that answers at once.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// A content provider's notifications, each once and oldest first.
///
/// The specification has no cursor. Our BM-SC takes `after` and `wait` in the query; from one that
/// ignores them and repeats itself, what the previous answer held is dropped.
#[derive(Debug)]
pub struct NotificationFeed {
    client: Client,
    unread: VecDeque<Notification>,
    previous: HashSet<(String, String, BTreeMap<String, String>)>,
    after: Option<String>,
    next_poll: Instant,
}

impl NotificationFeed {
    pub(super) fn new(client: Client) -> Self {
        Self {
            client,
            unread: VecDeque::new(),
            previous: HashSet::new(),
            after: None,
            next_poll: Instant::now(),
        }
    }

    /// Waits for the next notification. Safe to cancel, and to call again after an error.
    pub async fn next(&mut self) -> Result<Notification, Error> {
        loop {
            if let Some(notification) = self.unread.pop_front() {
                return Ok(notification);
            }
            tokio::time::sleep_until(self.next_poll).await;
            self.next_poll = Instant::now() + POLL_INTERVAL;
            let query = url::form_urlencoded::Serializer::new(String::new())
                .append_pair("wait", WAIT_SECONDS)
                .extend_pairs(self.after.iter().map(|id| ("after", id)))
                .finish();
            let answer = self.client.list(&format!("/notifications?{query}")).await?;
            self.take(answer);
        }
    }

    fn take(&mut self, answer: Vec<Notification>) {
        let Some(last) = answer.last() else { return };
        self.after = Some(last.id.clone());
        let previous = std::mem::take(&mut self.previous);
        for notification in answer {
            let key = (
                notification.id.clone(),
                notification.message_name.clone(),
                notification.message_information.clone(),
            );
            let repeated = previous.contains(&key);
            if self.previous.insert(key) && !repeated {
                self.unread.push_back(notification);
                self.next_poll = Instant::now();
            }
        }
    }
}
