//! Media types, and reading a `Content-Type` value. Each [`Format`](crate::Format) also names its own.

/// Every binary message but DATA PAYLOAD.
pub const SIGNALLING: &str = "application/vnd.3gpp.mcdata-signalling";
/// DATA PAYLOAD.
pub const PAYLOAD: &str = "application/vnd.3gpp.mcdata-payload";
/// A file in MSRP.
pub const FILE: &str = "application/vnd.3gpp.mcdata-file";
/// The parameters of a request.
pub const INFO: &str = "application/vnd.3gpp.mcdata-info+xml";
/// A session description.
pub const SDP: &str = "application/sdp";
/// A list of recipients.
pub(crate) const RESOURCE_LISTS: &str = "application/resource-lists+xml";
/// Affiliations or functional aliases.
pub const PIDF: &str = "application/pidf+xml";
/// The settings sent at log-on.
pub(crate) const POC_SETTINGS: &str = "application/poc-settings+xml";
/// A location configuration, request or report.
pub const LOCATION: &str = "application/vnd.3gpp.mcdata-location-info+xml";
/// Bearer announcements and listening reports.
pub const MBMS_USAGE: &str = "application/vnd.3gpp.mcdata-mbms-usage-info+xml";
/// Which communications go to the message store.
pub(crate) const STORE_CONTROL: &str = "application/vnd.3gpp.mcdata-msgstore-ctrl-request+xml";
/// Key material, relayed untouched.
pub const MIKEY: &str = "application/mikey";
/// The file in an upload.
pub const OCTET_STREAM: &str = "application/octet-stream";
/// Our own: a whole SA file, as one opaque part of a file offer.
pub const SA_FILE: &str = "application/vnd.mbcast.sa-file";
/// Our own: where a file will be broadcast.
pub(crate) const MBMS_DOWNLOAD: &str = "application/vnd.mbcast.mbms-download+xml";
/// Our own: the counts and lists of an aggregated report.
pub(crate) const AGGREGATE: &str = "application/vnd.mbcast.aggregate+xml";
/// Our own: how a client came by a file.
pub(crate) const RECEPTION: &str = "application/vnd.mbcast.reception+xml";
/// Our own: the key that a session is broadcast under.
pub const BEARER_KEY: &str = "application/vnd.mbcast.bearer-key";

/// Whether `content_type` names `mime`, whatever its case and parameters.
pub fn is(content_type: &str, mime: &str) -> bool {
    let essence = content_type
        .split_once(';')
        .map_or(content_type, |(essence, _)| essence);
    essence.trim().eq_ignore_ascii_case(mime)
}

/// The value of a parameter (RFC 2045 §5.1), without its quotes.
pub fn parameter<'a>(content_type: &'a str, name: &str) -> Option<&'a str> {
    let mut rest = content_type.split_once(';')?.1;
    loop {
        let (key, after) = rest.split_once('=')?;
        let after = after.trim_start();
        let value;
        (value, rest) = match after.strip_prefix('"') {
            Some(quoted) => quoted.split_once('"')?,
            None => after
                .split_once(';')
                .map_or((after.trim_end(), ""), |(v, r)| (v.trim_end(), r)),
        };
        if key.rsplit(';').next()?.trim().eq_ignore_ascii_case(name) {
            return Some(value);
        }
    }
}
