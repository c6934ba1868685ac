//! Logging on (7.2), and staying logged on.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use mbcast_signalling::{Body, FOREVER, Info, PocSettings, Service, Subject};
use mbcast_sip::{ConnectionId, Endpoint, Flow, Method, Request};
use uuid::Uuid;

use crate::client::Shared;
use crate::request::{accepted, with_body};
use crate::retry::Backoff;
use crate::{Config, Error, Event, LogOn, Transport};

/// Short, so that the server soon forgets a client that vanished.
const REGISTRATION: u32 = 600;
/// Over UDP nothing else shows that the server has restarted, or keeps a NAT open.
const UDP_REFRESH: Duration = Duration::from_secs(25);
/// A log-on that got no answer may still take effect at a slow server, after a newer one at another
/// node. The newer one is therefore made once more after this long.
const REASSERT: Duration = Duration::from_secs(10);

/// The way to the server during one log-on.
#[derive(Clone)]
pub(crate) struct Link {
    pub(crate) flow: Flow,
    /// Tells this log-on from earlier ones, whose failures may be noticed late.
    number: u32,
}

/// What ties one log-on request to the next.
#[derive(Default)]
pub(crate) struct Record {
    call: Option<Uuid>,
    sequence: u32,
    entity_tag: Option<String>,
    /// Whether the latest request has not been accepted.
    failed: bool,
    /// The address that was dialled last.
    pub(crate) server: Option<IpAddr>,
}

pub(crate) async fn endpoint(config: &Config) -> Result<(Endpoint, mbcast_sip::Events), Error> {
    let mut builder = Endpoint::builder()
        .tap(config.tap.clone())
        .keep_alive(config.keep_alive);
    if config.transport == Transport::Udp {
        let local = local_ip(resolve(&config.server).await?[0])?;
        builder = builder.listen(SocketAddr::new(local, 0));
    }
    if let Some(tls) = &config.tls {
        builder = builder.client_tls(tls.clone());
    }
    builder.start().await.map_err(Error::connection)
}

/// Gives at least one address.
async fn resolve(server: &str) -> Result<Vec<SocketAddr>, Error> {
    let unknown = |cause: String| {
        Error::Connection(format!(
            "cannot find the server {server} (write it as host:port): {cause}"
        ))
    };
    let found: Vec<_> = tokio::net::lookup_host(server)
        .await
        .map_err(|e| unknown(e.to_string()))?
        .collect();
    if found.is_empty() {
        Err(unknown("no address".into()))
    } else {
        Ok(found)
    }
}

pub(crate) fn local_ip(remote: SocketAddr) -> Result<IpAddr, Error> {
    mbcast_net::source_address(remote).map_err(Error::connection)
}

impl Shared {
    /// Logs on at the first server that can be reached, beginning with the one in use.
    /// Gives the time after which the log-on must be renewed.
    pub(crate) async fn log_on(self: &Arc<Self>) -> Result<Duration, Error> {
        let mut others = self.config.fallback_servers.len();
        loop {
            match self.sip_turn.attempt().served(self.log_on_once().await) {
                Err(error) if error.is_transient() && others > 0 => others -= 1,
                outcome => return outcome,
            }
        }
    }

    /// Connects, is authorised, and restores what the user had asked for.
    async fn log_on_once(self: &Arc<Self>) -> Result<Duration, Error> {
        let flow = self.patiently(self.promptly(self.dial())).await?;
        let lifetime = self.patiently(self.restore(&flow)).await;
        let lifetime = lifetime.inspect_err(|_| self.hang_up(&flow))?;
        let mut state = self.state.lock();
        state.content_url = None;
        if flow.connection().is_some() && flow.connection() == state.closed {
            return Err(Error::connection("the server closed the connection"));
        }
        self.link.send_replace(Some(Link {
            flow,
            number: state.log_on.sequence,
        }));
        drop(state);
        self.report_location(None);
        Ok(lifetime)
    }

