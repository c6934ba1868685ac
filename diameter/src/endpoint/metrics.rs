//! An endpoint's counters.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::{ResultCode, Violation};

type ByReason = Family<[(&'static str, &'static str); 1], Counter>;

#[derive(Clone, Default)]
pub(super) struct Metrics {
    pub(super) open: Gauge,
    closed: ByReason,
    errors: ByReason,
}

impl Metrics {
    pub(super) fn closed(&self, reason: &'static str) {
        self.closed.get_or_create(&[("reason", reason)]).inc();
    }

    pub(super) fn error(&self, reason: &'static str) {
        self.errors.get_or_create(&[("reason", reason)]).inc();
    }

    pub(super) fn refused(&self, violation: &Violation) {
        tracing::debug!(%violation, "Diameter request refused");
        self.error(match violation.result() {
            ResultCode::AUTHORIZATION_REJECTED => "not_authorised",
            ResultCode::UNABLE_TO_DELIVER | ResultCode::REALM_NOT_SERVED => "misrouted",
            ResultCode::UNKNOWN_SESSION_ID => "unknown_session",
            ResultCode::TOO_BUSY | ResultCode::RESOURCES_EXCEEDED => "busy",
            ResultCode::UNABLE_TO_COMPLY => "unable",
            _ => "malformed_request",
        });
    }

    pub(super) fn register(&self, registry: &mut Registry) {
        registry.register("peers", "Open Diameter connections", self.open.clone());
        registry.register(
            "connections_closed",
            "Diameter connections that ended or never opened",
            self.closed.clone(),
        );
        registry.register(
            "errors",
            "Diameter requests that were turned away or got no usable answer",
            self.errors.clone(),
        );
    }
}
