//! What an account holds.

use serde::{Deserialize, Serialize};

use crate::{Error, FileId};

/// A name and its values, as OMA NMS has them.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Attribute {
    pub(crate) name: String,
    #[serde(default)]
    pub(crate) value: Vec<String>,
}

impl Attribute {
    pub(crate) fn new(name: &str, value: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            value: vec![value.into()],
        }
    }
}

/// One part of a message. This is stored, as JSON.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct PartInfo {
    pub(crate) content_type: String,
    pub(crate) size: u64,
    pub(crate) name: Option<String>,
    pub(super) place: Place,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Place {
    /// At this offset in the message's own bytes.
    Inline(usize),
    Blob {
        id: String,
        sha256: [u8; 32],
    },
}

/// A message, which is stored once for all the accounts that have it.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(crate) struct Description {
    /// The sender, if the server deposited it and so vouches for that.
    pub(crate) sender: Option<String>,
    pub(crate) attributes: Vec<Attribute>,
    pub(crate) parts: Vec<PartInfo>,
}

impl Description {
    pub(super) fn blobs(&self) -> Result<Vec<FileId>, Error> {
        let blob = |part: &PartInfo| match &part.place {
            Place::Blob { id, .. } => Some(id.parse()),
            Place::Inline(_) => None,
        };
        self.parts.iter().filter_map(blob).collect()
    }
}

/// A message that is being put together.
#[derive(Debug, Default)]
pub(crate) struct Content {
    pub(crate) description: Description,
    pub(super) inline: Vec<u8>,
}

impl Content {
    pub(crate) fn push(&mut self, content_type: &str, name: Option<String>, data: &[u8]) {
        let content_type = crate::files::media_type(content_type).into();
        self.description.parts.push(PartInfo {
            content_type,
            size: data.len() as u64,
            name,
            place: Place::Inline(self.inline.len()),
        });
        self.inline.extend_from_slice(data);
    }

    pub(crate) fn size(&self) -> u64 {
        self.description.parts.iter().map(|part| part.size).sum()
    }
}

/// A message in one account.
#[derive(Debug)]
pub(crate) struct Object {
    /// Its place in the order of creation.
    pub(crate) id: u64,
    /// Its place in the order of changes.
    pub(crate) modified: u64,
    pub(crate) flags: Vec<String>,
    pub(super) key: String,
    /// When the message was stored, and what it is. Gone once the object is deleted.
    pub(crate) message: Option<(u64, Description)>,
}
