//! Who a Diameter node is, and the messages that follow from that.

use std::fmt;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use crate::{Avps, Header, Message, ResultCode, Timers, Violation, base};

/// The longest domain name (RFC 1035 2.3.4).
const MAX_NAME_LEN: usize = 255;

/// The name of a node and the realm it belongs to.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Identity {
    /// Its Origin-Host.
    pub host: String,
    /// Its Origin-Realm.
    pub realm: String,
}

impl Identity {
    /// The node `host` in `realm`.
    pub fn new(host: impl Into<String>, realm: impl Into<String>) -> Self {
        Self {
            host: host.into(),
            realm: realm.into(),
        }
    }

    /// The node that a message comes from. Both names are safe to log.
    pub fn origin_of(message: &Message) -> Result<Self, Violation> {
        let name = |attribute: crate::Attribute<String>| {
            let definition = attribute.definition();
            let name = message.avps.required(attribute)?;
            if Self::is_name(&name) {
                return Ok(name);
            }
            let avps = message.avps.iter().filter(|avp| definition.matches(avp));
            let violation = Violation::invalid_value("the origin is not a domain name");
            Err(avps.cloned().fold(violation, Violation::with_avp))
        };
        Ok(Self::new(
            name(base::ORIGIN_HOST)?,
            name(base::ORIGIN_REALM)?,
        ))
    }

    pub(crate) fn is_name(name: &str) -> bool {
        (1..=MAX_NAME_LEN).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_graphic())
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.host)
    }
}

/// A vendor's authorisation application.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Application {
    /// The vendor that defines it.
    pub vendor: u32,
    /// Its application id.
    pub id: u32,
}

impl Application {
    /// The application `id` of `vendor`.
    pub const fn new(vendor: u32, id: u32) -> Self {
        Self { vendor, id }
    }
}

/// This end of every connection: its name, its application and its patience.
#[derive(Debug)]
pub struct Node {
    identity: Identity,
    pub(crate) application: Application,
    /// The vendors whose AVPs it knows.
    pub(crate) vendors: Vec<u32>,
    pub(crate) timers: Timers,
    sessions: AtomicU64,
    end_to_end: AtomicU32,
}

impl Node {
    /// A node that speaks `application`.
    pub fn new(identity: Identity, application: Application, timers: Timers) -> Self {
        let now = SystemTime::now().duration_since(UNIX_EPOCH);
        let seconds = now.unwrap_or_default().as_secs();
        Self {
            identity,
            application,
            vendors: vec![application.vendor],
            timers: timers.clamped(),
            // RFC 6733 8.8 and 3: both start from the time, so that they stay unique over restarts.
            sessions: AtomicU64::new(seconds << 32 | u64::from(rand::random::<u32>() >> 1)),
            end_to_end: AtomicU32::new((seconds as u32) << 20 | rand::random::<u32>() >> 12),
        }
    }

    /// The same, also advertising that it knows the AVPs of `vendor`.
    #[must_use]
    pub fn supporting(mut self, vendor: u32) -> Self {
        self.vendors.push(vendor);
        self
    }

    /// This node's name.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// A Session-Id that was not used before (RFC 6733 8.8).
    pub fn new_session(&self) -> String {
        let number = self.sessions.fetch_add(1, Ordering::Relaxed);
        format!("{};{};{}", self.identity.host, number >> 32, number as u32)
    }

    pub(crate) fn next_end_to_end(&self) -> u32 {
        self.end_to_end.fetch_add(1, Ordering::Relaxed)
    }

    pub(crate) fn with_origin(&self, avps: Avps) -> Avps {
        avps.with(base::ORIGIN_HOST, &self.identity.host)
            .with(base::ORIGIN_REALM, &self.identity.realm)
    }

    /// A request of this node's application in `session`, to `host` or to any node of `realm`.
    pub fn request(
        &self,
        command: u32,
        session: &str,
        realm: &str,
        host: Option<&str>,
        body: Avps,
    ) -> Message {
        let avps = Avps::new()
            .with(base::SESSION_ID, &session.to_owned())
            .with(base::AUTH_APPLICATION_ID, &self.application.id);
        let mut avps = self
            .with_origin(avps)
            .with(base::DESTINATION_REALM, &realm.to_owned())
            .with_each(base::DESTINATION_HOST, &host.map(str::to_owned));
        avps.extend(body);
        Message::request(self.application.id, command, avps)
    }

    /// The answer to `request` (RFC 6733 6.2).
    pub fn answer(&self, request: &Message, result: ResultCode, body: Avps) -> Message {
        let echoed = |definition: crate::Definition| {
            request
                .avps
                .iter()
                .filter(move |avp| definition.matches(avp))
                .cloned()
        };
        let session: Avps = echoed(base::SESSION_ID.definition()).take(1).collect();
        let mut avps = self.with_origin(session.with(base::RESULT_CODE, &result));
        avps.extend(body);
        avps.extend(echoed(base::PROXY_INFO.definition()));
        let header = Header {
            request: false,
            error: result.is_protocol_error(),
            retransmitted: false,
            ..request.header
        };
        Message { header, avps }
    }

    /// The error answer that `request` earns for `violation` (RFC 6733 7.2, 7.3, 7.5).
    ///
    /// `body` is what the command's own grammar demands of every answer. A protocol error, which
    /// has a grammar of its own, goes without it.
    pub fn refusal(&self, request: &Message, violation: &Violation, body: Avps) -> Message {
        let result = violation.result();
        let body = if result.is_protocol_error() {
            Avps::new()
        } else {
            body
        };
        let failed = violation.avp().map(|avp| Avps::from_iter([avp.clone()]));
        let body = body
            .with(base::ERROR_MESSAGE, &violation.to_string())
            .with_each(base::FAILED_AVP, &failed);
        self.answer(request, result, body)
    }

    /// Refuses a request that is meant for another node (RFC 6733 6.1.4).
    pub fn check_destination(&self, request: &Message) -> Result<(), Violation> {
        let Identity { host, realm } = &self.identity;
        let wanted_realm = request.avps.required(base::DESTINATION_REALM)?;
        match request.avps.optional(base::DESTINATION_HOST)? {
            Some(wanted) if !wanted.eq_ignore_ascii_case(host) => Err(Violation::new(
                ResultCode::UNABLE_TO_DELIVER,
                format_args!("this is {host}"),
            )),
            None if !wanted_realm.eq_ignore_ascii_case(realm) => Err(Violation::new(
                ResultCode::REALM_NOT_SERVED,
                format_args!("this is the realm {realm}"),
            )),
            _ => Ok(()),
        }
    }
}
