//! Short data in a session: each message is checked and stored.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use mbcast_engine::{Chunk, Collect, EventKind, LegId, Oversize, Receipt, RelayConfig};
use mbcast_signalling::{
    Body, DataPayload, Format, Message, Part, Payload, RequestType, Warning, mime,
};
use parking_lot::RwLock;

use super::flight::{Flight, Step};
use super::run::{Input, Session};
use crate::id::Id;
use crate::procedures::{deposit, record_notification};
use crate::refusal::{Refusal, require};
use crate::rules::{Admission, Content, Kind, Start};

/// Room for the signalling part and the MIME headers around a payload.
const ENVELOPE_BYTES: u64 = 4096;

/// The short data side of a session.
pub(super) struct Messages {
    /// The largest message that any member may send.
    size_limit: u64,
    /// Who may send on each leg, and how much in one message. The engine's threads read it.
    senders: Arc<RwLock<HashMap<LegId, (Id, u64)>>>,
    pub(super) flights: HashMap<String, Flight>,
    /// A signalling part whose payload follows in a SEND of its own.
    halves: HashMap<LegId, Part>,
}

/// From the start of a body, read as recipients will read it: the sender that it names, and the
/// most that its payloads can hold. `None` unless it begins with short data's two parts.
fn peek(content_type: &str, start: &[u8]) -> Option<(String, u64)> {
    let start = Bytes::copy_from_slice(&start[..start.len().min(ENVELOPE_BYTES as usize)]);
    let body = Body::parse(content_type, &start).ok()?;
    let [signalling, payload, ..] = &body.parts[..] else {
        return None;
    };
    let Ok(Message::Sds(sds)) = Message::decode(&signalling.data) else {
        return None;
    };
    // TS 24.282 15.1.4: the message type, the number of payloads, and the first one's tag and length.
    let size = match payload.data[..] {
        [3, 1, 0x78, high, low, ..] => u64::from(u16::from_be_bytes([high, low])).saturating_sub(1),
        [3, count, ..] => u64::from(count) * u64::from(u16::MAX),
        _ => return None,
    };
    (signalling.is(mime::SIGNALLING) && payload.is(mime::PAYLOAD)).then_some((sds.sender?, size))
}

/// Answers the SEND of what had to be stored.
fn settle(receipt: Option<Receipt>, stored: bool) {
    match receipt {
        Some(receipt) if stored => receipt.accept(),
        Some(receipt) => receipt.refuse(403),
        None => {}
    }
}

impl Messages {
    pub(super) fn new(size_limit: u64) -> Self {
        Self {
            size_limit,
            senders: Arc::default(),
            flights: HashMap::new(),
            halves: HashMap::new(),
        }
    }

    /// The engine forwards a message while it arrives if its first bytes show short data that is
    /// within the size limit and names the leg's own user, as recipients have only that to go by.
    /// Any other message comes here whole first.
    pub(super) fn configure(&self, relay: RelayConfig) -> RelayConfig {
        let senders = self.senders.clone();
        (relay.collect(Collect::Messages).confirm(true))
            .max_message(
                self.size_limit.saturating_add(ENVELOPE_BYTES),
                Oversize::Forbidden,
            )
            .forward_if(move |leg, content_type: &str, start: &[u8]| {
                let sender = senders.read().get(&leg).cloned();
                peek(content_type, start)
                    .zip(sender)
                    .is_some_and(|((named, size), (user, limit))| named == *user && size <= limit)
            })
    }

    pub(super) fn expect_from(&mut self, leg: LegId, sender: Option<(Id, u64)>) {
        if let Some(sender) = sender {
            self.senders.write().insert(leg, sender);
        } else {
            self.senders.write().remove(&leg);
            self.halves.remove(&leg);
        }
    }
}

impl Session {
    pub(super) fn handle_sds_event(&mut self, leg: LegId, event: EventKind) {
        match event {
            EventKind::Message {
                chunk,
                forwarded,
                receipt,
                ..
            } => {
                let mut receipt = Some(receipt);
                if let Err(refusal) = self.take_message(leg, chunk, forwarded, &mut receipt) {
                    self.node.metrics.refused(&refusal);
                    if let Some(receipt) = receipt {
                        receipt.refuse(if refusal.status == 400 { 400 } else { 403 });
                    }
                }
            }
            EventKind::Delivered { message_id, .. } => {
                self.node.metrics.unicast_deliveries.inc();
                self.confirm(leg, &message_id);
            }
            EventKind::Report {
                message_id,
                status: 200,
                ..
            } => self.confirm(leg, &message_id),
            EventKind::Oversize { .. } => self.node.metrics.refused(&Warning::W217.into()),
            _ => {}
        }
    }

