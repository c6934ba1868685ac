//! A session's files on their way through FLUTE and the engine.

use std::collections::HashSet;
use std::time::Duration;

use mbcast_engine::{FileEvent, FileSession};
use mbcast_flute::{Object, Profile, Sender, SenderConfig, SenderEvent};
use mbcast_xmb::message;

use super::files::{Stage, StoredFile};
use super::{Event, Live};
use crate::downlink::DownlinkBearer;
use crate::xmb::store::Numbering;
use crate::xmb::unix_now;

/// FDT instances that a sender may issue between two stored events. After a crash the next sender
/// starts this far on, because one identifier must always mean the same bytes (RFC 3926 3.4.1).
const FDT_MARGIN: u32 = 4096;
const FDT_IDS: u32 = 1 << 20;

/// A running FLUTE sender and its bearer.
pub(super) struct Flute {
    session: FileSession,
    bearer: DownlinkBearer,
    serial: u64,
    rate: u32,
    max_packet: usize,
}

impl StoredFile {
    /// Takes the file back from the sender.
    pub(super) fn withdraw(&mut self, flute: Option<&Flute>) {
        if let (Stage::Queued | Stage::Transmitting, Some(flute), Some(numbering)) =
            (self.stage, flute, self.record.numbering)
        {
            flute.session.cancel(numbering.toi);
        }
        self.stage = Stage::Held;
    }

    /// Files with a target completion time go first, the earliest before the others.
    fn urgency(&self) -> impl Ord + use<> {
        (self.listing.deadline.is_none(), self.listing.deadline)
    }
}

impl Live {
    pub(super) fn sender_config(&self) -> SenderConfig {
        let mut config = SenderConfig::new(self.record.tsi);
        config.profile = Profile::for_code(self.plan.code);
        config.code = self.plan.code;
        config.repair_percent = self.plan.repair_percent;
        config.first_fdt_id = self.record.unused_fdt_id;
        config.size_buffer_for(self.plan.qos.guaranteed_bitrate.into());
        config
    }

    fn flute(&self) -> Option<&Flute> {
        self.air.as_ref()?.flute.as_ref()
    }

    /// Makes sure that an active session has a sender at its planned rate.
    pub(super) fn start_sender(&mut self) -> Result<(), String> {
        let rate = self.plan.qos.guaranteed_bitrate;
        if let Some(flute) = self.air.as_mut().and_then(|air| air.flute.as_mut()) {
            if std::mem::replace(&mut flute.rate, rate) != rate {
                flute
                    .bearer
                    .set_rate(Some(rate.into()))
                    .map_err(|error| error.to_string())?;
            }
            return Ok(());
        }
        let flow = self.shared.flow(self.record.tsi);
        let bearer = self
            .shared
            .downlinks
            .open(Some(rate.into()))
            .map_err(|error| error.to_string())?;
        let mut config = self.sender_config();
        let max_packet = config.max_packet.min(bearer.max_payload(&flow));
        config.max_packet = max_packet;
        let sender = Sender::new(config).map_err(|error| error.to_string())?;
        let (serial, events) = (self.next_serial(), self.events.clone());
        let on_event = move |event| drop(events.send(Event::Sender { serial, event }));
        let session = bearer
            .files(flow, sender, on_event)
            .map_err(|error| error.to_string())?;
        self.reserve_fdt_ids(self.record.unused_fdt_id);
        if let Some(air) = &mut self.air {
            air.flute = Some(Flute {
                session,
                bearer,
                serial,
                rate,
                max_packet,
            });
        }
        Ok(())
    }

    /// Ends the sender. A round that it had begun is sent again by the next.
    pub(super) fn stop_sender(&mut self) {
        if let Some(air) = &mut self.air {
            air.flute = None;
        }
        self.files
            .iter_mut()
            .for_each(|file| file.stage = Stage::Held);
    }

    fn reserve_fdt_ids(&mut self, next: u32) {
        self.record.unused_fdt_id = (next + FDT_MARGIN) % FDT_IDS;
        self.unsaved.record = true;
    }

    /// Chooses the files to give the sender, as indexes in sending order, and gives each a TOI.
    pub(super) fn number_files(&mut self, now: Duration) -> Vec<usize> {
        let Some(max_packet) = self.flute().map(|flute| flute.max_packet) else {
            return Vec::new();
        };
        let delay = self.shared.faults.xmb_air_delay;
        let spool = self.shared.spool.clone();
        let waiting = |file: &StoredFile| {
            file.stage == Stage::Held && file.record.rounds_left > 0 && !spool.lacks(file.record.id)
        };
        let delayed = self
            .files
            .iter()
            .filter(|file| waiting(file))
            .map(|file| file.since + delay)
            .filter(|&time| time > now);
        if let Some(time) = delayed.min().filter(|_| !delay.is_zero()) {
            self.due_at(time);
        }
        let ready =
            |file: &StoredFile| waiting(file) && (delay.is_zero() || file.since + delay <= now);
        let Some(most_urgent) = self
            .files
            .iter()
            .filter(|file| ready(file))
            .map(StoredFile::urgency)
            .min()
        else {
            return Vec::new();
        };
        // Table 5.2.2.1-1: the whole list goes out before anything is repeated.
        if self.puller.is_gathering(now)
            && self
                .files
                .iter()
                .any(|file| ready(file) && file.record.rounds_left > 1)
        {
            return Vec::new();
        }
        let flute = self.air.as_ref().and_then(|air| air.flute.as_ref());
        for file in self
            .files
            .iter_mut()
            .filter(|file| file.stage == Stage::Queued && file.urgency() > most_urgent)
        {
            file.withdraw(flute);
        }

        let mut order: Vec<usize> = (0..self.files.len())
            .filter(|&index| ready(&self.files[index]))
            .collect();
        order.sort_by_key(|&index| {
            let file = &self.files[index];
            (
                file.urgency(),
                file.record.rounds_sent,
                file.listing.position,
            )
        });
        let taken: HashSet<u16> = self
            .files
            .iter()
            .filter_map(|file| Some(file.record.numbering?.toi))
            .collect();
        for &index in &order {
            let (file, code) = (&mut self.files[index], self.plan.code);
            if file
                .record
                .numbering
                .is_none_or(|old| (old.code, old.max_packet) != (code, max_packet))
            {
                self.record.last_toi = next_toi(self.record.last_toi, &taken);
                file.record.numbering = Some(Numbering {
                    toi: self.record.last_toi,
                    code,
                    max_packet,
                });
                (file.unsaved, self.unsaved.record) = (true, true);
            }
        }
        order
    }

