//! xMB resources in both spellings, manifests and feature lists.

use std::fmt::Debug;

use mbcast_xmb::*;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

/// A resource comes back as it was read, and a session loses nothing in the other spelling.
pub(crate) fn check(data: &[u8]) {
    let (features, _) = Features::parse(&String::from_utf8_lossy(data));
    assert_eq!(
        Features::parse(&features.to_string()),
        (features, Vec::new())
    );
    let Ok(mut json) = serde_json::from_slice::<Value>(data) else {
        return;
    };
    for entry in parse_manifest(data).into_iter().flatten() {
        assert!(entry.file_url.is_some());
        assert_eq!(read(&written(&entry)), Some(entry));
    }
    read::<Service>(&json);
    read::<Report>(&json);
    if let Some(notification) = read::<Notification>(&json) {
        assert!(
            notification
                .session()
                .is_none_or(|id| Some(id.service) == notification.service())
        );
    }

    Spelling::AnnexB.respell(&mut json);
    let once = json.clone();
    Spelling::AnnexB.respell(&mut json);
    assert_eq!(json, once);
    if let Some(session) = read::<Session>(&json) {
        check_spellings(session);
    }
}

fn written(value: &impl Serialize) -> Value {
    serde_json::to_value(value).expect("what was read can be written")
}

fn read<T: Serialize + DeserializeOwned + PartialEq + Debug>(json: &Value) -> Option<T> {
    let value = T::deserialize(json).ok()?;
    assert_eq!(
        T::deserialize(written(&value)).expect("and read again"),
        value
    );
    Some(value)
}

fn check_spellings(mut session: Session) {
    // The flat spelling cannot hold an empty object, nor tell whose properties opaque JSON has.
    session
        .files_session
        .take_if(|files| *files == FilesSession::default());
    session
        .transport_mode_session
        .take_if(|transport| *transport == TransportSession::default());
    session
        .session_type
        .take_if(|kind| *kind == SessionType::Application);
    (session.application_session, session.streaming_session) = (None, None);
    let mut json = written(&session);
    Spelling::Tables.respell(&mut json);
    Spelling::AnnexB.respell(&mut json);
    assert_eq!(read(&json), Some(session));
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let file = json!({
        "file-url": "http://h/f", "file-size": 9, "e-tag": "e", "file-status": "sent", "file-repetition": 2,
        "file-earliest-fetch-time": "2027-01-31T00:00:00.5+01:00", "file-latest-fetch-time": 1.9e9,
    });
    let notification =
        Notification::new(MessageClass::Session, message::FILE_SENT).with("source", "1:2");
    let documents = [
        json!({
            "id": 1, "session-start": 1_800_000_000, "max-bitrate": 1.5, "session-type": "Files: all",
            "ingest-mode": "Pull", "file-list": [file], "mc-extension": { "gbr": 64, "qci": 70 },
            "qoe-reporting-configuration": { "sample-percentage": 10 },
        }),
        json!({ "session-type": "Transport-Mode", "transport-mode-session": {
            "userplane-delivery-mode-configuration": "Proxy", "mbcast-source-address": "192.0.2.1",
            "mbcast-ingest-address": "[::1]:5000",
        }}),
        json!({ "id": "1", "service-names": ["a"], "service-announcement-mode": "SACH", "report-type": "t" }),
        json!({ "FileList": [{ "fileURL": "http://h/f", "fileLatestFetchTime": 4e9, "ETag": true }] }),
        written(&notification),
    ];
    let texts = documents.iter().map(Value::to_string);
    texts
        .chain(["FilePush, fec,x".into()])
        .map(String::into_bytes)
        .collect()
}
