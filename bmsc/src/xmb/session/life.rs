//! The life cycle of a session, by its times (TS 29.116 annex A).

use std::time::Duration;

use mbcast_xmb::{MessageClass, Notification, SessionState, message};
use prometheus_client::metrics::gauge::Gauge;

use super::delivery::Flute;
use super::plan::{Ingest, Plan};
use super::{Event, Live, RETRY};
use crate::radio::Grant;

/// What an active session holds.
pub(super) struct Air {
    pub(super) grant: Grant,
    pub(super) flute: Option<Flute>,
    serial: u64,
    active_sessions: Gauge,
}

impl Drop for Air {
    fn drop(&mut self) {
        self.active_sessions.dec();
    }
}

/// Why a bearer cannot be had: the property at fault, and the cause.
pub(super) type Obstacle = (&'static str, String);

impl Live {
    /// Asks the radio network for a bearer.
    pub(super) fn admit(&mut self, plan: &Plan) -> Result<Air, Obstacle> {
        let area = plan
            .area
            .as_ref()
            .map_err(|why| ("geographical-area", why.clone()))?;
        let (serial, events) = (self.next_serial(), self.events.clone());
        let preempted = move || drop(events.send(Event::Preempted { serial }));
        let grant = self
            .shared
            .radio
            .admit(area, plan.qos, preempted)
            .map_err(|error| ("max-ingest-bitrate", error.to_string()))?;
        let active_sessions = self.shared.metrics.active_sessions.clone();
        active_sessions.inc();
        Ok(Air {
            grant,
            flute: None,
            serial,
            active_sessions,
        })
    }

    pub(super) fn handle_preemption(&mut self, serial: u64) {
        if self.air.take_if(|air| air.serial == serial).is_some() {
            self.stop_sender();
            self.report_obstacle(("arp-priority-level", "the bearer was pre-empted".to_owned()));
        }
    }

    /// Brings the bearer and the state into line with the clock.
    pub(super) fn follow_times(&mut self, now: Duration) {
        let (seconds, announce_at) = (
            now.as_secs(),
            self.record.properties.service_announcement_start_time,
        );
        for time in [self.plan.start, self.plan.stop]
            .into_iter()
            .chain(announce_at)
            .filter(|&time| time > seconds)
        {
            self.due_at(Duration::from_secs(time));
        }
        // Table 6.2.3-1: without its manifest a session does not start.
        let outcome =
            (self.plan.is_due(seconds) && !self.awaits_manifest()).then(|| self.go_on_air());
        let active = outcome == Some(Ok(()));
        if !active && self.air.take().is_some() {
            self.stop_sender();
        }
        match outcome {
            Some(Err(obstacle)) => {
                self.report_obstacle(obstacle);
                self.due_at(now + RETRY);
            }
            _ => self.refused = false,
        }
        if let Some(transport) = &mut self.transport {
            transport.set_active(active.then_some(self.plan.qos.guaranteed_bitrate), now);
        }

        let complete = self.plan.ingest != Ingest::Pull || !self.entries().is_empty();
        let announced =
            seconds < self.plan.stop && announce_at.map_or(complete, |time| time <= seconds);
        if active && self.record.state == SessionState::Idle {
            self.enter(SessionState::Announced);
        }
        self.enter(match (active, announced) {
            (true, _) => SessionState::Active,
            (false, true) => SessionState::Announced,
            (false, false) => SessionState::Idle,
        });
    }

    fn go_on_air(&mut self) -> Result<(), Obstacle> {
        if self.air.is_none() {
            self.air = Some(self.admit(&self.plan.clone())?);
        }
        match self.plan.ingest {
            Ingest::Transport(_) if self.transport.is_none() => Err((
                "session-type",
                "transport mode is no longer offered, or its port cannot be opened".to_owned(),
            )),
            Ingest::Transport(_) => Ok(()),
            Ingest::Push | Ingest::Pull => self.start_sender().map_err(|why| ("session-type", why)),
        }
    }

    fn enter(&mut self, state: SessionState) {
        if state != self.record.state {
            tracing::debug!(session = %self.record.id, %state, "xMB session changed state");
            self.notify(self.state_change(state));
            self.record.state = state;
            self.unsaved.record = true;
        }
    }

    /// Tells the content provider, once for each time that the session is kept off the air.
    fn report_obstacle(&mut self, (property, why): Obstacle) {
        if !std::mem::replace(&mut self.refused, true) {
            tracing::warn!(session = %self.record.id, why, "an xMB session has no bearer");
            self.shared.metrics.failures.count("bearer");
            self.notify(self.badly_configured(property, why));
        }
    }

    pub(super) fn badly_configured(&self, property: &str, why: impl ToString) -> Notification {
        let notification =
            self.notification(MessageClass::Critical, message::SESSION_BADLY_CONFIGURED);
        notification
            .with("bad-or-missing-parameters", property)
            .with("reason", why)
    }
}
