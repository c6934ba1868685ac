use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use mbcast_signalling::{
    BearerKey, BearerSdp, Body, ListeningStatus, MbmsUsage, Mcdm, Service, SuspensionStatus, Tmgi,
};
use mbcast_sip::Request;
use tokio_util::task::AbortOnDropHandle;

use super::Subscription;
use super::cipher::Cipher;
use crate::client::Shared;
use crate::media::BearerOffers;
use crate::{Client, Error, Event};

/// More than a cell can carry.
const MAX_BEARERS: usize = 64;

/// An announced bearer that the client can receive.
pub(crate) struct Bearer {
    tmgi: Tmgi,
    /// The identity that reports about it go to.
    announcer: String,
    /// The general purpose subchannel, if this bearer has one, and the task that reads it.
    control: Option<(BearerSdp, AbortOnDropHandle<()>)>,
}

impl Client {
    /// Enters or leaves broadcast coverage, and tells the server, which then uses unicast (19.3.3).
    pub fn set_coverage(&self, in_coverage: bool) {
        let shared = &self.shared;
        if shared.in_coverage.swap(in_coverage, Ordering::Relaxed) == in_coverage {
            return;
        }
        let bearers: Vec<_> = {
            let state = shared.state.lock();
            // Once in coverage, the next Map has each session reported again.
            state.sessions.iter().for_each(|session| session.set(None));
            state
                .bearers
                .iter()
                .map(|bearer| (bearer.tmgi, bearer.control.is_some()))
                .collect()
        };
        for (tmgi, control) in bearers {
            shared.report_listening(tmgi, None, control.then_some(in_coverage), in_coverage);
        }
    }

    /// Passes on the radio network's warning that a bearer will be suspended, or that it will not.
    pub async fn report_suspension(&self, tmgi: Tmgi, suspending: bool) -> Result<(), Error> {
        let mut status = SuspensionStatus::default();
        (status.suspending, status.suspended) = (suspending, vec![tmgi]);
        self.shared
            .send(self.shared.usage_report(tmgi, status.into()))
            .await
            .map(drop)
    }
}

impl Shared {
    /// Starts receiving the packets for `destination`, if the client has a downlink.
    pub(crate) fn tune(&self, destination: SocketAddr) -> Option<Subscription> {
        let channel = self.config.loss.channel(&self.config.user);
        let subscription = self.config.downlink.as_ref()?.subscribe(
            destination,
            channel,
            self.in_coverage.clone(),
        );
        subscription
            .inspect_err(|error| tracing::warn!(%error, "cannot receive a broadcast"))
            .ok()
    }

    /// 19.3.2: an announcement replaces the earlier one of its TMGI, and one with no area cancels it.
    pub(crate) fn announced(
        self: &Arc<Self>,
        usage: &MbmsUsage,
        sdp: Option<BearerSdp>,
        announcer: &str,
    ) {
        if self.config.downlink.is_none() {
            return;
        }
        for announcement in &usage.announcements {
            let tmgi = announcement.tmgi;
            if announcement.service_areas.is_empty() {
                self.cancel_bearer(tmgi);
                continue;
            }
            let sdp = announcement.control_line.and(sdp.as_ref());
            let mut state = self.state.lock();
            let earlier = state
                .bearers
                .extract_if(.., |bearer| bearer.tmgi == tmgi)
                .next();
            let kept = earlier
                .and_then(|bearer| bearer.control)
                .filter(|(earlier, _)| Some(earlier) == sdp);
            let control = kept.or_else(|| Some((sdp?.clone(), self.start_control(sdp?)?)));
            if state.bearers.len() == MAX_BEARERS || control.is_some() != sdp.is_some() {
                continue;
            }
            state.bearers.push(Bearer {
                tmgi,
                announcer: announcer.to_owned(),
                control,
            });
            drop(state);
            if self.in_coverage.load(Ordering::Relaxed) {
                self.report_listening(tmgi, None, sdp.map(|_| true), true);
            }
        }
    }

    fn cancel_bearer(self: &Arc<Self>, tmgi: Tmgi) {
        let state = self.state.lock();
        let Some(control) = state
            .bearers
            .iter()
            .find(|bearer| bearer.tmgi == tmgi)
            .map(|bearer| bearer.control.is_some())
        else {
            return;
        };
        for session in &state.sessions {
            if control
                || session
                    .mapped
                    .borrow()
                    .is_some_and(|(subchannel, _)| subchannel.tmgi == tmgi)
            {
                session.set(None);
            }
        }
        drop(state);
        self.report_listening(tmgi, None, control.then_some(false), false);
        self.state
            .lock()
            .bearers
            .retain(|bearer| bearer.tmgi != tmgi);
    }

    /// A bearer whose key comes by MIKEY, or not at all, cannot be read.
    fn start_control(self: &Arc<Self>, sdp: &BearerSdp) -> Option<AbortOnDropHandle<()>> {
        let cipher = match &sdp.key_management {
            Some(value) => Some(Cipher::new(&BearerKey::from_attribute(value)?)?),
            None => None,
        };
        let reading = self
            .clone()
            .read_control(self.tune(sdp.control)?, cipher, sdp.protected);
        Some(AbortOnDropHandle::new(tokio::spawn(reading)))
    }

    /// TS 24.582 11: a Map for a group that the client has no session in is passed over.
    async fn read_control(
        self: Arc<Self>,
        mut subscription: Subscription,
        mut cipher: Option<Cipher>,
        protected: bool,
    ) {
        let mut offers = BearerOffers::default();
        while let Some(packet) = subscription.packets.recv().await {
            if !protected {
                offers.handle_packet(&self, &packet).await;
            }
            let payload = match &mut cipher {
                Some(cipher) => cipher.open_rtcp(&packet.payload).unwrap_or_default(),
                None => packet.payload.clone(),
            };
            for message in Mcdm::decode_all(&payload).flatten() {
                let (group, subchannel) = match message {
                    Mcdm::Map {
                        group, subchannel, ..
                    } => (group, Some((subchannel, protected))),
                    Mcdm::Unmap { group, .. } | Mcdm::Paging { group, .. } => (group, None),
                    _ => continue,
                };
                let state = self.state.lock();
                let subchannel = subchannel.filter(|_| self.in_coverage.load(Ordering::Relaxed));
                let sessions = state
                    .sessions
                    .iter()
                    .filter(|session| session.group.as_ref() == Some(&group));
                sessions.for_each(|session| session.set(subchannel));
            }
        }
    }

    pub(crate) fn report_listening(
        self: &Arc<Self>,
        tmgi: Tmgi,
        session: Option<String>,
        general_purpose: Option<bool>,
        listening: bool,
    ) {
        let mut status = ListeningStatus::new(listening, vec![tmgi]);
        (status.session, status.general_purpose) = (session.clone(), general_purpose);
        self.report(
            self.usage_report(tmgi, status.into()),
            Some(Event::Listening {
                tmgi,
                session,
                listening,
            }),
        );
    }

    fn usage_report(&self, tmgi: Tmgi, usage: MbmsUsage) -> Request {
        let mut request = self.message(
            Service::Base,
            &Body::new().with(&self.own_info()).with(&usage),
        );
        if let Some(bearer) = self
            .state
            .lock()
            .bearers
            .iter()
            .find(|bearer| bearer.tmgi == tmgi)
        {
            request.set_uri(&bearer.announcer);
        }
        request
    }
}
