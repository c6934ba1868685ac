//! The session description of a FLUTE session (TS 26.346 §7.3).

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use mbcast_fec::Code;

use super::Session;
use crate::ntp;
use crate::xml::number;

impl Session {
    /// The session description.
    pub fn to_sdp(&self) -> String {
        let family = |ip: IpAddr| if ip.is_ipv4() { "IP4" } else { "IP6" };
        let [start, stop] = [self.start, self.stop].map(|time| time.map_or(0, ntp::seconds));
        let origin = self.source.unwrap_or(Ipv4Addr::LOCALHOST.into());
        let group = self.destination.ip();
        let ttl = if group.is_ipv4() && group.is_multicast() {
            format!("/{}", self.ttl)
        } else {
            String::new()
        };
        let declared = self.code != Code::NoCode;
        let lines = [
            Some("v=0".to_owned()),
            Some(format!(
                "o=- {} {start} IN {} {origin}",
                self.tsi,
                family(origin)
            )),
            Some("s=File download session".to_owned()),
            Some(format!("t={start} {stop}")),
            self.tmgi.map(|tmgi| {
                let decimal = tmgi.iter().fold(0u64, |n, &byte| n << 8 | u64::from(byte));
                format!("a=mbms-mode:broadcast-mbsfn {decimal}")
            }),
            self.source
                .map(|source| format!("a=source-filter: incl IN {} * {source}", family(source))),
            Some(format!("a=flute-tsi:{}", self.tsi)),
            declared.then(|| {
                format!(
                    "a=FEC-declaration:0 encoding-id={}",
                    self.code.encoding_id()
                )
            }),
            (self.repair_percent.filter(|_| declared))
                .map(|level| format!("a=FEC-redundancy-level:0 redundancy-level={level}")),
            Some(format!(
                "m=application {} FLUTE/UDP 0",
                self.destination.port()
            )),
            Some(format!("c=IN {} {group}{ttl}", family(group))),
            self.bitrate_kbps.map(|rate| format!("b=AS:{rate}")),
            declared.then(|| "a=FEC:0".to_owned()),
        ];
        lines
            .into_iter()
            .flatten()
            .map(|line| line + "\r\n")
            .collect()
    }
}

/// The first FLUTE channel of a description; `None` if it has none.
pub(super) fn parse(text: &str) -> Result<Option<Session>, String> {
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let text: String = lines.flat_map(|line| [line, "\r\n"]).collect();
    let sdp = sdp_types::Session::parse(text.as_bytes()).map_err(|e| e.to_string())?;
    let Some(media) = sdp
        .medias
        .iter()
        .find(|m| m.proto.eq_ignore_ascii_case("FLUTE/UDP"))
    else {
        return Ok(None);
    };
    // What the channel says overrides what the session says.
    let attributes = |name: &'static str| {
        let all = media.attributes.iter().chain(&sdp.attributes);
        all.filter(move |a| a.attribute.eq_ignore_ascii_case(name))
            .filter_map(|a| a.value.as_deref())
            .map(str::trim)
    };
    let word = |name, index| {
        attributes(name)
            .next()
            .and_then(|value| value.split_whitespace().nth(index))
    };
    // TS 26.346 §7.3.2.8: `a=FEC` picks one of the numbered declarations.
    let fec_parameter = |name, key: &str| {
        let chosen = word("FEC", 0);
        let value = attributes(name)
            .find(|value| chosen.is_none() || value.split_whitespace().next() == chosen)?;
        value
            .split([' ', ';'])
            .find_map(|parameter| parameter.strip_prefix(key))
    };

    let connection = media
        .connections
        .first()
        .or(sdp.connection.as_ref())
        .ok_or("there is no c= line")?;
    let mut address = connection.connection_address.split('/');
    let group: IpAddr = number("the c= address", address.next().unwrap_or_default())?;
    let tsi = number(
        "a=flute-tsi",
        word("flute-tsi", 0).ok_or("there is no a=flute-tsi line")?,
    )?;
    let mut session = Session::new(SocketAddr::new(group, media.port), tsi);
    if let Some(ttl) = address.next().filter(|_| group.is_ipv4()) {
        session.ttl = number("the TTL", ttl)?;
    }
    if word("source-filter", 0) == Some("incl") {
        session.source = word("source-filter", 4)
            .map(|source| number("the source address", source))
            .transpose()?;
    }
    if let Some(tmgi) = word("mbms-mode", 1) {
        let [0, 0, octets @ ..] = number::<u64>("the TMGI", tmgi)?.to_be_bytes() else {
            return Err(format!("the TMGI {tmgi} is longer than six octets"));
        };
        session.tmgi = Some(octets);
    }
    if let Some(time) = sdp.times.first() {
        (session.start, session.stop) = (ntp::time(time.start_time), ntp::time(time.stop_time));
    }
    session.bitrate_kbps = media
        .bandwidths
        .iter()
        .chain(&sdp.bandwidths)
        .find(|b| b.bwtype == "AS")
        .map(|b| b.bandwidth);
    if let Some(id) = fec_parameter("FEC-declaration", "encoding-id=") {
        session.code =
            Code::from_encoding_id(number("encoding-id", id)?).map_err(|e| e.to_string())?;
    }
    let level = fec_parameter("FEC-redundancy-level", "redundancy-level=");
    session.repair_percent = level
        .map(|level| number("redundancy-level", level))
        .transpose()?;
    Ok(Some(session))
}
