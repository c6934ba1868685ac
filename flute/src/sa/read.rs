//! Reads an SA file, as leniently as the ones that deployed BM-SCs write need.

use std::collections::HashMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jiff::Timestamp;
use jiff::tz::Offset;
use mbcast_signalling::{Body, Part};
use roxmltree::Node;

use super::{
    BUNDLE_TYPE, ENVELOPE_TYPE, SaError, ScheduledFile, Service, ServiceAnnouncement, procedure,
    sdp,
};
use crate::compression::Compression;
use crate::xml;

const MAX_BYTES: usize = 8 << 20;
/// Bytes of parts read in all. Many services may refer to one large part.
const MAX_WORK: usize = 2 * MAX_BYTES;

struct Reader<'a> {
    /// The first part with each `Content-Location`.
    located: HashMap<&'a str, &'a Part>,
    work: usize,
}

impl ServiceAnnouncement {
    /// Reads an SA file, plain or gzipped. Nothing that it refers to is fetched.
    pub fn parse(bytes: &[u8]) -> Result<Self, SaError> {
        let document = unpack(bytes).map_err(SaError::Document)?;
        let body = Body::parse_document(&document.into())
            .map_err(|e| SaError::Document(format!("not a MIME multipart document: {e}")))?;
        let parts = body.parts.iter().rev();
        let located = parts.filter_map(|part| Some((part.header("Content-Location")?, part)));
        let mut reader = Reader {
            located: located.collect(),
            work: 0,
        };
        let mut announcement = Self {
            version: 1,
            valid_from: None,
            valid_until: None,
            services: Vec::new(),
        };
        if let Some(part) = body.part(ENVELOPE_TYPE) {
            reader.read(part, |text| announcement.read_envelope(text))?;
        }
        for part in body.parts_of(BUNDLE_TYPE) {
            let text = xml::decode(&part.data).map_err(|reason| in_part(part, reason))?;
            let bundle =
                xml::parse(&text, "bundleDescription").map_err(|reason| in_part(part, reason))?;
            for node in xml::children(bundle.root_element(), "userServiceDescription") {
                announcement.services.push(reader.service(part, node)?);
            }
        }
        if announcement.services.is_empty() {
            return Err(SaError::Document(format!(
                "no part of type {BUNDLE_TYPE} describes a service"
            )));
        }
        Ok(announcement)
    }

    fn read_envelope(&mut self, text: &str) -> Result<(), String> {
        let document = xml::parse(text, "metadataEnvelope")?;
        for item in xml::children(document.root_element(), "item") {
            self.version = self
                .version
                .max(xml::optional_number(item, "version")?.unwrap_or(1));
            self.valid_from = self
                .valid_from
                .into_iter()
                .chain(time(item, "validFrom")?)
                .min();
            self.valid_until = self.valid_until.max(time(item, "validUntil")?);
        }
        Ok(())
    }
}

/// Undoes gzip, as on the announcement channel, and what an editor adds in saving.
fn unpack(bytes: &[u8]) -> Result<Vec<u8>, String> {
    if bytes.len() > MAX_BYTES {
        return Err(format!("it is over {MAX_BYTES} bytes long"));
    }
    let mut expanded = Vec::new();
    let bytes = if bytes.starts_with(&[0x1f, 0x8b]) {
        Compression::Gzip
            .expand(bytes, &mut expanded, MAX_BYTES as u64)
            .map_err(|e| format!("bad gzip data: {e}"))?;
        &expanded
    } else {
        bytes
    };
    let mut document: Vec<u8> = match encoding_rs::Encoding::for_bom(bytes) {
        Some(_) => xml::decode(bytes)?.trim_start().into(),
        None => bytes.trim_ascii_start().into(),
    };
    if document.is_empty() {
        return Err("it is empty".into());
    }
    if !document.contains(&b'\n') {
        document
            .iter_mut()
            .filter(|byte| **byte == b'\r')
            .for_each(|byte| *byte = b'\n');
    }
    Ok(document)
}

fn in_part(part: &Part, reason: String) -> SaError {
    SaError::Part {
        location: part
            .header("Content-Location")
            .unwrap_or(&part.content_type)
            .to_owned(),
        reason,
    }
}

