//! From an INVITE to a running session.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use mbcast_engine::RelayConfig;
use mbcast_signalling::{
    FdSignalling, FileMetadata, Message, MsrpSdp, PayloadType, RequestType, Warning, mime,
};
use mbcast_sip::{Incoming, Response};
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::SessionStatus;
use super::keys::Keys;
use super::run::{Input, Session};
use super::sds::Messages;
use super::spool::Spool;
use crate::dialog::{check_resource_priority, first_offer_in};
use crate::mbms::{Ciphered, Source};
use crate::node::Node;
use crate::procedures::Contents;
use crate::refusal::{Refusal, require};
use crate::rules::{Admission, Caller, Carrier, Proposal, Urgency};

/// How long an INVITE may queue: a little less than callers are known to wait.
const QUEUE_PATIENCE: Duration = Duration::from_secs(30);

/// An INVITE that has passed the rules.
struct Admitted {
    caller: Caller,
    carrier: Carrier,
    offer: MsrpSdp,
    admission: Admission,
    file: Option<(FdSignalling, FileMetadata)>,
}

pub(crate) async fn invite(node: &Arc<Node>, request: Incoming, contents: Contents) {
    let prepared = async {
        let mut admitted = admit(node, &request, &contents)?;
        let share =
            crate::gate::take_session(node, &admitted.caller.user, admitted.admission.urgency)?;
        let room = find_room(node, &request, &admitted).await?;
        let changes = std::mem::take(&mut admitted.admission.changes);
        node.commit(changes).await?;
        Ok((build(node, &contents, admitted, room).await?, share))
    };
    match prepared.await {
        Ok(((session, offer), share)) => drop(node.tasks.spawn(async move {
            let _share = share;
            session.run(request, offer).await;
        })),
        Err(refusal) => {
            let refusal = crate::partner::resolve_alias(node, &contents, refusal).await;
            node.answer(request, Err(refusal));
        }
    }
}

fn admit(node: &Node, request: &Incoming, contents: &Contents) -> Result<Admitted, Refusal> {
    use RequestType::*;
    let info = &contents.info;
    require(info.pre_established != Some(true), Warning::W226)?;
    let carrier = match info.request_type {
        Some(OneToOneSds | GroupSds) => Carrier::Standalone,
        Some(OneToOneSdsSession | GroupSdsSession) => Carrier::Session,
        Some(OneToOneFd | GroupFd) => Carrier::MediaFile,
        _ => return Err(Refusal::forbidden("the request is of no known MCData kind")),
    };
    contents.require_service(carrier.kind().service())?;
    let caller = contents.caller(node)?;
    let offer: MsrpSdp = first_offer_in(&contents.body)?;
    super::member::check_offer(node, request, &offer)?;
    let listed = contents.listed()?;
    let is_file = carrier == Carrier::MediaFile;
    let file = match contents.body.get()? {
        Some(Message::Fd(signalling)) if is_file => {
            let metadata = offer
                .file
                .clone()
                .or(signalling.metadata.clone())
                .unwrap_or_default();
            Some((signalling, metadata))
        }
        _ => None,
    };
    let proposal = Proposal {
        caller: &caller,
        carrier,
        info,
        listed: listed.as_deref(),
        size: file
            .as_ref()
            .and_then(|(_, metadata)| metadata.size)
            .unwrap_or_default(),
        payloads: if is_file {
            &[PayloadType::FileUrl]
        } else {
            &[]
        },
        mandatory: file
            .as_ref()
            .is_some_and(|(signalling, _)| signalling.mandatory),
        defect: (is_file && file.is_none()).then(|| Warning::W199.into()),
        location: contents.body.part(mime::LOCATION),
    };
    let admission = node.update(|state, now| state.admit(now, proposal))?;
    check_resource_priority(node, request, admission.urgency)?;
    Ok(Admitted {
        caller,
        carrier,
        offer,
        admission,
        file,
    })
}

/// Congestion control for the media plane. An urgent communication is let in over the limit.
async fn find_room(
    node: &Node,
    request: &Incoming,
    admitted: &Admitted,
) -> Result<Option<OwnedSemaphorePermit>, Refusal> {
    let sessions = &node.sessions;
    let free = sessions.room.clone().try_acquire_owned().ok();
    if free.is_some() || admitted.admission.urgency != Urgency::Normal {
        return Ok(free);
    }
    node.update(|state, now| {
        state.shed(
            now,
            &admitted.caller.user,
            sessions.queued.load(Ordering::Relaxed),
        )
    })?;
    request.progress(
        Response::new(100).with_header("Warning", Warning::W215.header(node.identity.host())),
    );
    sessions.queued.fetch_add(1, Ordering::Relaxed);
    let room = tokio::select! {
        room = sessions.room.clone().acquire_owned() => room.ok(),
        () = tokio::time::sleep(QUEUE_PATIENCE) => None,
        () = request.cancelled() => None,
        () = node.stop.cancelled() => None,
    };
    sessions.queued.fetch_sub(1, Ordering::Relaxed);
    room.map(Some)
        .ok_or_else(|| Refusal::busy("the server is congested"))
}

