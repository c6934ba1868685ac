//! What the ledger sends to a partner, with nobody waiting for the answer: alerts, and whatever did
//! not cross at the first attempt.

use std::sync::Arc;

use futures_util::FutureExt;
use mbcast_engine::{Chunk, Direction as LegDirection, LegConfig, RelayConfig};
use mbcast_signalling::{Body, Direction, MsrpSdp, Part, Service, Setup, Warning, mime};

use super::answer::outcome_of;
use super::courier::{Beginning, Consignment, Courier, Errand};
use super::outbound::{Crossing, cross, request_body};
use crate::node::Node;
use crate::refusal::Refusal;
use crate::rules::{Communication, Kind, Outcome};

pub(crate) fn forward_again(node: &Arc<Node>, communication: Arc<Communication>, partner: usize) {
    let owner = node.clone();
    let mut forwarding = Box::pin(async move {
        let outcome = match attempt(&owner, &communication, partner).await {
            Ok(()) => Outcome::Delivered,
            Err(refusal) => outcome_of(&refusal),
        };
        if outcome == Outcome::Refused {
            owner.metrics.abandoned("refused");
        }
        owner.update(|state, now| state.crossed(now, communication.serial, partner, outcome));
    });
    // The first poll sends it, so messages leave in the order of these calls.
    if (&mut forwarding).now_or_never().is_none() {
        node.spawn(forwarding);
    }
}

async fn attempt(
    node: &Arc<Node>,
    communication: &Communication,
    partner: usize,
) -> Result<(), Refusal> {
    let is_alert = communication.kind == Kind::Alert;
    if is_alert && !node.read(|state| state.still_holds(communication)) {
        return Ok(());
    }
    // Whether the sender chose among the members is not stored, so the recipients are always named.
    let crossing = Crossing {
        chosen: !is_alert,
        file: offered_file(node, communication).await?,
    };
    match cross(node, partner, communication, &crossing).await {
        Err(refusal) if refusal.status == 513 && communication.kind == Kind::Sds => {
            let body = request_body(node, partner, communication, &crossing).await?;
            send_standalone(node, partner, communication, body).await
        }
        Err(refusal) if refusal.warning != Some(Warning::W198) => Err(refusal),
        _ => Ok(()),
    }
}

async fn offered_file(
    node: &Node,
    communication: &Communication,
) -> Result<Option<(mbcast_content_store::FileId, Part)>, Refusal> {
    let Some((url, store)) = communication.file.as_ref().zip(node.content.as_ref()) else {
        return Ok(None);
    };
    let file = store.find(url).await?.ok_or(Warning::W212)?;
    let body = communication.template.body();
    let signalling = body.part(mime::SIGNALLING).ok_or(Warning::W199)?;
    Ok(Some((file.id, signalling.clone())))
}

/// TS 24.282 9.2.3: what is too large for a SIP MESSAGE goes in an MSRP session of its own.
async fn send_standalone(
    node: &Arc<Node>,
    partner: usize,
    communication: &Communication,
    mut body: Body,
) -> Result<(), Refusal> {
    let is_content = |part: &mut Part| part.is(mime::SIGNALLING) || part.is(mime::PAYLOAD);
    let mut content: Vec<_> = body.parts.extract_if(.., is_content).collect();
    content.sort_by_key(|part| part.is(mime::PAYLOAD));
    let content = content.into_iter().fold(Body::new(), Body::with_part);
    let (serial, (content_type, data)) = (communication.serial, content.encode());
    let chunk = Chunk::whole(format!("{serial:016x}"), content_type, data);

    let (courier, orders) = Courier::new();
    courier.carry(Consignment::message(node, serial, partner, &chunk));
    courier.finish("SIP;cause=200;text=\"transmission succeeded\"");
    let config = RelayConfig::new()
        .priority(communication.urgency.into())
        .on_event(move |event| _ = courier.follow(&event.kind));
    let relay = (node.engine.relay(config))
        .map_err(|_| Refusal::busy("the media plane is not available"))?;
    let leg = relay
        .leg(LegConfig::new(LegDirection::RecvOnly).tls(!node.lab))
        .map_err(|_| Warning::W179)?;
    let offer = MsrpSdp::new(leg.path(), Direction::SendOnly, Setup::Active);
    body.parts.insert(0, Part::of(&offer));
    let beginning = Beginning::Calling {
        service: Service::Sds,
        body,
        offer: None,
    };
    let mut errand = Errand::new(node, partner, Arc::new(leg), orders);
    errand.run(beginning, &drop).await
}
