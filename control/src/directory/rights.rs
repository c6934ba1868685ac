//! What a user may do.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

macro_rules! rights {
    ($($(#[$doc:meta])* $right:ident = $name:literal,)*) => {
        /// One permission of a user profile (TS 24.484 10.3).
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Right {
            $($(#[$doc])* $right,)*
        }

        impl Right {
            const ALL: &[Self] = &[$(Self::$right),*];

            const fn name(self) -> &'static str {
                match self {
                    $(Self::$right => $name,)*
                }
            }
        }
    };
}

rights! {
    /// Send one-to-one. Sending to a group is the group's to allow.
    Transmit = "transmit",
    /// Raise an emergency alert.
    Alert = "alert",
    /// Cancel one's own alert.
    CancelAlert = "cancel-alert",
    /// Cancel another user's alert.
    CancelAnyAlert = "cancel-any-alert",
    /// Put a group in the emergency state.
    GroupEmergency = "group-emergency",
    /// End a group's emergency state.
    CancelGroupEmergency = "cancel-group-emergency",
    /// Mark a one-to-one communication as an emergency.
    PrivateEmergency = "private-emergency",
    /// End a one-to-one emergency.
    CancelPrivateEmergency = "cancel-private-emergency",
    /// Put a group in the imminent peril state.
    ImminentPeril = "imminent-peril",
    /// End a group's imminent peril state.
    CancelImminentPeril = "cancel-imminent-peril",
    /// Take a functional alias from its holder.
    TakeOverAlias = "take-over-alias",
    /// Release a communication that another user started.
    Release = "release",
    /// Read the history of other users' messages.
    History = "history",
    /// Remove other users' files.
    RemoveFiles = "remove-files",
    /// Have one's communications kept in the message store.
    Store = "store",
    /// Use IP connectivity.
    IpConnectivity = "ip-connectivity",
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl Right {
    fn named(text: &str) -> Result<Self, String> {
        let wanted = text.trim().replace('_', "-");
        let found = Self::ALL
            .iter()
            .find(|right| right.name().eq_ignore_ascii_case(&wanted));
        found
            .copied()
            .ok_or_else(|| format!("`{text}` is not a right: choose from {}", Rights::all()))
    }
}

/// A set of rights, written as a list of names. `all` and `default` stand for those sets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Rights(u32);

impl Rights {
    /// No rights: the user can still receive, and send to their groups.
    pub const fn none() -> Self {
        Self(0)
    }

    /// Every right.
    pub fn all() -> Self {
        Right::ALL.iter().copied().collect()
    }

    /// This set and `right`.
    #[must_use]
    pub const fn with(self, right: Right) -> Self {
        Self(self.0 | 1 << right as u32)
    }

    /// This set less `right`.
    #[must_use]
    pub const fn without(self, right: Right) -> Self {
        Self(self.0 & !(1 << right as u32))
    }

    /// Whether `right` is in the set.
    pub const fn has(self, right: Right) -> bool {
        self.0 & 1 << right as u32 != 0
    }

    /// The rights in the set.
    pub fn iter(self) -> impl Iterator<Item = Right> {
        Right::ALL
            .iter()
            .copied()
            .filter(move |&right| self.has(right))
    }

    /// Reads names of rights, and the words `all`, `default` and `none`.
    fn from_names<'a>(names: impl IntoIterator<Item = &'a str>) -> Result<Self, String> {
        names.into_iter().try_fold(Self::none(), |set, name| {
            Ok(match name.trim().to_ascii_lowercase().as_str() {
                "all" => Self::all(),
                "default" => Self(set.0 | Self::default().0),
                "none" => set,
                _ => set.with(Right::named(name)?),
            })
        })
    }
}

impl Default for Rights {
    /// What concerns only the user: nothing that cancels, ends or reads what others did.
    fn default() -> Self {
        use Right::*;
        Self::from_iter([
            Transmit,
            Alert,
            CancelAlert,
            GroupEmergency,
            PrivateEmergency,
            CancelPrivateEmergency,
            ImminentPeril,
            Store,
            IpConnectivity,
        ])
    }
}

impl FromIterator<Right> for Rights {
    fn from_iter<I: IntoIterator<Item = Right>>(rights: I) -> Self {
        rights.into_iter().fold(Self::none(), Self::with)
    }
}

impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.iter().map(Right::name).collect::<Vec<_>>().join(", "))
    }
}

impl fmt::Debug for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

impl Serialize for Rights {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(self.iter().map(Right::name))
    }
}

impl<'de> Deserialize<'de> for Rights {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let names = Vec::<String>::deserialize(from)?;
        Self::from_names(names.iter().map(String::as_str)).map_err(serde::de::Error::custom)
    }
}
