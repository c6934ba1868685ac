//! Short data over the signalling plane (TS 24.282 9.2.2).

use mbcast_content_store::{Deposit, FileId};
use mbcast_signalling::{DataPayload, Message, Part, Payload, Service, Warning, mime};
use mbcast_sip::Response;

use super::{Contents, Reply};
use crate::id::Id;
use crate::node::Node;
use crate::partner::{self, Crossing};
use crate::refusal::Refusal;
use crate::rules::{Admission, Carrier, Communication, Content, Proposal, Start};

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

impl Contents {
    /// The parts that reach the recipients unchanged. Keys for protected payloads are among them (6.6).
    pub(crate) fn relayed_parts(&self) -> Vec<Part> {
        let location = (self.info.alert == Some(true)).then_some(mime::LOCATION);
        let kinds = [mime::SIGNALLING, mime::PAYLOAD, mime::MIKEY]
            .into_iter()
            .chain(location);
        kinds
            .filter_map(|kind| Some(Part::new(kind, self.body.part(kind)?.data.clone())))
            .collect()
    }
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

/// Puts a communication in message store accounts. A sender's retry adds no second copy.
pub(crate) async fn deposit(
    node: &Node,
    communication: &Communication,
    accounts: &[Id],
    file: Option<FileId>,
) -> Result<(), Refusal> {
    if accounts.is_empty() {
        return Ok(());
    }
    let store = node
        .content
        .as_ref()
        .ok_or_else(|| Refusal::new(500, "the server has no message store"))?;
    // Protected signalling hides its identifiers.
    let ids = communication
        .ids
        .unwrap_or_else(mbcast_signalling::Ids::random);
    let mut deposit = Deposit::new(&*communication.sender, ids.conversation, ids.message);
    if let Some(group) = &communication.group {
        deposit = deposit.group(&**group);
    } else if let Some(user) = communication.recipients.first() {
        deposit = deposit.to(&**user);
    }
    if let Some(file) = file {
        deposit = deposit.file(file);
    }
    for part in communication
        .template
        .body()
        .parts
        .into_iter()
        .filter(|part| !part.is(mime::INFO))
    {
        deposit = deposit.part(&part.content_type, part.data);
    }
    Ok(store.messages().deposit(deposit, accounts).await?)
}
