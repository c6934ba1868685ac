//! What this system sends to a partner: messages, offers, questions about aliases, and reports.

use futures_util::future::join_all;
use mbcast_content_store::FileId;
use mbcast_signalling::{Body, Info, Part, ResourceList, Service, Warning, mime};
use mbcast_sip::{Error, Response};

use super::answer::{Reached, outcome_of, refusal_in, shortfall};
use super::files::share;
use crate::dialog::{body_in, warning_in};
use crate::id::Id;
use crate::node::Node;
use crate::procedures::Contents;
use crate::refusal::Refusal;
use crate::rules::{Change, Communication, Outcome, Template};

/// How a stored communication is put to partners.
pub(crate) struct Crossing {
    /// Whether the sender chose among a group's members.
    pub(crate) chosen: bool,
    /// An offered file, and its signalling as the sender wrote it: whether the download is
    /// mandatory for being small or broadcast is each system's own decision.
    pub(crate) file: Option<(FileId, Part)>,
}

/// Sends a communication once to each partner that serves some of its recipients, and returns
/// the sender's answer: `accepted`, unless it reached nobody or a partner failed.
pub(crate) async fn forward(
    node: &Node,
    communication: &Communication,
    crossing: Crossing,
    accepted: Response,
) -> Result<Response, Refusal> {
    if node.partners.0.is_empty() {
        return Ok(accepted);
    }
    let (serial, recipients) = (communication.serial, &communication.recipients);
    let (partners, at_home) = node.read(|state| {
        let at_home = recipients.iter().any(|user| !state.is_foreign(user));
        (state.partners_of(recipients), at_home)
    });
    let asking = partners
        .iter()
        .map(|&partner| cross(node, partner, communication, &crossing));
    let outcomes = join_all(asking).await;
    let reached = at_home || outcomes.iter().any(Result::is_ok);
    let (mut response, mut refusals) = (accepted, Vec::new());
    for (outcome, partner) in outcomes.into_iter().zip(partners) {
        if reached {
            let outcome = outcome
                .as_ref()
                .map_or_else(outcome_of, |_| Outcome::Delivered);
            node.update(|state, now| state.crossed(now, serial, partner, outcome));
        }
        match outcome {
            Err(refusal) => refusals.push((shortfall(node, partner, &refusal), refusal)),
            // The recipient's own system knows whether they get it now or later.
            Ok(answer) if communication.group.is_none() => {
                let warning = warning_in(&answer).map(|code| code.header(node.identity.host()));
                response = warning
                    .into_iter()
                    .fold(Response::new(202), |response, warning| {
                        response.with_header("Warning", warning)
                    });
            }
            Ok(_) => {}
        }
    }
    match refusals.into_iter().min_by_key(|(text, _)| text.is_none()) {
        Some((_, refusal)) if !reached => {
            // The sender is told that it failed, so it must not cross later, even after a restart.
            let withdrawal = node.change(|state, now| {
                state.apply(now, vec![Change::Withdrawn(serial)]);
                Ok::<_, Refusal>((vec![Change::Withdrawn(serial)], ()))
            });
            withdrawal.await?;
            Err(refusal)
        }
        Some((Some(text), _)) => Ok(Response::new(202).with_warning(node.identity.host(), &text)),
        _ => Ok(response),
    }
}

/// Asks one partner, and stops waiting for the reports of those of its users that it does not reach.
pub(super) async fn cross(
    node: &Node,
    partner: usize,
    communication: &Communication,
    crossing: &Crossing,
) -> Result<Response, Refusal> {
    let link = &node.partners.0[partner];
    let outcome = async {
        let body = request_body(node, partner, communication, crossing).await?;
        let response = link.ask(node, communication.kind.service(), &body).await?;
        if response.is_success() {
            Ok(response)
        } else {
            Err(refusal_in(link, &response))
        }
    }
    .await;
    let reached = outcome
        .as_ref()
        .map_or_else(|_| Reached::nobody(), Reached::in_answer);
    reached.excuse_others(node, communication.serial, partner);
    outcome
}

/// TS 24.282 9.2.2.3.1: the sender's request, with `mcdata-calling-user-id` added.
pub(super) async fn request_body(
    node: &Node,
    partner: usize,
    communication: &Communication,
    crossing: &Crossing,
) -> Result<Body, Refusal> {
    let downlink = communication.template.body();
    let info: Info = downlink.get()?.unwrap_or_default();
    let mut body = Body::default().with(&node.read(|state| state.info_for_partner(info)));
    if crossing.chosen || communication.group.is_none() {
        let users = node.read(|state| state.served_by(partner, &communication.recipients));
        body = body.with(&ResourceList::new(users.iter().map(Id::to_string)));
    }
    let mut kinds = vec![mime::PAYLOAD, mime::MIKEY, mime::LOCATION];
    match &crossing.file {
        None => kinds.push(mime::SIGNALLING),
        Some((id, signalling)) => {
            let description = share(node, partner, *id).await?;
            body.parts.extend([signalling.clone(), description]);
        }
    }
    let relayed = |part: &Part| kinds.iter().any(|kind| part.is(kind));
    body.parts
        .extend(downlink.parts.into_iter().filter(relayed));
    Ok(body)
}

/// TS 23.282 7.5.2.4.3 step 6. A request that passed the sender's checks, and was refused only
/// because nobody here holds its alias, gets the answer of the partner whose alias it is.
pub(crate) async fn resolve_alias(node: &Node, contents: &Contents, refusal: Refusal) -> Refusal {
    let asked = contents.info.call_to_alias == Some(true) && refusal.warning == Some(Warning::W145);
    let question = || {
        let alias = Id::parse(contents.listed().ok()??.first()?)?;
        let index = node.read(|state| state.directory.partner_of(&alias))?;
        let user = contents.caller(node).ok()?.user;
        // Nothing is passed on to a third system.
        node.read(|state| !state.is_foreign(&user)).then_some(())?;
        let mut info = Info::new(contents.info.request_type.clone()?);
        info.calling_user = Some(user.to_string());
        info.call_to_alias = Some(true);
        let body = Body::default()
            .with(&info)
            .with(&ResourceList::new([&*alias]));
        Some((index, contents.service?, body))
    };
    let Some((index, service, body)) = asked.then(question).flatten() else {
        return refusal;
    };
    let link = &node.partners.0[index];
    let response = match link.ask(node, service, &body).await {
        Ok(response) if response.status() == 300 => response,
        Ok(response) => return refusal_in(link, &response),
        Err(silence) => return silence,
    };
    let info = body_in(&response).get::<Info>().ok().flatten();
    let holder = info.and_then(|info| Id::parse(&info.request_uri?));
    match holder.filter(|user| node.read(|state| state.directory.partner_of(user)) == Some(index)) {
        Some(holder) => {
            Refusal::new(300, "").with_info(|info| info.request_uri = Some(holder.to_string()))
        }
        None => link.refusal(502, "named a holder who is not its user"),
    }
}

/// Sends reports towards `user`, whom the partner at `index` serves (TS 23.282 7.5.2.4.3 step 16).
pub(crate) fn send_reports(
    node: &Node,
    (index, user): (usize, &Id),
    service: Service,
    template: &Template,
    done: impl FnOnce(Result<Response, Error>) + Send + 'static,
) {
    let body = (template.content_type.as_str(), template.render(user));
    node.partners.0[index].send(node, service, body, done);
}
