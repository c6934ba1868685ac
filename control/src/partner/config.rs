//! The settings of a partner system.

use std::collections::HashSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use mbcast_net::TlsFiles;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::directory::FieldError;
use crate::id::Id;

/// The sender's own SIP transaction ends after 32 s.
const MAX_TIMEOUT: Duration = Duration::from_secs(30);

/// Another MCData system, whose users may exchange short data and files with this one's.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Partner {
    /// The DNS name in its certificate.
    pub name: String,
    /// Its public service identity.
    pub identity: String,
    /// The hosts of its users' and aliases' URIs. It is believed for no others.
    pub domains: Vec<String>,
    /// Where it serves SIP to this system, as `host:port`.
    pub sip: String,
    /// Where it serves files to this system. Without it no file crosses.
    pub files: Option<Url>,
    /// Where else than at the address of `sip` its MSRP may be dialled, as the nodes of a cluster.
    pub media_networks: Vec<IpNet>,
    /// Where this system serves SIP to it.
    pub listen: SocketAddr,
    /// Where this system serves files to it.
    pub files_listen: SocketAddr,
    /// How long it may take to answer.
    #[serde(with = "humantime_serde")]
    pub timeout: Duration,
    /// This system's certificate and key, and the partner's authority.
    pub tls: TlsFiles,
}

impl Default for Partner {
    fn default() -> Self {
        Self {
            name: String::new(),
            identity: String::new(),
            domains: Vec::new(),
            sip: String::new(),
            files: None,
            media_networks: Vec::new(),
            listen: (Ipv4Addr::LOCALHOST, 5063).into(),
            files_listen: (Ipv4Addr::LOCALHOST, 8083).into(),
            timeout: Duration::from_secs(5),
            tls: TlsFiles::default(),
        }
    }
}

fn is_domain(text: &str) -> bool {
    let fits = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
    text.split('.')
        .all(|label| !label.is_empty() && label.bytes().all(fits))
}

pub(crate) fn faults(partners: &[Partner]) -> Vec<FieldError> {
    let (mut names, mut domains, mut faults) = (HashSet::new(), HashSet::new(), Vec::new());
    for (index, partner) in partners.iter().enumerate() {
        let Partner {
            name,
            files,
            tls,
            timeout,
            ..
        } = partner;
        let address = partner.sip.rsplit_once(':');
        let found = FieldError::failed([
            ("name", is_domain(name), "must be a DNS name in lower case"),
            ("name", names.insert(name), "is given twice"),
            (
                "identity",
                Id::parse(&partner.identity).is_some(),
                "is not a URI",
            ),
            (
                "domains",
                !partner.domains.is_empty()
                    && partner.domains.iter().all(|domain| is_domain(domain)),
                "must list DNS names in lower case",
            ),
            (
                "domains",
                partner.domains.iter().all(|domain| domains.insert(domain)),
                "names a domain that is given already",
            ),
            (
                "sip",
                address.is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok()),
                "must be host:port",
            ),
            (
                "files",
                files
                    .iter()
                    .all(|url| url.scheme() == "https" && url.path() == "/"),
                "must be https://host:port",
            ),
            (
                "timeout",
                !timeout.is_zero() && *timeout <= MAX_TIMEOUT,
                "must be more than zero and at most 30s",
            ),
            (
                "tls",
                tls.certificate.is_some() && tls.key.is_some() && tls.ca.is_some(),
                "needs `certificate`, `key` and `ca`",
            ),
        ]);
        let table = format!("partners[{index}]");
        faults.extend(found.into_iter().map(|fault| fault.within(&table)));
    }
    faults
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_unusable_setting_is_named() {
        let partner = || Partner {
            name: "police.example".into(),
            identity: "sip:mcdata@police.example".into(),
            domains: vec!["police.example".into()],
            sip: "police.example:5063".into(),
            ..Partner::default()
        };
        let second = Partner {
            files: "http://police.example".parse().ok(),
            ..partner()
        };
        let faults = faults(&[partner(), second]);
        let fields: Vec<_> = faults
            .iter()
            .map(|fault| &fault.field["partners".len()..])
            .collect();
        assert_eq!(
            fields,
            ["[0].tls", "[1].name", "[1].domains", "[1].files", "[1].tls"]
        );
    }
}
