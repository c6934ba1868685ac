//! PIDF with the extensions for affiliation (TS 24.282 8.4.1) and functional aliases (22.3.1).

use super::reader::{Element, read};
use super::writer::Writer;
use crate::{Error, Format, mime};

/// What a presence document is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Subject {
    /// Affiliations to groups.
    Affiliation,
    /// Functional aliases.
    Alias,
}

/// The names that one subject uses.
struct Vocabulary {
    namespace: &'static str,
    prefix: &'static str,
    entry: &'static str,
    uri: &'static str,
    client: &'static str,
    publication_id: &'static str,
    /// In the order of [`STATES`].
    states: [&'static str; 4],
}

const STATES: [EntryState; 4] = [
    EntryState::Joining,
    EntryState::Joined,
    EntryState::Leaving,
    EntryState::TakeOverPossible,
];

impl Subject {
    fn vocabulary(self) -> &'static Vocabulary {
        match self {
            Self::Affiliation => &Vocabulary {
                namespace: "urn:3gpp:ns:mcdataPresInfo:1.0",
                prefix: "mcdataPI10",
                entry: "affiliation",
                uri: "group",
                client: "client",
                publication_id: "p-id",
                states: ["affiliating", "affiliated", "deaffiliating", "affiliating"],
            },
            Self::Alias => &Vocabulary {
                namespace: "urn:3gpp:ns:mcdataPresInfoFA:1.0",
                prefix: "mcdataPIFA10",
                entry: "functionalAlias",
                uri: "functionalAliasID",
                client: "user",
                publication_id: "p-id-fa",
                states: [
                    "activating",
                    "activated",
                    "deactivating",
                    "take-over-possible",
                ],
            },
        }
    }

    /// A document with no entries shows its subject only by its other elements or its namespaces.
    fn of(root: Element) -> Self {
        let has = |name| root.descendants(name).next().is_some();
        let declared = |subject: Self| root.declares(subject.vocabulary().namespace);
        let alias = !has("affiliation")
            && !has("p-id")
            && (has("functionalAlias")
                || has("p-id-fa")
                || declared(Self::Alias) && !declared(Self::Affiliation));
        if alias {
            Self::Alias
        } else {
            Self::Affiliation
        }
    }
}

/// How far an affiliation or an alias has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum EntryState {
    /// `affiliating` or `activating`.
    Joining,
    /// `affiliated` or `activated`.
    Joined,
    /// `deaffiliating` or `deactivating`.
    Leaving,
    /// Another user holds the alias, and this one may take it over.
    TakeOverPossible,
}

/// One affiliation or alias.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The group or alias; empty where the document's entity is that group or alias.
    pub uri: String,
    /// The client, where the document's entity is the group or alias.
    pub client: Option<String>,
    /// Set by the server.
    pub state: Option<EntryState>,
}

impl Entry {
    /// An entry for that group or alias.
    pub fn new(uri: impl Into<String>, state: Option<EntryState>) -> Self {
        Self {
            uri: uri.into(),
            client: None,
            state,
        }
    }

    fn read(element: Element, words: &Vocabulary) -> Self {
        let state = element
            .attribute("status")
            .and_then(|word| words.states.iter().position(|known| *known == word));
        Self {
            uri: element.attribute(words.uri).unwrap_or_default().to_owned(),
            client: element.attribute(words.client).map(str::to_owned),
            state: state.map(|index| STATES[index]),
        }
    }

    fn write(&self, w: &mut Writer, words: &Vocabulary) {
        let attributes = [
            (!self.uri.is_empty()).then_some((words.uri, self.uri.as_str())),
            self.client.as_deref().map(|client| (words.client, client)),
            self.state
                .map(|state| ("status", words.states[state as usize])),
        ];
        let attributes: Vec<_> = attributes.into_iter().flatten().collect();
        w.empty(&format!("{}:{}", words.prefix, words.entry), &attributes);
    }
}

/// The whole set of one client.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tuple {
    /// The client ID; or the user, where the document's entity is a group or alias.
    pub id: String,
    /// Its affiliations or aliases.
    pub entries: Vec<Entry>,
}

impl Tuple {
    /// A tuple from its parts.
    pub fn new(id: impl Into<String>, entries: Vec<Entry>) -> Self {
        Self {
            id: id.into(),
            entries,
        }
    }
}

/// The affiliations or aliases that a client wants, or that the server has granted.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Presence {
    /// Which of the two it lists.
    pub subject: Subject,
    /// The user; or, between servers, the group or alias.
    pub entity: String,
    /// One for each client.
    pub tuples: Vec<Tuple>,
    /// Ties a NOTIFY to the PUBLISH that caused it.
    pub publication_id: Option<String>,
    /// Whether aliases are to be taken from users who hold them.
    pub take_over: bool,
}

impl Presence {
    /// A document with no tuple.
    pub fn new(subject: Subject, entity: impl Into<String>) -> Self {
        Self {
            subject,
            entity: entity.into(),
            tuples: Vec::new(),
            publication_id: None,
            take_over: false,
        }
    }
}

impl Format for Presence {
    const MIME: &'static str = mime::PIDF;

    fn decode(data: &[u8]) -> Result<Self, Error> {
        read(data, "presence", |root| {
            let mut presence = Self::new(Subject::of(root), root.require_attribute("entity")?);
            let words = presence.subject.vocabulary();
            for tuple in root.children("tuple") {
                let entries = tuple
                    .descendants(words.entry)
                    .map(|entry| Entry::read(entry, words));
                presence.tuples.push(Tuple::new(
                    tuple.require_attribute("id")?,
                    entries.collect(),
                ));
            }
            presence.publication_id = root.value(words.publication_id)?;
            let mut take_over = root.descendants("take-over");
            presence.take_over =
                take_over.any(|element| matches!(element.text("take-over"), Ok("true" | "1")));
            Ok(presence)
        })
    }

    fn encode(&self) -> Vec<u8> {
        let words @ Vocabulary { prefix, .. } = self.subject.vocabulary();
        let declaration = format!("xmlns:{prefix}");
        let attributes = [
            ("xmlns", "urn:ietf:params:xml:ns:pidf"),
            (&declaration, words.namespace),
            ("entity", &self.entity),
        ];
        Writer::document("presence", &attributes, |w| {
            for tuple in &self.tuples {
                w.element("tuple", &[("id", &tuple.id)], |w| {
                    w.element("status", &[], |w| {
                        tuple.entries.iter().for_each(|entry| entry.write(w, words))
                    });
                });
            }
            w.values(
                &format!("{prefix}:take-over"),
                self.take_over.then_some(true),
            );
            w.values(
                &format!("{prefix}:{}", words.publication_id),
                &self.publication_id,
            );
        })
    }
}
