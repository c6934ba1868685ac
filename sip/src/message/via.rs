use std::net::{IpAddr, SocketAddr};

use super::{parameter, split_outside_quotes};

/// One `Via` value (RFC 3261 §20.42).
#[derive(Clone, Copy, Debug)]
pub(crate) struct Via<'a> {
    /// The protocol and sent-by.
    hop: &'a str,
    host: &'a str,
    pub(crate) port: Option<u16>,
    params: &'a str,
}

impl<'a> Via<'a> {
    pub(crate) fn parse(value: &'a str) -> Option<Self> {
        let (hop, params) = value.split_once(';').unwrap_or((value, ""));
        let (_, sent_by) = hop.rsplit_once('/')?.1.trim_start().split_once(' ')?;
        let (host, port) = match sent_by.rsplit_once(':') {
            Some((host, port)) if !port.contains(']') => (host, Some(port.trim().parse().ok()?)),
            _ => (sent_by, None),
        };
        Some(Self {
            hop,
            host: host.trim(),
            port,
            params,
        })
    }

    pub(crate) fn branch(&self) -> &'a str {
        parameter(self.params, "branch").unwrap_or_default()
    }

    fn wants_rport(&self) -> bool {
        parameter(self.params, "rport").is_some()
    }

    /// Where a response goes by UDP: always to the source's IP address, so that a request cannot
    /// aim it at a third party (RFC 3261 §18.2.2, RFC 3581 §4).
    pub(crate) fn reply_address(&self, mut source: SocketAddr) -> SocketAddr {
        if !self.wants_rport() {
            source.set_port(self.port.unwrap_or(5060));
        }
        source
    }

    /// This value with `received` and `rport` filled in (RFC 3261 §18.2.1, RFC 3581 §4).
    pub(crate) fn stamped(&self, source: SocketAddr) -> String {
        let mut value = String::with_capacity(self.hop.len() + self.params.len() + 48);
        value.push_str(self.hop);
        for param in split_outside_quotes(self.params, b';') {
            let name = param.split('=').next().unwrap_or_default().trim();
            if !["", "rport", "received"]
                .iter()
                .any(|own| name.eq_ignore_ascii_case(own))
            {
                value.push(';');
                value.push_str(param);
            }
        }
        let ip = source.ip().to_canonical();
        if self.wants_rport() {
            value.push_str(&format!(";received={ip};rport={}", source.port()));
        } else if self.host.trim_matches(['[', ']']).parse::<IpAddr>() != Ok(ip) {
            value.push_str(&format!(";received={ip}"));
        }
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The example of RFC 3581 §6.
    #[test]
    fn rport_sends_the_response_to_the_source_port() {
        let via = Via::parse("SIP/2.0/UDP 10.1.1.1:4540;rport;branch=z9hG4bKkjshdyff").unwrap();
        let source = "192.0.2.1:9988".parse().unwrap();
        assert_eq!(via.reply_address(source), source);
        assert_eq!(
            via.stamped(source),
            "SIP/2.0/UDP 10.1.1.1:4540;branch=z9hG4bKkjshdyff;received=192.0.2.1;rport=9988"
        );
    }

    #[test]
    fn without_rport_only_the_port_comes_from_the_header() {
        let source = "192.0.2.1:9988".parse().unwrap();
        for (value, port) in [
            (
                "SIP / 2.0 / UDP  other.example : 7000 ;received=192.0.2.9;maddr=192.0.2.9",
                7000,
            ),
            ("SIP/2.0/UDP [2001:db8::1]", 5060),
            ("SIP/2.0/UDP [2001:db8::1]:5070", 5070),
        ] {
            let via = Via::parse(value).unwrap();
            assert_eq!(
                via.reply_address(source),
                SocketAddr::from(([192, 0, 2, 1], port))
            );
            assert!(via.stamped(source).ends_with(";received=192.0.2.1"));
        }
    }
}
