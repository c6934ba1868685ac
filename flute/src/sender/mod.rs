//! The sending side of a FLUTE session.

mod announcer;
mod config;
mod error;
mod object;
mod round;
mod toi;
mod window;
mod workspace;

use std::collections::VecDeque;
use std::fmt;
use std::time::SystemTime;

use mbcast_fec::Oti;

use self::announcer::{Cadence, Instance};
pub use self::config::{Profile, SenderConfig};
pub use self::error::{AdmitError, ConfigError, SendError};
pub use self::object::Object;
use self::round::{Round, Slots};
use self::toi::Tois;
pub use self::workspace::Workspace;
use crate::fdt::{FileEntry, MAX_TEXT};
use crate::lct::{FDT_ID_MASK, Header};
use crate::{ntp, xml};

const MAX_QUEUED: usize = 4096;
/// Events kept for a caller that does not poll them; older ones are dropped.
const MAX_EVENTS: usize = 2 * MAX_QUEUED;
/// Copies of the last FDT that carry the close-session flag.
const CLOSING_COPIES: u8 = 3;

/// The outcome of [`Sender::poll_transmit`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Transmit {
    /// Packets were written.
    Packets {
        /// How many.
        count: usize,
        /// The length of each, without its headroom.
        len: usize,
    },
    /// No packet is ready yet. Call again soon.
    Busy,
    /// There is nothing to send until another object is pushed.
    Idle,
}

/// Progress of the objects of a [`Sender`].
#[derive(Debug)]
#[non_exhaustive]
pub enum SenderEvent {
    /// A round has begun.
    #[non_exhaustive]
    Started {
        /// The object.
        toi: u16,
        /// Counted from 0.
        round: u32,
    },
    /// The last packet of a round has been written.
    #[non_exhaustive]
    RoundSent {
        /// The object.
        toi: u16,
        /// 0 when the object has left the queue.
        rounds_left: u32,
    },
    /// The object was dropped. The session goes on with the next.
    #[non_exhaustive]
    Failed {
        /// The object.
        toi: u16,
        /// Why.
        error: SendError,
    },
}

struct Queued {
    toi: u16,
    oti: Oti,
    /// Its `rounds` count down and its `first_round` counts up.
    object: Object,
    fdt: Option<Instance>,
}

impl Queued {
    fn entry(&self) -> FileEntry {
        FileEntry {
            toi: self.toi.into(),
            location: self.object.location.clone(),
            length: Some(self.object.length()),
            content_type: Some(self.object.content_type.clone()),
            content_encoding: None,
            md5: self.object.md5,
            etag: self.object.etag.clone(),
            repair_urls: self.object.repair_url.iter().cloned().collect(),
            oti: Ok(Some(self.oti)),
        }
    }
}

/// Turns a queue of objects into the packets of one FLUTE session. It has no socket and no clock;
/// the caller paces it by how many packets it asks for.
pub struct Sender {
    config: SenderConfig,
    queue: VecDeque<Queued>,
    /// The round of the object at the front of the queue.
    active: Option<Box<(Round, Cadence)>>,
    tois: Tois,
    next_fdt_id: u32,
    last_fdt: Option<Instance>,
    closing_copies: Option<u8>,
    events: VecDeque<SenderEvent>,
}

impl Sender {
    /// Checks the settings and makes an idle session.
    pub fn new(config: SenderConfig) -> Result<Self, ConfigError> {
        config.validate()?;
        Ok(Self {
            queue: VecDeque::new(),
            active: None,
            tois: Tois::new(config.first_toi),
            next_fdt_id: config.first_fdt_id,
            last_fdt: None,
            closing_copies: None,
            events: VecDeque::new(),
            config,
        })
    }

    /// Queues an object and returns its TOI. Each gets a new one, also under a name used before.
    pub fn push(&mut self, now: SystemTime, object: Object) -> Result<u16, AdmitError> {
        if self.closing_copies.is_some() {
            return Err(AdmitError::Closed);
        }
        if self.queue.len() >= MAX_QUEUED {
            return Err(AdmitError::QueueFull);
        }
        if object.rounds == 0 {
            return Err(AdmitError::NoRounds);
        }
        for (field, text) in [
            ("the location", Some(&object.location)),
            ("the content type", Some(&object.content_type)),
            ("the entity tag", object.etag.as_ref()),
            ("the repair URL", object.repair_url.as_ref()),
        ] {
            if text.is_some_and(|t| {
                t.is_empty() || t.len() > MAX_TEXT || t.contains(xml::is_unwritable)
            }) {
                return Err(AdmitError::Text(field));
            }
        }
        let oti = self.config.oti(object.length())?;
        let queued = |toi| self.queue.iter().any(|q| q.toi == toi);
        let toi = match object.toi {
            Some(toi) if toi == 0 || queued(toi) => return Err(AdmitError::ToiInUse(toi)),
            Some(toi) => toi,
            None => self
                .tois
                .allocate(ntp::seconds(now), queued)
                .ok_or(AdmitError::ToisExhausted)?,
        };
        self.queue.push_back(Queued {
            toi,
            oti,
            object,
            fdt: None,
        });
        Ok(toi)
    }

    /// Drops an object, sent in part or not at all. Returns whether it was queued.
    pub fn cancel(&mut self, toi: u16) -> bool {
        let Some(index) = self.queue.iter().position(|q| q.toi == toi) else {
            return false;
        };
        if index == 0 {
            self.active = None;
        }
        self.queue.remove(index).is_some()
    }

    /// Refuses further objects, and signals the end of the session once the queue is empty.
    pub fn close(&mut self) {
        self.closing_copies.get_or_insert(CLOSING_COPIES);
    }

