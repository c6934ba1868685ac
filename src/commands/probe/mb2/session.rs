//! The probe's connection to the BM-SC, and its account of what it holds there.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mbcast_diameter::{
    Avps, Connection, Endpoint, Group, Identity, Incoming, Message, Node, ResultCode, Target,
};
use mbcast_mb2::control_plane::{
    APPLICATION, ActionAnswer, ActionRequest, Features, GCS_ACTION, GCS_NOTIFICATION, Notification,
    answer_avps, avp, sender_of,
};
use mbcast_mb2::{GcsConfig, Tmgi};
use mbcast_net::{Dialer, Tap, Tls};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use super::downlink::Downlink;
use super::{Args, Checked};
use crate::commands::probe::report::{Exchange, Verdict};
use crate::failure::Failure;

/// Notifications kept for a check to look at.
const NOTIFICATION_LIMIT: usize = 64;

pub(super) struct Session {
    pub(super) args: Args,
    pub(super) log: Exchange,
    pub(super) restart_counter: u32,
    pub(super) downlink: Option<Downlink>,
    endpoint: Endpoint,
    dialer: Dialer,
    target: Target,
    unreachable: bool,
    notifications: mpsc::Receiver<Message>,
    /// Every TMGI that the BM-SC has given since the last clean-up.
    held: BTreeSet<Tmgi>,
    /// Requests that got no readable answer, and may have left TMGIs that cannot be named.
    unanswered: usize,
}

impl Session {
    pub(super) fn new(args: Args, tap: Tap) -> Result<Self, Failure> {
        let mut config = GcsConfig::default();
        config.origin_host.clone_from(&args.origin_host);
        config.origin_realm.clone_from(&args.origin_realm);
        config.timers.request_timeout = args.timeout;
        config.validate().map_err(Failure::usage)?;
        if args.area == args.other_area {
            return Err(Failure::usage("--area and --other-area must differ"));
        }
        let target = Target::parse(&args.address, !args.lab).map_err(Failure::usage)?;
        let mut dialer = Dialer::new().timeout(args.timeout).tap(tap);
        if !args.lab {
            let files = crate::tls::files(
                args.ca.as_deref(),
                args.certificate.as_deref(),
                args.key.as_deref(),
            );
            dialer = dialer.tls(Tls::load(&files).map_err(Failure::usage)?);
        }
        let listen = |address| {
            Downlink::listen(address)
                .map_err(|error| Failure::job(format!("cannot listen on {address}: {error}")))
        };
        let identity = Identity::new(config.origin_host, config.origin_realm);
        let (endpoint, requests) = Endpoint::new(Node::new(identity, APPLICATION, config.timers));
        let (seen, notifications) = mpsc::channel(NOTIFICATION_LIMIT);
        tokio::spawn(acknowledge(endpoint.node().clone(), requests, seen));
        Ok(Self {
            log: Exchange::default(),
            restart_counter: SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs() as u32,
            downlink: args.downlink.map(listen).transpose()?,
            args,
            endpoint,
            dialer,
            target,
            unreachable: false,
            notifications,
            held: BTreeSet::new(),
            unanswered: 0,
        })
    }

    pub(super) fn node(&self) -> &Node {
        self.endpoint.node()
    }

    /// The connection, made anew if there is none. Only the first failure to connect is a failure.
    pub(super) async fn connection(&mut self) -> Checked<Connection> {
        if let Some(connection) = self.endpoint.connections().pop() {
            return Ok(connection);
        }
        if self.unreachable {
            return Err(Verdict::skipped("no connection"));
        }
        let attempt = self.endpoint.connect(&self.dialer, &self.target).await;
        self.unreachable = attempt.is_err();
        let hint = if self.args.lab {
            ""
        } else {
            " (--lab connects without TLS)"
        };
        attempt.map_err(|reason| Verdict::fail(format!("{reason}{hint}")))
    }

    /// The message of `request`, offering every feature.
    pub(super) async fn message(&mut self, mut request: ActionRequest) -> Checked<Message> {
        request.features = Features::all();
        request.restart_counter = Some(self.restart_counter);
        self.message_of(request.to_avps()).await
    }

