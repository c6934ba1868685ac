use super::OURS;
use super::lists::listed;
use super::reader::read;
use super::writer::Writer;
use crate::{Error, Format, Ids, mime};

/// The one list that a download report may hold.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum OutcomeList {
    /// The users who have the file.
    Successful(Vec<String>),
    /// The users who reported that they do not.
    Unsuccessful(Vec<String>),
}

/// An aggregated report on short data (TS 23.282 table 7.4.2.1.9A-1) or on a file
/// (table 7.5.2.1.7A-1). Stage 3 gives it no format, so the part is our own.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Aggregate {
    /// The message or file offer.
    pub ids: Ids,
    /// How many users it went to, if that is known.
    pub recipients: Option<u32>,
    /// How many users have reported a disposition, or the outcome of their download.
    pub total: u32,
    /// How many reported only that they read it.
    pub read_only: u32,
    /// How many reported only that it was delivered.
    pub delivered_only: u32,
    /// Some or all of those who reported only that they read it.
    pub read_list: Vec<String>,
    /// Some or all of those who reported only that it was delivered.
    pub delivered_list: Vec<String>,
    /// How many have the file.
    pub successful: u32,
    /// Who has the file, or who has not.
    pub outcome_list: Option<OutcomeList>,
}

impl Format for Aggregate {
    const MIME: &'static str = mime::AGGREGATE;

    fn decode(data: &[u8]) -> Result<Self, Error> {
        read(data, "aggregate", |root| {
            let outcome_list = match (
                root.child("successful-list"),
                root.child("unsuccessful-list"),
            ) {
                (Some(_), Some(_)) => {
                    return Err(Error::Malformed("a report with both outcome lists"));
                }
                (Some(list), None) => Some(OutcomeList::Successful(list.values("user")?)),
                (None, Some(list)) => Some(OutcomeList::Unsuccessful(list.values("user")?)),
                (None, None) => None,
            };
            Ok(Self {
                ids: Ids {
                    conversation: root.require_value("conversation-id")?,
                    message: root.require_value("message-id")?,
                },
                recipients: root.value("recipients")?,
                total: root.require_value("total")?,
                read_only: root.value("read-only")?.unwrap_or(0),
                delivered_only: root.value("delivered-only")?.unwrap_or(0),
                read_list: listed(root, "read-list", "user")?,
                delivered_list: listed(root, "delivered-list", "user")?,
                successful: root.value("successful")?.unwrap_or(0),
                outcome_list,
            })
        })
    }

    fn encode(&self) -> Vec<u8> {
        Writer::document("aggregate", &[("xmlns", OURS)], |w| {
            w.value("conversation-id", self.ids.conversation);
            w.value("message-id", self.ids.message);
            w.values("recipients", self.recipients);
            w.value("total", self.total);
            w.value("read-only", self.read_only);
            w.value("delivered-only", self.delivered_only);
            w.unless_empty("read-list", |w| w.values("user", &self.read_list));
            w.unless_empty("delivered-list", |w| w.values("user", &self.delivered_list));
            w.value("successful", self.successful);
            let (name, users) = match &self.outcome_list {
                Some(OutcomeList::Successful(users)) => ("successful-list", users),
                Some(OutcomeList::Unsuccessful(users)) => ("unsuccessful-list", users),
                None => return,
            };
            w.element(name, &[], |w| w.values("user", users));
        })
    }
}
