//! Results and events, as a line for people or a line of JSON.

use std::io::Write;

use mbcast_client::signalling::Ids;
use mbcast_client::{Event, Sent};
use serde_json::{Value, json};

use super::events::{after, describe, with_ids};
use crate::failure::Failure;
use crate::inert::{Inert, steers};
use crate::progress;

#[derive(Clone, Copy)]
pub(super) struct Output {
    json: bool,
}

impl Output {
    pub(super) fn new(json: bool) -> Self {
        Self { json }
    }

    pub(super) fn line(self, text: &str, fields: Value) -> Result<(), Failure> {
        self.lines([text.to_owned()], fields)
    }

    /// Control characters are spelt out, so that another user's text cannot steer the terminal.
    pub(super) fn lines(
        self,
        texts: impl IntoIterator<Item = String>,
        fields: Value,
    ) -> Result<(), Failure> {
        let mut out = String::new();
        if self.json {
            for character in fields.to_string().chars() {
                match steers(character) {
                    true => out += &format!("\\u{:04x}", u32::from(character)),
                    false => out.push(character),
                }
            }
            out.push('\n');
        } else {
            out.extend(texts.into_iter().map(|text| format!("{}\n", Inert(text))));
        }
        Ok(progress::aside(|| {
            std::io::stdout().write_all(out.as_bytes())
        })?)
    }

    pub(super) fn sent(self, sent: &Sent) -> Result<(), Failure> {
        let Sent {
            ids,
            warning,
            url,
            resolved,
            ..
        } = sent;
        let text = format!(
            "{}{}{}{}",
            sent_text(*ids),
            after(" to ", resolved),
            after(" at ", url),
            after(": ", warning)
        );
        self.line(
            &text,
            with_ids(
                *ids,
                json!({"event": "sent", "url": url, "resolved": resolved, "warning": warning}),
            ),
        )
    }

    pub(super) fn sent_in_session(self, ids: Ids) -> Result<(), Failure> {
        self.line(&sent_text(ids), with_ids(ids, json!({"event": "sent"})))
    }

    pub(super) fn event(self, event: &Event) -> Result<(), Failure> {
        describe(event).map_or(Ok(()), |(text, fields)| self.line(&text, fields))
    }
}

fn sent_text(ids: Ids) -> String {
    format!("sent {} in conversation {}", ids.message, ids.conversation)
}
