//! What the operator sees.

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use serde::Serialize;

use crate::{ReservationState, Shortfall};

/// How a client stands with its PCRF.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct RxStatus {
    /// The address that is dialled.
    pub peer: String,
    /// Whether there is a connection.
    pub connected: bool,
    /// Why there is none.
    pub problem: Option<String>,
    /// Reservations that await their first answer.
    pub pending: u64,
    /// Reservations that are as they were asked for.
    pub granted: u64,
    /// Reservations whose modification did not go through.
    pub unchanged: u64,
    /// Reservations whose traffic flows at default priority.
    pub default_priority: u64,
    /// Why a reservation last fell short.
    pub last_shortfall: Option<String>,
}

type Labelled<M> = Family<[(&'static str, &'static str); 1], M>;

#[derive(Default)]
pub(crate) struct Tally {
    states: Labelled<Gauge>,
    shortfalls: Labelled<Counter>,
    last_shortfall: Mutex<Option<Shortfall>>,
}

impl Tally {
    /// Adds `change` to the number of reservations in `state`.
    pub(crate) fn count(&self, state: &ReservationState, change: i64) {
        let label = match state {
            ReservationState::Pending => "pending",
            ReservationState::Granted => "granted",
            ReservationState::Unchanged(_) => "unchanged",
            ReservationState::DefaultPriority(_) => "default_priority",
        };
        self.states
            .get_or_create(&[("state", label)])
            .inc_by(change);
    }

    /// Counts a shortfall, and logs it unless it is the same as the one before.
    pub(crate) fn fell_short(&self, shortfall: &Shortfall) {
        self.shortfalls
            .get_or_create(&[("reason", shortfall.label())])
            .inc();
        if self
            .last_shortfall
            .lock()
            .replace(shortfall.clone())
            .as_ref()
            != Some(shortfall)
        {
            tracing::warn!(reason = %shortfall, "unicast resources are not as requested");
        }
    }

    pub(crate) fn status(
        &self,
        peer: String,
        connected: bool,
        problem: Option<String>,
    ) -> RxStatus {
        let count = |label| {
            self.states
                .get_or_create(&[("state", label)])
                .get()
                .unsigned_abs()
        };
        RxStatus {
            peer,
            connected,
            problem,
            pending: count("pending"),
            granted: count("granted"),
            unchanged: count("unchanged"),
            default_priority: count("default_priority"),
            last_shortfall: self
                .last_shortfall
                .lock()
                .as_ref()
                .map(Shortfall::to_string),
        }
    }

    pub(crate) fn register(&self, registry: &mut Registry) {
        registry.register(
            "reservations",
            "Reservations of unicast resources",
            self.states.clone(),
        );
        registry.register(
            "shortfalls",
            "Times that a reservation fell short",
            self.shortfalls.clone(),
        );
    }
}
