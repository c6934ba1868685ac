//! What each event says, as text and as JSON.

use std::fmt::Debug;

use mbcast_client::signalling::{Coordinate, Ids, OutcomeList, Payload, Subject};
use mbcast_client::{
    Disposition, Emergency, Event, FileOffer, Origin, ReceivedFile, ReceivedSds, Report, Urgency,
    Via,
};
use serde_json::{Value, json};

use crate::units::format_size;

type Description = (String, Value);

pub(super) fn describe(event: &Event) -> Option<Description> {
    Some(match event {
        Event::Sds(sds) => short_data(sds),
        Event::FileOffered(offer) => {
            let size = after(", ", &offer.size().map(format_size));
            let text = format!(
                "{} offers {}{size} as {}",
                from(&offer.origin),
                offer.name(),
                offer.signalling.ids.message
            );
            (
                text,
                about_file(
                    "file-offered",
                    offer,
                    json!({"size": offer.size(), "url": offer.signalling.file_url(), "automatic": offer.automatic}),
                ),
            )
        }
        Event::FileReceived(file) => received_file(file),
        Event::FileFailed { offer, error, .. } => (
            format!("{} failed: {error}", offer.name()),
            about_file("file-failed", offer, json!({"error": error.to_string()})),
        ),
        Event::FileGone { ids, reason, .. } => (
            format!("file {} is {}", ids.message, word(reason)),
            with_ids(*ids, json!({"event": "file-gone", "reason": word(reason)})),
        ),
        Event::Report(report) => reported(report),
        Event::Emergency(change) if !change.confirmation => emergency(change),
        Event::Listening {
            tmgi,
            session,
            listening,
            ..
        } => (
            format!(
                "{}listening to bearer {tmgi}{}",
                if *listening { "" } else { "not " },
                after(" for ", session)
            ),
            json!({"event": "listening", "tmgi": tmgi.to_string(), "session": session, "listening": listening}),
        ),
        Event::SessionStarted(session) => (
            format!(
                "{} opened session {}",
                from(&session.origin()),
                session.id()
            ),
            with_origin(
                &session.origin(),
                json!({"event": "session-started", "session": session.id()}),
            ),
        ),
        Event::SessionEnded {
            session, reason, ..
        } => (
            format!("session {session} ended{}", after(": ", reason)),
            json!({"event": "session-ended", "session": session, "reason": reason}),
        ),
        Event::Release {
            session, release, ..
        } => {
            let step = match release.extension_accepted {
                Some(true) => "extension-granted",
                Some(false) => "extension-refused",
                None => "notice",
            };
            (
                format!("release of session {}: {step}", session.id()),
                json!({"event": "release", "session": session.id(), "step": step}),
            )
        }
        Event::Termination(step) => (
            format!(
                "termination of file {}: {}",
                step.ids.message,
                word(&step.kind)
            ),
            with_ids(
                step.ids,
                json!({"event": "termination", "step": word(&step.kind)}),
            ),
        ),
        Event::Presence {
            subject, entries, ..
        } => {
            let name = if *subject == Subject::Alias {
                "aliases"
            } else {
                "affiliations"
            };
            let states: Vec<_> = entries
                .iter()
                .map(|entry| (&entry.uri, entry.state.as_ref().map(word)))
                .collect();
            let listed: Vec<_> = states
                .iter()
                .map(|(uri, state)| format!("{uri}{}", after(" ", state)))
                .collect();
            let fields: Vec<_> = states
                .iter()
                .map(|(uri, state)| json!({"uri": uri, "state": state}))
                .collect();
            (
                format!("{name}: [{}]", listed.join(", ")),
                json!({"event": name, "entries": fields}),
            )
        }
        Event::Disconnected { reason, .. } => (
            format!("disconnected: {reason}"),
            json!({"event": "disconnected", "reason": reason}),
        ),
        Event::Reconnected => ("reconnected".into(), json!({"event": "reconnected"})),
        _ => return None,
    })
}

fn short_data(sds: &ReceivedSds) -> Description {
    let ((text, payloads), signalling) = (describe_payloads(&sds.payloads), &sds.signalling);
    let fields = json!({
        "event": "sds", "via": word(&sds.via), "time": signalling.time, "payloads": payloads,
        "in-reply-to": signalling.in_reply_to, "metadata": signalling.application_metadata,
    });
    let path = if sds.via == Via::Broadcast {
        " (broadcast)"
    } else {
        ""
    };
    (
        format!("{}{path}: {text}", from(&sds.origin)),
        with_ids(signalling.ids, with_origin(&sds.origin, fields)),
    )
}

pub(super) fn describe_payloads(payloads: &[Payload]) -> Description {
    let (texts, fields): (Vec<_>, Vec<_>) = payloads
        .iter()
        .map(|payload| {
            let (text, fields) = match (payload.as_text(), payload.as_location()) {
                (Some(text), _) => (text.to_owned(), json!({"text": text})),
                (_, Some(point)) => place(point),
                _ => (
                    format!("({}, {} bytes)", payload.kind(), payload.data().len()),
                    json!({"hex": hex::encode(payload.data())}),
                ),
            };
            (
                text,
                merge(fields, json!({"type": payload.kind().to_string()})),
            )
        })
        .unzip();
    (texts.join(" | "), fields.into())
}

fn place(point: Coordinate) -> Description {
    let (latitude, longitude) = (point.latitude(), point.longitude());
    (
        format!("{latitude:.5},{longitude:.5}"),
        json!({"latitude": latitude, "longitude": longitude}),
    )
}

