//! A file offer on the general purpose subchannel (TS 23.282 7.5.2.10.2 step 5).
//!
//! Stage 3 gives it no form. Ours is the MESSAGE's body as MSRP chunks in RTP, as on a data
//! subchannel, which a client that expects only RTCP there discards.

use std::collections::BTreeSet;

use mbcast_engine::Priority;
use mbcast_signalling::msrp::{ByteRange, Flag, Head, Kind, TransactionId};
use mbcast_signalling::rtp;

use super::Mbms;
use crate::id::Id;

/// No MSRP session lies behind these chunks, but a SEND has to name both its ends.
const PATH: &str = "msrp://offer.invalid:9/offer;tcp";

impl Mbms {
    /// Sends an offer once in each zone that has one of `areas`. Returns whether it went anywhere.
    pub(crate) fn send_offer(
        &self,
        group: &Id,
        areas: &BTreeSet<u16>,
        content_type: &str,
        body: &[u8],
    ) -> bool {
        let Some(station) = self.station_of(group) else {
            return false;
        };
        let air = station.air.lock();
        // A protected subchannel takes only SRTCP.
        let zones = air.zones.values().filter(|zone| {
            !air.config.is_protected() && zone.areas.iter().any(|area| areas.contains(area))
        });
        let sent = zones
            .filter_map(|zone| Some((zone.anchor()?, air.config.flow_to(zone.control)?)))
            .filter(|(up, flow)| {
                let packets = packets(content_type, body, up.bearer.max_payload(flow));
                !packets.is_empty()
                    && packets
                        .iter()
                        .all(|packet| up.bearer.try_send(flow, Priority::Normal, packet).is_ok())
            });
        sent.count() > 0
    }
}

/// Empty if a packet has no room for any of the body.
fn packets(content_type: &str, body: &[u8], room: usize) -> Vec<Vec<u8>> {
    let (name, ssrc, total) = (
        TransactionId::from_number(rand::random()),
        rand::random(),
        Some(body.len() as u64),
    );
    let mut head = Head::new(name.as_str(), Kind::Send, PATH, PATH);
    (head.message_id, head.content_type) = (Some(name.as_str()), Some(content_type));
    head.byte_range = Some(ByteRange {
        start: body.len() as u64,
        end: total,
        total,
    });
    let Some(size @ 1..) = room.checked_sub(rtp::HEADER_LEN + head.encoded_len() + head.end_len())
    else {
        return Vec::new();
    };
    let packet = |(number, chunk): (usize, &[u8])| {
        let (start, end) = (number * size, number * size + chunk.len());
        head.byte_range = Some(ByteRange {
            start: start as u64 + 1,
            end: Some(end as u64),
            total,
        });
        let mut packet = rtp::Header::new(number as u16, 0, ssrc).to_bytes().to_vec();
        head.write_frame(
            chunk,
            if end == body.len() {
                Flag::Last
            } else {
                Flag::More
            },
            &mut packet,
        );
        packet
    };
    body.chunks(size).enumerate().map(packet).collect()
}
