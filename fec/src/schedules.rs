//! What is worked out once for an object, before its blocks are encoded.

use crate::Oti;

/// The source of [`Plan`]s.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Schedules {}

impl Schedules {
    /// Keeps at most `_bytes` of schedules. The libraries keep their own.
    pub fn with_capacity(_bytes: usize) -> Self {
        Self {}
    }

    /// Prepares the encoding of an object.
    pub fn plan(&self, oti: &Oti) -> Plan {
        Plan { oti: *oti }
    }
}

/// All that an encoder needs to know about an object.
#[derive(Clone, Debug)]
pub struct Plan {
    oti: Oti,
}

impl Plan {
    /// The object's transmission information.
    pub fn oti(&self) -> &Oti {
        &self.oti
    }
}
