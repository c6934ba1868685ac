//! The associated delivery procedure description (TS 26.346 §9.5.1).

use std::time::Duration;

use percent_encoding::utf8_percent_encode;
use roxmltree::Node;

use super::{ReportKind, Session};
use crate::name::RESERVED;
use crate::xml::{self, Writer};

const ROOT: &str = "associatedProcedureDescription";
const NAMESPACE: &str = "urn:3gpp:metadata:2005:MBMS:associatedProcedure";

/// When and where receivers make a request after a transmission.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Procedure {
    /// Servers, of which a receiver picks one at random.
    pub service_uris: Vec<String>,
    /// The least time to wait. It is announced in whole seconds.
    pub offset: Duration,
    /// Requests are spread over this time after the offset. It is announced in whole seconds.
    pub random_period: Duration,
}

impl Procedure {
    /// One server, asked at once.
    pub fn new(service_uri: impl Into<String>) -> Self {
        Self {
            service_uris: vec![service_uri.into()],
            offset: Duration::ZERO,
            random_period: Duration::ZERO,
        }
    }

    /// The wait of TS 26.346 §9.3.4, given a uniform random `draw` from 0 to 1.
    pub fn back_off(&self, draw: f64) -> Duration {
        let spread =
            Duration::try_from_secs_f64(self.random_period.as_secs_f64() * draw.clamp(0.0, 1.0));
        self.offset
            .saturating_add(spread.unwrap_or(self.random_period))
    }

    /// For each repair server, the URL of the whole file `location` (TS 26.346 §9.3.6.1).
    pub fn file_urls(&self, location: &str) -> impl Iterator<Item = String> {
        self.service_uris.iter().map(move |uri| {
            let separator = if uri.contains('?') { '&' } else { '?' };
            format!(
                "{uri}{separator}fileURI={}",
                utf8_percent_encode(location, RESERVED)
            )
        })
    }

    fn write_times(&self, xml: &mut Writer) {
        xml.attribute("offsetTime", self.offset.as_secs())
            .attribute("randomTimePeriod", self.random_period.as_secs());
    }

    fn write_servers(&self, xml: &mut Writer) {
        for uri in &self.service_uris {
            xml.leaf("serviceURI", uri);
        }
    }

    fn read(node: Node<'_, '_>) -> Result<Self, String> {
        let seconds = |name| {
            xml::optional_number::<u32>(node, name)
                .map(|s| Duration::from_secs(s.unwrap_or(0).into()))
        };
        Ok(Self {
            service_uris: xml::texts(node, "serviceURI").map(str::to_owned).collect(),
            offset: seconds("offsetTime")?,
            random_period: seconds("randomTimePeriod")?,
        })
    }
}

/// Which receivers report what, when and where.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct ReportProcedure {
    /// When and where.
    pub procedure: Procedure,
    /// What.
    pub kind: ReportKind,
    /// The share of receivers that send a statistical report. All send an acknowledgement.
    pub sample_percent: f64,
}

impl ReportProcedure {
    /// Every receiver acknowledges its files.
    pub fn new(procedure: Procedure) -> Self {
        Self {
            procedure,
            kind: ReportKind::RAck,
            sample_percent: 100.0,
        }
    }

    /// Whether a receiver reports (TS 26.346 §9.4.3), given a uniform random `draw` from 0 to below 1.
    pub fn is_sampled(&self, draw: f64) -> bool {
        self.kind == ReportKind::RAck || draw * 100.0 < self.sample_percent
    }
}

/// `None` for a session without procedures.
pub(super) fn write(session: &Session) -> Option<String> {
    let mut xml = Writer::new(ROOT, NAMESPACE);
    if let Some(repair) = &session.file_repair {
        repair.write_times(xml.start("postFileRepair"));
        repair.write_servers(&mut xml);
        xml.end();
    }
    if let Some(report) = &session.reception_report {
        report
            .procedure
            .write_times(xml.start("postReceptionReport"));
        xml.attribute("samplePercentage", report.sample_percent)
            .attribute("reportType", report.kind.token());
        report.procedure.write_servers(&mut xml);
    }
    (session.file_repair.is_some() || session.reception_report.is_some()).then(|| xml.finish())
}

pub(super) fn read(text: &str, session: &mut Session) -> Result<(), String> {
    let document = xml::parse(text, ROOT)?;
    let root = document.root_element();
    session.file_repair = xml::children(root, "postFileRepair")
        .next()
        .map(Procedure::read)
        .transpose()?;
    if let Some(node) = xml::children(root, "postReceptionReport").next() {
        let sample_percent = xml::optional_number(node, "samplePercentage")?.unwrap_or(100.0);
        if !(0.0..=100.0).contains(&sample_percent) {
            return Err("samplePercentage is not from 0 to 100".into());
        }
        session.reception_report = Some(ReportProcedure {
            procedure: Procedure::read(node)?,
            kind: xml::attribute(node, "reportType")
                .map_or(Ok(ReportKind::RAck), ReportKind::from_token)?,
            sample_percent,
        });
    }
    Ok(())
}
