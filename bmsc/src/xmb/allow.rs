//! Which hosts a content provider may make the BM-SC connect to.
//!
//! A name must match a rule before it is even resolved. Each address that it resolves to must then
//! be public or lie in an allowed network, so that a provider who controls the name's DNS cannot
//! turn it on the operator's own hosts. An address written in a URL must lie in an allowed network.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use serde::{Deserialize, Serialize};
use url::{Host, Url};

/// One entry of `allowed-hosts`: `cdn.example`, `*.example.org`, `192.0.2.7` or `10.1.0.0/16`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct HostRule(Rule);

#[derive(Debug, Clone, PartialEq, Eq)]
enum Rule {
    Name(String),
    /// Names that end in this, which starts with a dot.
    Suffix(String),
    Network(IpNet),
}

/// Text that is not a [`HostRule`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a host name, *.domain, an IP address or a network such as 10.1.0.0/16")]
pub struct HostRuleError(String);

impl FromStr for HostRule {
    type Err = HostRuleError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Ok(network) = text
            .parse()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        {
            return Ok(Self(Rule::Network(network)));
        }
        let wildcard = text.strip_prefix("*.");
        match Host::parse(wildcard.unwrap_or(text)) {
            Ok(Host::Domain(name)) if !name.contains('*') => Ok(Self(if wildcard.is_some() {
                Rule::Suffix(format!(".{name}"))
            } else {
                Rule::Name(name)
            })),
            _ => Err(HostRuleError(text.to_owned())),
        }
    }
}

impl TryFrom<String> for HostRule {
    type Error = HostRuleError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<HostRule> for String {
    fn from(rule: HostRule) -> Self {
        rule.to_string()
    }
}

impl fmt::Display for HostRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Rule::Name(name) => f.write_str(name),
            Rule::Suffix(suffix) => write!(f, "*{suffix}"),
            Rule::Network(network) => network.fmt(f),
        }
    }
}

/// The operator's rules, ready to apply.
#[derive(Debug, Clone)]
pub(super) struct AllowList {
    rules: Vec<Rule>,
    plain_http: bool,
}

impl AllowList {
    /// Lab mode adds loopback, unless the operator has written rules.
    pub(super) fn new(rules: &[HostRule], plain_http: bool, lab: bool) -> Self {
        let mut rules: Vec<Rule> = rules.iter().map(|rule| rule.0.clone()).collect();
        if lab && rules.is_empty() {
            rules.push(Rule::Name("localhost".to_owned()));
            rules.push(Rule::Network(
                Ipv4Net::new_assert(Ipv4Addr::LOCALHOST, 8).trunc().into(),
            ));
            rules.push(Rule::Network(IpAddr::from(Ipv6Addr::LOCALHOST).into()));
        }
        Self {
            rules,
            plain_http: plain_http || lab,
        }
    }

    /// Checks all that can be known of a URL without resolving it.
    pub(super) fn check_url(&self, url: &Url) -> Result<(), String> {
        match url.scheme() {
            "https" => {}
            "http" if self.plain_http => {}
            // TS 29.116 6.2.3 and 8.2 both call for TLS.
            scheme => return Err(format!("the scheme must be https, not {scheme}")),
        }
        if !url.username().is_empty() || url.password().is_some() {
            return Err("a URL may not hold credentials".to_owned());
        }
        let allowed = match url.host() {
            Some(Host::Domain(host)) => self.rules.iter().any(|rule| match rule {
                Rule::Name(name) => host == name,
                Rule::Suffix(suffix) => host.ends_with(suffix),
                Rule::Network(_) => false,
            }),
            Some(Host::Ipv4(address)) => self.lists(address.into()),
            Some(Host::Ipv6(address)) => self.lists(address.into()),
            None => false,
        };
        if allowed {
            Ok(())
        } else {
            Err(format!(
                "the operator has not allowed the host {}",
                url.host_str().unwrap_or("")
            ))
        }
    }

    /// Whether a host that passed [`Self::check_url`] may be reached at `address`.
    pub(super) fn allows_address(&self, address: IpAddr) -> bool {
        self.lists(address) || is_public(address)
    }

