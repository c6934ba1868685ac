//! Log-on and log-off, by REGISTER and by PUBLISH (TS 24.282 7.3).

use std::sync::Arc;
use std::time::Duration;

use mbcast_signalling::{Body, Info, PocSettings};
use mbcast_sip::{Incoming, Request, Response};

use super::contents::client_name;
use super::{Contents, alias_turn, body_of};
use crate::node::Node;
use crate::refusal::Refusal;
use crate::rules::{Credentials, DeviceId, Logon, Origin, State};

pub(super) async fn register(node: &Arc<Node>, request: Incoming, mut contents: Contents) {
    let lifetime = request
        .expires()
        .map_or(Duration::MAX, |seconds| Duration::from_secs(seconds.into()));
    let (instance, third_party) = match registered_contact(node, &request, &mut contents) {
        Ok(contact) => contact,
        Err(refusal) => return node.answer(request, Err(refusal)),
    };
    let credentials = contents.credentials;
    if lifetime.is_zero() {
        // A core de-registers a public identity, whatever is logged on under it.
        let all = instance == "*"
            || (credentials.origin == Origin::Core && !third_party && is_from_another(&request));
        return log_off(node, request, &credentials, |state| {
            state.leaving(&credentials, &instance, all)
        })
        .await;
    }
    if instance.is_empty() && credentials.client.is_none() {
        // RFC 3261 10.2.3: without a contact it is only a query.
        let known = node.read(|state| state.identify(&credentials));
        return node.answer(request, known.map(|_| Response::new(200)));
    }
    // A core says how long a registration lasts; it does not ask.
    let lifetime = if third_party {
        lifetime
    } else {
        lifetime.min(node.config.timers.registration)
    };
    let logon = Logon {
        credentials,
        instance,
        flow: request.flow(),
        lifetime,
        registers: true,
    };
    log_on(node, request, logon, None).await;
}

/// What tells this device from the user's others, and whether the core nested the client's own
/// REGISTER in its request (7.3.2). If so, that one holds the token.
fn registered_contact(
    node: &Node,
    request: &Request,
    contents: &mut Contents,
) -> Result<(String, bool), Refusal> {
    let from_core = contents.credentials.origin == Origin::Core || node.lab;
    let nested = (contents.body.parts_of("message/sip").filter(|_| from_core))
        .find_map(|part| Request::parse(part.data.clone()).ok());
    if let Some(nested) = &nested {
        contents.info = body_of(nested)?.get()?.unwrap_or_default();
        contents.take_credentials(node, nested)?;
    }
    let contact = nested
        .as_ref()
        .unwrap_or(request)
        .headers()
        .address("Contact");
    let instance = contact.map(|contact| contact.param("+sip.instance").unwrap_or(contact.uri()));
    Ok((
        client_name(
            instance
                .unwrap_or_default()
                .trim_matches(['"', '<', '>'])
                .to_owned(),
        )?,
        nested.is_some(),
    ))
}

fn is_from_another(request: &Request) -> bool {
    request.headers().from_uri() != request.headers().to_uri()
}

/// 7.3.3 and 7.3.5. The entity tag is the number of the log-on.
pub(super) async fn publish(node: &Arc<Node>, request: Incoming, mut contents: Contents) {
    let tag = request
        .headers()
        .get("SIP-If-Match")
        .map(|tag| DeviceId::from_str_radix(tag.trim(), 16).unwrap_or(0));
    let lifetime = Duration::from_secs(request.headers().expires().unwrap_or(3600).into());
    if let Err(refusal) = name_published_client(node, &mut contents, tag) {
        return node.answer(request, Err(refusal));
    }
    let credentials = contents.credentials;
    if lifetime.is_zero() {
        return log_off(node, request, &credentials, |state| {
            state.leaving(&credentials, "", false)
        })
        .await;
    }
    let logon = Logon {
        credentials,
        instance: String::new(),
        flow: request.flow(),
        lifetime,
        registers: false,
    };
    log_on(node, request, logon, Some("SIP-ETag")).await;
}

fn name_published_client(
    node: &Node,
    contents: &mut Contents,
    tag: Option<DeviceId>,
) -> Result<(), Refusal> {
    let credentials = &mut contents.credentials;
    if let Some(tag) = tag {
        let unknown = || Refusal::new(412, "");
        credentials.client = Some(
            node.read(|state| Some(state.registry.get(tag)?.binding.client.clone()))
                .ok_or_else(unknown)?,
        );
        node.read(|state| state.own_device(credentials, ""))
            .filter(|&own| own == tag)
            .ok_or_else(unknown)?;
    } else if credentials.client.is_none() {
        let settings = contents.body.get::<PocSettings>()?;
        credentials.client = settings
            .map(|settings| client_name(settings.client_id))
            .transpose()?;
    }
    Ok(())
}

fn turn_name(credentials: &Credentials) -> &str {
    let user = credentials.token.as_ref().map(|(user, _)| user);
    user.or(credentials.identity.as_ref()).map_or("", |id| id)
}

async fn log_on(node: &Arc<Node>, request: Incoming, logon: Logon, tag_header: Option<&str>) {
    let _turn = node.turns.of(turn_name(&logon.credentials)).await;
    let (from, mut device) = (request.source().ip(), None);
    let shows_token = logon.credentials.token.is_some();
    node.change_and_answer(request, |state, now| {
        let (changes, granted) = state.log_on(now, logon)?;
        device = shows_token.then_some(granted.device);
        let seconds = granted.lifetime.as_secs().clamp(1, u32::MAX.into());
        let mut response = Response::new(200).with_header("Expires", seconds);
        if let Some(name) = tag_header {
            response = response.with_header(name, format_args!("{:x}", granted.device));
        }
        if granted.multiple_devices {
            let mut info = Info::default();
            info.multiple_devices = Some(true);
            let (content_type, body) = Body::default().with(&info).encode();
            response = response.with_body(&content_type, body);
        }
        Ok((changes, response))
    })
    .await;
    if let Some(binding) = node.read(|state| Some(state.registry.get(device?)?.binding.clone())) {
        crate::gate::record_log_on(node, &binding.user, from, &binding.client);
    }
}

async fn log_off(
    node: &Arc<Node>,
    request: Incoming,
    credentials: &Credentials,
    leaving: impl FnOnce(&State) -> Vec<DeviceId>,
) {
    let _turn = node.turns.of(turn_name(credentials)).await;
    let _aliases = match node.read(|state| state.identify(credentials)) {
        Ok(caller) => match alias_turn(node, &caller.user).await {
            Ok(turn) => turn,
            Err(error) => return node.answer(request, Err(error.into())),
        },
        Err(_) => None,
    };
    let response = Response::new(200).with_header("Expires", 0);
    node.change_and_answer(request, |state, _| {
        Ok((state.log_off(&leaving(state)), response))
    })
    .await;
}