    pub(super) async fn transmit(&mut self, order: Vec<usize>) {
        let Some(session) = self.flute().map(|flute| flute.session.clone()) else {
            return;
        };
        for index in order {
            let queued = match self.object(&self.files[index]) {
                Ok(object) => session
                    .push(object)
                    .await
                    .map_err(|error| error.to_string()),
                Err(error) => Err(error.to_string()),
            };
            match queued {
                Ok(_) => self.files[index].stage = Stage::Queued,
                Err(why) => self.fail(index, why),
            }
        }
    }

    fn object(
        &self,
        StoredFile {
            record, listing, ..
        }: &StoredFile,
    ) -> std::io::Result<Object> {
        let mut object = Object::open(self.shared.spool.path(record.id), record.location.clone())?;
        object.content_type.clone_from(&record.content_type);
        object.md5 = Some(record.md5);
        object.toi = record.numbering.map(|numbering| numbering.toi);
        object.rounds = record.rounds_left;
        object.first_round = record.rounds_sent;
        (object.repair_url, object.etag) = if listing.repaired_by_provider {
            (
                Some(record.location.clone()),
                listing
                    .etag
                    .clone()
                    .or_else(|| record.origin.as_ref()?.etag.clone()),
            )
        } else {
            let url = format!("{}/files/{}", self.ue_url(), record.id);
            (
                self.shared.config.repair_url_in_fdt.then_some(url),
                Some(record.etag()),
            )
        };
        Ok(object)
    }

    pub(super) fn handle_sender(&mut self, serial: u64, event: FileEvent) {
        if self.flute().is_none_or(|flute| flute.serial != serial) {
            return;
        }
        // Stored again only when half the margin is used, to spare a write for each file.
        if (self.record.unused_fdt_id + FDT_IDS - event.next_fdt_id) % FDT_IDS < FDT_MARGIN / 2 {
            self.reserve_fdt_ids(event.next_fdt_id);
        }
        let find = |toi| {
            let with_sender =
                |file: &StoredFile| matches!(file.stage, Stage::Queued | Stage::Transmitting);
            self.files.iter().position(|file| {
                with_sender(file) && file.record.numbering.is_some_and(|n| n.toi == toi)
            })
        };
        match event.event {
            SenderEvent::Started { toi, .. } if let Some(index) = find(toi) => {
                self.files[index].stage = Stage::Transmitting;
                let record = &self.files[index].record;
                if record.rounds_sent == 0 {
                    self.notify(self.about_file(message::FILE_STARTED, record.provider_url()));
                }
            }
            SenderEvent::RoundSent {
                toi, rounds_left, ..
            } if let Some(index) = find(toi) => self.end_round(index, rounds_left),
            SenderEvent::Failed { toi, error, .. } if let Some(index) = find(toi) => {
                self.fail(index, error.to_string())
            }
            _ => {}
        }
    }

    fn end_round(&mut self, index: usize, left_with_sender: u32) {
        let flute = self.air.as_ref().and_then(|air| air.flute.as_ref());
        let file = &mut self.files[index];
        file.record.rounds_sent = file.record.rounds_sent.saturating_add(1);
        file.record.rounds_left = file.record.rounds_left.saturating_sub(1);
        (file.unsaved, file.stage) = (true, Stage::Queued);
        // The counts differ if the round ended just as the file was withdrawn and queued anew.
        if left_with_sender == 0 || left_with_sender != file.record.rounds_left {
            file.withdraw(flute);
        }
        if file.record.rounds_left == 0 {
            file.record.sent_at = Some(unix_now().as_secs());
            self.shared.metrics.files_sent.inc();
            self.notify(
                self.about_file(message::FILE_SENT, self.files[index].record.provider_url()),
            );
        }
    }

    fn fail(&mut self, index: usize, why: String) {
        self.files[index].stage = Stage::Failed;
        let url = self.files[index].record.provider_url();
        tracing::warn!(session = %self.record.id, why, "cannot send a file");
        self.shared.metrics.failures.count("send");
        self.notify(
            self.badly_configured("file-url", "the BM-SC cannot read or encode the file")
                .with("file-url", url),
        );
        self.wake();
    }
}

/// The TOI after `last`, wrapping past 0, which is the FDT's, and passing over those in use.
fn next_toi(last: u16, taken: &HashSet<u16>) -> u16 {
    let mut following = (1..=u16::MAX).map(|step| last.wrapping_add(step));
    following
        .find(|toi| *toi != 0 && !taken.contains(toi))
        .expect("a session has far fewer files than TOIs")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tois_wrap_around_those_in_use() {
        assert_eq!(next_toi(0, &HashSet::new()), 1);
        assert_eq!(next_toi(u16::MAX - 1, &HashSet::from([u16::MAX, 1])), 2);
    }
}
