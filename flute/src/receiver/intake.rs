//! The way of a packet into a receiver.

use std::io;
use std::time::SystemTime;

use mbcast_fec::{Code, Oti};

use super::symbols::split_symbols;
use super::{ObjectId, ReceiveError, Receiver, ReceiverEvent, catalogue};
use crate::compression::Compression;
use crate::fdt::Instance;
use crate::lct::Packet;
use crate::{FileEntry, PacketError, ntp};

impl Receiver {
    /// Takes one ALC packet, a UDP payload. An error has been counted and needs no action.
    ///
    /// Drain [`poll_event`](Self::poll_event) after each packet or batch of packets.
    pub fn handle_packet(&mut self, now: SystemTime, bytes: &[u8]) -> Result<(), PacketError> {
        self.stats.packets += 1;
        self.stats.bytes += bytes.len() as u64;
        let result = self.dispatch(ntp::seconds(now), bytes);
        match result {
            Err(PacketError::Fdt(_)) => self.stats.bad_fdts += 1,
            Err(_) => self.stats.malformed_packets += 1,
            Ok(()) => {}
        }
        result
    }

    fn dispatch(&mut self, now: u64, bytes: &[u8]) -> Result<(), PacketError> {
        let packet = Packet::parse(bytes)?;
        if self.config.tsi.is_some_and(|tsi| tsi != packet.tsi) {
            self.stats.foreign_packets += 1;
            return Ok(());
        }
        if packet.toi != 0 {
            self.handle_file_packet(now, &packet, bytes)?;
        } else if !packet.symbols.is_empty()
            && let Some(document) = self.assembly.push(&packet, &mut self.decoder)?
        {
            self.handle_fdt(now, packet.tsi, &document)?;
        }
        if !packet.close_session {
            self.closed_session.take_if(|tsi| *tsi == packet.tsi);
        } else if self.closed_session.replace(packet.tsi) != Some(packet.tsi) {
            self.hint(ReceiverEvent::SessionClosed { tsi: packet.tsi });
        }
        Ok(())
    }

    fn handle_fdt(&mut self, now: u64, tsi: u64, document: &[u8]) -> Result<(), PacketError> {
        let instance =
            Instance::parse(document, catalogue::MAX_WEIGHT).map_err(PacketError::Fdt)?;
        let expires = ntp::unwrap(instance.expires, now);
        if expires < now {
            self.stats.expired_fdts += 1;
            return Ok(());
        }
        let (mut news, mut result) = (Vec::new(), Ok(()));
        for file in instance.files {
            match file {
                Ok(entry) => {
                    let toi = entry.toi;
                    let id = ObjectId { tsi, toi };
                    news.extend(self.describe(now, id, entry, expires).then_some(id));
                }
                Err(reason) => result = Err(PacketError::Fdt(reason)),
            }
        }
        for id in news {
            self.replay_early(now, id);
        }
        self.catalogue.trim(|id| self.downloads.get(id).is_some());
        result
    }

    /// Tells whether packets that wait may now be readable.
    fn describe(&mut self, now: u64, id: ObjectId, entry: FileEntry, expires: u64) -> bool {
        if let Some(listing) = self.catalogue.get(id) {
            // After its FDT has expired a TOI is free, and only a digest shows that it means the same.
            let alive = now <= ntp::unwrap(listing.expires, now) || listing.wanted;
            if listing.entry.agrees_with(&entry) && (alive || entry.md5.is_some()) {
                return self.catalogue.renew(id, entry, expires);
            }
            if listing.wanted {
                self.fail(id, ReceiveError::Superseded);
            }
        }
        let verdict = self.check(&entry);
        let empty = entry
            .known_oti()
            .is_some_and(|oti| oti.transfer_length() == 0);
        self.report(ReceiverEvent::Announced {
            id,
            entry: entry.clone(),
        });
        self.catalogue.insert(id, entry, expires);
        // An empty file needs no packet.
        if let Err(error) = verdict.and_then(|()| if empty { self.start(id) } else { Ok(()) }) {
            self.fail(id, error);
        }
        true
    }

