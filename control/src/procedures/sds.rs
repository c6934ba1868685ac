//! Short data over the signalling plane (TS 24.282 9.2.2).

use mbcast_signalling::{DataPayload, Message, Payload, Service, Warning, mime};
use mbcast_sip::Response;

use super::{Contents, Reply, deposit};
use crate::node::Node;
use crate::partner::{self, Crossing};
use crate::refusal::Refusal;
use crate::rules::{Admission, Carrier, Content, Proposal, Start};

pub(crate) async fn serve(
    node: &Node,
    contents: &Contents,
    signalling: Option<Message>,
) -> Result<Reply, Refusal> {
    contents.require_service(Service::Sds)?;
    let caller = contents.caller(node)?;
    let listed = contents.listed()?;
    let payload = contents.body.get::<DataPayload>()?;
    let (ids, wants_reports, complete) = match &signalling {
        Some(Message::Sds(sds)) => (Some(sds.ids), sds.disposition.is_some(), true),
        other => (None, false, matches!(other, Some(Message::Protected(_)))),
    };
    let kinds: Vec<_> = payload
        .iter()
        .flat_map(|payload| &payload.payloads)
        .map(Payload::kind)
        .collect();
    let proposal = Proposal {
        caller: &caller,
        carrier: Carrier::Message,
        info: &contents.info,
        listed: listed.as_deref(),
        size: payload.as_ref().map_or(0, |payload| payload.size() as u64),
        payloads: &kinds,
        mandatory: false,
        defect: (!complete || payload.is_none()).then(|| Warning::W199.into()),
        location: contents.body.part(mime::LOCATION),
    };
    let parts = contents.relayed_parts();
    let (communication, response, deposits) = node
        .change(|state, now| {
            let mut admission = state.admit(now, proposal)?;
            let response = accepted(node, &admission);
            let deposits = admission.take_deposits(false);
            let content = Content {
                ids,
                parts,
                wants_reports,
                file: None,
            };
            let (changes, communication) = state.accept(now, admission, content, Start::Now);
            Ok::<_, Refusal>((changes, (communication, response, deposits)))
        })
        .await?;
    let crossing = Crossing {
        chosen: listed.is_some(),
        file: None,
    };
    let (response, deposited) = tokio::join!(
        partner::forward(node, &communication, crossing, response),
        deposit(node, &communication, &deposits, None)
    );
    Ok(deposited.and(response)?.into())
}

/// The 202, with a warning if nobody gets the communication just now.
pub(crate) fn accepted(node: &Node, admission: &Admission) -> Response {
    let warning = match admission {
        Admission { queued: true, .. } => Warning::W215,
        _ if admission.audience.present.is_empty() => Warning::W232,
        _ => return Response::new(202),
    };
    Response::new(202).with_header("Warning", warning.header(node.identity.host()))
}