    /// Whether [`poll_transmit`](Self::poll_transmit) has nothing left to give.
    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && (self.closing_copies.unwrap_or(0) == 0 || self.last_fdt.is_none())
    }

    /// Does at most one short slice of reading or encoding, and writes a run of packets of one size.
    ///
    /// Packet `i` is at `out[i * (headroom + len) + headroom..][..len]`; the headroom is not touched.
    /// Nothing is written unless `out` has room for `headroom + max_packet` bytes.
    /// Drain [`poll_event`](Self::poll_event) afterwards.
    pub fn poll_transmit(
        &mut self,
        now: SystemTime,
        ws: &mut Workspace,
        out: &mut [u8],
        headroom: usize,
        max_packets: usize,
    ) -> Transmit {
        if self.is_idle() {
            return Transmit::Idle;
        }
        if max_packets == 0 || out.len().saturating_sub(headroom) < self.config.max_packet {
            return Transmit::Busy;
        }
        let slots = Slots {
            out,
            headroom,
            max_packets,
        };
        match self.transmit(ntp::seconds(now), ws, slots) {
            Ok(transmit) => transmit,
            Err(error) => {
                self.active = None;
                if let Some(Queued { toi, .. }) = self.queue.pop_front() {
                    report(&mut self.events, SenderEvent::Failed { toi, error });
                }
                Transmit::Busy
            }
        }
    }

    fn transmit(
        &mut self,
        now: u64,
        ws: &mut Workspace,
        mut slots: Slots<'_>,
    ) -> Result<Transmit, SendError> {
        let Some(queued) = self.queue.front_mut() else {
            return Ok(self.transmit_closing(now, slots));
        };
        let (round, cadence) = &mut **match &mut self.active {
            Some(active) => active,
            None => {
                let Queued {
                    toi,
                    oti,
                    ref object,
                    ..
                } = *queued;
                let header = Header {
                    tsi: self.config.tsi,
                    toi,
                    oti,
                };
                let number = object.first_round;
                let round = Round::new(
                    &self.config,
                    header,
                    object.source()?,
                    number,
                    object.rounds == 1,
                    ws,
                );
                let cadence = Cadence::new(round.packets_left());
                report(
                    &mut self.events,
                    SenderEvent::Started { toi, round: number },
                );
                self.active.insert(Box::new((round, cadence)))
            }
        };
        // TS 26.346 §7.2.9: packets mean nothing once their FDT has expired, so it is renewed early.
        let lifetime = self.config.fdt_lifetime.as_secs();
        let fdt = match &mut queued.fdt {
            Some(fdt) if now + lifetime / 2 < fdt.expires => fdt,
            _ => {
                let fdt = Instance::new(
                    &self.config,
                    self.next_fdt_id,
                    &queued.entry(),
                    now + lifetime,
                );
                self.next_fdt_id = (self.next_fdt_id + 1) & FDT_ID_MASK;
                self.tois.describe(queued.toi, fdt.expires);
                cadence.instance_replaced();
                queued.fdt.insert(fdt)
            }
        };
        slots.max_packets = slots.max_packets.min(cadence.allowance());
        if slots.max_packets == 0 {
            let (len, copy_ends) = fdt.write(false, &mut slots.out[slots.headroom..]);
            if copy_ends {
                cadence.copy_sent();
            }
            return Ok(Transmit::Packets { count: 1, len });
        }
        let run = round.write(ws, slots)?;
        cadence.packets_sent(run.count);
        if round.packets_left() == 0 {
            self.end_round();
        }
        Ok(match run.count {
            0 => Transmit::Busy,
            count => Transmit::Packets {
                count,
                len: run.len,
            },
        })
    }

    fn end_round(&mut self) {
        self.active = None;
        let Some(mut queued) = self.queue.pop_front() else {
            return;
        };
        queued.object.rounds -= 1;
        queued.object.first_round = queued.object.first_round.wrapping_add(1);
        let rounds_left = queued.object.rounds;
        report(
            &mut self.events,
            SenderEvent::RoundSent {
                toi: queued.toi,
                rounds_left,
            },
        );
        if rounds_left > 0 {
            self.queue.push_back(queued);
        } else {
            self.last_fdt = queued.fdt;
            self.queue.shrink_to(self.queue.len() * 2);
        }
    }

    /// The A flag rides on copies of the last FDT. A packet without a TOI, which RFC 3926 §3.1 has
    /// for this purpose, cannot keep the TSI at the profile's 16 bits.
    fn transmit_closing(&mut self, now: u64, slots: Slots<'_>) -> Transmit {
        self.last_fdt.take_if(|fdt| fdt.expires <= now);
        let (Some(fdt), Some(copies)) = (&mut self.last_fdt, &mut self.closing_copies) else {
            return Transmit::Idle;
        };
        let (len, copy_ends) = fdt.write(true, &mut slots.out[slots.headroom..]);
        *copies -= u8::from(copy_ends);
        Transmit::Packets { count: 1, len }
    }

    /// The next thing that happened to an object.
    pub fn poll_event(&mut self) -> Option<SenderEvent> {
        self.events.pop_front()
    }

    /// The settings of the session.
    pub fn config(&self) -> &SenderConfig {
        &self.config
    }

    /// The `first_fdt_id` with which to continue after a restart.
    pub fn next_fdt_id(&self) -> u32 {
        self.next_fdt_id
    }
}

fn report(events: &mut VecDeque<SenderEvent>, event: SenderEvent) {
    if events.len() == MAX_EVENTS {
        events.pop_front();
    }
    events.push_back(event);
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender")
            .field("tsi", &self.config.tsi)
            .field("queued", &self.queue.len())
            .finish_non_exhaustive()
    }
}
