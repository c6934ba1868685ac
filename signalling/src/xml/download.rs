//! Our own parts for file distribution by MBMS download, which has no stage 3 (TS 23.282 7.5.2.10).

use std::time::Duration;

use super::OURS;
use super::reader::read;
use super::writer::Writer;
use crate::{Error, Format, Tmgi, mime};

/// Says, beside an ordinary file offer and an SA file, that the file will be broadcast
/// (TS 23.282 table 7.5.2.1.21-1). Times are carried in milliseconds.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct MbmsDownload {
    /// The MBMS user service in the SA file.
    pub service_id: String,
    /// The file's `Content-Location` in that service.
    pub content_uri: String,
    /// The bearer.
    pub tmgi: Option<Tmgi>,
    /// A client that has heard nothing this long after the offer uses HTTP.
    pub start_within: Option<Duration>,
    /// Silence for this long means that the broadcast is over.
    pub idle: Option<Duration>,
    /// A client waits a random part of this before it asks for repair.
    pub repair_spread: Option<Duration>,
}

impl MbmsDownload {
    /// The part for that file in that service.
    pub fn new(service_id: impl Into<String>, content_uri: impl Into<String>) -> Self {
        Self {
            service_id: service_id.into(),
            content_uri: content_uri.into(),
            ..Self::default()
        }
    }
}

impl Format for MbmsDownload {
    const MIME: &'static str = mime::MBMS_DOWNLOAD;

    fn decode(data: &[u8]) -> Result<Self, Error> {
        read(data, "mbms-download", |root| {
            // 32 bits keep any deadline that is computed from one of these in range.
            let time = |name| {
                Ok::<_, Error>(
                    root.value::<u32>(name)?
                        .map(|ms| Duration::from_millis(ms.into())),
                )
            };
            Ok(Self {
                service_id: root.require_value("service-id")?,
                content_uri: root.require_value("content-uri")?,
                tmgi: root.value("TMGI")?,
                start_within: time("start-within-ms")?,
                idle: time("idle-ms")?,
                repair_spread: time("repair-spread-ms")?,
            })
        })
    }

    fn encode(&self) -> Vec<u8> {
        let milliseconds = |time: Duration| u32::try_from(time.as_millis()).unwrap_or(u32::MAX);
        Writer::document("mbms-download", &[("xmlns", OURS)], |w| {
            w.value("service-id", &self.service_id);
            w.value("content-uri", &self.content_uri);
            w.values("TMGI", self.tmgi);
            w.values("start-within-ms", self.start_within.map(milliseconds));
            w.values("idle-ms", self.idle.map(milliseconds));
            w.values("repair-spread-ms", self.repair_spread.map(milliseconds));
        })
    }
}

/// Says, beside a client's last notification about a broadcast file, how its bytes came.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reception {
    /// Whether the client has the whole file.
    pub success: bool,
    /// Bytes that came by broadcast as they were sent.
    pub broadcast_bytes: u64,
    /// Bytes that were lost and that FEC recovered.
    pub recovered_bytes: u64,
    /// Bytes that were fetched by HTTP.
    pub repaired_bytes: u64,
}

impl Format for Reception {
    const MIME: &'static str = mime::RECEPTION;

    fn decode(data: &[u8]) -> Result<Self, Error> {
        read(data, "reception", |root| {
            Ok(Self {
                success: root.boolean("success")?.ok_or(Error::Missing("success"))?,
                broadcast_bytes: root.require_value("broadcast-bytes")?,
                recovered_bytes: root.require_value("recovered-bytes")?,
                repaired_bytes: root.require_value("repaired-bytes")?,
            })
        })
    }

    fn encode(&self) -> Vec<u8> {
        Writer::document("reception", &[("xmlns", OURS)], |w| {
            w.value("success", self.success);
            w.value("broadcast-bytes", self.broadcast_bytes);
            w.value("recovered-bytes", self.recovered_bytes);
            w.value("repaired-bytes", self.repaired_bytes);
        })
    }
}