    fn take_message(
        &mut self,
        leg: LegId,
        chunk: Chunk,
        forwarded: bool,
        receipt: &mut Option<Receipt>,
    ) -> Result<(), Refusal> {
        let member = self.members.get(&leg).ok_or(Warning::W120)?;
        let (mut user, from_partner) = (member.user.clone(), member.is_trunk());
        let body = Body::parse(&chunk.content_type, &chunk.body)?;
        let signalling = body
            .part(mime::SIGNALLING)
            .cloned()
            .or_else(|| self.media.halves.remove(&leg));
        let mut signalling = signalling.ok_or(Warning::W199)?;
        let (ids, wants_reports) = match Message::decode(&signalling.data)? {
            Message::Sds(sds) => {
                if from_partner {
                    user = self.vouched_sender(leg, sds.sender.as_deref())?;
                }
                if sds.sender.as_deref() != Some(&user) {
                    signalling.data = mbcast_signalling::set_sender(&signalling.data, &user)?;
                }
                (Some(sds.ids), sds.disposition.is_some())
            }
            Message::Protected(_) if !from_partner || self.has_one_sender() => (None, false),
            _ if from_partner => return Err(Warning::W180.into()),
            notification => {
                self.take_notification(user, notification, signalling.data, receipt.take());
                return Ok(());
            }
        };
        let limit = match from_partner {
            true => self.node.read(|state| self.send_limit(state, &user)),
            false => (self.media.senders.read().get(&leg)).map(|(_, limit)| *limit),
        };
        let limit = limit.ok_or(Warning::W201)?;
        let Some(payload) = body.part(mime::PAYLOAD) else {
            self.media.halves.insert(leg, signalling);
            receipt.take().into_iter().for_each(Receipt::accept);
            return Ok(());
        };
        let decoded = DataPayload::decode(&payload.data)?;
        let size = decoded.size() as u64;
        require(forwarded || size <= limit, Warning::W217)?;
        if self.media.flights.contains_key(&chunk.message_id) {
            return Err(Refusal::new(400, "the Message-ID is in use"));
        }

        let parts = vec![
            Part::new(mime::SIGNALLING, signalling.data),
            Part::new(mime::PAYLOAD, payload.data.clone()),
        ];
        let chunk = if forwarded {
            chunk
        } else {
            let (content_type, body) = parts
                .iter()
                .cloned()
                .fold(Body::default(), Body::with_part)
                .encode();
            Chunk::whole(chunk.message_id, content_type, body)
        };
        let kinds: Vec<_> = decoded.payloads.iter().map(Payload::kind).collect();
        self.store(
            user,
            &kinds,
            Content {
                ids,
                parts,
                wants_reports,
                file: None,
            },
            chunk.message_id.clone(),
            receipt.take(),
        );
        let flight = Flight {
            chunk,
            size,
            from: leg,
            forwarded,
            serial: None,
            early: Vec::new(),
        };
        self.media
            .flights
            .insert(flight.chunk.message_id.clone(), flight);

        Ok(())
    }

    /// The sender's 200 waits for the disk, although recipients may have the message already.
    fn store(
        &mut self,
        sender: Id,
        kinds: &[mbcast_signalling::PayloadType],
        content: Content,
        name: String,
        receipt: Option<Receipt>,
    ) {
        let mut audience = self.audience(&sender, kinds);
        self.add_foreign(&mut audience, &sender);
        let deposits = std::mem::take(&mut audience.deposits);
        let mut info = if sender == self.initiator.user {
            self.info.clone()
        } else {
            self.info_from(&sender)
        };
        info.request_type = Some(if self.group.is_some() {
            RequestType::GroupSds
        } else {
            RequestType::OneToOneSds
        });
        let admission = Admission::granted(
            sender,
            Kind::Sds,
            self.group.clone(),
            audience,
            info,
            self.urgency,
        );
        let node = self.node.clone();
        let stored = node.change(|state, now| {
            Ok::<_, Refusal>(state.accept(now, admission, content, Start::Relayed))
        });
        self.wait(async move {
            let communication = stored.await.ok();
            let deposited = match &communication {
                Some(communication) => deposit(&node, communication, &deposits, None).await.is_ok(),
                None => false,
            };
            settle(receipt, deposited);
            Some(Input::Sds(Step::Stored(
                name,
                communication.map(|communication| communication.serial),
            )))
        });
    }

    fn take_notification(&self, user: Id, message: Message, part: Bytes, receipt: Option<Receipt>) {
        let node = self.node.clone();
        self.node.spawn(async move {
            let recorded = record_notification(&node, &user, None, &message, &part).await;
            let recorded = recorded
                .inspect_err(|refusal| node.metrics.refused(refusal))
                .is_ok();
            settle(receipt, recorded);
        });
    }
}

#[cfg(test)]
mod tests {
    use mbcast_signalling::{Ids, SdsSignalling};

    use super::*;

    fn signalling(sender: &str) -> Part {
        let mut sds = SdsSignalling::new(1, Ids::random());
        sds.sender = Some(sender.into());
        Part::of(&Message::from(sds))
    }

    #[test]
    fn a_peek_sees_the_sender_that_recipients_will_see() {
        let payload =
            Part::of(&DataPayload::new(vec![Payload::text(&"x".repeat(9000)).unwrap()]).unwrap());
        let peek_at = |parts: &[Part]| {
            let (content_type, body) = parts
                .iter()
                .cloned()
                .fold(Body::default(), Body::with_part)
                .encode();
            peek(&content_type, &body[..1000])
        };
        assert_eq!(
            peek_at(&[signalling("sip:a@x"), payload.clone()]),
            Some(("sip:a@x".into(), 9000))
        );
        let decoys = [
            Part::new("text/plain", signalling("sip:a@x").data),
            Part::new("text/plain", &b"\x03\x01\x78\0\x02"[..]),
        ];
        assert_eq!(
            peek_at(&[&decoys[..], &[signalling("sip:b@x"), payload]].concat()),
            None
        );
    }
}