impl<'a> Reader<'a> {
    fn find(&self, location: &str) -> Option<&'a Part> {
        self.located.get(location).copied()
    }

    fn read<T>(
        &mut self,
        part: &Part,
        read: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<T, SaError> {
        self.work += part.data.len();
        if self.work > MAX_WORK {
            return Err(SaError::Document(
                "its parts refer to each other too often".into(),
            ));
        }
        xml::decode(&part.data)
            .and_then(|text| read(&text))
            .map_err(|reason| in_part(part, reason))
    }

    fn service(&mut self, bundle: &Part, node: Node<'_, '_>) -> Result<Service, SaError> {
        let fault = |reason| in_part(bundle, reason);
        let mut service = Service::new(xml::required(node, "serviceId").map_err(fault)?);
        service.class = xml::attribute(node, "serviceClass").map(str::to_owned);
        service.names = xml::texts(node, "name").map(str::to_owned).collect();
        service.languages = xml::texts(node, "serviceLanguage")
            .map(str::to_owned)
            .collect();
        let bindings = xml::children(node, "availabilityInfo")
            .flat_map(|info| xml::children(info, "infoBinding"));
        for area in bindings.flat_map(|binding| xml::texts(binding, "serviceArea")) {
            service
                .service_areas
                .push(xml::number("serviceArea", area).map_err(fault)?);
        }
        for method in xml::children(node, "deliveryMethod") {
            let uri = xml::required(method, "sessionDescriptionURI").map_err(fault)?;
            let part = self.find(uri).ok_or_else(|| {
                fault(format!("the session description {uri} is not in the file"))
            })?;
            let Some(mut session) = self.read(part, sdp::parse)? else {
                continue;
            };
            // Procedures and schedules may be announced elsewhere; reception works without them.
            if let Some(part) = xml::attribute(method, "associatedProcedureDescriptionURI")
                .and_then(|uri| self.find(uri))
            {
                self.read(part, |text| procedure::read(text, &mut session))?;
            }
            service.sessions.push(session);
        }
        for uri in xml::children(node, "schedule")
            .flat_map(|schedule| xml::texts(schedule, "scheduleDescriptionURI"))
        {
            if let Some(part) = self.find(uri) {
                self.read(part, |text| read_schedule(text, &mut service))?;
            }
        }
        Ok(service)
    }
}

fn read_schedule(text: &str, service: &mut Service) -> Result<(), String> {
    let document = xml::parse(text, "scheduleDescription")?;
    let schedules = xml::children(document.root_element(), "serviceSchedule");
    let ours = schedules
        .filter(|node| xml::attribute(*node, "serviceId").is_none_or(|id| id == service.id));
    for file in ours.flat_map(|node| xml::children(node, "fileSchedule")) {
        let uri = xml::children(file, "fileURI")
            .next()
            .ok_or("fileSchedule lacks fileURI")?;
        if matches!(xml::attribute(uri, "cancelled"), Some("true" | "1")) {
            continue;
        }
        let window = match xml::children(file, "deliveryInfo").next() {
            Some(info) => time(info, "start")?.zip(time(info, "end")?),
            None => None,
        };
        service.files.push(ScheduledFile {
            location: xml::text(uri).to_owned(),
            window,
        });
    }
    Ok(())
}

/// An `xs:dateTime` attribute; UTC if it names no zone.
fn time(node: Node<'_, '_>, name: &str) -> Result<Option<SystemTime>, String> {
    let parse = |value: &str| {
        let time = value
            .parse::<Timestamp>()
            .or_else(|_| Offset::UTC.to_timestamp(value.parse()?));
        // The end of the year 9999, a common way to say "never", is just past the last timestamp.
        let time = time.or_else(|e| {
            if value.starts_with("9999-") {
                Ok(Timestamp::MAX)
            } else {
                Err(e)
            }
        });
        time.map(|time| UNIX_EPOCH + Duration::from_secs(time.as_second().max(0) as u64))
            .map_err(|_| format!("{name} cannot be \"{value:.40}\""))
    };
    xml::attribute(node, name).map(parse).transpose()
}
