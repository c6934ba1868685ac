//! Bounds the transfers in progress, first come first served.

use std::sync::Arc;
use std::time::Duration;

use mbcast_access::{Share, ShareLimit};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Refusal;

/// How long a transfer waits for its turn before it is told to come back.
const TURN_WAIT: Duration = Duration::from_secs(20);

pub(super) struct Turns {
    all: Arc<Semaphore>,
    /// None in lab mode.
    each: Option<ShareLimit>,
}

/// Lasts as long as its transfer.
#[derive(Default)]
pub(super) struct Turn {
    _place: Option<OwnedSemaphorePermit>,
    _share: Option<Share>,
}

impl Turns {
    pub(super) fn new(all: usize, each: Option<usize>) -> Self {
        Self {
            all: Arc::new(Semaphore::new(all.min(Semaphore::MAX_PERMITS))),
            each: each.map(ShareLimit::new),
        }
    }

    /// An emergency needs no turn. A BM-SC or a partner system is no `user`.
    pub(super) async fn take(&self, user: Option<&str>, emergency: bool) -> Result<Turn, Refusal> {
        if emergency {
            return Ok(Turn::default());
        }
        let too_many = || Refusal::too_many("this user has too many transfers in progress");
        let share = (self.each.as_ref().zip(user))
            .map(|(each, user)| each.take(user).ok_or_else(too_many))
            .transpose()?;
        match tokio::time::timeout(TURN_WAIT, self.all.clone().acquire_owned()).await {
            Ok(Ok(place)) => Ok(Turn {
                _place: Some(place),
                _share: share,
            }),
            _ => Err(Refusal::busy("too many transfers are in progress")),
        }
    }
}
