//! Release of a distribution over HTTP, by its sender or by an authorised user (TS 24.282 13.2.2.3, 13.2.5.3, 13.2.6.3).

use std::collections::HashMap;
use std::sync::Arc;

use mbcast_signalling::{Info, Message, Part, Service, Termination, TerminationKind, Warning};
use mbcast_sip::Response;
use parking_lot::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{Ending, close};
use crate::directory::Right;
use crate::id::Id;
use crate::node::Node;
use crate::procedures::Reply;
use crate::refusal::Refusal;
use crate::rules::{Caller, Communication, Serial, Template};

/// The offers whose sender has been given notice: by whom, and the guard of TDC3.
#[derive(Default)]
pub(super) struct Notices(Mutex<HashMap<Serial, (Id, DropGuard)>>);

pub(super) async fn serve(
    node: &Arc<Node>,
    caller: &Caller,
    step: Termination,
) -> Result<Reply, Refusal> {
    let offer = find(node, &step).await?;
    let (user, notices) = (&caller.user, &node.files.notices.0);
    let authorised = node.read(|state| state.directory.may(user, Right::Release));
    let authority = notices.lock().get(&offer.serial).map(|(by, _)| by.clone());
    let accepted = Reply::from(Response::new(202));
    match (step.kind, authority) {
        (TerminationKind::Request, _) if *user == offer.sender => {}
        (TerminationKind::AuthorisedUser, _) if authorised => {}
        (TerminationKind::Intent, None) if authorised => {
            tell(node, &offer.sender, message(&offer, user, &step));
            give_notice(node, offer, user.clone(), step);
            return Ok(accepted);
        }
        (TerminationKind::ExtensionRequest, Some(authority)) if *user == offer.sender => {
            tell(node, &authority, message(&offer, user, &step));
            return Ok(accepted);
        }
        (TerminationKind::ExtensionResponse, Some(authority)) if *user == authority => {
            tell(node, &offer.sender, message(&offer, user, &step));
            if step.extension_accepted == Some(true) {
                notices.lock().remove(&offer.serial);
                return Ok(accepted);
            }
        }
        _ => {
            return Err(Refusal::forbidden(
                "user not authorised to release the communication",
            ));
        }
    }
    let answer = release(node, &offer, user, &step).await?;
    Ok(accepted.then(caller.device, Service::Fd, answer))
}

async fn find(node: &Node, step: &Termination) -> Result<Arc<Communication>, Refusal> {
    let serials = node
        .store
        .offers_of(step.file_url.as_deref().ok_or(Warning::W210)?)
        .await?;
    let offers = node
        .store
        .load_all(&serials)
        .await?
        .into_iter()
        .map(|stored| stored.communication);
    offers
        .rev()
        .find(|offer| offer.ids == Some(step.ids))
        .ok_or(Warning::W224.into())
}

/// Starts TDC3, at whose end the offer is released unless more time was granted.
fn give_notice(node: &Arc<Node>, offer: Arc<Communication>, by: Id, step: Termination) {
    let timer = CancellationToken::new();
    node.files
        .notices
        .0
        .lock()
        .insert(offer.serial, (by.clone(), timer.clone().drop_guard()));
    let node = node.clone();
    node.clone().spawn(async move {
        if timer
            .run_until_cancelled(tokio::time::sleep(node.config.timers.release_notice))
            .await
            .is_some()
            && let Ok(answer) = release(&node, &offer, &by, &step).await
        {
            tell(&node, &by, answer);
        }
    });
}

/// Returns the response for the user who asked.
async fn release(
    node: &Arc<Node>,
    offer: &Communication,
    by: &Id,
    asked: &Termination,
) -> Result<Template, Refusal> {
    node.files.notices.0.lock().remove(&offer.serial);
    let released = close(node, offer.serial, Ending::Withdrawn).await?;
    let step = |kind| {
        let mut step = Termination::new(kind, asked.ids);
        (step.application, step.file_url) = (asked.application.clone(), offer.file.clone());
        step
    };
    if released && *by != offer.sender {
        tell(
            node,
            &offer.sender,
            message(offer, by, &step(TerminationKind::Stopped)),
        );
    }
    let mut response = step(TerminationKind::Response);
    response.released = Some(released);
    Ok(message(offer, by, &response))
}

fn message(offer: &Communication, from: &Id, step: &Termination) -> Template {
    let mut info = Info::default();
    (info.calling_user, info.calling_group) = (
        Some(from.to_string()),
        offer.group.as_ref().map(Id::to_string),
    );
    Template::new(info, [Part::of(&Message::from(step.clone()))])
}

fn tell(node: &Node, user: &Id, template: Template) {
    node.tell_user(user, Service::Fd, &template);
}
