//! From an INVITE to a running communication (TS 24.282 20.3.1, 20.4.2).

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use mbcast_engine::IpRelayConfig;
use mbcast_signalling::{Delivery, IpSdp, RequestType, Warning, mime};
use mbcast_sip::Incoming;
use tokio::sync::mpsc;

use super::run::{Communication, Input};
use super::{IpStatus, Live, Table, pool};
use crate::dialog::{check_resource_priority, check_session_timer, first_offer_in};
use crate::directory::Right;
use crate::id::Id;
use crate::node::Node;
use crate::procedures::Contents;
use crate::refusal::{Refusal, require};
use crate::rules::{Admission, Caller, Carrier, Proposal, Urgency, share_key};

/// A group's subnet has room for this many devices of each member.
const DEVICES_A_MEMBER: usize = 2;
/// More devices than this in one group are not given addresses.
const MAX_HOSTS: usize = 4094;

/// An INVITE that has passed the rules.
pub(super) struct Call {
    pub(super) request: Incoming,
    pub(super) caller: Caller,
    pub(super) offer: IpSdp,
}

pub(crate) async fn invite(node: &Arc<Node>, request: Incoming, contents: Contents) {
    let admitted = async {
        let (caller, offer, mut admission) = admit(node, &request, &contents)?;
        let changes = std::mem::take(&mut admission.changes);
        node.commit(changes).await?;
        let unicast = contents.info.delivery == Some(Delivery::Unicast);
        Ok((
            find_or_start(node, admission, &offer, unicast)?,
            caller,
            offer,
        ))
    };
    match admitted.await {
        // A communication that has just ended drops the request, which answers it with 500.
        Ok((inbox, caller, offer)) => drop(inbox.send(Input::Call(Box::new(Call {
            request,
            caller,
            offer,
        })))),
        Err(refusal) => node.answer(request, Err(refusal)),
    }
}

/// Packets go only to the host that the device's SIP came from, unless that is a trusted core.
pub(super) fn check_address(node: &Node, peer: IpAddr, sdp: &IpSdp) -> Result<(), Refusal> {
    if sdp.address.ip().to_canonical() == peer.to_canonical() || node.config.trusts(peer) {
        Ok(())
    } else {
        Err(Refusal::new(
            488,
            "the tunnel must end at the address that SIP comes from",
        ))
    }
}

fn admit(
    node: &Node,
    request: &Incoming,
    contents: &Contents,
) -> Result<(Caller, IpSdp, Admission), Refusal> {
    let (caller, listed) = (contents.caller(node)?, contents.listed()?);
    match contents.info.request_type {
        Some(RequestType::OneToOneIp) => require(
            listed.as_ref().is_some_and(|list| list.len() == 1),
            Warning::W227,
        )?,
        Some(RequestType::GroupIp) => {}
        _ => return Err(Refusal::forbidden("the request is of no known MCData kind")),
    }
    let offer: IpSdp = first_offer_in(&contents.body)?;
    check_address(node, request.source().ip(), &offer)?;
    check_session_timer(request.headers())?;
    require(
        node.read(|state| state.directory.may(&caller.user, Right::IpConnectivity)),
        Warning::W200,
    )?;
    let (_, limits) = node.config.ip.terms(&caller.user);
    if limits.time_left(node.clock.now()) == Some(Duration::ZERO) {
        return Err(Refusal::forbidden(
            "IP connectivity is not allowed at this hour",
        ));
    }
    let proposal = Proposal {
        caller: &caller,
        carrier: Carrier::Ip,
        info: &contents.info,
        listed: listed.as_deref(),
        size: 0,
        payloads: &[],
        mandatory: false,
        defect: None,
        location: contents.body.part(mime::LOCATION),
    };
    let admission = node.update(|state, now| state.admit(now, proposal))?;
    check_resource_priority(node, request, admission.urgency)?;
    Ok((caller, offer, admission))
}

fn find_or_start(
    node: &Arc<Node>,
    admission: Admission,
    offer: &IpSdp,
    unicast: bool,
) -> Result<mpsc::UnboundedSender<Input>, Refusal> {
    let Admission {
        sender,
        group,
        mut chosen,
        info,
        urgency,
        marks,
        ..
    } = admission;
    let config = &node.config.ip;
    let target = group
        .as_ref()
        .or(chosen.iter().flatten().next())
        .map(Id::to_string)
        .unwrap_or_default();
    let open_to_group = group.is_some() && chosen.is_none();
    let document = node.read(|state| state.directory.groups.get(group.as_ref()?).cloned());
    let hosts = document.as_ref().map_or(2, |group| {
        (group.members.len() * DEVICES_A_MEMBER).min(MAX_HOSTS)
    });

    let key = share_key(group.as_ref(), &sender, chosen.iter().flatten().next());
    let pools = node.read(|state| pool::part_of(&config.pools, state.share_of(key), state.shares));

    let mut table = node.ip.0.lock();
    let Table { live, lent } = &mut *table;
    if let Some(running) = live
        .values()
        .find(|live| open_to_group && live.open_to_group && live.group == group)
    {
        return Ok(running.inbox.clone());
    } else if live.len() >= config.communications && urgency == Urgency::Normal {
        return Err(Refusal::busy("the server is congested"));
    }
    let share = crate::gate::take_session(node, &sender, urgency)?;
    let (inbox, inputs) = mpsc::unbounded_channel();
    let events = inbox.clone();
    let relay = IpRelayConfig::new()
        .priority(urgency.into())
        .on_event(move |event| drop(events.send(Input::Limit(event))));
    let relay = Arc::new(
        node.engine
            .ip_relay(relay)
            .map_err(|_| Refusal::busy("the media plane is not available"))?,
    );
    let subnet = lent
        .take(&pools, hosts)
        .ok_or_else(|| Refusal::busy("the address pools are exhausted"))?;
    let id = format!("ip-{:032x}", rand::random::<u128>());
    let status = IpStatus {
        id: id.clone(),
        initiator: sender.to_string(),
        target,
        started: node.clock.now().seconds(),
        subnet,
        tunnels: Vec::new(),
    };
    live.insert(
        id.clone(),
        Live {
            inbox: inbox.clone(),
            group: group.clone(),
            open_to_group,
            status,
            endpoints: Vec::new(),
        },
    );
    drop(table);

    // Whoever hears a bearer can read it, so what is not for every member stays off it.
    let for_all = config.broadcast
        && !unicast
        && open_to_group
        && document.is_some_and(|group| group.rules.is_empty());
    let mapping = group.as_ref().filter(|_| for_all).and_then(|group| {
        let reports = inbox.clone();
        node.mbms.map(group, &id, relay.clone(), move |device, on| {
            drop(reports.send(Input::Listening(device, on)))
        })
    });
    chosen
        .iter_mut()
        .for_each(|chosen| chosen.push(sender.clone()));
    let communication = Communication {
        node: node.clone(),
        id,
        initiator: sender,
        group,
        chosen,
        info,
        bandwidth_kbps: offer.bandwidth_kbps,
        marked: marks.urgency,
        urgency,
        subnet,
        relay,
        mapping,
        members: HashMap::new(),
        released: Default::default(),
        opening: None,
        started: false,
        steps: Default::default(),
    };
    node.tasks.spawn(async move {
        let _share = share;
        communication.run(inputs).await;
    });
    Ok(inbox)
}
