//! Notifications (TS 29.116 5.2.4) and reports (5.2.3).

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use crate::resource::properties;
use crate::token::tokens;
use crate::{ServiceId, SessionId, scalar};

/// The message names of table 5.2.4.1-2.
pub mod message {
    /// Nothing can be delivered.
    pub const NETWORK_IS_DOWN: &str = "network-is-down";
    /// A service cannot work as configured; has `bad-or-missing-parameters`.
    pub const SERVICE_BADLY_CONFIGURED: &str = "service-badly-configured";
    /// A session cannot work as configured; has `bad-or-missing-parameters`.
    pub const SESSION_BADLY_CONFIGURED: &str = "session-badly-configured";
    /// More arrives than the bearer carries; has `incoming-bit-rate`.
    pub const BITRATE_EXCEEDED: &str = "incoming-bitrate-exceed-session-capacity";
    /// An active session gets no content.
    pub const NO_INCOMING_DATA: &str = "no-incoming-data";
    /// UEs have reported what they received.
    pub const RECEPTION_REPORTS_AVAILABLE: &str = "reception-reports-available";
    /// What UEs are told about a service has changed.
    pub const ANNOUNCEMENT_CHANGE: &str = "service-announcement-change";
    /// Has `from-state` and `to-state`.
    pub const SESSION_STATE_CHANGE: &str = "session-state-change";
    /// A file is stored; has `file-url`, `file-size` and `transmission-size`.
    pub const FILE_READY: &str = "file-ready-for-transmission";
    /// A file has gone on air; has `file-url`.
    pub const FILE_STARTED: &str = "file-download-started";
    /// A file's last transmission is done; has `file-url`.
    pub const FILE_SENT: &str = "file-successfully-sent";
    /// A file could not be fetched; has `file-url` and `http-error-code`.
    pub const FILE_FETCH_ERROR: &str = "file-fetch-error";
}

tokens! {
    /// How much a notification matters, or what it is about.
    MessageClass {
        /// Content cannot be delivered.
        Critical = "Critical",
        /// Quality is reduced.
        Warning = "Warning",
        /// Something of interest happened.
        Information = "Information" | "transmitting",
        /// About a service.
        Service = "Service",
        /// About a session.
        Session = "Session" | "Session/Service",
    }
}

/// Something that a BM-SC tells a content provider.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Notification {
    /// The resource identifier.
    #[serde(default, alias = "notification-res-id", deserialize_with = "text")]
    pub id: String,
    /// Its class.
    pub message_class: MessageClass,
    /// One of [`message`], or a name from a later release.
    #[serde(deserialize_with = "text")]
    pub message_name: String,
    /// `date` in Unix milliseconds, `source`, and the keys that go with the name.
    #[serde(default, alias = "Message-information", deserialize_with = "texts")]
    pub message_information: BTreeMap<String, String>,
}

impl Notification {
    /// A notification without an identifier or information.
    pub fn new(message_class: MessageClass, message_name: &str) -> Self {
        Self {
            id: String::new(),
            message_class,
            message_name: message_name.to_owned(),
            message_information: BTreeMap::new(),
        }
    }

    /// Adds a key to `message-information`.
    #[must_use]
    pub fn with(mut self, key: &str, value: impl ToString) -> Self {
        self.message_information
            .insert(key.to_owned(), value.to_string());
        self
    }

    /// A value of `message-information`.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.message_information.get(key).map(String::as_str)
    }

    /// The file that it is about.
    pub fn file_url(&self) -> Option<&str> {
        self.get("file-url")
    }

    /// The service that it is about, unless it is system-wide.
    pub fn service(&self) -> Option<ServiceId> {
        self.source(0).map(ServiceId)
    }

    /// The session that it is about.
    pub fn session(&self) -> Option<SessionId> {
        Some(SessionId {
            service: self.service()?,
            session: self.source(1)?,
        })
    }

    /// Table 5.2.4.1-1 says that a colon parts the identifiers, and shows a blank.
    fn source(&self, index: usize) -> Option<u32> {
        self.get("source")?
            .split([':', ' '])
            .nth(index)?
            .parse()
            .ok()
    }
}

/// Annex B has stray blanks inside some quoted names.
fn text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Ok(scalar::text_of(Value::deserialize(deserializer)?)
        .trim()
        .to_owned())
}

/// Annex B allows only strings, but the tables show numbers and lists.
fn texts<'de, D: Deserializer<'de>>(deserializer: D) -> Result<BTreeMap<String, String>, D::Error> {
    let values = BTreeMap::<String, Value>::deserialize(deserializer)?;
    Ok(values
        .into_iter()
        .map(|(key, value)| (key, scalar::text_of(value)))
        .collect())
}

properties! {
    /// A consumption, QoE or file reception report.
    Report {
        /// The resource identifier.
        #[serde(alias = "report-res-id", deserialize_with = "scalar::identifier")]
        id: String,
        /// Its kind; the specification fixes no tokens.
        report_type: String,
        /// When collection started.
        report_starttime: String,
        /// When collection ended.
        report_endtime: String,
        /// Where the details are.
        report_url: String,
        /// The details.
        #[serde(alias = "Report")]
        report: String,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn reads_the_spelling_of_the_tables() {
        let notification: Notification = serde_json::from_value(json!({
            "notification-res-id": 9,
            "message-class": "Session/Service",
            "message-name": "file-download-started ",
            "Message-information": {"date": 1700000000000u64, "source": "3 7", "bad-or-missing-parameters": ["a", "b"]},
        }))
        .unwrap();
        assert_eq!(notification.id, "9");
        assert_eq!(notification.message_name, message::FILE_STARTED);
        assert_eq!(
            notification.session(),
            Some(SessionId {
                service: ServiceId(3),
                session: 7
            })
        );
        assert_eq!(notification.get("date"), Some("1700000000000"));
        assert_eq!(notification.get("bad-or-missing-parameters"), Some("a,b"));
    }

    #[test]
    fn a_system_wide_notification_has_no_service() {
        let notification =
            Notification::new(MessageClass::Critical, message::NETWORK_IS_DOWN).with("source", "");
        assert_eq!(notification.service(), None);
    }
}
