use std::fmt;

/// A reason for a refusal (TS 24.282 4.9.2), with the SIP status that carries it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Warning {
    code: u16,
    status: u16,
    text: &'static str,
}

impl Warning {
    /// The warning with that code, if it is one of the constants.
    pub fn new(code: u16) -> Option<Self> {
        ALL.iter().copied().find(|warning| warning.code == code)
    }

    /// The three digits that start the text.
    pub fn code(self) -> u16 {
        self.code
    }

    /// The status of the SIP response.
    pub fn status(self) -> u16 {
        self.status
    }

    /// The value of a `Warning` header from `host`.
    pub fn header(self, host: &str) -> String {
        format!("399 {host} \"{self}\"")
    }

    /// The code in the value of a `Warning` header, or at the start of its unquoted text.
    pub fn code_in(header: &str) -> Option<u16> {
        let text = header.split('"').nth(1).unwrap_or(header);
        text.split_whitespace().next()?.parse().ok()
    }
}

/// The code and the text.
impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.code, self.text)
    }
}

macro_rules! warnings {
    ($($name:ident = ($code:literal, $status:literal, $text:literal),)+) => {
        impl Warning {
            $(#[doc = $text] pub const $name: Self = Self { code: $code, status: $status, text: $text };)+
        }

        const ALL: &[Warning] = &[$(Warning::$name),+];
    };
}

warnings! {
    W101 = (101, 403, "service authorisation failed"),
    W102 = (102, 486, "too many simultaneous affiliations"),
    W104 = (104, 403, "isfocus not assigned"),
    W110 = (110, 480, "user declined the call invitation"),
    W113 = (113, 404, "group document does not exist"),
    W115 = (115, 403, "group is disabled"),
    W116 = (116, 403, "user is not part of the MCData group"),
    W120 = (120, 403, "user is not affiliated to this group"),
    W140 = (140, 403, "unable to decrypt XML content"),
    W141 = (141, 404, "user unknown to the participating function"),
    W142 = (142, 404, "unable to determine the controlling function"),
    W145 = (145, 403, "unable to determine called party"),
    W148 = (148, 403, "group is regrouped"),
    W149 = (149, 200, "SIP-INFO request pending"),
    W150 = (150, 403, "invalid combinations of data received in MIME body"),
    W163 = (163, 404, "the group identity indicated in the request does not exist"),
    W167 = (167, 403, "call is not allowed on the preconfigured group"),
    W168 = (168, 403, "alert is not allowed on the preconfigured group"),
    W179 = (179, 403, "service not authorized with the interconnected system"),
    W180 = (180, 403, "service not authorized by the interconnected system"),
    W198 = (198, 403, "no users are affiliated to this group"),
    W199 = (199, 403, "expected MIME bodies not in the request"),
    W200 = (200, 403, "user not authorised to transmit data"),
    W201 = (201, 403, "user not authorised to transmit data on this group identity"),
    W202 = (202, 403, "user not authorised for one-to-one MCData communications due to exceeding the maximum amount of data that can be sent in a single request"),
    W203 = (203, 403, "message too large to send over signalling control plane"),
    W204 = (204, 403, "unable to determine targeted user for one-to-one SDS"),
    W205 = (205, 403, "unable to determine targeted user for one-to-one FD"),
    W206 = (206, 403, "short data service not allowed for this group"),
    W207 = (207, 488, "SDS services not supported for this group"),
    W208 = (208, 403, "user not authorised for MCData communications on this group identity due to exceeding the maximum amount of data that can be sent in a single request"),
    W209 = (209, 403, "one FD SIGNALLING PAYLOAD or FD HTTP TERMINATION message only must be present in FD request"),
    W210 = (210, 403, "Only one File URL must be present in the FD request"),
    W211 = (211, 403, "payload for an FD request is not FILEURL"),
    W212 = (212, 403, "file referenced by file URL does not exist"),
    W213 = (213, 403, "file distribution not allowed for this group"),
    W214 = (214, 488, "FD services not supported for this group"),
    W215 = (215, 202, "request to transmit is queued by the server"),
    W216 = (216, 403, "unable to correlate the disposition notification"),
    W217 = (217, 403, "user not authorised for SDS communications on this group identity due to message size"),
    W218 = (218, 403, "user not authorised for one-to-one SDS communications due to message size"),
    W219 = (219, 403, "user not authorised for FD communications on this group identity due to file size"),
    W220 = (220, 403, "user not authorised for FD communications due to file size"),
    W221 = (221, 403, "user not authorised to initiate one-to-one SDS session"),
    W222 = (222, 403, "user not authorised to initiate group SDS session on this group identity"),
    W223 = (223, 403, "No Conversation ID or Message ID present"),
    W224 = (224, 404, "No Transmission available"),
    W226 = (226, 403, "function not allowed due to pre-established session not supported"),
    W227 = (227, 403, "unable to determine targeted user for one-to-one IP Connectivity"),
    W228 = (228, 486, "maximum number of service authorizations reached"),
    W229 = (229, 403, "one-to-one MCData communication not authorised to the targeted user"),
    W230 = (230, 403, "one-to-one MCData communication not authorised from this originating user"),
    W231 = (231, 480, "user deferred the call invitation"),
    W232 = (232, 200, "communication is stored for later delivery"),
    W233 = (233, 403, "user not authorised to initiate emergency communication"),
    W234 = (234, 403, "user not authorized to enable or disable the storage of MCData communications into the MCData message store"),
    W235 = (235, 403, "unable to determine target user or group for enabling or disabling the storage of MCData communications into the MCData message store"),
    W236 = (236, 403, "user not authorised to initiate imminent peril communication"),
}
