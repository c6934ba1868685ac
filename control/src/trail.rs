//! Log lines about communications, under the target `traffic`. Each carries the Conversation ID
//! and Message ID, by which one exchange can be followed, and none carries content.

use mbcast_signalling::{Ids, Message};
use tracing::Level;
use tracing::field::{DisplayValue, display};
use uuid::Uuid;

use crate::node::Node;
use crate::procedures::Contents;
use crate::refusal::Refusal;
use crate::rules::{Change, Serial};

macro_rules! note {
    ($level:ident, $ids:expr, $($fields:tt)*) => {
        tracing::event!(
            target: "traffic",
            Level::$level,
            conversation = $ids.map(|ids: Ids| display(ids.conversation)),
            message_id = $ids.map(|ids: Ids| display(ids.message)),
            $($fields)*
        )
    };
}

/// Logs changes that have been stored. The state must not be locked.
pub(crate) fn stored(node: &Node, changes: &[Change]) {
    for change in changes {
        match change {
            Change::Accepted { communication, .. } => note!(
                INFO,
                communication.ids,
                kind = communication.kind.name(),
                sender = &*communication.sender,
                group = communication.group.as_deref(),
                recipients = communication.addressed,
                "accepted"
            ),
            Change::Repeated(communication) => note!(INFO, communication.ids, "repeated"),
            Change::Withdrawn(serial) => note!(INFO, ids(node, *serial), "withdrawn"),
            Change::Undelivered { serial, user, .. } => {
                note!(DEBUG, ids(node, *serial), user = &**user, "undelivered");
            }
            Change::Reported(report) => note!(
                DEBUG,
                ids(node, report.serial),
                user = &*report.user,
                disposition = ?report.disposition,
                "reported"
            ),
            _ => {}
        }
    }
}

/// Strangers can cause any number of these, so they are logged only on request.
pub(crate) fn refused(contents: &Contents, refusal: &Refusal) {
    let ids = || match contents.body.get().ok()?? {
        Message::Sds(sds) => Some(sds.ids),
        Message::Fd(offer) => Some(offer.ids),
        Message::SdsNotification(report) => Some(report.ids),
        Message::FdNotification(report) => Some(report.ids),
        _ => None,
    };
    note!(DEBUG, ids(), reason = refusal.reason(), "refused");
}

pub(crate) fn abandoned(ids: Option<Ids>, user: &str, reason: &str) {
    note!(DEBUG, ids, user, reason, "abandoned");
}

/// The value of the field `conversation`, for a line about a stored communication.
pub(crate) fn conversation(node: &Node, serial: Serial) -> Option<DisplayValue<Uuid>> {
    Some(display(ids(node, serial)?.conversation))
}

fn ids(node: &Node, serial: Serial) -> Option<Ids> {
    node.read(|state| state.ledger.get(serial)?.communication.ids)
}
