//! The bodies that only name users, groups or a client.

use super::reader::{Element, read};
use super::writer::Writer;
use crate::{Error, Format, mime};

/// The recipients of a request (RFC 4826, RFC 5366).
///
/// In a group request it names the chosen members, which is our own addition.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ResourceList {
    /// Every entry, however its lists are nested.
    pub uris: Vec<String>,
}

impl ResourceList {
    /// A list of those URIs.
    pub fn new(uris: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            uris: uris.into_iter().map(Into::into).collect(),
        }
    }
}

impl Format for ResourceList {
    const MIME: &'static str = mime::RESOURCE_LISTS;

    fn decode(data: &[u8]) -> Result<Self, Error> {
        read(data, "resource-lists", |root| {
            let uris = root
                .descendants("entry")
                .map(|entry| entry.require_attribute("uri"));
            Ok(Self {
                uris: uris.collect::<Result<_, _>>()?,
            })
        })
    }

    fn encode(&self) -> Vec<u8> {
        Writer::document(
            "resource-lists",
            &[("xmlns", "urn:ietf:params:xml:ns:resource-lists")],
            |w| {
                w.element("list", &[], |w| {
                    self.uris
                        .iter()
                        .for_each(|uri| w.empty("entry", &[("uri", uri)]))
                });
            },
        )
    }
}

/// The settings that a client publishes at log-on (TS 24.282 7.2.2; RFC 4354).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PocSettings {
    /// The client that they are for.
    pub client_id: String,
}

impl PocSettings {
    /// The settings of that client.
    pub fn new(client_id: impl Into<String>) -> Self {
        Self {
            client_id: client_id.into(),
        }
    }
}

impl Format for PocSettings {
    const MIME: &'static str = mime::POC_SETTINGS;

    fn decode(data: &[u8]) -> Result<Self, Error> {
        read(data, "poc-settings", |root| {
            root.require("entity")?
                .require_attribute("id")
                .map(Self::new)
        })
    }

    fn encode(&self) -> Vec<u8> {
        Writer::document(
            "poc-settings",
            &[("xmlns", "urn:oma:params:xml:ns:poc:poc-settings")],
            |w| {
                w.empty("entity", &[("id", &self.client_id)]);
            },
        )
    }
}

/// Whose communications the message store is to keep (TS 24.282 D.7).
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoreControl {
    /// Start keeping those in these groups.
    pub enable_groups: Vec<String>,
    /// Start keeping those with these users.
    pub enable_users: Vec<String>,
    /// Stop keeping those in these groups.
    pub disable_groups: Vec<String>,
    /// Stop keeping those with these users.
    pub disable_users: Vec<String>,
}

impl Format for StoreControl {
    const MIME: &'static str = mime::STORE_CONTROL;

    fn decode(data: &[u8]) -> Result<Self, Error> {
        read(data, "msgstore-ctrl-command-list", |root| {
            Ok(Self {
                enable_groups: listed(root, "enable", "group")?,
                enable_users: listed(root, "enable", "private")?,
                disable_groups: listed(root, "disable", "group")?,
                disable_users: listed(root, "disable", "private")?,
            })
        })
    }

    fn encode(&self) -> Vec<u8> {
        let namespace = [("xmlns", "urn:3gpp:ns:msgstoreControlRequest:1.0")];
        Writer::document("msgstore-ctrl-command-list", &namespace, |w| {
            for (command, groups, users) in [
                ("enable", &self.enable_groups, &self.enable_users),
                ("disable", &self.disable_groups, &self.disable_users),
            ] {
                w.unless_empty(command, |w| {
                    w.values("group", groups);
                    w.values("private", users);
                });
            }
        })
    }
}

pub(super) fn listed(
    root: Element,
    list: &'static str,
    item: &'static str,
) -> Result<Vec<String>, Error> {
    root.child(list)
        .map_or(Ok(Vec::new()), |list| list.values(item))
}
