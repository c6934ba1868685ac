//! Reception reports (TS 26.346 §9.4.6, §9.5.3).

use roxmltree::Node;

use super::SaError;
use crate::xml::{self, Writer};

const NAMESPACE: &str = "urn:3gpp:metadata:2008:MBMS:receptionreport";

/// What a reception report holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReportKind {
    /// An acknowledgement of the files received.
    RAck,
    /// A statistical report of the files received.
    StaR,
    /// A statistical report of all files, received or not.
    StaRAll,
    /// A statistical report with no list of files.
    StaROnly,
}

impl ReportKind {
    pub(super) fn token(self) -> &'static str {
        match self {
            Self::RAck => "RAck",
            Self::StaR => "StaR",
            Self::StaRAll => "StaR-all",
            Self::StaROnly => "StaR-only",
        }
    }

    pub(super) fn from_token(token: &str) -> Result<Self, String> {
        let mut kinds = [Self::RAck, Self::StaR, Self::StaRAll, Self::StaROnly].into_iter();
        kinds
            .find(|kind| kind.token().eq_ignore_ascii_case(token))
            .ok_or_else(|| format!("reportType cannot be \"{token:.40}\""))
    }
}

/// The outcome for one file.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReportedFile {
    /// Its `Content-Location`.
    pub location: String,
    /// Whether it was received whole.
    pub received: bool,
    /// Its `Content-MD5`, which tells versions apart.
    pub md5: Option<[u8; 16]>,
}

impl ReportedFile {
    /// An outcome without a digest.
    pub fn new(location: impl Into<String>, received: bool) -> Self {
        Self {
            location: location.into(),
            received,
            md5: None,
        }
    }
}

/// What one receiver reports about one session.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReceptionReport {
    /// Decides which of `files` are written. When parsed, the least kind that holds the content.
    pub kind: ReportKind,
    /// Names the receiver.
    pub client_id: Option<String>,
    /// The `serviceId`; only a statistical report has it.
    pub service_id: Option<String>,
    /// `<source address>:<TSI>`; only an acknowledgement has it.
    pub session_id: Option<String>,
    /// The outcomes.
    pub files: Vec<ReportedFile>,
}

impl ReceptionReport {
    /// The media type under which a report is posted.
    pub const CONTENT_TYPE: &str = "application/mbms-reception-report+xml";

    /// An empty report.
    pub fn new(kind: ReportKind) -> Self {
        Self {
            kind,
            client_id: None,
            service_id: None,
            session_id: None,
            files: Vec::new(),
        }
    }

    /// The document to post.
    pub fn to_xml(&self) -> String {
        let mut xml = Writer::new("receptionReport", NAMESPACE);
        if self.kind == ReportKind::RAck {
            xml.start("receptionAcknowledgement");
        } else {
            xml.start("statisticalReport")
                .attribute("sessionType", "download")
                .optional("serviceId", self.service_id.as_ref())
                .optional("clientId", self.client_id.as_ref());
        }
        let listed = |file: &&ReportedFile| match self.kind {
            ReportKind::RAck | ReportKind::StaR => file.received,
            ReportKind::StaRAll => true,
            ReportKind::StaROnly => false,
        };
        for file in self.files.iter().filter(listed) {
            xml.start("fileURI")
                .optional("receptionSuccess", (!file.received).then_some(false))
                .md5(file.md5);
            if self.kind == ReportKind::RAck {
                xml.optional("clientId", self.client_id.as_ref())
                    .optional("sessionId", self.session_id.as_ref());
            }
            xml.text(&file.location).end();
        }
        xml.finish()
    }

    /// Reads a posted document, which may hold several statistical reports.
    pub fn parse(bytes: &[u8]) -> Result<Vec<Self>, SaError> {
        let text = xml::decode(bytes).map_err(SaError::Document)?;
        let document = xml::parse(&text, "receptionReport").map_err(SaError::Document)?;
        let root = document.root_element();
        let acknowledgements =
            xml::children(root, "receptionAcknowledgement").map(|node| Self::read(node, true));
        let statistics =
            xml::children(root, "statisticalReport").map(|node| Self::read(node, false));
        acknowledgements
            .chain(statistics)
            .collect::<Result<_, _>>()
            .map_err(SaError::Document)
    }

    fn read(node: Node<'_, '_>, acknowledgement: bool) -> Result<Self, String> {
        let read_file = |file| {
            let received = match xml::attribute(file, "receptionSuccess") {
                None | Some("true" | "1") => true,
                Some("false" | "0") => false,
                Some(other) => return Err(format!("receptionSuccess cannot be \"{other:.40}\"")),
            };
            Ok(ReportedFile {
                location: xml::text(file).to_owned(),
                received,
                md5: xml::md5(file)?,
            })
        };
        let files: Vec<_> = xml::children(node, "fileURI")
            .map(read_file)
            .collect::<Result<_, _>>()?;
        let kind = match &files[..] {
            _ if acknowledgement => ReportKind::RAck,
            [] => ReportKind::StaROnly,
            files if files.iter().all(|file| file.received) => ReportKind::StaR,
            _ => ReportKind::StaRAll,
        };
        let attribute = |name| {
            node.descendants()
                .find_map(|n| xml::attribute(n, name))
                .map(str::to_owned)
        };
        Ok(Self {
            kind,
            client_id: attribute("clientId"),
            service_id: attribute("serviceId"),
            session_id: attribute("sessionId"),
            files,
        })
    }
}
