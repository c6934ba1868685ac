//! `mcdata-mbms-usage-info` (TS 24.282 D.5).

use super::lists::listed;
use super::reader::{Element, read};
use super::writer::Writer;
use crate::{Error, Format, Tmgi, mime};

/// The server tells of a bearer (19.2).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Announcement {
    /// The bearer. A later announcement of it replaces this one.
    pub tmgi: Tmgi,
    /// Its quality class.
    pub qci: Option<u8>,
    /// Its carrier, where there are several.
    pub frequency: Option<u64>,
    /// Where it is broadcast. With none, the bearer is cancelled.
    pub service_areas: Vec<u16>,
    /// The m-line of the general purpose subchannel, if this bearer carries it.
    pub control_line: Option<u8>,
    /// Whether clients report its suspension.
    pub report_suspension: Option<bool>,
}

impl Announcement {
    /// The cancellation of a bearer, until service areas are set.
    pub fn new(tmgi: Tmgi) -> Self {
        Self {
            tmgi,
            qci: None,
            frequency: None,
            service_areas: Vec::new(),
            control_line: None,
            report_suspension: None,
        }
    }

    fn read(element: Element) -> Result<Self, Error> {
        let mut service_areas = Vec::new();
        for text in listed(element, "mbms-service-areas", "mbms-service-area-id")? {
            let octets = hex::decode(text).map_err(|_| Error::Malformed("mbms-service-area-id"))?;
            // An odd length is the form of TS 29.061 17.7.6, which starts with a count.
            let (_count, codes) = octets.as_rchunks();
            service_areas.extend(codes.iter().map(|code| u16::from_be_bytes(*code)));
        }
        Ok(Self {
            tmgi: element.require_value("TMGI")?,
            qci: element.value("QCI")?,
            frequency: element.value("frequency")?,
            service_areas,
            control_line: element.value("GPMS")?,
            report_suspension: element.boolean("report-suspension")?,
        })
    }

    fn write(&self, w: &mut Writer) {
        w.value("TMGI", self.tmgi);
        w.values("QCI", self.qci);
        w.values("frequency", self.frequency);
        let areas = self.service_areas.iter().map(|area| format!("{area:04x}"));
        w.unless_empty("mbms-service-areas", |w| {
            w.values("mbms-service-area-id", areas)
        });
        w.values("GPMS", self.control_line);
        w.values("report-suspension", self.report_suspension);
    }
}

/// A client tells whether it receives bearers (19.3.3).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListeningStatus {
    /// Whether it does.
    pub listening: bool,
    /// The identity of the session that this is about.
    pub session: Option<String>,
    /// Whether it receives the general purpose subchannel.
    pub general_purpose: Option<bool>,
    /// The bearers.
    pub tmgis: Vec<Tmgi>,
}

impl ListeningStatus {
    /// A status about those bearers.
    pub fn new(listening: bool, tmgis: Vec<Tmgi>) -> Self {
        Self {
            listening,
            session: None,
            general_purpose: None,
            tmgis,
        }
    }

    fn read(element: Element) -> Result<Self, Error> {
        Ok(Self {
            listening: element.require(LISTENING)?.choice(
                LISTENING,
                &["listening"],
                &["not-listening"],
            )?,
            session: element.value("session-id")?,
            general_purpose: element.boolean("general-purpose")?,
            tmgis: element.values("TMGI")?,
        })
    }

    fn write(&self, w: &mut Writer) {
        w.value(
            LISTENING,
            if self.listening {
                "listening"
            } else {
                "not-listening"
            },
        );
        w.values("session-id", &self.session);
        w.values("general-purpose", self.general_purpose);
        w.values("TMGI", &self.tmgis);
    }
}

/// A client passes on the radio network's warning that bearers will be suspended.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SuspensionStatus {
    /// Whether the warning is given or revoked.
    pub suspending: bool,
    /// The bearers that it is about.
    pub suspended: Vec<Tmgi>,
    /// Other bearers on the same channel.
    pub others: Vec<Tmgi>,
}

impl SuspensionStatus {
    fn read(element: Element) -> Result<Self, Error> {
        Ok(Self {
            suspending: element.require(SUSPENSION)?.choice(
                SUSPENSION,
                &["suspending"],
                &["not-suspending"],
            )?,
            suspended: element.values("suspended-TMGI")?,
            others: element.values("other-TMGI")?,
        })
    }

    fn write(&self, w: &mut Writer) {
        w.value(
            SUSPENSION,
            if self.suspending {
                "suspending"
            } else {
                "not-suspending"
            },
        );
        w.value(
            "number-of-reported-bearers",
            self.suspended.len() + self.others.len(),
        );
        w.values("suspended-TMGI", &self.suspended);
        w.values("other-TMGI", &self.others);
    }
}

// Each names both an element and the first child of that element.
const LISTENING: &str = "mbms-listening-status";
const SUSPENSION: &str = "mbms-suspension-status";

/// Announcements and reports about bearers. The schema allows one of each; any number is read.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct MbmsUsage {
    /// From the server.
    pub announcements: Vec<Announcement>,
    /// From a client.
    pub listening: Vec<ListeningStatus>,
    /// From a client.
    pub suspensions: Vec<SuspensionStatus>,
}

impl From<Announcement> for MbmsUsage {
    fn from(announcement: Announcement) -> Self {
        Self {
            announcements: vec![announcement],
            ..Self::default()
        }
    }
}

impl From<ListeningStatus> for MbmsUsage {
    fn from(status: ListeningStatus) -> Self {
        Self {
            listening: vec![status],
            ..Self::default()
        }
    }
}

impl From<SuspensionStatus> for MbmsUsage {
    fn from(status: SuspensionStatus) -> Self {
        Self {
            suspensions: vec![status],
            ..Self::default()
        }
    }
}

impl Format for MbmsUsage {
    const MIME: &'static str = mime::MBMS_USAGE;

    fn decode(data: &[u8]) -> Result<Self, Error> {
        read(data, "mcdata-mbms-usage-info", |root| {
            Ok(Self {
                announcements: root
                    .children("announcement")
                    .map(Announcement::read)
                    .collect::<Result<_, _>>()?,
                listening: root
                    .children(LISTENING)
                    .map(ListeningStatus::read)
                    .collect::<Result<_, _>>()?,
                suspensions: root
                    .children(SUSPENSION)
                    .map(SuspensionStatus::read)
                    .collect::<Result<_, _>>()?,
            })
        })
    }

    fn encode(&self) -> Vec<u8> {
        Writer::document(
            "mcdata-mbms-usage-info",
            &[("xmlns", "urn:3gpp:ns:mcdataMbmsUsage:1.0")],
            |w| {
                self.listening
                    .iter()
                    .for_each(|status| w.element(LISTENING, &[], |w| status.write(w)));
                self.suspensions
                    .iter()
                    .for_each(|status| w.element(SUSPENSION, &[], |w| status.write(w)));
                self.announcements
                    .iter()
                    .for_each(|bearer| w.element("announcement", &[], |w| bearer.write(w)));
                w.value("version", 1);
            },
        )
    }
}
