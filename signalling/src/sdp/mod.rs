//! The three session descriptions of MCData: an MSRP session, a bearer and an IP tunnel.

mod bearer;
mod ip;
mod msrp;

use std::fmt::Display;
use std::net::SocketAddr;

pub use bearer::BearerSdp;
pub use ip::IpSdp;
pub use msrp::{Direction, MsrpSdp, Setup};
use sdp_types::{Media, Session};

use crate::Error;

/// Far above any real description, which has a few hundred bytes.
const MAX_BYTES: usize = 64 * 1024;

fn parse(data: &[u8]) -> Result<Session, Error> {
    if data.len() > MAX_BYTES {
        return Err(Error::Limit {
            what: "the size of an SDP body",
            limit: MAX_BYTES,
        });
    }
    Session::parse(data).map_err(|error| Error::Syntax {
        format: "SDP",
        detail: error.to_string(),
    })
}

/// An attribute of `media` or, failing that, of its session. One without a value gives "".
fn attribute<'a>(session: &'a Session, media: &'a Media, name: &str) -> Option<&'a str> {
    let mut attributes = media.attributes.iter().chain(&session.attributes);
    let found = attributes.find(|attribute| attribute.attribute == name)?;
    Some(found.value.as_deref().unwrap_or_default().trim())
}

fn address(session: &Session, media: &Media) -> Result<SocketAddr, Error> {
    let connection = media.connections.first().or(session.connection.as_ref());
    let text = &connection
        .ok_or(Error::Missing("the c= line"))?
        .connection_address;
    let ip = text.split('/').next().and_then(|ip| ip.trim().parse().ok());
    Ok(SocketAddr::new(
        ip.ok_or(Error::Malformed("the c= line"))?,
        media.port,
    ))
}

/// Writes a description. No value can end its line early.
struct Lines(String);

impl Lines {
    fn start(host: &str, version: u64) -> Self {
        let mut lines = Self(String::with_capacity(512));
        lines.push("v=0");
        lines.push(format_args!("o=- 1 {version} {}", network(host)));
        lines.push("s=-");
        lines.push("t=0 0");
        lines
    }

    fn push(&mut self, line: impl Display) {
        self.0.extend(
            line.to_string()
                .chars()
                .filter(|character| !character.is_control()),
        );
        self.0.push_str("\r\n");
    }

    fn connection(&mut self, host: &str) {
        self.push(format_args!("c={}", network(host)));
    }

    fn attribute(&mut self, name: &str, value: Option<impl Display>) {
        if let Some(value) = value {
            self.push(format_args!("a={name}:{value}"));
        }
    }
}

fn network(host: &str) -> String {
    format!("IN IP{} {host}", if host.contains(':') { 6 } else { 4 })
}
