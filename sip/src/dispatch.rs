//! Takes each received message to its transaction, its dialog or the application.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;

use crate::message::{Head, StartLine};
use crate::stack::Stack;
use crate::transport::{Link, Origin};
use crate::{Incoming, Method, ParseError, Request, Response};

/// The option tags that a request may require: RFC 3327, RFC 4028, RFC 5365 and RFC 5366.
const SUPPORTED: [&str; 4] = [
    "path",
    "timer",
    "recipient-list-message",
    "recipient-list-invite",
];

/// Gives the request, if it is one for the application's event queue.
pub(crate) fn dispatch(
    stack: &Arc<Stack>,
    origin: &Arc<Origin>,
    head: Head,
    body: Bytes,
) -> Option<Incoming> {
    match (head.start, head.fault) {
        (StartLine::Request(method, uri), fault) => {
            return handle_request(
                stack,
                origin,
                Request::from_parts(method, uri, head.headers, body),
                fault,
            );
        }
        (StartLine::Response(..), Some(fault)) => stack.counters.fault(reason_for(fault)),
        (StartLine::Response(status, reason), None) => {
            if !stack.clients.handle_response(
                stack,
                Response::from_parts(status, reason, head.headers, body),
            ) {
                stack.counters.fault("stray_response");
            }
        }
    }
    None
}

/// The label under which a message that cannot be read is counted.
pub(crate) fn reason_for(error: ParseError) -> &'static str {
    match error {
        ParseError::TooLarge | ParseError::TooManyHeaders => "too_large",
        _ => "malformed",
    }
}

fn handle_request(
    stack: &Arc<Stack>,
    origin: &Arc<Origin>,
    request: Request,
    fault: Option<ParseError>,
) -> Option<Incoming> {
    let via = request.headers.top_via();
    let link = match &origin.link {
        Link::Datagram(udp, source) => Link::Datagram(
            udp.clone(),
            via.map_or(*source, |via| via.reply_address(*source)),
        ),
        stream => stream.clone(),
    };
    let reply = |response: Response, tag: u64| {
        // The peer sends the request again if this is lost.
        let _ = link.send(&response.encode(&request.headers, origin.source, tag));
    };
    let fault = fault
        .or(via.is_none().then_some(ParseError::Header("Via")))
        .or_else(|| request.validate().err());
    if let Some(fault) = fault {
        stack.counters.fault(reason_for(fault));
        if request.method != Method::Ack {
            reply(
                Response::new(fault.status()).with_warning("mbcast", &fault.to_string()),
                rand::random(),
            );
        }
        return None;
    }
    match request.method {
        Method::Ack => stack.servers.handle_ack(&request),
        Method::Cancel => {
            if !stack
                .servers
                .handle_cancel(stack, &request, |tag| reply(Response::new(200), tag))
            {
                stack.counters.fault("unknown_transaction");
                reply(Response::new(481), rand::random());
            }
        }
        _ => return route(stack, Incoming::open(stack, origin, link, request)?),
    }
    None
}

fn route(stack: &Arc<Stack>, incoming: Incoming) -> Option<Incoming> {
    stack.counters.requests_received.inc();
    let others = stack.unanswered.load(Ordering::Relaxed) - 1;
    if !(stack.reserve).admits(&incoming, others, stack.limits.max_transactions) {
        incoming.refuse_as_overloaded();
        return None;
    }
    let headers = incoming.headers();
    // RFC 3261 §8.2.2.3.
    let unknown: Vec<_> = headers
        .list("Require")
        .filter(|tag| !SUPPORTED.contains(tag))
        .collect();
    if !unknown.is_empty() {
        stack.counters.fault("unsupported_extension");
        let refusal = Response::new(420).with_header("Unsupported", unknown.join(", "));
        incoming.respond(refusal);
        return None;
    }
    let needs_dialog = match incoming.method() {
        Method::Bye | Method::Info | Method::Update => true,
        // These never belong to a dialog, though some clients copy the last response's tag.
        Method::Register | Method::Publish => false,
        _ => headers.tag("To").is_some(),
    };
    if !needs_dialog {
        return Some(incoming);
    }
    match stack.dialogs.find(headers) {
        Some(dialog) => dialog.handle_request(incoming),
        None => {
            stack.counters.fault("unknown_dialog");
            incoming.respond(Response::new(481));
        }
    }
    None
}
