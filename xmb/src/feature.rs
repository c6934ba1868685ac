//! Feature negotiation (TS 29.116 clause 9).

use std::fmt;

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::token::tokens;

/// Features that the sender cannot do without (9.2.2).
pub const REQUIRED_FEATURES: HeaderName = HeaderName::from_static("3gpp-required-features");
/// Features that the content provider would use (9.2.1).
pub const OPTIONAL_FEATURES: HeaderName = HeaderName::from_static("3gpp-optional-features");
/// Features that both sides have (9.2.3).
pub const ACCEPTED_FEATURES: HeaderName = HeaderName::from_static("3gpp-accepted-features");

tokens! {
    /// A feature of table 9.1-1.
    Feature {
        /// Local MBMS data delivery.
        LocalMbms = "LocalMBMS",
        /// Files pushed by the content provider.
        FilePush = "FilePush",
        /// Files fetched by the BM-SC.
        FilePull = "FilePull",
        /// DASH segments pushed by the content provider.
        ApplicationPush = "ApplicationPush",
        /// DASH segments fetched by the BM-SC.
        ApplicationPull = "ApplicationPull",
        /// RTP streaming.
        RtpStreaming = "RTPStreaming",
        /// Transport-mode sessions.
        Transport = "Transport",
        /// RFC 6363 FEC on packet streams, which is not the FEC of FLUTE.
        Fec = "FEC",
        /// Header compression.
        Rohc = "ROHC",
        /// Announcement to groups of UEs.
        GroupContentDelivery = "GroupContentDelivery",
        /// The mission critical extension.
        McExtension = "MCExtension",
        /// Several sessions on one bearer.
        ResourceSharing = "ResourceSharing",
        /// An SA file supplied by the BM-SC.
        SaProfile = "SaProfile",
        /// Byte-range repair served by the content provider.
        FileRepair = "FileRepair",
    }
}

/// A set of features. It is displayed as the value of a negotiation header.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Features(u32);

impl Features {
    /// The empty set.
    pub const NONE: Self = Self(0);

    /// The set of the given features.
    pub const fn of(mut features: &[Feature]) -> Self {
        let mut bits = 0;
        while let [first, rest @ ..] = features {
            bits |= 1 << *first as u32;
            features = rest;
        }
        Self(bits)
    }

    /// Reads a comma-separated list; also returns the tokens that name no known feature.
    pub fn parse(list: &str) -> (Self, Vec<String>) {
        let (mut known, mut unknown) = (Self::NONE, Vec::new());
        for token in list
            .split(',')
            .map(str::trim)
            .filter(|token| !token.is_empty())
        {
            match token.parse() {
                Ok(feature) => known = known.union(Self::of(&[feature])),
                Err(_) => unknown.push(token.to_owned()),
            }
        }
        (known, unknown)
    }

    /// Reads all the header lines called `name`, as [`Features::parse`] does.
    pub fn from_headers(headers: &HeaderMap, name: &HeaderName) -> (Self, Vec<String>) {
        let lines = headers
            .get_all(name)
            .iter()
            .map(|line| String::from_utf8_lossy(line.as_bytes()));
        Self::parse(&lines.collect::<Vec<_>>().join(","))
    }

    /// Sets the header `name`, unless the set is empty: the grammar wants at least one token.
    pub fn write_header(self, headers: &mut HeaderMap, name: HeaderName) {
        if self != Self::NONE {
            let value =
                HeaderValue::try_from(self.to_string()).expect("the tokens are ASCII letters");
            headers.insert(name, value);
        }
    }

    /// Whether `feature` is in the set.
    pub const fn contains(self, feature: Feature) -> bool {
        self.0 & Self::of(&[feature]).0 != 0
    }

    /// The features in either set.
    pub const fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// The features in both sets.
    pub const fn intersection(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    /// The features that are not in `other`.
    pub const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// The features, in the order of table 9.1-1.
    pub fn iter(self) -> impl Iterator<Item = Feature> {
        Feature::ALL
            .iter()
            .copied()
            .filter(move |feature| self.contains(*feature))
    }
}

impl fmt::Display for Features {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            &self
                .iter()
                .map(Feature::as_str)
                .collect::<Vec<_>>()
                .join(", "),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_every_header_line_and_keeps_unknown_tokens() {
        let mut headers = HeaderMap::new();
        headers.append(
            REQUIRED_FEATURES,
            HeaderValue::from_static("filepush,, Teleport"),
        );
        headers.append(REQUIRED_FEATURES, HeaderValue::from_static("MCExtension"));
        let (known, unknown) = Features::from_headers(&headers, &REQUIRED_FEATURES);
        assert_eq!(known.to_string(), "FilePush, MCExtension");
        assert_eq!(unknown, ["Teleport"]);
    }

    #[test]
    fn an_empty_set_writes_no_header() {
        let mut headers = HeaderMap::new();
        Features::NONE.write_header(&mut headers, ACCEPTED_FEATURES);
        assert!(headers.is_empty());
    }
}
