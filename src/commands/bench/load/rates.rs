//! The kinds of request, and how often each is made.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::time::Duration;

pub(super) const USUAL: &str =
    "sds=20,private=5,session=10,file=1,emergency=2,affiliation=2,alert=2,xmb=2";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    /// Group short data in a SIP MESSAGE.
    Sds,
    /// The same to one user.
    Private,
    /// Short data in a group's session.
    Session,
    /// An upload, its offer to a group, and the downloads.
    File,
    /// Emergency short data, in a group of its own.
    Emergency,
    /// A change of one device's groups.
    Affiliation,
    /// An alert, or its cancellation.
    Alert,
    /// A change to a service or a session at the BM-SC.
    Xmb,
}

const KINDS: [(Kind, &str); 8] = [
    (Kind::Sds, "sds"),
    (Kind::Private, "private"),
    (Kind::Session, "session"),
    (Kind::File, "file"),
    (Kind::Emergency, "emergency"),
    (Kind::Affiliation, "affiliation"),
    (Kind::Alert, "alert"),
    (Kind::Xmb, "xmb"),
];

impl Kind {
    pub(super) fn name(self) -> &'static str {
        KINDS[self as usize].1
    }
}

#[derive(Clone, Debug)]
pub(super) struct Rates(BTreeMap<Kind, f64>);

impl Rates {
    /// The time between two requests of a kind that is wanted.
    pub(super) fn period(&self, kind: Kind) -> Option<Duration> {
        let rate = self.0.get(&kind).filter(|rate| **rate > 0.0)?;
        Some(Duration::from_secs_f64(1.0 / rate))
    }
}

impl FromStr for Rates {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let entry = |entry: &str| {
            let (name, rate) = entry.split_once('=').unwrap_or((entry, ""));
            let Some((kind, _)) = KINDS.iter().find(|(_, known)| *known == name.trim()) else {
                let known = KINDS.map(|(_, name)| name).join(", ");
                return Err(format!("`{name}` is not one of {known}"));
            };
            match rate.trim().parse() {
                Ok(rate) if rate == 0.0 || (0.001..=1e5).contains(&rate) => Ok((*kind, rate)),
                _ => Err(format!(
                    "`{entry}` needs a rate of 0, or from 0.001 to 100000"
                )),
            }
        };
        text.split(',')
            .map(entry)
            .collect::<Result<_, _>>()
            .map(Self)
    }
}
