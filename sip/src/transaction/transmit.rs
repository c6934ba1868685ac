//! Sends a request for the first time, by the transport that its size calls for (RFC 3261 §18.1.1).

use std::sync::Arc;

use crate::stack::Stack;
use crate::transport::Link;
use crate::{Error, Flow, Request, Transport};

/// RFC 3261 §18.1.1: larger requests need congestion control when the path MTU is unknown.
const UDP_LIMIT: usize = 1300;

/// The link that a request took, and its form as a datagram if its flow is UDP.
type Sent = (Link, Option<(Link, Vec<u8>)>);

pub(super) fn transmit(
    stack: &Arc<Stack>,
    request: &Request,
    flow: &Flow,
    via: impl Fn(Transport) -> String,
) -> Result<Sent, Error> {
    let link = stack.connections.link(stack, flow)?;
    if let Link::Stream(connection) = &link {
        let via = via(connection.transport);
        connection.send_request(request, &via, &stack.reserve)?;
        return Ok((link, None));
    }
    let mut bytes = Vec::new();
    request.write(&via(Transport::Udp), &mut bytes);
    if bytes.len() <= UDP_LIMIT {
        link.send(&bytes)?;
        return Ok((link.clone(), Some((link, bytes))));
    }
    if !stack.connections.is_udp_only(flow.remote) {
        stack.counters.moved_to_tcp.inc();
        match transmit_over_tcp(stack, request, flow, &via(Transport::Tcp)) {
            Ok(stream) => return Ok((stream, Some((link, bytes)))),
            Err(Error::Closed) => {}
            Err(error) => return Err(error),
        }
    }
    send_oversize(stack, &link, &bytes)?;
    Ok((link.clone(), Some((link, bytes))))
}

fn transmit_over_tcp(
    stack: &Arc<Stack>,
    request: &Request,
    flow: &Flow,
    via: &str,
) -> Result<Link, Error> {
    let link = stack.connections.link(stack, &Flow::tcp(flow.remote))?;
    if let Link::Stream(connection) = &link {
        connection.send_request(request, via, &stack.reserve)?;
    }
    Ok(link)
}

pub(super) fn send_oversize(stack: &Stack, link: &Link, bytes: &[u8]) -> Result<(), Error> {
    stack.counters.fault("large_request_over_udp");
    link.send(bytes)
}
