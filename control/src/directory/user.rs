//! A user's profile, and the functional aliases that users may hold.

use serde::{Deserialize, Serialize};

use super::{Entry, FieldError, Rights, canonical, canonical_set, plain_text};

/// An MCData user.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct User {
    /// The MCData ID, a URI.
    pub id: String,
    /// A name for people to read.
    pub name: Option<String>,
    /// The organisation named in the user's emergency alerts.
    pub organisation: Option<String>,
    /// A disabled user cannot log on.
    pub disabled: bool,
    /// What the user may do.
    pub rights: Rights,
    /// The level that a group's receive rules compare.
    pub privilege: u8,
    /// Devices logged on at once, in place of the server's limit.
    pub max_devices: Option<u32>,
    /// The most that one one-to-one request may carry (warning 202).
    pub max_request_bytes: Option<u64>,
    /// The only users that this one may send to (warning 229). Empty means anyone.
    pub send_to: Vec<String>,
    /// The only users that may send to this one (warning 230). Empty means anyone.
    pub receive_from: Vec<String>,
    /// Groups that each of the user's devices is affiliated to at log-on.
    pub affiliations: Vec<String>,
}

impl User {
    /// A user with the default rights and no limits of their own.
    pub fn new(id: impl Into<String>) -> Self {
        Self {
            id: id.into(),
            ..Self::default()
        }
    }
}

impl Entry for User {
    fn id(&self) -> &str {
        &self.id
    }

    fn check(&mut self) -> Result<(), FieldError> {
        canonical("id", &mut self.id)?;
        plain_text("name", &self.name)?;
        plain_text("organisation", &self.organisation)?;
        if self.max_devices == Some(0) {
            return Err(FieldError::new(
                "max-devices",
                "must be at least 1; disable the user instead",
            ));
        }
        canonical_set("send-to", &mut self.send_to)?;
        canonical_set("receive-from", &mut self.receive_from)?;
        canonical_set("affiliations", &mut self.affiliations)
    }
}

/// A functional alias: a role, such as the driver of a train, that users activate (TS 24.282 22).
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Alias {
    /// The alias, a URI.
    pub id: String,
    /// The users who may activate it.
    pub users: Vec<String>,
    /// How many may hold it at once.
    pub max_holders: u32,
    /// Whether a user with the right to do so may take it from its longest holder.
    pub take_over: bool,
}

impl Alias {
    /// An alias that one of `users` at a time may hold.
    pub fn new(id: impl Into<String>, users: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            id: id.into(),
            users: users.into_iter().map(Into::into).collect(),
            ..Self::default()
        }
    }
}

impl Default for Alias {
    fn default() -> Self {
        Self {
            id: String::new(),
            users: Vec::new(),
            max_holders: 1,
            take_over: false,
        }
    }
}

impl Entry for Alias {
    fn id(&self) -> &str {
        &self.id
    }

    fn check(&mut self) -> Result<(), FieldError> {
        canonical("id", &mut self.id)?;
        if self.max_holders == 0 {
            return Err(FieldError::new("max-holders", "must be at least 1"));
        }
        canonical_set("users", &mut self.users)
    }
}
