//! Writes an SA file.

use std::time::{SystemTime, UNIX_EPOCH};

use jiff::Timestamp;
use mbcast_signalling::{Body, Part, mime};

use super::{
    BUNDLE_TYPE, ENVELOPE_TYPE, PROCEDURE_TYPE, SCHEDULE_TYPE, Service, ServiceAnnouncement,
    procedure,
};
use crate::xml::{SCHEMA_VERSION_NS, Writer};

/// The parts besides the envelope.
#[derive(Default)]
struct Fragments(Vec<Part>);

impl Fragments {
    /// Adds a part and returns the location by which others refer to it.
    fn add(&mut self, content_type: &str, name: &str, content: String) -> String {
        let location = format!("file:///{}-{name}", self.0.len() + 1);
        self.0
            .push(Part::new(content_type, content).with_header("Content-Location", &location));
        location
    }
}

impl ServiceAnnouncement {
    /// The SA file: a `multipart/related` document with its own headers.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut fragments = Fragments::default();
        let mut bundle = Writer::new(
            "bundleDescription",
            "urn:3GPP:metadata:2005:MBMS:userServiceDescription",
        );
        bundle
            .attribute("xmlns:sv", SCHEMA_VERSION_NS)
            .attribute(
                "xmlns:r7",
                "urn:3GPP:metadata:2007:MBMS:userServiceDescription",
            )
            .attribute(
                "xmlns:r9",
                "urn:3GPP:metadata:2009:MBMS:userServiceDescription",
            );
        for service in &self.services {
            write_service(service, &mut bundle, &mut fragments);
        }
        bundle.leaf("sv:schemaVersion", 1);
        fragments.add(BUNDLE_TYPE, "bundle.xml", bundle.finish());

        let mut envelope = Writer::new("metadataEnvelope", "urn:3gpp:metadata:2005:MBMS:envelope");
        for part in &fragments.0 {
            envelope
                .start("item")
                .optional("metadataURI", part.header("Content-Location"))
                .attribute("version", self.version)
                .optional("validFrom", self.valid_from.map(date_time))
                .optional("validUntil", self.valid_until.map(date_time))
                .attribute("contentType", &part.content_type)
                .end();
        }
        let envelope = Part::new(ENVELOPE_TYPE, envelope.finish())
            .with_header("Content-Location", "file:///envelope.xml");
        let body = fragments
            .0
            .into_iter()
            .fold(Body::new().with_part(envelope), Body::with_part);
        body.encode_document("related", ENVELOPE_TYPE).into()
    }
}

fn write_service(service: &Service, xml: &mut Writer, fragments: &mut Fragments) {
    xml.start("userServiceDescription")
        .attribute("serviceId", &service.id)
        .optional("r7:serviceClass", service.class.as_ref());
    for name in &service.names {
        xml.leaf("name", name);
    }
    for language in &service.languages {
        xml.leaf("serviceLanguage", language);
    }
    for session in &service.sessions {
        let sdp = fragments.add(mime::SDP, "session.sdp", session.to_sdp());
        let procedures = procedure::write(session)
            .map(|text| fragments.add(PROCEDURE_TYPE, "procedures.xml", text));
        xml.start("deliveryMethod")
            .attribute("sessionDescriptionURI", sdp)
            .optional("associatedProcedureDescriptionURI", procedures)
            .delimiter()
            .delimiter()
            .end();
    }
    let schedule = fragments.add(SCHEDULE_TYPE, "schedule.xml", schedule(service));
    xml.start("r9:schedule")
        .leaf("r9:scheduleDescriptionURI", schedule)
        .end()
        .delimiter();
    if !service.service_areas.is_empty() {
        xml.start("r9:availabilityInfo").start("r9:infoBinding");
        for area in &service.service_areas {
            xml.leaf("r9:serviceArea", area);
        }
        xml.end().end();
    }
    xml.end();
}

fn schedule(service: &Service) -> String {
    let mut xml = Writer::new(
        "scheduleDescription",
        "urn:3gpp:metadata:2011:MBMS:scheduleDescription",
    );
    xml.attribute("xmlns:sv", SCHEMA_VERSION_NS)
        .leaf("sv:schemaVersion", 1);
    xml.start("serviceSchedule")
        .attribute("serviceId", &service.id);
    for (index, (start, stop)) in service
        .sessions
        .iter()
        .filter_map(|s| s.start.zip(s.stop))
        .enumerate()
    {
        xml.start("sessionSchedule")
            .leaf("start", date_time(start))
            .leaf("stop", date_time(stop));
        xml.leaf("index", index).delimiter().delimiter().end();
    }
    for file in &service.files {
        xml.start("fileSchedule").leaf("fileURI", &file.location);
        if let Some((start, end)) = file.window {
            xml.start("deliveryInfo")
                .attribute("start", date_time(start))
                .attribute("end", date_time(end))
                .end();
        }
        xml.delimiter().end();
    }
    xml.finish()
}

/// Displays as an `xs:dateTime` in whole seconds.
fn date_time(time: SystemTime) -> Timestamp {
    let seconds = time.duration_since(UNIX_EPOCH).map_or(0, |d| d.as_secs());
    let seconds = i64::try_from(seconds).unwrap_or(i64::MAX);
    Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX)
}