async fn build(
    node: &Arc<Node>,
    contents: &Contents,
    admitted: Admitted,
    room: Option<OwnedSemaphorePermit>,
) -> Result<(Session, MsrpSdp), Refusal> {
    let Admitted {
        caller,
        carrier,
        offer,
        admission,
        file,
    } = admitted;
    let Admission { marks, urgency, .. } = admission;
    let (group, mut chosen, info) = (
        admission.group.clone(),
        admission.chosen.clone(),
        admission.info.clone(),
    );
    let restricted = admission.audience.restricted;
    let spool = match file {
        Some(file) => Some(Box::new(
            Spool::open(node, contents, admission, file).await?,
        )),
        None => None,
    };
    let (inbox, inputs) = mpsc::unbounded_channel();
    let (media, events) = (Messages::new(node.config.limits.sds_bytes), inbox.clone());
    let config = RelayConfig::new()
        .priority(urgency.into())
        .on_event(move |event| drop(events.send(Input::Media(event))));
    let relay = match node.engine.relay(match &spool {
        Some(spool) => spool.configure(config),
        None => media.configure(config),
    }) {
        Ok(relay) => relay,
        Err(error) => {
            tracing::warn!(%error, "the engine refused a relay");
            if let Some(spool) = spool {
                spool.hand_over(node).await;
            }
            return Err(Refusal::busy("the media plane is not available"));
        }
    };
    let relay = Arc::new(relay);
    let id = format!("session-{:032x}", rand::random::<u128>());
    let target = group
        .as_ref()
        .or(chosen.iter().flatten().next())
        .map(ToString::to_string)
        .unwrap_or_default();

    // Whoever hears a bearer can read it, so what is not for every member stays off it.
    let for_all = chosen.is_none()
        && !restricted
        && node.read(|state| {
            group
                .iter()
                .filter_map(|id| state.directory.groups.get(id))
                .all(|group| group.rules.is_empty())
        });
    // TS 24.282 9.2.6: MBMS carries sessions and files, not standalone messages.
    let ciphered = node
        .config
        .mbms
        .is_protected()
        .then(|| Arc::new(Ciphered::new(relay.clone())));
    let source = ciphered
        .clone()
        .map_or::<Arc<dyn Source>, _>(relay.clone(), |ciphered| ciphered);
    let handed_on = spool
        .as_ref()
        .is_some_and(|spool| spool.coverage.is_broadcast());
    let mapping = group
        .as_ref()
        .filter(|_| for_all && carrier != Carrier::Standalone && !handed_on)
        .and_then(|group| {
            let reports = inbox.clone();
            node.mbms.map(group, &id, source, move |device, on| {
                drop(reports.send(Input::Listening(device, on)))
            })
        });
    if let Some(chosen) = &mut chosen {
        chosen.push(caller.user.clone());
        chosen.sort();
        chosen.dedup();
    }
    let parties = group
        .clone()
        .map_or_else(|| chosen.clone().unwrap_or_default(), |group| vec![group]);
    let status = SessionStatus {
        id: id.clone(),
        kind: match carrier {
            Carrier::Session => "sds-session",
            Carrier::MediaFile => "file",
            _ => "sds",
        },
        initiator: caller.user.to_string(),
        target,
        started: node.clock.now().seconds(),
        connected: 0,
        listening: 0,
    };
    node.sessions.insert(&parties, inbox.clone(), status);
    node.metrics.sessions.inc();
    let session = Session {
        node: node.clone(),
        id,
        carrier,
        initiator: caller,
        group,
        chosen,
        parties,
        info,
        parts: spool
            .as_ref()
            .map_or_else(|| contents.relayed_parts(), |spool| spool.parts()),
        marks,
        urgency,
        relay,
        keys: ciphered.filter(|_| mapping.is_some()).map(Keys::new),
        mapping,
        members: HashMap::new(),
        legs: HashMap::new(),
        declined: HashSet::new(),
        trunks: Default::default(),
        inbox,
        inputs,
        steps: Default::default(),
        opening: None,
        release: Default::default(),
        ending: None,
        media,
        spool,
        _room: room,
    };
    Ok((session, offer))
}
