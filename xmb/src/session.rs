//! The session resource (TS 29.116 5.2.2.1), nested as in annex B.

use std::net::{IpAddr, SocketAddr};

use serde_json::Value;

use crate::resource::properties;
use crate::token::tokens;
use crate::{AnnouncementMode, FilesSession, Reporting, scalar};

properties! {
    /// A delivery session. A property that is `None` is not sent.
    Session {
        /// The resource identifier; set by the BM-SC.
        #[serde(deserialize_with = "scalar::identifier")]
        id: String,
        /// When the bearer goes up, in Unix seconds.
        #[serde(deserialize_with = "scalar::seconds")]
        session_start: u64,
        /// When the bearer goes down, in Unix seconds.
        #[serde(deserialize_with = "scalar::seconds")]
        session_stop: u64,
        /// When announcement starts, in Unix seconds.
        #[serde(deserialize_with = "scalar::seconds")]
        service_announcement_start_time: u64,
        /// The payload rate in kbit/s, without FEC and headers.
        #[serde(serialize_with = "scalar::plain")]
        max_ingest_bitrate: f64,
        /// The delay that the network may add, in milliseconds; -1 for no limit.
        #[serde(serialize_with = "scalar::plain")]
        max_delay: f64,
        /// Set by the BM-SC.
        session_state: SessionState,
        /// Where to broadcast, in terms agreed with the operator.
        geographical_area: Vec<String>,
        /// The kind of content.
        session_type: SessionType,
        /// QoE metrics to collect.
        qoe_reporting_configuration: Vec<Reporting>,
        /// Bearer QoS and the TMGI.
        mc_extension: McExtension,
        /// Properties of a [`SessionType::Files`] session.
        files_session: FilesSession,
        /// Properties of a [`SessionType::Transport`] session.
        transport_mode_session: TransportSession,
        /// The FLUTE FEC of this session. An addition of mbcast, which another BM-SC ignores.
        #[serde(rename = "mbcast-file-fec")]
        file_fec: FileFec,
        /// Properties of a [`SessionType::Application`] session, as JSON.
        application_session: Value,
        /// Properties of a [`SessionType::Streaming`] session, as JSON.
        streaming_session: Value,
        /// Addresses for local MBMS delivery, as JSON.
        local_mbms_delivery_information: Value,
        /// Flows to compress with ROHC, as JSON.
        header_compression: Vec<Value>,
        /// The largest ROHC context identifier.
        max_cid: u16,
        /// An SDP that asks for RFC 6363 FEC.
        fec: String,
        /// Whether other sessions may share the bearer.
        resource_sharing_ind: bool,
        /// The URL of the session whose bearer this one shares.
        resource_sharing_id: String,
        /// Groups of UEs to announce to.
        group_ids: Vec<String>,
    }
}

tokens! {
    /// Where a session is in its life cycle.
    SessionState {
        /// Neither announced nor on air.
        Idle = "Session Idle" | "Idle",
        /// Announced, before its start time.
        Announced = "Session Announced" | "Announced",
        /// Its bearer is up.
        Active = "Session Active" | "Active",
        /// Deleted; seen only in notifications.
        Terminated = "Session Terminated" | "Terminated",
    }
}

tokens! {
    /// How content reaches the BM-SC, which decides the delivery method.
    SessionType {
        /// RTP streams.
        Streaming = "Streaming",
        /// Files, sent with FLUTE.
        Files = "Files",
        /// DASH.
        Application = "Application",
        /// Packets, forwarded as they are.
        Transport = "Transport-Mode",
    }
}

properties! {
    /// The mission critical extension.
    McExtension {
        /// The bearer's guaranteed rate in kbit/s.
        #[serde(serialize_with = "scalar::plain")]
        gbr: f64,
        /// The QoS class.
        qci: u8,
        /// From 1, the highest, to 15.
        arp_priority_level: u8,
        /// Whether the bearer may displace one of lower priority.
        arp_pre_emption_capability: bool,
        /// Whether one of higher priority may displace it.
        arp_pre_emption_vulnerability: bool,
        /// Set by the BM-SC; ours writes the six octets as 12 hex digits.
        tmgi: String,
    }
}

properties! {
    /// The FEC that FLUTE uses in a session.
    FileFec {
        /// `none`, `raptor` or `raptorq`.
        code: String,
        /// Repair symbols for each hundred source symbols.
        repair_percent: u16,
    }
}

properties! {
    /// Properties of a transport-mode session.
    TransportSession {
        /// Who announces the session.
        session_announcement_mode: AnnouncementMode,
        /// Where and how the content arrives.
        userplane_session_description_parameters: UserPlane,
        /// What the content provider's datagrams hold.
        userplane_delivery_mode_configuration: DeliveryMode,
        /// Set by the BM-SC: what a UE needs, the TMGI at least.
        delivery_session_description_parameters: String,
        /// Set by the BM-SC: the UDP address to send to. An addition of mbcast.
        #[serde(rename = "mbcast-ingest-address")]
        ingest_address: SocketAddr,
        /// The host that sends, if not the one that configured the session. An addition of mbcast.
        #[serde(rename = "mbcast-source-address")]
        source_address: IpAddr,
    }
}

properties! {
    /// The user plane of a transport-mode session.
    UserPlane {
        /// A media type, or `embedded`.
        session_description_type: String,
        /// Where the description is.
        session_description_access_url: String,
        /// The description itself, when the type is `embedded`.
        user_plane_parameters: String,
    }
}

tokens! {
    /// What the datagrams of a transport-mode session hold.
    DeliveryMode {
        /// Whole IP multicast packets.
        ForwardOnly = "Forward-only",
        /// UDP payloads, for which the BM-SC makes the multicast packets.
        Proxy = "Proxy",
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_patch_holds_only_what_was_set() {
        let patch = Session {
            max_ingest_bitrate: Some(2000.0),
            max_delay: Some(0.5),
            ..Session::default()
        };
        assert_eq!(
            serde_json::to_string(&patch).unwrap(),
            r#"{"max-ingest-bitrate":2000,"max-delay":0.5}"#
        );
    }

    #[test]
    fn takes_the_loose_forms_of_annex_b() {
        let session: Session = serde_json::from_value(json!({
            "id": 7,
            "session-start": 1700000000.75,
            "session-type": "files: the session type is set to files",
            "session-state": "Idle",
            "unheard-of": true,
        }))
        .unwrap();
        assert_eq!(session.id.as_deref(), Some("7"));
        assert_eq!(session.session_start, Some(1_700_000_000));
        assert_eq!(session.session_type, Some(SessionType::Files));
        assert_eq!(session.session_state, Some(SessionState::Idle));
    }

    #[test]
    fn milliseconds_are_not_taken_for_seconds() {
        let error = serde_json::from_value::<Session>(json!({"session-start": 1700000000000u64}))
            .unwrap_err();
        assert!(error.to_string().contains("Unix seconds"), "{error}");
    }
}
