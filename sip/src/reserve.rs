//! What only urgent requests get: room past the limits, and a queue of their own.

use tokio::sync::mpsc;

use crate::stack::Stack;
use crate::{Event, Incoming, Request};

/// Urgent requests that may wait for the application.
const QUEUE: usize = 256;
/// Urgent requests taken in a row while other events wait.
const STREAK: u8 = 4;

/// All of it is bounded, as anybody can claim to be urgent.
pub(crate) struct Reserve {
    is_urgent: fn(&Request) -> bool,
    queue: mpsc::Sender<Event>,
}

/// The application's end of both queues.
#[derive(Debug)]
pub(crate) struct Queues {
    ordinary: mpsc::Receiver<Event>,
    urgent: mpsc::Receiver<Event>,
    streak: u8,
}

impl Reserve {
    pub(crate) fn new(
        is_urgent: fn(&Request) -> bool,
        ordinary: mpsc::Receiver<Event>,
    ) -> (Self, Queues) {
        let (queue, urgent) = mpsc::channel(QUEUE);
        (
            Self { is_urgent, queue },
            Queues {
                ordinary,
                urgent,
                streak: 0,
            },
        )
    }

    /// Whether `request` finds room where `used` of `limit` is taken.
    pub(crate) fn admits(&self, request: &Request, used: usize, limit: usize) -> bool {
        used < limit || (used - limit < limit.div_ceil(4) && (self.is_urgent)(request))
    }

    /// Refuses a request that has no place, unless it is urgent and its queue has room.
    pub(crate) fn take_surplus(&self, incoming: Incoming) {
        match (self.is_urgent)(&incoming).then(|| self.queue.try_reserve()) {
            Some(Ok(place)) => place.send(Event::Request(incoming)),
            _ => incoming.refuse_as_overloaded(),
        }
    }
}

impl Stack {
    /// Where `request` waits for the application.
    pub(crate) fn queue_for(&self, request: &Request) -> &mpsc::Sender<Event> {
        match (self.reserve.is_urgent)(request) {
            true => &self.reserve.queue,
            false => &self.events,
        }
    }
}

impl Queues {
    pub(crate) async fn recv(&mut self) -> Option<Event> {
        let yields = self.streak >= STREAK && !self.ordinary.is_empty();
        let (event, urgent) = tokio::select! {
            biased;
            event = self.urgent.recv(), if !yields => (event?, true),
            event = self.ordinary.recv() => (event?, false),
        };
        self.streak = if urgent {
            self.streak.saturating_add(1)
        } else {
            0
        };
        Some(event)
    }
}
