//! What the server puts in an account.

use bytes::Bytes;
use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::Attribute;
use crate::FileId;

/// A message for the server to put in users' accounts.
#[derive(Clone, Debug)]
#[must_use]
pub struct Deposit {
    pub(super) sender: String,
    conversation: Uuid,
    message: Uuid,
    to: Option<String>,
    group: Option<String>,
    pub(super) parts: Vec<(String, Bytes)>,
    pub(super) file: Option<FileId>,
}

impl Deposit {
    /// A message from `sender`, an MCData ID.
    pub fn new(sender: impl Into<String>, conversation: Uuid, message: Uuid) -> Self {
        Self {
            sender: sender.into(),
            conversation,
            message,
            to: None,
            group: None,
            parts: Vec::new(),
            file: None,
        }
    }

    /// The group that it was sent to.
    pub fn group(mut self, group: impl Into<String>) -> Self {
        self.group = Some(group.into());
        self
    }

    /// The user that it was sent to, for the sender's own copy of a one-to-one message.
    pub fn to(mut self, user: impl Into<String>) -> Self {
        self.to = Some(user.into());
        self
    }

    /// Appends a body part, as it was sent.
    pub fn part(mut self, content_type: impl Into<String>, data: Bytes) -> Self {
        self.parts.push((content_type.into(), data));
        self
    }

    /// Adds a copy of a file as the last part. The copy outlasts the file in the content store.
    pub fn file(mut self, file: FileId) -> Self {
        self.file = Some(file);
        self
    }

    /// The same for every deposit of this message. A sender cannot choose another's.
    pub(super) fn key(&self) -> String {
        hex::encode(
            &Sha256::new()
                .chain_update(self.message.as_bytes())
                .chain_update(&self.sender)
                .finalize()[..16],
        )
    }

    pub(super) fn attributes(&self) -> Vec<Attribute> {
        let known = [
            ("From", Some(self.sender.clone())),
            ("To", self.group.clone().or(self.to.clone())),
            ("Group-ID", self.group.clone()),
            ("Conversation-ID", Some(self.conversation.to_string())),
            ("Message-ID", Some(self.message.to_string())),
        ];
        known
            .into_iter()
            .filter_map(|(name, value)| Some(Attribute::new(name, value?)))
            .collect()
    }
}
