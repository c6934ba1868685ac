//! Transmission control under load: reject, queue or withhold (TS 23.282 5.1).

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use mbcast_signalling::Warning;

use super::{Change, Serial, Start, State, Urgency};
use crate::clock::Time;
use crate::config::CongestionPolicy;
use crate::id::Id;
use crate::refusal::Refusal;

#[derive(Default)]
pub(super) struct Load {
    /// Deliveries that are on their way, or due as soon as their recipient has room.
    pub(super) active: usize,
    /// Deliveries, and queued requests, that are decided but not yet stored.
    reserved: (usize, usize),
    pub(super) queue: VecDeque<Serial>,
    senders: HashMap<Id, Sender>,
    /// The second in which stalled devices were last looked for.
    swept: u64,
}

#[derive(Default)]
struct Sender {
    /// The second that `requests` counts.
    second: u64,
    requests: u32,
    withheld_until: Time,
}

impl State {
    /// Returns whether the request has to queue.
    pub(super) fn pass_congestion(
        &mut self,
        now: Time,
        user: &Id,
        urgency: Urgency,
    ) -> Result<bool, Refusal> {
        if urgency != Urgency::Normal {
            return Ok(false);
        }
        if self.load.active >= self.config.congestion.deliveries && self.load.swept != now.seconds()
        {
            self.load.swept = now.seconds();
            self.rest_stalled(now);
            self.drain_queue(now);
        }
        let load = &mut self.load;
        let sender = load.senders.entry(user.clone()).or_default();
        if sender.withheld_until > now {
            return Err(withheld(sender.withheld_until - now));
        }
        if sender.second != now.seconds() {
            (sender.second, sender.requests) = (now.seconds(), 0);
        }
        sender.requests = sender.requests.saturating_add(1);
        if sender.requests > self.config.limits.messages_per_second && !self.lab {
            return Err(Refusal::busy("too many requests from this user"));
        }
        let queued = load.queue.len() + load.reserved.1;
        if load.active + load.reserved.0 < self.config.congestion.deliveries && queued == 0 {
            return Ok(false);
        }
        self.shed(now, user, queued).map(|()| true)
    }

    /// Applies the policy to a request that finds no room. `Ok` lets it join `queued` others.
    pub(crate) fn shed(&mut self, now: Time, user: &Id, queued: usize) -> Result<(), Refusal> {
        let congestion = &self.config.congestion;
        match congestion.policy {
            CongestionPolicy::Queue if queued < congestion.queue => Ok(()),
            CongestionPolicy::Withhold => {
                self.load
                    .senders
                    .entry(user.clone())
                    .or_default()
                    .withheld_until = now + congestion.withhold;
                Err(withheld(congestion.withhold))
            }
            _ => Err(Refusal::busy("the server is congested")),
        }
    }

    /// Counts decided changes as load while they are being stored.
    pub(crate) fn reserve(&mut self, changes: &[Change]) {
        let (deliveries, queued) = demand(changes);
        self.load.reserved.0 += deliveries;
        self.load.reserved.1 += queued;
    }

    /// Undoes [`reserve`](Self::reserve), whether or not the changes were stored.
    pub(crate) fn unreserve(&mut self, changes: &[Change]) {
        let (deliveries, queued) = demand(changes);
        self.load.reserved.0 -= deliveries;
        self.load.reserved.1 -= queued;
    }

    pub(super) fn drain_queue(&mut self, now: Time) {
        while self.load.active < self.config.congestion.deliveries
            && let Some(serial) = self.load.queue.pop_front()
        {
            self.release_held(now, serial, None);
        }
    }

    pub(crate) fn queued(&self) -> usize {
        self.load.queue.len()
    }
}

/// Whether a request has an emergency, imminent peril or alert indicator (TS 24.282 D.1.2), judged
/// without parsing it. The SIP transport lets it go first; the claim is checked afterwards.
pub(crate) fn claims_urgency(request: &mbcast_sip::Request) -> bool {
    let body = request.body();
    memchr::memmem::find_iter(body, b"-ind").any(|at| {
        let names: [&[u8]; 3] = [b"emergency", b"imminentperil", b"alert"];
        let before = names.iter().find_map(|name| body[..at].strip_suffix(*name));
        matches!(before, Some([.., b'<' | b':']))
    })
}

fn demand(changes: &[Change]) -> (usize, usize) {
    changes
        .iter()
        .fold((0, 0), |(deliveries, queued), change| match change {
            Change::Accepted {
                start: Start::Queued,
                ..
            } => (deliveries, queued + 1),
            Change::Accepted { communication, .. } | Change::Repeated(communication) => {
                (deliveries + communication.present, queued)
            }
            _ => (deliveries, queued),
        })
}

fn withheld(period: Duration) -> Refusal {
    Refusal::from(Warning::W200).with_header("Retry-After", period.as_millis().div_ceil(1000))
}

#[cfg(test)]
mod tests {
    use mbcast_sip::{Method, Request};

    #[test]
    fn an_indicator_is_a_claim_and_a_word_like_it_is_not() {
        for (body, claims) in [
            ("<emergency-ind>true</emergency-ind>", true),
            ("<x:imminentperil-ind>true</x:imminentperil-ind>", true),
            ("<alert-ind type='Normal'>", true),
            ("the alert-indicator is broken", false),
            ("<multiple-devices-ind>", false),
        ] {
            let request = Request::new(Method::Message, "sip:x").with_body("text/plain", body);
            assert_eq!(super::claims_urgency(&request), claims, "{body}");
        }
    }
}
