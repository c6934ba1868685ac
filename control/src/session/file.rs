//! A file over the media plane (TS 24.282 10.2.5, TS 24.582 7).
//!
//! The engine forwards each chunk as it arrives. The session follows who has it, and makes good losses.

use std::ops::Range;

use futures_util::StreamExt;
use mbcast_engine::{Chunk, End, EventKind, LegId, Receipt};
use mbcast_signalling::{FdDisposition, Message, Notification, Part, mime};
use tokio::time::Instant;

use super::run::{Input, Session};
use super::spool::Spool;
use crate::id::Id;
use crate::refusal::Refusal;
use crate::rules::Disposition;

/// The status of a REPORT that asks for a range again, which is our own use of it.
const LOST: u16 = 408;
/// Ranges being sent again to one member. It asks once more for any that are passed over.
const MAX_REPAIRS: usize = 256;

pub(super) enum Step {
    /// A range has been sent again.
    Repaired(LegId),
    /// The bearers have sent the last chunk.
    Sent,
}

impl Session {
    pub(super) async fn handle_file_event(&mut self, leg: LegId, event: EventKind) {
        let Some(spool) = &mut self.spool else { return };
        if let Some(heard) = &mut spool.last_heard {
            *heard = Instant::now();
        }
        // A listener's 200 may be for a range that was sent again, so only its REPORT counts.
        let listened = self
            .members
            .get(&leg)
            .is_some_and(|member| member.has_listened);
        let whole = |range: &Range<u64>| {
            spool
                .file
                .as_ref()
                .is_none_or(|file| range.end - range.start >= file.size)
        };
        match event {
            EventKind::Chunk { chunk, receipt, .. } => self.take_chunk(chunk, receipt).await,
            EventKind::Oversize { .. } => self.release_by_server("data volume limit", false),
            EventKind::Delivered { .. } if !listened => self.complete(leg),
            EventKind::Report {
                status: 200, range, ..
            } if range.as_ref().is_none_or(whole) => self.complete(leg),
            EventKind::Report {
                status: LOST,
                range: Some(range),
                ..
            } => self.repair(leg, range),
            EventKind::Refused { .. } | EventKind::Report { status: 400.., .. } => {
                self.leave(leg, Some("SIP;cause=480;text=\"transmission failed\""));
            }
            _ => {}
        }
    }

    async fn take_chunk(&mut self, chunk: Chunk, receipt: Receipt) {
        let Some(spool) = &mut self.spool else { return };
        let (length, had_file) = (chunk.body.len() as u64, spool.file.is_some());
        match spool.take(&self.node, chunk).await {
            Err(status) => {
                receipt.refuse(status);
                if !had_file {
                    self.node.metrics.fault("media_file");
                    self.end("SIP;cause=480;text=\"transmission failed\"", false);
                }
            }
            Ok(()) if spool.file.is_some() => {
                receipt.accept();
                let (serial, name) = (spool.offer.serial, spool.name.clone().unwrap_or_default());
                self.consign_file(serial, &name);
                let relay = self.relay.clone();
                self.wait(async move {
                    relay.flush().await;
                    Some(Input::File(Step::Sent))
                });
            }
            Ok(()) => self.count_volume(length),
        }
    }

    pub(super) fn handle_file_step(&mut self, step: Step) {
        match step {
            Step::Repaired(leg) if let Some(member) = self.members.get_mut(&leg) => {
                member.repairs -= 1
            }
            Step::Sent if let Some(spool) = &mut self.spool => {
                spool.last_heard = Some(Instant::now())
            }
            _ => {}
        }
    }

    fn complete(&mut self, leg: LegId) {
        if let Some(member) = self
            .members
            .get(&leg)
            .filter(|member| member.device != self.initiator.device)
        {
            let counter = if member.has_listened {
                &self.node.metrics.broadcast_deliveries
            } else {
                &self.node.metrics.unicast_deliveries
            };
            counter.inc();
            self.report_for(&member.user, FdDisposition::Completed);
            self.remove_member(leg, Some("SIP;cause=200;text=\"transmission succeeded\""));
        }
    }

    /// Sends a range again from the stored file. Until that is whole, the member has to ask again.
    fn repair(&mut self, leg: LegId, range: Range<u64>) {
        let Some(Spool {
            file: Some(file),
            name: Some(name),
            ..
        }) = self.spool.as_deref()
        else {
            return;
        };
        let member = self
            .members
            .get_mut(&leg)
            .filter(|member| member.has_listened && member.repairs < MAX_REPAIRS);
        let range = range.start..range.end.min(file.size);
        let Some((member, store)) = member
            .zip(self.node.content.clone())
            .filter(|_| !range.is_empty())
        else {
            return;
        };
        member.repairs += 1;
        self.node.metrics.resends.inc();
        let (file, name, to, turn) = (
            file.clone(),
            name.clone(),
            member.leg.clone(),
            member.repairing.clone(),
        );
        let send = async move {
            // One range at a time, so that a member holds one buffer however much it asks for.
            let _turn = turn.lock().await;
            let (mut pieces, mut offset) =
                (store.read(file.id, range.clone()).await.ok()?, range.start);
            while let Some(piece) = pieces.next().await {
                let piece = piece.ok()?;
                let next = offset + piece.len() as u64;
                let end = if next == file.size {
                    End::Complete
                } else {
                    End::More
                };
                to.send(Chunk::part(
                    name.clone(),
                    mime::FILE,
                    offset,
                    Some(file.size),
                    piece,
                    end,
                ))
                .await
                .ok()?;
                offset = next;
            }
            Some(())
        };
        self.wait_for(leg, async move {
            send.await;
            Some(Input::File(Step::Repaired(leg)))
        });
    }

    /// 10.2.5.3.4: on the media plane it is the server that reports for the recipient.
    pub(super) fn report_for(&self, user: &Id, kind: FdDisposition) {
        let Some(spool) = &self.spool else { return };
        let mut notification =
            Notification::new(kind, self.node.clock.now().seconds(), spool.signalling.ids);
        (notification.application, notification.sender) =
            (spool.signalling.application.clone(), Some(user.to_string()));
        let (serial, part) = (
            spool.offer.serial,
            Part::of(&Message::from(notification)).data,
        );
        let disposition = Some(Disposition::of_file(kind));
        // If it cannot be stored, the member is offered the file again and reports for itself.
        drop(self.node.change(|state, now| {
            Ok::<_, Refusal>((state.report(now, serial, user, disposition, part)?, ()))
        }));
    }
}
