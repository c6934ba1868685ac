use std::net::SocketAddr;

use super::{Lines, address, attribute, parse};
use crate::rtp::PAYLOAD_TYPE;
use crate::{Error, Format, mime};

/// The description in a bearer announcement (TS 24.282 19.2.2).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct BearerSdp {
    /// The destination of the general purpose subchannel.
    pub control: SocketAddr,
    /// The number of its m-line, from 1. It is written second.
    pub control_line: u8,
    /// The number of the first m-line for data. It is written first.
    pub data_line: u8,
    /// Whether data is sent in SRTP.
    pub protected: bool,
    /// The value of `a=key-mgmt`.
    pub key_management: Option<String>,
}

impl BearerSdp {
    /// The description of a bearer in clear.
    pub fn new(control: SocketAddr) -> Self {
        Self {
            control,
            control_line: 2,
            data_line: 1,
            protected: false,
            key_management: None,
        }
    }
}

impl Format for BearerSdp {
    const MIME: &'static str = mime::SDP;

    fn decode(data: &[u8]) -> Result<Self, Error> {
        let session = parse(data)?;
        let line = |kind: &str| {
            (1..=u8::MAX)
                .zip(&session.medias)
                .find(|(_, media)| media.media == kind)
        };
        let (control_line, control) =
            line("application").ok_or(Error::Missing("the m=application line"))?;
        let (data_line, template) = line("message").ok_or(Error::Missing("the m=message line"))?;
        Ok(Self {
            control: address(&session, control)?,
            control_line,
            data_line,
            protected: template.proto == "RTP/SAVP",
            key_management: attribute(&session, control, "key-mgmt").map(str::to_owned),
        })
    }

    fn encode(&self) -> Vec<u8> {
        let (unspecified, template, ttl) = match self.control {
            SocketAddr::V4(control) => (
                "0.0.0.0",
                "IP4 0.0.0.0",
                if control.ip().is_multicast() {
                    "/255"
                } else {
                    ""
                },
            ),
            SocketAddr::V6(_) => ("::", "IP6 subchannel.invalid", ""),
        };
        let mut lines = Lines::start(unspecified, 1);
        lines.push(format_args!(
            "m=message 9 RTP/{} {PAYLOAD_TYPE}",
            if self.protected { "SAVP" } else { "AVP" }
        ));
        lines.push(format_args!("c=IN {template}"));
        lines.push(format_args!(
            "m=application {} udp MCDATA",
            self.control.port()
        ));
        lines.connection(&format!("{}{ttl}", self.control.ip()));
        lines.attribute("key-mgmt", self.key_management.as_ref());
        lines.0.into_bytes()
    }
}