    /// A GCS-Action-Request with exactly this body.
    pub(super) async fn message_of(&mut self, body: Avps) -> Checked<Message> {
        let connection = self.connection().await?;
        let realm = self
            .args
            .destination_realm
            .as_ref()
            .unwrap_or(&connection.remote().identity.realm);
        let host = self.args.destination_host.as_deref();
        Ok(self
            .node()
            .request(GCS_ACTION, &self.node().new_session(), realm, host, body))
    }

    /// Sends any request and returns any answer, noting the TMGIs in it.
    pub(super) async fn exchange(&mut self, request: Message) -> Checked<Message> {
        let connection = self.connection().await?;
        let is_action = request.header.command == GCS_ACTION;
        self.log.sent(request.describe(avp::DICTIONARY));
        // Counted first, in case the probe is interrupted while it waits.
        self.unanswered += usize::from(is_action);
        let answer = connection.request(request).await?;
        self.log.received(answer.describe(avp::DICTIONARY));
        if let Ok(read) = ActionAnswer::from_avps(&answer.avps) {
            self.unanswered -= usize::from(is_action);
            self.held.extend(
                read.allocation
                    .into_iter()
                    .flat_map(|allocation| allocation.tmgis),
            );
            let started = read.bearers.iter().filter(|bearer| bearer.is_success());
            self.held.extend(started.filter_map(|bearer| bearer.tmgi));
        }
        Ok(answer)
    }

    /// Sends a request that the BM-SC must at least understand.
    pub(super) async fn ask(&mut self, request: ActionRequest) -> Checked<ActionAnswer> {
        let request = self.message(request).await?;
        let answer = self.exchange(request).await?;
        answer.outcome()?;
        Ok(ActionAnswer::from_avps(&answer.avps)?)
    }

    /// Stops the check as "not supported" unless the BM-SC has `feature`.
    pub(super) async fn need(&mut self, feature: Features) -> Checked<ActionAnswer> {
        let answer = self.ask(ActionRequest::allocate(1, Vec::new())).await?;
        match answer.features.contains(feature) {
            true => Ok(answer),
            false => Err(Verdict::not_supported(format!(
                "the {feature} feature is not offered"
            ))),
        }
    }

    /// Waits for a notification of `what`, which is due `after` from now.
    pub(super) async fn notified(
        &mut self,
        what: &str,
        after: Duration,
        wanted: impl Fn(&Notification) -> bool,
    ) -> Checked {
        let deadline = Instant::now() + after + self.args.wait;
        while let Ok(Some(request)) = timeout_at(deadline, self.notifications.recv()).await {
            self.log.received(request.describe(avp::DICTIONARY));
            sender_of(&request, GCS_NOTIFICATION)?;
            request
                .avps
                .required(mbcast_diameter::base::DESTINATION_HOST)?;
            if wanted(&Notification::from_avps(&request.avps)?) {
                return Ok(());
            }
        }
        Err(Verdict::fail(format!("no notification of {what}")))
    }

    /// Deallocates what the last check was given, which also ends its bearers.
    pub(super) async fn give_back(&mut self) {
        let held = Vec::from_iter(self.held.iter().copied());
        if !held.is_empty() && self.ask(ActionRequest::deallocate(held)).await.is_ok() {
            self.held.clear();
        }
        while self.notifications.try_recv().is_ok() {}
    }

    /// Leaves nothing behind, or says that it may have.
    pub(super) async fn close(mut self) {
        self.give_back().await;
        self.unreachable = false;
        if (self.unanswered > 0 || !self.held.is_empty())
            && self
                .ask(ActionRequest::deallocate(Vec::new()))
                .await
                .is_err()
        {
            tracing::warn!(
                "the BM-SC did not confirm the clean-up: TMGIs may stay until they expire"
            );
        }
        self.endpoint.shutdown().await;
    }
}

/// Answers each request at once, whether or not a check is waiting for it.
async fn acknowledge(
    node: Arc<Node>,
    mut requests: mpsc::Receiver<Incoming>,
    seen: mpsc::Sender<Message>,
) {
    while let Some(incoming) = requests.recv().await {
        let request = incoming.request().clone();
        incoming.answer(match sender_of(&request, GCS_NOTIFICATION) {
            Ok(_) => node.answer(&request, ResultCode::SUCCESS, answer_avps(None)),
            Err(violation) => node.refusal(&request, &violation, answer_avps(None)),
        });
        // The queue fills only when no check is looking.
        let _ = seen.try_send(request);
    }
}
