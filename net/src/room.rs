//! A listener's places. When all are taken, the oldest connection that nobody holds gives up its own,
//! so that silent strangers cannot keep users out.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::task::{Context, Poll};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

/// Connections past the limit that are kept just long enough to be told so.
const REFUSAL_PLACES: usize = 64;

#[derive(Debug, Default)]
pub(crate) struct Room(Mutex<Places>);

#[derive(Debug, Default)]
struct Places {
    last_serial: u64,
    /// Every connection within the limit, and how many holds are on it.
    taken: BTreeMap<u64, usize>,
    /// Those with none.
    idle: BTreeMap<u64, Arc<Signal>>,
    refused: usize,
}

#[derive(Debug, Default)]
struct Signal {
    displaced: AtomicBool,
    kept: AtomicBool,
    waker: AtomicWaker,
}

/// Names a connection's place.
#[derive(Clone)]
pub(crate) struct Place {
    room: Arc<Room>,
    serial: u64,
    signal: Arc<Signal>,
}

/// Frees a place when it is dropped.
#[derive(Debug)]
pub(crate) struct Tenancy {
    pub(crate) place: Place,
    pub(crate) over_limit: bool,
}

/// Keeps a connection from being closed to make room for another, until it is dropped.
#[derive(Debug)]
#[must_use]
pub struct Hold(Option<Place>);

impl Room {
    /// Gives nothing if there is no room even for a refusal.
    pub(crate) fn enter(self: &Arc<Self>, limit: usize) -> Option<Tenancy> {
        let mut places = self.0.lock();
        if places.taken.len() >= limit
            && let Some((serial, signal)) = places.idle.pop_first()
        {
            places.taken.remove(&serial);
            signal.displaced.store(true, Release);
            signal.waker.wake();
        }
        places.last_serial += 1;
        let (serial, signal) = (places.last_serial, Arc::<Signal>::default());
        let over_limit = places.taken.len() >= limit;
        if !over_limit {
            places.taken.insert(serial, 0);
            places.idle.insert(serial, signal.clone());
        } else if places.refused < REFUSAL_PLACES {
            places.refused += 1;
        } else {
            return None;
        }
        let place = Place {
            room: self.clone(),
            serial,
            signal,
        };
        Some(Tenancy { place, over_limit })
    }
}

impl Place {
    pub(crate) fn hold(place: Option<&Self>) -> Hold {
        let place = place.filter(|place| !place.signal.kept.load(Acquire));
        Hold(place.inspect(|place| place.add_hold()).cloned())
    }

    pub(crate) fn keep(&self) {
        if !self.signal.kept.swap(true, AcqRel) {
            self.add_hold();
        }
    }

    fn add_hold(&self) {
        let mut places = self.room.0.lock();
        places.idle.remove(&self.serial);
        if let Some(holds) = places.taken.get_mut(&self.serial) {
            *holds += 1;
        }
    }

    /// Ready, with the error that ends the connection, once it has lost its place.
    pub(crate) fn poll_displaced(&self, cx: &Context<'_>) -> Poll<io::Error> {
        if !self.signal.kept.load(Acquire) {
            self.signal.waker.register(cx.waker());
        }
        if self.signal.displaced.load(Acquire) {
            let why = "closed to make room for another connection";
            return Poll::Ready(io::Error::new(io::ErrorKind::ConnectionAborted, why));
        }
        Poll::Pending
    }
}

impl std::fmt::Debug for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Place").field(&self.serial).finish()
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let Some(place) = &self.0 else { return };
        let mut places = place.room.0.lock();
        if let Some(holds) = places.taken.get_mut(&place.serial) {
            *holds -= 1;
            if *holds == 0 {
                places.idle.insert(place.serial, place.signal.clone());
            }
        }
    }
}

impl Drop for Tenancy {
    fn drop(&mut self) {
        let mut places = self.place.room.0.lock();
        places.taken.remove(&self.place.serial);
        places.idle.remove(&self.place.serial);
        places.refused -= usize::from(self.over_limit);
    }
}
