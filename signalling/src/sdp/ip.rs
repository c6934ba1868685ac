use std::net::SocketAddr;

use super::{Lines, address, attribute, parse};
use crate::{Error, Format, mime};

const ASSIGNED: &str = "mbcast-address";

/// The offer or answer of IP connectivity (TS 24.282 clause 20).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct IpSdp {
    /// Where the writer receives the tunnel.
    pub address: SocketAddr,
    /// The port that it sends from.
    pub source_port: Option<u16>,
    /// The rate that is asked for, in kbit/s (`b=AS`).
    pub bandwidth_kbps: Option<u64>,
    /// Our own: the address and prefix length that the server gives the reader's end of the tunnel.
    pub assigned: Option<String>,
}

impl IpSdp {
    /// An end that sends from the port it receives on.
    pub fn new(address: SocketAddr) -> Self {
        Self {
            address,
            source_port: Some(address.port()),
            bandwidth_kbps: None,
            assigned: None,
        }
    }
}

impl Format for IpSdp {
    const MIME: &'static str = mime::SDP;

    fn decode(data: &[u8]) -> Result<Self, Error> {
        let session = parse(data)?;
        let media = session
            .medias
            .iter()
            .find(|m| m.media == "application" && m.fmt.eq_ignore_ascii_case("MCDATA"));
        let media = media.ok_or(Error::Missing("the m=application line"))?;
        // The specification spells the parameter in several ways.
        let mut parameters = attribute(&session, media, "fmtp")
            .unwrap_or_default()
            .split([' ', ';']);
        let port = parameters.find_map(|p| p.strip_prefix("mcdata-ipconn")?.split_once('='));
        Ok(Self {
            address: address(&session, media)?,
            source_port: port
                .map(|(_, port)| {
                    port.parse()
                        .map_err(|_| Error::Malformed("the source port"))
                })
                .transpose()?,
            bandwidth_kbps: media
                .bandwidths
                .iter()
                .chain(&session.bandwidths)
                .find(|line| line.bwtype == "AS")
                .map(|line| line.bandwidth),
            assigned: attribute(&session, media, ASSIGNED).map(str::to_owned),
        })
    }

    fn encode(&self) -> Vec<u8> {
        let host = self.address.ip().to_string();
        let mut lines = Lines::start(&host, 1);
        lines.push(format_args!(
            "m=application {} udp MCDATA",
            self.address.port()
        ));
        lines.connection(&host);
        if let Some(kbps) = self.bandwidth_kbps {
            lines.push(format_args!("b=AS:{kbps}"));
        }
        let port = self
            .source_port
            .map(|port| format!("-s-port={port}"))
            .unwrap_or_default();
        lines.push(format_args!("a=fmtp:MCDATA mcdata-ipconn{port}"));
        lines.attribute(ASSIGNED, self.assigned.as_ref());
        lines.0.into_bytes()
    }
}
