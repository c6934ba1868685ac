//! What an INVITE client transaction adds: ACK and CANCEL.

use std::sync::Arc;

use bytes::Bytes;

use super::branch::Branch;
use crate::dialog::route_set;
use crate::stack::Stack;
use crate::transport::Link;
use crate::{Flow, Method, Request, Response};

/// Answers from more forks than this are left to time out.
const MAX_FORKS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cancel {
    No,
    /// RFC 3261 §9.1: not before a provisional response.
    Wanted,
    Sent,
}

#[derive(Debug)]
pub(super) struct Invite {
    /// The INVITE without its body.
    request: Request,
    pub(super) flow: Flow,
    pub(super) cancel: Cancel,
    /// The ACK for each `To` tag, to repeat when its response is repeated.
    acks: Vec<(String, Link, Vec<u8>)>,
}

impl Invite {
    pub(super) fn new(mut request: Request, flow: &Flow) -> Self {
        request.body = Bytes::new();
        Self {
            request,
            flow: flow.clone(),
            cancel: Cancel::No,
            acks: Vec::new(),
        }
    }

    /// The CANCEL (RFC 3261 §9.1).
    pub(super) fn cancel_request(&self) -> Request {
        let mut cancel = self.sibling(Method::Cancel, 0);
        cancel.headers.copy(&self.request.headers, "To");
        cancel.headers.copy(&self.request.headers, "Route");
        cancel
    }

    /// Sends the ACK for a final response; `via` is the INVITE's. If a second fork has accepted,
    /// gives the BYE that ends its session (RFC 3261 §13.2.2.4).
    pub(super) fn acknowledge(
        &mut self,
        stack: &Arc<Stack>,
        response: &Response,
        link: &Link,
        via: &str,
    ) -> Option<Request> {
        let tag = response.headers.tag("To").unwrap_or_default();
        if let Some((_, link, ack)) = self.acks.iter().find(|(known, ..)| known == tag) {
            stack.counters.retransmissions.inc();
            // The peer repeats its response until an ACK gets through.
            let _ = link.send(ack);
            return None;
        }
        if self.acks.len() == MAX_FORKS {
            return None;
        }
        let mut ack = Vec::new();
        let link = if response.is_success() {
            // RFC 3261 §13.2.2.4: a request of the dialog, with a branch of its own.
            let link = stack
                .connections
                .link(stack, &self.flow)
                .unwrap_or_else(|_| link.clone());
            let via = Branch::new(0).via(link.transport(), stack.local.of(&self.flow));
            self.within_dialog(Method::Ack, 0, response)
                .write(&via, &mut ack);
            link
        } else {
            // RFC 3261 §17.1.1.3: part of the transaction.
            let mut request = self.sibling(Method::Ack, 0);
            request.headers.copy(&response.headers, "To");
            request.headers.copy(&self.request.headers, "Route");
            request.write(via, &mut ack);
            link.clone()
        };
        let _ = link.send(&ack);
        self.acks.push((tag.to_owned(), link, ack));
        (self.acks.len() > 1 && response.is_success())
            .then(|| self.within_dialog(Method::Bye, 1, response))
    }

    fn within_dialog(&self, method: Method, later_by: u32, response: &Response) -> Request {
        let mut request = self.sibling(method, later_by);
        if let Some(contact) = response.headers.address("Contact") {
            request.set_uri(contact.uri());
        }
        request.headers.copy(&response.headers, "To");
        if self.request.headers.tag("To").is_some() {
            request.headers.copy(&self.request.headers, "Route");
        } else {
            route_set(&response.headers)
                .iter()
                .rev()
                .for_each(|route| request.headers.push_str("Route", route));
        }
        request
    }

    fn sibling(&self, method: Method, later_by: u32) -> Request {
        let invite = &self.request.headers;
        let number = invite
            .cseq()
            .map_or(1, |(number, _)| number)
            .saturating_add(later_by);
        let mut request = Request::new(method.clone(), &self.request.uri)
            .with_header("CSeq", format_args!("{number} {method}"));
        for name in ["Max-Forwards", "From", "Call-ID"] {
            request.headers.copy(invite, name);
        }
        request
    }
}
