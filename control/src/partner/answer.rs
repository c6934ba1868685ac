//! What a partner's answers mean, and the list of users that ours carry.

use mbcast_signalling::{Body, Format, Part, ResourceList, Warning};
use mbcast_sip::Response;

use super::link::Link;
use crate::dialog::{body_in, warning_in};
use crate::directory::listed;
use crate::id::Id;
use crate::node::Node;
use crate::refusal::Refusal;
use crate::rules::{Outcome, Serial};

/// Our own part of an INVITE and its 200, where a plain resource list would name chosen members.
const IN_SESSION: &str = "application/vnd.mbcast.partner-reached+xml";
/// The most users that are listed, which keeps the list well within a SIP message.
const MAX_LISTED: usize = 500;

/// The users of one system whose reports are worth waiting for, in order, if it has said.
#[derive(Default)]
pub(crate) struct Reached(Option<Vec<String>>);

impl Reached {
    pub(crate) fn among(users: &[Id]) -> Self {
        Self((users.len() <= MAX_LISTED).then(|| users.iter().map(Id::to_string).collect()))
    }

    pub(super) fn nobody() -> Self {
        Self::among(&[])
    }

    pub(super) fn in_answer(response: &Response) -> Self {
        Self::read(body_in(response).part(ResourceList::MIME))
    }

    pub(super) fn in_session(body: &Body) -> Self {
        Self::read(body.part(IN_SESSION))
    }

    fn read(part: Option<&Part>) -> Self {
        let list = part.and_then(|part| ResourceList::decode(&part.data).ok());
        Self(list.map(|ResourceList { mut uris, .. }| {
            uris.sort();
            uris
        }))
    }

    pub(super) fn into_list(self) -> Option<ResourceList> {
        self.0.map(ResourceList::new)
    }

    pub(crate) fn into_session_part(self) -> Option<Part> {
        Some(Part::new(IN_SESSION, self.into_list()?.encode()))
    }

    /// Stops waiting for the reports of the partner's other users.
    pub(super) fn excuse_others(&self, node: &Node, serial: Serial, partner: usize) {
        let Some(reached) = &self.0 else { return };
        node.update(|state, _| {
            let Some(entry) = state.ledger.get(serial) else {
                return;
            };
            let users = state.served_by(partner, &entry.communication.recipients);
            state.excuse(serial, users.iter().filter(|user| !listed(reached, user)));
        });
    }
}

/// A failure travels back with its warning.
pub(super) fn refusal_in(link: &Link, response: &Response) -> Refusal {
    let status = response.status();
    match warning_in(response) {
        Some(warning) if warning.status() == status => warning.into(),
        _ => {
            let why = response
                .warning()
                .unwrap_or_else(|| response.reason().into());
            let status = if (400..700).contains(&status) {
                status
            } else {
                502
            };
            link.refusal(status, &format!("refused: {why:.200}"))
        }
    }
}

/// Whether a failure is about the moment, and so worth another attempt.
pub(super) fn outcome_of(refusal: &Refusal) -> Outcome {
    match refusal.status {
        // Congestion or its limit on requests, which pass sooner than TDP1.
        500 => Outcome::Busy,
        408 | 502..=504 => Outcome::Failed,
        _ => Outcome::Refused,
    }
}

/// The warning for a sender whom others have heard. That a partner has nobody affiliated, or that
/// its users declined, is no failure.
pub(crate) fn shortfall(node: &Node, partner: usize, refusal: &Refusal) -> Option<String> {
    if matches!(refusal.warning, Some(Warning::W198 | Warning::W110)) {
        return None;
    }
    let (name, reason) = (&node.config.partners[partner].name, refusal.reason());
    Some(match outcome_of(refusal) {
        Outcome::Refused => format!("the members in {name} were not reached ({reason})"),
        _ => format!("the members in {name} were not reached yet ({reason})"),
    })
}