    async fn dial(&self) -> Result<Flow, Error> {
        let server = self.server();
        let host = self.host().trim_matches(['[', ']']);
        let mut outcome = Err(Error::Timeout);
        for address in resolve(server).await? {
            self.state.lock().log_on.server = Some(address.ip());
            let flow = match self.config.transport {
                Transport::Tcp => Flow::tcp(address),
                Transport::Udp => Flow::udp(address),
                Transport::Tls => Flow::tls(address, host),
            };
            outcome = self.endpoint.connect(&flow).await.map_err(Error::sip);
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    pub(crate) async fn restore(&self, flow: &Flow) -> Result<Duration, Error> {
        self.state.lock().log_on.entity_tag = None;
        let lifetime = self.authorise(flow, true).await?;
        let wanted = {
            let state = self.state.lock();
            [
                (Subject::Affiliation, state.groups.clone()),
                (Subject::Alias, state.aliases.clone()),
            ]
        };
        for (subject, uris) in wanted {
            if let Some(uris) = uris {
                let publish = || {
                    self.endpoint
                        .send(self.publication(subject, &uris, false), flow)
                };
                let shown = self.shows_token();
                let mut response = publish().await.map_err(Error::sip)?;
                if self.must_show_token(&response, shown) {
                    response = publish().await.map_err(Error::sip)?;
                }
                accepted(response)?;
            }
        }
        Ok(lifetime)
    }

    /// Starts, renews or, unless `on`, ends the log-on.
    async fn authorise(&self, flow: &Flow, on: bool) -> Result<Duration, Error> {
        let contested = std::mem::replace(&mut self.state.lock().log_on.failed, true);
        let pending = self.endpoint.send(self.authorisation(on), flow);
        let answer = async { pending.await.map_err(Error::sip) };
        let response = accepted(match flow.connection() {
            Some(_) => answer.await?,
            None => self.promptly(answer).await?,
        })?;
        let headers = response.headers();
        {
            let mut state = self.state.lock();
            state.log_on.failed = false;
            state.log_on.entity_tag = headers.get("SIP-ETag").map(str::to_owned);
            // RFC 3327 §5.3: a proxy stays on the path.
            state.shows_token |= headers.get("Path").is_some();
        }
        let in_contact = headers
            .address("Contact")
            .and_then(|contact| contact.param("expires")?.parse().ok());
        let granted = in_contact
            .or(headers.expires())
            .unwrap_or(REGISTRATION)
            .clamp(2, REGISTRATION);
        let half = Duration::from_secs((granted / 2).into());
        Ok(match flow.connection() {
            None => half.min(UDP_REFRESH).min(self.config.keep_alive),
            Some(_) if contested => half.min(REASSERT),
            Some(_) => half,
        })
    }

    fn authorisation(&self, on: bool) -> Request {
        let config = &self.config;
        let mut info = Info::default();
        info.client_id = Some(self.client_urn());
        let mut state = self.state.lock();
        info.access_token = Some(state.token.clone());
        let record = &mut state.log_on;
        record.sequence += 1;
        if config.log_on == LogOn::Publish {
            let entity_tag = record.entity_tag.clone();
            drop(state);
            let body = Body::new()
                .with(&info)
                .with(&PocSettings::new(self.client_urn()));
            let mut request = self
                .addressed(Method::Publish, Service::Base, &body)
                .with_header("Event", "poc-settings");
            if let Some(entity_tag) = entity_tag {
                request = request.with_header("SIP-If-Match", entity_tag);
            }
            return request
                .with_header("Expires", if on { FOREVER } else { 0 })
                .with_contact_params(Service::Base.contact_parameters());
        }
        let domain = config.sip_identity().rsplit('@').next().unwrap_or_default();
        let tags = [Service::Base, Service::Sds, Service::Fd]
            .map(Service::feature_tag)
            .join(";");
        let request = Request::new(
            Method::Register,
            &format!("sip:{}", domain.trim_start_matches("sip:")),
        )
        .with_from(config.sip_identity())
        .with_to(config.sip_identity())
        .with_header(
            "Call-ID",
            record.call.get_or_insert_with(Uuid::new_v4).simple(),
        )
        .with_header("CSeq", format_args!("{} REGISTER", record.sequence))
        .with_header("Expires", if on { REGISTRATION } else { 0 })
        .with_contact_params(&format!(
            ";+sip.instance=\"<{}>\";{tags}",
            self.client_urn()
        ));
        with_body(request, &Body::new().with(&info))
    }

    pub(crate) async fn log_off(&self) -> Result<(), Error> {
        let link = self.link.borrow().clone().ok_or(Error::Closed)?;
        self.authorise(&link.flow, false).await.map(drop)
    }

    /// Renews the log-on in time, and makes a new one whenever it is lost.
    pub(crate) async fn stay_logged_on(self: Arc<Self>, mut lifetime: Duration) {
        let mut link = self.link.subscribe();
        loop {
            let lost = async { drop(link.wait_for(Option::is_none).await) };
            let _ = tokio::time::timeout(lifetime, lost).await;
            // Boxed, so that an idle client does not hold room for it.
            lifetime = Box::pin(self.renew()).await;
        }
    }

    async fn renew(self: &Arc<Self>) -> Duration {
        let link = self.link.borrow().clone();
        let mut reason = "the connection to the server was lost".to_owned();
        if let Some(link) = link {
            match self.patiently(self.authorise(&link.flow, true)).await {
                Ok(lifetime) => return lifetime,
                Err(error) => reason = error.to_string(),
            }
            self.lose(&link);
        }
        self.sip_turn.pass();
        let (mut backoff, mut told) = (Backoff::gentle(self.config.keep_alive), String::new());
        loop {
            if told != reason {
                told.clone_from(&reason);
                self.emit(Event::Disconnected { reason }).await;
            }
            backoff.wait().await;
            match self.log_on().await {
                Ok(lifetime) => {
                    self.emit(Event::Reconnected).await;
                    return lifetime;
                }
                Err(error) => reason = error.to_string(),
            }
        }
    }

    /// Gives up `link`, unless a newer one has replaced it.
    pub(crate) fn lose(&self, link: &Link) {
        self.link.send_if_modified(|current| {
            current
                .take_if(|current| current.number == link.number)
                .is_some()
        });
        self.hang_up(&link.flow);
    }

    pub(crate) fn connection_closed(&self, connection: ConnectionId) {
        self.state.lock().closed = Some(connection);
        let over_it = |link: &mut Link| link.flow.connection() == Some(connection);
        self.link
            .send_if_modified(|current| current.take_if(over_it).is_some());
    }

    fn hang_up(&self, flow: &Flow) {
        if let Some(connection) = flow.connection() {
            self.endpoint.close(connection);
        }
    }
}
