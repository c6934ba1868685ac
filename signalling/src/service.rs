/// The `Expires` of a log-on, an affiliation or an alias (TS 24.282 7.2.2, 8.2.2).
pub const FOREVER: u32 = u32::MAX;

/// An MCData service as SIP names it (TS 24.282 annexes B and C).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Service {
    /// Log-on, affiliation, aliases, alerts, location, MBMS and storage control.
    Base,
    /// Short data.
    Sds,
    /// File distribution.
    Fd,
    /// IP connectivity.
    Ip,
}

struct Names {
    icsi: &'static str,
    feature_tag: &'static str,
    accept_contact: [&'static str; 2],
    contact_parameters: &'static str,
}

macro_rules! names {
    ($suffix:literal) => {
        names!(
            $suffix,
            concat!("+g.3gpp.mcdata", $suffix),
            concat!(
                "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcdata",
                $suffix,
                "\""
            )
        )
    };
    ($suffix:literal, $tag:expr, $reference:expr) => {
        &Names {
            icsi: concat!("urn:urn-7:3gpp-service.ims.icsi.mcdata", $suffix),
            feature_tag: $tag,
            accept_contact: [
                concat!("*;", $tag, ";require;explicit"),
                concat!("*;", $reference, ";require;explicit"),
            ],
            contact_parameters: concat!(";", $tag, ";", $reference),
        }
    };
}

impl Service {
    fn names(self) -> &'static Names {
        match self {
            Self::Base => names!(""),
            Self::Sds => names!(".sds"),
            Self::Fd => names!(".fd"),
            Self::Ip => names!(".ipconn"),
        }
    }

    /// The value of `P-Preferred-Service` and `P-Asserted-Service`.
    pub fn icsi(self) -> &'static str {
        self.names().icsi
    }

    /// The media feature tag.
    pub fn feature_tag(self) -> &'static str {
        self.names().feature_tag
    }

    /// The values of a request's `Accept-Contact` headers.
    pub fn accept_contact(self) -> &'static [&'static str] {
        &self.names().accept_contact[usize::from(self == Self::Base)..]
    }

    /// The parameters of a `Contact` header, each after a semicolon.
    pub fn contact_parameters(self) -> &'static str {
        self.names().contact_parameters
    }

    /// The first service whose ICSI is in a header's value, with plain or percent-coded colons.
    pub fn find(header: &str) -> Option<Self> {
        const STEM: &str = "3gpp-service.ims.icsi.mcdata";
        header.match_indices(STEM).find_map(|(at, _)| {
            let mut words =
                header[at + STEM.len()..].split(|c: char| !c.is_ascii_alphanumeric() && c != '.');
            match words.next()? {
                "" => Some(Self::Base),
                ".sds" => Some(Self::Sds),
                ".fd" => Some(Self::Fd),
                ".ipconn" => Some(Self::Ip),
                _ => None,
            }
        })
    }
}
