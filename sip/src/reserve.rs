//! Room past the limits that only urgent requests may use.

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::stack::Stack;
use crate::{Event, Incoming, Request};

/// Urgent requests that may wait for the event queue without a connection to hold them.
const WAITING: usize = 256;

/// The reserve is bounded too, as anybody can claim to be urgent.
pub(crate) struct Reserve {
    is_urgent: fn(&Request) -> bool,
    waiting: Arc<Semaphore>,
}

impl Reserve {
    pub(crate) fn new(is_urgent: fn(&Request) -> bool) -> Self {
        let waiting = Arc::new(Semaphore::new(WAITING));
        Self { is_urgent, waiting }
    }

    /// Whether `request` finds room where `used` of `limit` is taken. It is looked at only past the limit.
    pub(crate) fn admits(&self, request: &Request, used: usize, limit: usize) -> bool {
        used < limit || (used - limit < limit.div_ceil(4) && (self.is_urgent)(request))
    }
}

impl Stack {
    /// Refuses a request that has no place, unless it is urgent and can wait for one.
    pub(crate) fn overflow(&self, incoming: Incoming) {
        let Reserve { is_urgent, waiting } = &self.reserve;
        let place = is_urgent(&incoming).then(|| waiting.clone().try_acquire_owned());
        let Some(Ok(place)) = place else {
            return incoming.refuse_as_overloaded();
        };
        let (events, stop) = (self.events.clone(), self.stop.clone());
        self.spawn(async move {
            match stop.run_until_cancelled(events.reserve()).await {
                Some(Ok(room)) => room.send(Event::Request(incoming)),
                _ => incoming.refuse_as_overloaded(),
            }
            drop(place);
        });
    }
}
