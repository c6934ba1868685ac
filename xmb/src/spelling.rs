//! The two ways in which TS 29.116 spells a session: the flat table of clause 5, and annex B.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::SessionType;

/// How a peer expects session properties to be written. Both are always understood.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Spelling {
    /// Nested by session type, as in the normative JSON schema.
    #[default]
    AnnexB,
    /// Flat, as in table 5.2.2.1-1.
    Tables,
}

type Object = Map<String, Value>;

/// Names of the table, each with its name in annex B.
const RENAMED: &[(&str, &str)] = &[
    (
        "service-announcement-starttime",
        "service-announcement-start-time",
    ),
    ("resource-sharing-url", "resource-sharing-id"),
    ("application-entrypoint-url", "application-entry-point-url"),
    ("Components", "components"),
];

/// Names that are understood but never written.
const VARIANTS: &[(&str, &str)] = &[
    ("max-bitrate", "max-ingest-bitrate"),
    ("application-entryppoint-url", "application-entry-point-url"),
    ("header-compression ", "header-compression"),
];

/// The table gives these in words only; these are the words, hyphenated.
const FILE_VARIANTS: &[(&str, &str)] = &[
    ("file-repetition", "file-repeatition-duration"),
    ("file-repetition-duration", "file-repeatition-duration"),
    ("keep-updated-interval", "keep-update-interval"),
];

const FILES: &str = "files-session";
const APPLICATION: &str = "application-session";
const QOE: &str = "qoe-reporting-configuration";

/// The objects of annex B with the properties that they hold.
const NESTED: &[(&str, &[&str])] = &[
    (
        FILES,
        &[
            "ingest-mode",
            "push-url",
            "file-list",
            "file-delivery-manifest-url",
            "display-base-url",
            "sa-file-url",
        ],
    ),
    (
        "transport-mode-session",
        &[
            "session-announcement-mode",
            "userplane-session-description-parameters",
            "userplane-delivery-mode-configuration",
            "delivery-session-description-parameters",
            "mbcast-ingest-address",
            "mbcast-source-address",
        ],
    ),
    (
        APPLICATION,
        &[
            "application-service",
            "application-entry-point-url",
            "unicast-delivery",
            "components",
        ],
    ),
    ("streaming-session", &["sdp-url", "time-shifting"]),
];

impl Spelling {
    /// Rewrites a session, or a merge patch for one, from either spelling into this one.
    ///
    /// Where a property is there in both spellings, that of annex B counts.
    pub fn respell(self, session: &mut Value) {
        let Value::Object(session) = session else {
            return;
        };
        nest(session);
        if self == Self::Tables {
            flatten(session);
        }
    }
}

fn rename<'a>(object: &mut Object, names: impl IntoIterator<Item = (&'a str, &'a str)>) {
    for (from, to) in names {
        if let Some(value) = object.remove(from) {
            object.entry(to).or_insert(value);
        }
    }
}

fn nest(session: &mut Object) {
    rename(session, RENAMED.iter().chain(VARIANTS).copied());
    if let Some(metric @ Value::Object(_)) = session.get_mut(QOE) {
        *metric = Value::Array(vec![metric.take()]);
    }
    let kind = session
        .get("session-type")
        .and_then(Value::as_str)
        .and_then(|kind| kind.parse().ok());
    for &(parent, names) in NESTED {
        for &name in names {
            let Some(value) = session.remove(name) else {
                continue;
            };
            let shared = matches!(name, "ingest-mode" | "push-url");
            let parent = if shared && kind == Some(SessionType::Application) {
                APPLICATION
            } else {
                parent
            };
            if let Value::Object(parent) = session
                .entry(parent)
                .or_insert_with(|| Object::new().into())
            {
                parent.entry(name).or_insert(value);
            }
        }
    }
    let list = session
        .get_mut(FILES)
        .and_then(|files| files.get_mut("file-list"))
        .and_then(Value::as_array_mut);
    for entry in list.into_iter().flatten().filter_map(Value::as_object_mut) {
        rename(entry, FILE_VARIANTS.iter().copied());
    }
}

fn flatten(session: &mut Object) {
    for (parent, _) in NESTED {
        if let Some(Value::Object(properties)) = session.remove(*parent) {
            session.extend(properties);
        }
    }
    rename(
        session,
        RENAMED.iter().map(|&(table, annex)| (annex, table)),
    );
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn respelled(spelling: Spelling, mut session: Value) -> Value {
        spelling.respell(&mut session);
        session
    }

    #[test]
    fn each_spelling_turns_into_the_other() {
        let tables = json!({"service-announcement-starttime": 5, "ingest-mode": "Push", "display-base-url": null, "sdp-url": "x"});
        let annex = json!({
            "service-announcement-start-time": 5,
            "files-session": {"ingest-mode": "Push", "display-base-url": null},
            "streaming-session": {"sdp-url": "x"},
        });
        assert_eq!(respelled(Spelling::AnnexB, tables.clone()), annex);
        assert_eq!(respelled(Spelling::Tables, annex), tables);
    }

    #[test]
    fn variants_are_understood_and_annex_b_wins() {
        let mixed = json!({
            "max-bitrate": 1,
            "ingest-mode": "Push",
            "qoe-reporting-configuration": {"metric-name": "m"},
            "files-session": {"ingest-mode": "Pull", "file-list": [{"file-repetition": 2}]},
        });
        let annex = json!({
            "max-ingest-bitrate": 1,
            "qoe-reporting-configuration": [{"metric-name": "m"}],
            "files-session": {"ingest-mode": "Pull", "file-list": [{"file-repeatition-duration": 2}]},
        });
        assert_eq!(respelled(Spelling::AnnexB, mixed), annex);
    }

    #[test]
    fn the_session_type_places_the_ingest_mode() {
        let nested = respelled(
            Spelling::AnnexB,
            json!({"session-type": "Application", "ingest-mode": "Pull"}),
        );
        assert_eq!(nested["application-session"]["ingest-mode"], "Pull");
    }
}
