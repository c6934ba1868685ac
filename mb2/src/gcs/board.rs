//! What the handle and its task tell each other. Both ways, only the latest word on a bearer is kept.

use std::collections::{BTreeMap, BTreeSet};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use serde::Serialize;

use super::{BearerSpec, BearerState, DownReason};

/// How a GCS AS stands with its BM-SC.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct GcsStatus {
    /// The address that is dialled.
    pub peer: String,
    /// Whether the BM-SC answers.
    pub connected: bool,
    /// The BM-SC's Diameter name, once it has answered.
    pub bmsc: Option<String>,
    /// Why it does not answer.
    pub problem: Option<String>,
}

/// Clones share their values.
#[derive(Clone, Default)]
pub(super) struct Meters {
    up: Gauge,
    downs: Family<[(&'static str, &'static str); 1], Counter>,
}

impl Meters {
    pub(super) fn register(&self, registry: &mut Registry) {
        registry.register("bearers_up", "Bearers that carry traffic", self.up.clone());
        registry.register(
            "bearer_downs",
            "Times that a bearer was reported down",
            self.downs.clone(),
        );
    }
}

#[derive(Default)]
pub(super) struct Board {
    pub(super) status: GcsStatus,
    /// Each wanted bearer, by name.
    pub(super) bearers: BTreeMap<String, BearerState>,
    /// Wishes that the task has yet to take; none removes the bearer.
    pub(super) wishes: BTreeMap<String, Option<BearerSpec>>,
    /// Bearers whose state the handle has yet to take.
    changed: BTreeSet<String>,
    pub(super) finished: bool,
    /// This board's part of the gauge.
    up: i64,
    meters: Meters,
}

impl Board {
    pub(super) fn new(meters: Meters) -> Self {
        Self {
            meters,
            ..Self::default()
        }
    }

    pub(super) fn finish(&mut self) {
        self.finished = true;
        self.count_up(0);
    }

    fn count_up(&mut self, up: i64) {
        let before = std::mem::replace(&mut self.up, up);
        self.meters.up.inc_by(up - before);
    }

    pub(super) fn wish(&mut self, name: &str, spec: Option<BearerSpec>) {
        if spec.is_some() {
            let pending = BearerState::Down(DownReason::Pending);
            self.bearers.entry(name.to_owned()).or_insert(pending);
        } else {
            self.bearers.remove(name);
            self.changed.remove(name);
        }
        self.wishes.insert(name.to_owned(), spec);
    }

    /// Records the states, and tells whether any is new.
    ///
    /// Once the wishes are taken, the task wants the same bearers as the board, in the same order.
    pub(super) fn publish<'a>(
        &mut self,
        states: impl Iterator<Item = (&'a str, BearerState)>,
    ) -> bool {
        let mut up = 0;
        for ((listed, known), (name, state)) in self.bearers.iter_mut().zip(states) {
            debug_assert_eq!(listed, name);
            up += i64::from(matches!(state, BearerState::Up(_)));
            if *known == state {
                continue;
            }
            match &state {
                BearerState::Up(bearer) => {
                    tracing::info!(name, tmgi = %bearer.tmgi, address = %bearer.address, "bearer is up");
                }
                BearerState::Down(reason) => {
                    tracing::info!(name, %reason, "bearer is down");
                    (self.meters.downs)
                        .get_or_create(&[("reason", reason.label())])
                        .inc();
                }
            }
            *known = state;
            self.changed.insert(name.to_owned());
        }
        self.count_up(up);
        !self.changed.is_empty()
    }

    pub(super) fn pop_change(&mut self) -> Option<(String, BearerState)> {
        let name = self.changed.pop_first()?;
        let state = self.bearers.get(&name)?.clone();
        Some((name, state))
    }
}
