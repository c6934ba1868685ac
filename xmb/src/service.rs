//! The service resource (TS 29.116 5.2.1.1).

use crate::resource::properties;
use crate::scalar;
use crate::token::tokens;

properties! {
    /// An MBMS user service. A property that is `None` is not sent.
    Service {
        /// The resource identifier; set by the BM-SC.
        #[serde(deserialize_with = "scalar::identifier")]
        id: u32,
        /// The `serviceId` that UEs see; set by the BM-SC.
        service_id: String,
        /// The `serviceClass` that UEs see.
        service_class: String,
        /// Languages of the content.
        service_languages: Vec<String>,
        /// Names for display.
        service_names: Vec<String>,
        /// Whether UEs without a subscription may receive it; cannot be modified.
        receive_only_mode: bool,
        /// Who tells UEs about the service.
        service_announcement_mode: AnnouncementMode,
        /// Present to ask for consumption reports.
        consumption_reporting_configuration: Reporting,
        /// Where the BM-SC posts notifications.
        push_notification_url: String,
        /// `All`, or a comma-separated list of the message classes to post.
        push_notification_configuration: String,
    }
}

tokens! {
    /// Who announces a service or a transport-mode session.
    AnnouncementMode {
        /// The BM-SC, on its service announcement channel.
        Sach = "SACH",
        /// The content provider, with what the BM-SC gives it.
        ContentProvider = "Content Provider" | "Other",
    }
}

properties! {
    /// How consumption or QoE reports are collected.
    Reporting {
        /// The QoE metric.
        metric_name: String,
        /// The type of the QoE metric.
        metric_type: String,
        /// Seconds that one report covers.
        #[serde(serialize_with = "scalar::plain")]
        reporting_interval: f64,
        /// The share of UEs that report.
        #[serde(serialize_with = "scalar::plain")]
        sample_percentage: f64,
        /// When collection starts.
        start_time: String,
        /// When collection ends.
        end_time: String,
    }
}