    fn check(&self, entry: &FileEntry) -> Result<(), ReceiveError> {
        entry
            .content_encoding
            .as_deref()
            .map(Compression::from_name)
            .transpose()
            .map_err(ReceiveError::Unsupported)?;
        let oti = entry.oti.clone().map_err(ReceiveError::Unsupported)?;
        oti.map_or(Ok(()), |oti| self.config.admit(&oti))
    }

    fn replay_early(&mut self, now: u64, id: ObjectId) {
        self.stats.early_packets_dropped += self.early.trim(now, self.config.early_bytes);
        let readable = self.catalogue.get(id).is_some_and(|listing| {
            let lacks_oti = listing.wanted && listing.entry.known_oti().is_none();
            now <= listing.expires && (!lacks_oti || self.early.has_fti(id))
        });
        if !readable {
            return;
        }
        let counted = self.stats.early_packets;
        for bytes in self.early.take(id) {
            let handled =
                Packet::parse(&bytes).and_then(|p| self.handle_file_packet(now, &p, &bytes));
            self.stats.malformed_packets += u64::from(handled.is_err());
        }
        self.stats.early_packets = counted;
    }

    fn handle_file_packet(
        &mut self,
        now: u64,
        packet: &Packet<'_>,
        bytes: &[u8],
    ) -> Result<(), PacketError> {
        let id = ObjectId {
            tsi: packet.tsi,
            toi: packet.toi,
        };
        // TS 26.346 §7.2.9: an FDT Instance says nothing about packets that come after it has expired.
        let Some(listing) = self
            .catalogue
            .get_mut(id)
            .filter(|l| now <= ntp::unwrap(l.expires, now))
        else {
            self.keep_early(now, id, packet, bytes);
            return Ok(());
        };
        if !listing.wanted {
            self.stats.redundant_symbols += 1;
            return Ok(());
        }
        let (known, ends) = (
            listing.entry.known_oti(),
            packet.close_object && !listing.transmission_ended,
        );
        let oti = match (known, packet.fti) {
            (Some(oti), _) => oti,
            // Outside the 3GPP profile the parameters may come in band (RFC 3926 §5).
            (None, Some(fti)) => Oti::from_fti(Code::from_encoding_id(packet.codepoint)?, fti)?,
            (None, None) => {
                self.keep_early(now, id, packet, bytes);
                return Ok(());
            }
        };
        let flags_only = packet.symbols.is_empty() && (packet.close_object || packet.close_session);
        let symbols = match flags_only || oti.transfer_length() == 0 {
            true => None,
            false => Some(split_symbols(&oti, packet)?),
        };
        listing.entry.oti = Ok(Some(oti));
        listing.transmission_ended = packet.close_object;
        let clock = self.stats.packets;
        let stored = self.start(id).and_then(|()| {
            self.downloads.update(id, |download| -> io::Result<()> {
                download.used = clock;
                let Some((block, symbols)) = symbols else {
                    return Ok(());
                };
                for (esi, symbol) in symbols {
                    match download.insert(&block, esi, symbol, false)? {
                        true => self.stats.new_symbols += 1,
                        false => self.stats.redundant_symbols += 1,
                    }
                }
                Ok(())
            })
        });
        if let Err(error) = stored {
            self.fail(id, error);
        }
        self.enforce_limits();
        if known.is_none() {
            self.replay_early(now, id);
        }
        if ends {
            self.hint(ReceiverEvent::TransmissionEnded { id });
        }
        Ok(())
    }

    fn keep_early(&mut self, now: u64, id: ObjectId, packet: &Packet<'_>, bytes: &[u8]) {
        self.early.push(now, id, packet.fti.is_some(), bytes);
        self.stats.early_packets += 1;
        self.stats.early_packets_dropped += self.early.trim(now, self.config.early_bytes);
    }
}
