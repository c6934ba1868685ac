//! The offer of a stored file (TS 24.282 10.2.4.4, 11.2).

use std::sync::Arc;

use mbcast_content_store::FileInfo;
use mbcast_signalling::{Delivery, FdSignalling, Message, Part, PayloadType, Warning, mime};

use super::Coverage;
use super::broadcast::Transfer;
use crate::clock::Time;
use crate::node::Node;
use crate::partner::{self, Crossing};
use crate::procedures::{Contents, Reply, accepted, deposit};
use crate::refusal::{Refusal, require};
use crate::rules::{Admission, Caller, Carrier, Communication, Content, Proposal, Start};

pub(super) async fn serve(
    node: &Arc<Node>,
    caller: &Caller,
    contents: &Contents,
    signalling: Option<Message>,
) -> Result<Reply, Refusal> {
    let listed = contents.listed()?;
    let (found, defect) = match find_file(node, caller, contents, signalling).await {
        Ok(found) => (Some(found), None),
        Err(refusal) => (None, Some(refusal)),
    };
    let proposal = Proposal {
        caller,
        carrier: Carrier::HttpFile,
        info: &contents.info,
        listed: listed.as_deref(),
        size: found.as_ref().map_or(0, |(_, file)| file.size),
        payloads: &[PayloadType::FileUrl],
        mandatory: found.as_ref().is_some_and(|(offer, _)| offer.mandatory),
        defect,
        location: contents.body.part(mime::LOCATION),
    };
    let mut admission = node.update(|state, now| state.admit(now, proposal))?;
    let (offer, file) = found.ok_or(Warning::W212)?;

    let mut parts = contents.relayed_parts();
    parts.retain(|part| !part.is(mime::PAYLOAD));
    let crossing = Crossing {
        chosen: listed.is_some(),
        file: parts
            .first()
            .map(|signalling| (file.id, signalling.clone())),
    };
    let response = accepted(node, &admission);
    let deposits = admission.take_deposits(contents.info.deposit_file == Some(true));
    let wish = contents.info.delivery;
    let communication = distribute(node, admission, &offer, parts, &file, wish).await?;
    let (response, deposited) = tokio::join!(
        partner::forward(node, &communication, crossing, response),
        deposit(node, &communication, &deposits, Some(file.id))
    );
    Ok(deposited.and(response)?.into())
}

/// Stores an admitted offer, whose signalling is the first of `parts`, and starts its delivery.
pub(crate) async fn distribute(
    node: &Arc<Node>,
    admission: Admission,
    offer: &FdSignalling,
    mut parts: Vec<Part>,
    file: &Arc<FileInfo>,
    wish: Option<Delivery>,
) -> Result<Arc<Communication>, Refusal> {
    let store = node.content.as_ref().ok_or(Warning::W212)?;
    let audience = &admission.audience;
    store
        .grant(
            file.id,
            audience
                .present
                .iter()
                .chain(&audience.away)
                .chain(&audience.absent),
        )
        .await?;
    let until = available_until(node, offer);
    store.keep_until(file.id, until.to_system()).await?;
    let coverage = if file.size == 0 {
        Coverage::default()
    } else {
        Coverage::of(node, &admission, wish)
    };
    let transfer = Transfer::prepare(node, file, admission.urgency, &coverage).await;

    // Table 7.5.2.1.21-1 of TS 23.282: a file that is broadcast is a mandatory download.
    if let Some(part) = parts
        .first_mut()
        .filter(|_| transfer.is_some() || is_small(node, &admission, file.size))
    {
        part.data = mbcast_signalling::set_mandatory_download(&part.data)?;
    }
    let (start, held) = match transfer
        .as_ref()
        .map(|transfer| transfer.announcement(admission.info.clone(), &parts))
    {
        None => (Start::Now, None),
        Some(first) if node.config.files.bearer_offers => (Start::Relayed, Some(first)),
        Some(first) => (Start::Announcing(first), None),
    };
    let content = Content {
        ids: Some(offer.ids),
        parts,
        wants_reports: offer.report_completion,
        file: Some((file.url.clone(), until)),
    };
    let communication = node
        .change(|state, now| Ok::<_, Refusal>(state.accept(now, admission, content, start)))
        .await?;

    node.files
        .record(&communication, file.size, &coverage, transfer.is_some());
    if let Some(transfer) = transfer {
        node.spawn(transfer.run(communication.serial, file.clone(), held));
    }
    Ok(communication)
}

/// Warnings 199 and 209 to 212. Only a file in our own store that the sender may read can be offered.
async fn find_file(
    node: &Node,
    caller: &Caller,
    contents: &Contents,
    signalling: Option<Message>,
) -> Result<(FdSignalling, Arc<FileInfo>), Refusal> {
    let Message::Fd(offer) = signalling.ok_or(Warning::W199)? else {
        return Err(Warning::W209.into());
    };
    require(
        contents.body.parts_of(mime::SIGNALLING).count() == 1,
        Warning::W209,
    )?;
    require(offer.payloads.len() == 1, Warning::W210)?;
    let url = offer.file_url().ok_or(Warning::W211)?;
    let store = node.content.as_ref().ok_or(Warning::W212)?;
    let file = store.find(url).await?.ok_or(Warning::W212)?;
    require(store.may_read(file.id, &caller.user).await?, Warning::W212)?;
    Ok((offer, file))
}

/// TDC2 (12.4.1).
pub(crate) fn available_until(node: &Node, offer: &FdSignalling) -> Time {
    let (config, now) = (&node.config.files, node.clock.now());
    let asked = offer
        .metadata
        .as_ref()
        .and_then(|metadata| metadata.available_until)
        .map(Time::from_seconds);
    asked
        .filter(|&asked| asked > now)
        .unwrap_or(now + config.availability)
        .min(now + config.max_availability)
}

/// 11.2: whether a file is downloaded without asking.
pub(crate) fn is_small(node: &Node, admission: &Admission, size: u64) -> bool {
    let of_group = node.read(|state| {
        state
            .directory
            .groups
            .get(admission.group.as_ref()?)?
            .auto_receive_bytes
    });
    of_group
        .or(node.config.files.auto_receive_bytes)
        .is_some_and(|limit| size <= limit)
}
