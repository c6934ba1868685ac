use std::fmt;

/// The registered MSRP port (RFC 4975 §15.4).
const DEFAULT_PORT: u16 = 2855;

/// An MSRP URI (RFC 4975 §6).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Uri<'a> {
    /// Whether the scheme is `msrps`.
    pub secure: bool,
    /// A name or an address, without brackets.
    pub host: &'a str,
    /// The TCP port.
    pub port: u16,
    /// The session identifier, compared with regard to case.
    pub session: &'a str,
}

impl<'a> Uri<'a> {
    /// A URI from its parts.
    pub fn new(secure: bool, host: &'a str, port: u16, session: &'a str) -> Self {
        Self {
            secure,
            host,
            port,
            session,
        }
    }

    /// Reads the first URI of a path, which is the next hop.
    pub fn parse(path: &'a str) -> Option<Self> {
        let (scheme, rest) = path.split_ascii_whitespace().next()?.split_once("://")?;
        let secure = scheme.eq_ignore_ascii_case("msrps");
        if !secure && !scheme.eq_ignore_ascii_case("msrp") {
            return None;
        }
        let (authority, rest) = rest.split_once('/')?;
        let session = rest.split(';').next().filter(|id| !id.is_empty())?;
        let authority = authority.rsplit('@').next()?;
        let (host, port) = match authority.strip_prefix('[') {
            Some(bracketed) => bracketed.split_once(']')?,
            None => authority.split_at(authority.find(':').unwrap_or(authority.len())),
        };
        let port = match port {
            "" => DEFAULT_PORT,
            port => port.strip_prefix(':')?.parse().ok()?,
        };
        (!host.is_empty() && !host.contains('[')).then(|| Self::new(secure, host, port, session))
    }
}

impl fmt::Display for Uri<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            host,
            port,
            session,
            ..
        } = self;
        let scheme = if self.secure { "msrps" } else { "msrp" };
        if host.contains(':') {
            write!(f, "{scheme}://[{host}]:{port}/{session};tcp")
        } else {
            write!(f, "{scheme}://{host}:{port}/{session};tcp")
        }
    }
}
