//! What this system sends to a partner: messages, offers, questions about aliases, and reports.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::join_all;
use mbcast_content_store::FileId;
use mbcast_signalling::{Body, Info, Part, ResourceList, Service, Warning, mime};
use mbcast_sip::{Error, Response};

use super::DESCRIPTION;
use super::link::Link;
use crate::id::Id;
use crate::node::Node;
use crate::procedures::Contents;
use crate::refusal::Refusal;
use crate::rules::{Communication, Template};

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
    let abroad = node.read(|state| state.by_partner(&communication.recipients));
    let outcomes = join_all(abroad.iter().map(|(index, users)| {
        cross(
            node,
            &node.partners.0[*index],
            communication,
            &crossing,
            users,
        )
    }))
    .await;
    let foreign: usize = abroad.values().map(Vec::len).sum();
    let reached = foreign < communication.recipients.len() || outcomes.iter().any(Result::is_ok);
    let mut refusals = Vec::new();
    for (outcome, &index) in outcomes.into_iter().zip(abroad.keys()) {
        match outcome {
            Err(refusal) => refusals.push((refusal, index)),
            // The recipient's own system knows whether they get it now or later.
            Ok(response) if communication.group.is_none() => {
                let warning =
                    warning_in(&response).map(|warning| warning.header(node.identity.host()));
                return Ok(warning
                    .into_iter()
                    .fold(Response::new(202), |response, warning| {
                        response.with_header("Warning", warning)
                    }));
            }
            Ok(_) => {}
        }
    }
    // That a partner has nobody affiliated is no failure, and matters least.
    let is_idle = |refusal: &Refusal| refusal.warning == Some(Warning::W198);
    match refusals
        .into_iter()
        .min_by_key(|(refusal, _)| is_idle(refusal))
    {
        Some((refusal, _)) if !reached => Err(refusal),
        Some((refusal, index)) if !is_idle(&refusal) => {
            let name = &node.partners.0[index].partner.name;
            let text = format!(
                "the members in {name} were not reached ({})",
                refusal.reason()
            );
            Ok(Response::new(202).with_warning(node.identity.host(), &text))
        }
        _ => Ok(accepted),
    }
}

/// As [`forward`], for a message in a session, whose pace no partner may set.
pub(crate) fn forward_unawaited(
    node: &Arc<Node>,
    communication: &Arc<Communication>,
    chosen: bool,
) {
    if node.partners.0.is_empty() {
        return;
    }
    let (owner, communication) = (node.clone(), communication.clone());
    let mut forwarding = Box::pin(async move {
        let crossing = Crossing { chosen, file: None };
        if let Err(refusal) = forward(&owner, &communication, crossing, Response::new(202)).await {
            owner.metrics.refused(&refusal);
        }
    });
    // The first poll sends it, so messages leave in the order of these calls.
    if (&mut forwarding).now_or_never().is_none() {
        node.spawn(forwarding);
    }
}

/// Asks one partner, and stops waiting for the reports of those of `users` that it does not reach.
async fn cross(
    node: &Node,
    link: &Link,
    communication: &Communication,
    crossing: &Crossing,
    users: &[Id],
) -> Result<Response, Refusal> {
    let outcome = async {
        let body = request_body(link, communication, crossing, users).await?;
        let response = link.ask(node, communication.kind.service(), &body).await?;
        if response.is_success() {
            Ok(response)
        } else {
            Err(refusal_in(link, &response))
        }
    }
    .await;
    let reached = match &outcome {
        Ok(response) => body_of(response).get::<ResourceList>().ok().flatten(),
        Err(_) => Some(ResourceList::new([""; 0])),
    };
    if let Some(ResourceList { mut uris, .. }) = reached {
        uris.sort();
        let missed = users
            .iter()
            .filter(|user| !crate::directory::listed(&uris, user));
        node.update(|state, _| state.excuse(communication.serial, missed));
    }
    outcome
}

/// TS 24.282 9.2.2.3.1: the sender's request, with `mcdata-calling-user-id` added.
async fn request_body(
    link: &Link,
    communication: &Communication,
    crossing: &Crossing,
    users: &[Id],
) -> Result<Body, Refusal> {
    let downlink = communication.template.body();
    let mut info: Info = downlink.get()?.unwrap_or_default();
    info.request_uri = info.calling_group.take();
    let mut body = Body::default().with(&info);
    if crossing.chosen || communication.group.is_none() {
        body = body.with(&ResourceList::new(users.iter().map(Id::to_string)));
    }
    let mut kinds = vec![mime::PAYLOAD, mime::MIKEY];
    match &crossing.file {
        None => kinds.push(mime::SIGNALLING),
        Some((id, signalling)) => {
            let description = link.files.as_ref().ok_or(Warning::W179)?.share(*id).await?;
            let description = serde_json::json!(description).to_string();
            body.parts
                .extend([signalling.clone(), Part::new(DESCRIPTION, description)]);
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
        let mut info = Info::new(contents.info.request_type.clone()?);
        info.calling_user = Some(contents.caller(node).ok()?.user.to_string());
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
    let info = body_of(&response).get::<Info>().ok().flatten();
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

fn body_of(response: &Response) -> Body {
    let content_type = response.headers().content_type().unwrap_or_default();
    Body::parse(content_type, response.body()).unwrap_or_default()
}

fn warning_in(response: &Response) -> Option<Warning> {
    Warning::new(Warning::code_in(response.headers().get("Warning")?)?)
}

/// A failure travels back with its warning.
fn refusal_in(link: &Link, response: &Response) -> Refusal {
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