    fn lists(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        self.rules
            .iter()
            .any(|rule| matches!(rule, Rule::Network(network) if network.contains(&address)))
    }
}

/// Whether an address is ordinary global unicast, by the special-purpose registries of RFC 6890.
fn is_public(address: IpAddr) -> bool {
    const fn v4(a: u8, b: u8, c: u8, prefix: u8) -> Ipv4Net {
        Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, 0), prefix)
    }
    const fn v6(a: u16, b: u16, prefix: u8) -> Ipv6Net {
        Ipv6Net::new_assert(Ipv6Addr::new(a, b, 0, 0, 0, 0, 0, 0), prefix)
    }
    const SPECIAL_V4: &[Ipv4Net] = &[
        v4(0, 0, 0, 8),
        v4(10, 0, 0, 8),
        v4(100, 64, 0, 10),
        v4(127, 0, 0, 8),
        v4(169, 254, 0, 16),
        v4(172, 16, 0, 12),
        v4(192, 0, 0, 24),
        v4(192, 168, 0, 16),
        v4(198, 18, 0, 15),
        v4(224, 0, 0, 3),
    ];
    // Protocol assignments, Teredo among them, and 6to4: both can wrap a private IPv4 address.
    const SPECIAL_V6: &[Ipv6Net] = &[v6(0x2001, 0, 23), v6(0x2002, 0, 16)];
    match address.to_canonical() {
        IpAddr::V4(address) => !SPECIAL_V4.iter().any(|network| network.contains(&address)),
        IpAddr::V6(address) => {
            v6(0x2000, 0, 3).contains(&address)
                && !SPECIAL_V6.iter().any(|network| network.contains(&address))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(rules: &[&str], lab: bool) -> AllowList {
        AllowList::new(
            &rules
                .iter()
                .map(|rule| rule.parse().unwrap())
                .collect::<Vec<_>>(),
            false,
            lab,
        )
    }

    fn passes(list: &AllowList, url: &str) -> bool {
        list.check_url(&url.parse().unwrap()).is_ok()
    }

    #[test]
    fn nothing_is_allowed_by_default_and_loopback_in_the_lab() {
        for url in ["https://localhost/", "https://127.0.0.1/", "https://[::1]/"] {
            assert!(!passes(&list(&[], false), url), "{url}");
            assert!(passes(&list(&[], true), url), "{url}");
        }
        assert!(!passes(&list(&[], true), "http://cdn.example/"));
    }

    #[test]
    fn names_match_whole_labels() {
        let list = list(&["CDN.example", "*.files.example"], false);
        assert!(passes(&list, "https://cdn.example:8443/a"));
        assert!(passes(&list, "https://a.b.files.example/"));
        for url in [
            "https://xcdn.example/",
            "https://xfiles.example/",
            "https://cdn.example.other.example/",
            "https://user@cdn.example/",
            "http://cdn.example/",
            "file://cdn.example/a",
        ] {
            assert!(!passes(&list, url), "{url}");
        }
    }

    #[test]
    fn a_name_may_lead_only_to_public_or_listed_addresses() {
        let list = list(&["cdn.example", "10.1.0.0/16"], false);
        for address in ["192.0.2.1", "2001:db8::1", "10.1.2.3", "::ffff:10.1.2.3"] {
            assert!(list.allows_address(address.parse().unwrap()), "{address}");
        }
        for address in [
            "127.0.0.1",
            "0.0.0.0",
            "10.2.0.1",
            "169.254.1.1",
            "::1",
            "::ffff:127.0.0.1",
            "fd00::1",
            "64:ff9b::a00:1",
        ] {
            assert!(!list.allows_address(address.parse().unwrap()), "{address}");
        }
        assert!(!passes(&list, "https://192.0.2.1/"));
    }

    #[test]
    fn a_rule_is_a_host_and_not_a_url() {
        for text in [
            "https://cdn.example",
            "cdn.example:443",
            "*",
            "a.*.example",
            "",
        ] {
            assert!(text.parse::<HostRule>().is_err(), "{text}");
        }
    }
}
