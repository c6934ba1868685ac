//! How far each recent file distribution has come, for operators.

use mbcast_signalling::{Message, Reception};
use serde::Serialize;
use uuid::Uuid;

use crate::clock::Time;
use crate::planner::Plan;
use crate::rules::Communication;

/// A file that was offered.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct FileStatus {
    /// Its place in the history.
    pub serial: u64,
    /// Its offer's Conversation ID.
    pub conversation: Option<Uuid>,
    /// Its offer's Message ID.
    pub message: Option<Uuid>,
    /// Who sent it.
    pub sender: String,
    /// The group, or the other user.
    pub target: String,
    /// When it was offered, in Unix seconds.
    pub started: u64,
    /// The name that its sender gave it. It is text, not a safe path.
    pub name: Option<String>,
    /// Its URL in the content store.
    pub url: String,
    /// Its size in bytes.
    pub size: u64,
    /// Users who were offered it.
    pub recipients: usize,
    /// Those who accepted.
    pub accepted: usize,
    /// Those who reported the download complete.
    pub completed: usize,
    /// Whether it went by the MBMS download method.
    pub broadcast: bool,
    /// How that broadcast stands: `announced`, `on-air`, `sent` or `failed`.
    pub stage: Option<&'static str>,
    /// How much of it has been sent. While it is on air, this is reckoned from its rate.
    pub sent_percent: u8,
    /// The bytes of that broadcast, with FEC, as the BM-SC gave them.
    pub transmission_size: Option<u64>,
    /// Bytes that recipients have reported receiving as they were broadcast, summed over them.
    pub broadcast_bytes: u64,
    /// The same for bytes that FEC recovered.
    pub recovered_bytes: u64,
    /// The same for bytes fetched by HTTP.
    pub repaired_bytes: u64,
    /// What the planner chose for each area, and why.
    pub plan: Plan,
}

/// How a broadcast stands.
#[derive(Clone, Copy)]
pub(super) enum Stage {
    Announced,
    /// Since this time, at this many bit/s of the file with its FEC.
    OnAir(Time, u64),
    Sent,
    Failed,
}

pub(super) struct Progress {
    pub(super) status: FileStatus,
    /// `None` if the file is not broadcast.
    pub(super) stage: Option<Stage>,
    /// A bit for each recipient whose bytes have been counted.
    counted: Vec<u8>,
}

impl Progress {
    pub(super) fn new(offer: &Communication, size: u64, plan: Plan, broadcast: bool) -> Self {
        const MAX_NAME_CHARS: usize = 255;
        let name = match offer.template.body().get() {
            Ok(Some(Message::Fd(signalling))) => signalling.metadata.and_then(|file| file.name),
            _ => None,
        };
        let target = offer.group.as_ref().or(offer.recipients.first());
        let status = FileStatus {
            serial: offer.serial,
            conversation: offer.ids.map(|ids| ids.conversation),
            message: offer.ids.map(|ids| ids.message),
            sender: offer.sender.to_string(),
            target: target.map(ToString::to_string).unwrap_or_default(),
            started: offer.accepted.seconds(),
            name: name.map(|name| name.chars().take(MAX_NAME_CHARS).collect()),
            url: offer.file.clone().unwrap_or_default(),
            size,
            recipients: offer.addressed,
            broadcast,
            plan,
            ..FileStatus::default()
        };
        Self {
            status,
            stage: broadcast.then_some(Stage::Announced),
            counted: vec![0; offer.recipients.len().div_ceil(8)],
        }
    }

    /// Adds the first account that the recipient at `place` gives of the whole file.
    pub(super) fn count(&mut self, place: usize, reception: &Reception) {
        let (status, bit) = (&mut self.status, 1 << (place % 8));
        let unseen = (self.counted.get_mut(place / 8)).filter(|byte| **byte & bit == 0);
        if let Some(byte) = unseen.filter(|_| accounts_for(reception, status.size)) {
            *byte |= bit;
            status.broadcast_bytes += reception.broadcast_bytes;
            status.recovered_bytes += reception.recovered_bytes;
            status.repaired_bytes += reception.repaired_bytes;
        }
    }

    pub(super) fn status_at(&self, now: Time) -> FileStatus {
        let mut status = self.status.clone();
        (status.stage, status.sent_percent) = match self.stage {
            None => (None, 0),
            Some(Stage::Announced) => (Some("announced"), 0),
            Some(Stage::OnAir(since, rate)) => {
                let whole = status.transmission_size.unwrap_or(status.size);
                let share = (now - since).as_secs_f64() * rate as f64 / 8.0 / whole as f64;
                (Some("on-air"), (100.0 * share).min(99.0) as u8)
            }
            Some(Stage::Sent) => (Some("sent"), 100),
            Some(Stage::Failed) => (Some("failed"), 0),
        };
        status
    }
}

/// Whether a reception's parts add up to a file of `size` bytes.
pub(super) fn accounts_for(reception: &Reception, size: u64) -> bool {
    let parts = (reception.broadcast_bytes).saturating_add(reception.recovered_bytes);
    parts.saturating_add(reception.repaired_bytes) == size
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_1000_bytes() -> Progress {
        let status = FileStatus {
            size: 1000,
            transmission_size: Some(1250),
            ..FileStatus::default()
        };
        Progress {
            status,
            stage: None,
            counted: vec![0; 2],
        }
    }

    #[test]
    fn each_recipients_bytes_count_once_and_only_if_they_add_up() {
        let mut progress = of_1000_bytes();
        for (place, repaired) in [(0, 100), (0, 100), (8, u64::MAX), (8, 100), (16, 100)] {
            let mut reception = Reception::default();
            (reception.broadcast_bytes, reception.recovered_bytes) = (700, 200);
            reception.repaired_bytes = repaired;
            progress.count(place, &reception);
        }
        let status = progress.status;
        assert_eq!(
            [
                status.broadcast_bytes,
                status.recovered_bytes,
                status.repaired_bytes
            ],
            [1400, 400, 200]
        );
    }

    #[test]
    fn a_broadcast_is_complete_only_when_the_bmsc_says_so() {
        let mut progress = of_1000_bytes();
        progress.stage = Some(Stage::OnAir(Time(1000), 1000));
        assert_eq!(progress.status_at(Time(6000)).sent_percent, 50);
        assert_eq!(progress.status_at(Time(60_000)).sent_percent, 99);
        progress.stage = Some(Stage::Sent);
        assert_eq!(progress.status_at(Time(6000)).sent_percent, 100);
    }
}