fn received_file(file: &ReceivedFile) -> Description {
    let sizes = [
        file.size,
        file.broadcast_bytes,
        file.recovered_bytes,
        file.repaired_bytes,
    ];
    let [size, broadcast, recovered, unicast] = sizes.map(format_size);
    let check = if file.verified {
        "digest verified"
    } else {
        "no digest to verify"
    };
    let text = format!(
        "saved {} ({size}: {broadcast} by broadcast, {recovered} by FEC, {unicast} by unicast; {check})",
        file.path.display()
    );
    let fields = json!({
        "path": file.path.to_string_lossy(), "size": file.size, "broadcast-bytes": file.broadcast_bytes,
        "recovered-bytes": file.recovered_bytes, "repaired-bytes": file.repaired_bytes,
        "sha256": hex::encode(file.sha256), "verified": file.verified,
    });
    (text, about_file("file", &file.offer, fields))
}

fn reported(
    Report {
        ids,
        news,
        aggregate: sum,
        ..
    }: &Report,
) -> Description {
    let disposition = |disposition: &Disposition| match disposition {
        Disposition::Sds(kind) => word(kind),
        Disposition::Fd(kind) => word(kind),
        other => word(other),
    };
    let listed: Vec<_> = news
        .iter()
        .map(|(user, kind)| format!("{user} {}", disposition(kind)))
        .collect();
    let (counts, fields) = match (news.first(), &sum.outcome_list) {
        (Some((_, Disposition::Sds(_))), _) => (
            format!(
                "{} only delivered, {} only read",
                sum.delivered_only, sum.read_only
            ),
            json!({"delivered-only": sum.delivered_only, "read-only": sum.read_only, "delivered-list": sum.delivered_list, "read-list": sum.read_list}),
        ),
        (_, list) => (
            format!("{} successful", sum.successful),
            match list {
                Some(OutcomeList::Successful(users)) => {
                    json!({"successful": sum.successful, "successful-list": users})
                }
                Some(OutcomeList::Unsuccessful(users)) => {
                    json!({"successful": sum.successful, "unsuccessful-list": users})
                }
                None => json!({"successful": sum.successful}),
            },
        ),
    };
    let of = after(" of ", &sum.recipients.map(|count| count.to_string()));
    let news: Vec<_> = news
        .iter()
        .map(|(user, kind)| json!({"user": user, "disposition": disposition(kind)}))
        .collect();
    let totals =
        json!({"event": "report", "news": news, "total": sum.total, "recipients": sum.recipients});
    (
        format!(
            "{}{of} reported, {counts}: {}",
            sum.total,
            listed.join(", ")
        ),
        with_ids(*ids, merge(totals, fields)),
    )
}

fn emergency(change: &Emergency) -> Description {
    let states = [
        ("ALERT", change.alert),
        ("EMERGENCY", change.emergency),
        ("IMMINENT PERIL", change.imminent_peril),
    ];
    let changed: Vec<_> = states
        .iter()
        .filter_map(|(name, on)| Some(format!("{name}{}", if (*on)? { "" } else { " ended" })))
        .collect();
    let (point, location) = change
        .location
        .as_ref()
        .and_then(|location| location.coordinate)
        .map(place)
        .unzip();
    let Emergency {
        user,
        group,
        originated_by,
        ..
    } = change;
    let text = format!(
        "{}{}{}{}{}",
        changed.join(", "),
        after(" for ", originated_by),
        after(" by ", user),
        after(" in ", group),
        after(" at ", &point)
    );
    let fields = json!({
        "event": "emergency", "user": user, "group": group, "alert": change.alert, "emergency": change.emergency,
        "imminent-peril": change.imminent_peril, "originated-by": originated_by, "organisation": change.organisation, "location": location,
    });
    (text, fields)
}

fn from(origin: &Origin) -> String {
    let urgency = match origin.urgency {
        Urgency::Emergency => "EMERGENCY ",
        Urgency::ImminentPeril => "IMMINENT PERIL ",
        _ => "",
    };
    format!(
        "{urgency}{}{}{}",
        origin.sender,
        after(" as ", &origin.alias),
        after(" in ", &origin.group)
    )
}

fn about_file(event: &str, offer: &FileOffer, fields: Value) -> Value {
    with_ids(
        offer.signalling.ids,
        with_origin(
            &offer.origin,
            merge(fields, json!({"event": event, "name": offer.name()})),
        ),
    )
}

fn with_origin(origin: &Origin, fields: Value) -> Value {
    let Origin {
        sender,
        group,
        alias,
        urgency,
        alert,
        ..
    } = origin;
    merge(
        fields,
        json!({"sender": sender, "group": group, "alias": alias, "urgency": word(urgency), "alert": alert}),
    )
}

pub(super) fn with_ids(ids: Ids, fields: Value) -> Value {
    merge(
        fields,
        json!({"conversation": ids.conversation, "message": ids.message}),
    )
}

fn merge(mut fields: Value, more: Value) -> Value {
    if let (Value::Object(fields), Value::Object(more)) = (&mut fields, more) {
        fields.extend(more);
    }
    fields
}

pub(super) fn after(prefix: &str, value: &Option<String>) -> String {
    value
        .as_ref()
        .map(|value| format!("{prefix}{value}"))
        .unwrap_or_default()
}

/// A variant's name in kebab case.
fn word(variant: &impl Debug) -> String {
    let mut word = String::new();
    for character in format!("{variant:?}").chars() {
        word.extend((character.is_uppercase() && !word.is_empty()).then_some('-'));
        word.push(character.to_ascii_lowercase());
    }
    word
}
