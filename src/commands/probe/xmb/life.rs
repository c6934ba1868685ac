//! Checks of a session's life cycle, its notifications and what announces it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::Method;
use mbcast_flute::ServiceAnnouncement;
use mbcast_xmb::{Feature, Notification, Service, Session, SessionState, message};
use serde_json::{Value, json};

use super::super::report::{Checked, Exchange, Verdict, require};
use super::Probe;
use super::call::{Answer, Call};
use super::peer::is_about;
use super::site::Site;

/// Low, so that the probe takes little of a live network.
const KBPS: u32 = 1000;
/// A session that the probe fails to delete ends by itself after this many seconds.
const LIFETIME: u64 = 600;

pub(super) fn now() -> u64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs()
}

/// A name that no earlier run has used.
pub(super) fn unique_name() -> String {
    format!("probe-{:016x}", rand::random::<u64>())
}

impl Probe {
    pub(super) fn site(&self) -> Result<&Site, Verdict> {
        self.site
            .as_ref()
            .ok_or_else(|| Verdict::skipped("needs --listen"))
    }

    /// Creates a service that the content provider announces, and a session in it.
    pub(super) async fn new_session(
        &self,
        log: &mut Exchange,
        needed: &[Feature],
    ) -> Result<String, Verdict> {
        let service = self.peer.service(log, needed).await?;
        self.peer
            .modify(
                log,
                "PATCH",
                &service,
                json!({"service-announcement-mode": "Content Provider"}),
            )
            .await?;
        self.peer.session(log, &service).await
    }

    /// Sets a session to start now, and whatever `properties` add or override.
    pub(super) async fn schedule(
        &self,
        log: &mut Exchange,
        session: &str,
        properties: Value,
    ) -> Result<Answer, Verdict> {
        let mut patch = json!({"session-start": now(), "session-stop": now() + LIFETIME, "max-ingest-bitrate": KBPS});
        if !self.areas.is_empty() {
            patch["geographical-area"] = json!(self.areas);
        }
        for (name, value) in properties.as_object().into_iter().flatten() {
            patch[name] = value.clone();
        }
        self.peer.try_modify(log, "PATCH", session, patch).await
    }

    /// Starts a session and waits for it to be active.
    pub(super) async fn activate(
        &self,
        log: &mut Exchange,
        session: &str,
        properties: Value,
    ) -> Result<Session, Verdict> {
        self.schedule(log, session, properties)
            .await?
            .expect(&[200, 204])?;
        self.wait_until_active(log, session, true, Duration::ZERO)
            .await
    }

    async fn wait_until_active(
        &self,
        log: &mut Exchange,
        path: &str,
        active: bool,
        extra: Duration,
    ) -> Result<Session, Verdict> {
        let reached = async |log: &mut Exchange| {
            let session = self.peer.read_session(log, path).await?;
            Ok(
                ((session.session_state == Some(SessionState::Active)) == active)
                    .then_some(session),
            )
        };
        self.peer
            .wait(
                log,
                if active {
                    "the session to start"
                } else {
                    "the session to stop"
                },
                extra,
                reached,
            )
            .await
    }

    /// Reads the SA file of a session that names one.
    pub(super) async fn announcement(
        &self,
        log: &mut Exchange,
        session: &Session,
    ) -> Result<Option<ServiceAnnouncement>, Verdict> {
        let url = session
            .files_session
            .as_ref()
            .and_then(|files| files.sa_file_url.as_deref());
        let Some(url) = url.filter(|url| !url.is_empty()) else {
            return Ok(None);
        };
        let answer = self
            .peer
            .send(log, Call::new("GET", url))
            .await?
            .expect(&[200])?;
        let unreadable = |error| Verdict::fail(format_args!("bad SA file: {error}"));
        ServiceAnnouncement::parse(&answer.body)
            .map(Some)
            .map_err(unreadable)
    }
}

/// A BM-SC may well refuse to connect to the probe; that says nothing about the procedure.
pub(super) fn reaches_site(answer: Answer) -> Checked {
    if answer.status == 403 {
        let why = answer
            .json::<Value>()
            .ok()
            .and_then(|error| error["message"].as_str().map(str::to_owned));
        return Err(Verdict::skipped(format_args!(
            "the BM-SC will not use the probe's URL: {}",
            why.unwrap_or_default()
        )));
    }
    answer.expect(&[200, 204]).map(drop)
}

pub(super) fn pushed() -> Value {
    json!({"files-session": {"ingest-mode": "Push", "display-base-url": "http://probe.example/"}})
}

pub(super) async fn life_cycle(probe: &Probe, log: &mut Exchange) -> Checked {
    const STEP: Duration = Duration::from_secs(2);
    let session = probe.new_session(log, &[Feature::FilePush]).await?;
    let (mut properties, start) = (pushed(), now() + STEP.as_secs());
    properties["session-start"] = start.into();
    probe
        .schedule(log, &session, properties)
        .await?
        .expect(&[200, 204])?;
    probe.wait_until_active(log, &session, true, STEP).await?;
    // A second of slack, for the two clocks.
    require(now() + 1 >= start, || {
        "the session was active before its start time".into()
    })?;
    let stop = now() + STEP.as_secs();
    probe
        .peer
        .modify(log, "PATCH", &session, json!({"session-stop": stop}))
        .await?;
    probe.wait_until_active(log, &session, false, STEP).await?;
    require(now() + 1 >= stop, || {
        "the session ended before its stop time".into()
    })
}

fn check_state_change(notification: &Notification) -> Checked {
    let millis = notification
        .get("date")
        .and_then(|date| date.parse::<u64>().ok());
    require(
        millis.is_some_and(|millis| (millis / 1000).abs_diff(now()) < 300),
        || "date is not the time in Unix milliseconds".into(),
    )?;
    for key in ["from-state", "to-state"] {
        notification
            .get(key)
            .ok_or_else(|| Verdict::fail(format_args!("{key} is missing")))?
            .parse::<SessionState>()?;
    }
    Ok(())
}

pub(super) async fn notifications_poll(probe: &Probe, log: &mut Exchange) -> Checked {
    let session = probe.new_session(log, &[Feature::FilePush]).await?;
    probe.activate(log, &session, pushed()).await?;
    check_state_change(
        &probe
            .peer
            .notified(log, &session, message::SESSION_STATE_CHANGE)
            .await?,
    )
}

pub(super) async fn notifications_push(probe: &Probe, log: &mut Exchange) -> Checked {
    let (site, peer, name) = (probe.site()?, &probe.peer, unique_name());
    let service = peer.service(log, &[Feature::FilePush]).await?;
    let settings = json!({"push-notification-url": site.page(&name, Some("".into())), "service-announcement-mode": "Content Provider"});
    reaches_site(peer.try_modify(log, "PATCH", &service, settings).await?)?;
    let session = peer.session(log, &service).await?;
    probe.activate(log, &session, pushed()).await?;
    let posted = async |log: &mut Exchange| {
        for visit in site.visits(&name) {
            log.received(format_args!(
                "{} {}",
                visit.method,
                String::from_utf8_lossy(&visit.body)
            ));
            require(visit.method == Method::POST, || {
                format!("a notification came by {}", visit.method)
            })?;
            let notification = serde_json::from_slice(&visit.body)?;
            if is_about(&notification, &session, message::SESSION_STATE_CHANGE) {
                return Ok(Some(notification));
            }
        }
        Ok(None)
    };
    check_state_change(
        &peer
            .wait(log, "a posted session-state-change", Duration::ZERO, posted)
            .await?,
    )
}

pub(super) async fn mc_extension(probe: &Probe, log: &mut Exchange) -> Checked {
    let session = probe
        .new_session(log, &[Feature::FilePush, Feature::McExtension])
        .await?;
    let mut properties = pushed();
    // The lowest priority, and unable to pre-empt: the probe must not displace real traffic.
    properties["mc-extension"] = json!({
        "gbr": KBPS * 5 / 4, "qci": 4, "arp-priority-level": 15,
        "arp-pre-emption-capability": false, "arp-pre-emption-vulnerability": true,
    });
    let mc = probe
        .activate(log, &session, properties)
        .await?
        .mc_extension
        .unwrap_or_default();
    let tmgi = mc
        .tmgi
        .filter(|tmgi| !tmgi.is_empty())
        .ok_or_else(|| Verdict::fail("mc-extension has no tmgi"))?;
    log.note(format_args!("TMGI {tmgi}"));
    Ok(())
}

pub(super) async fn sa_file(probe: &Probe, log: &mut Exchange) -> Checked {
    let path = probe
        .new_session(log, &[Feature::FilePush, Feature::SaProfile])
        .await?;
    let session = probe.activate(log, &path, pushed()).await?;
    let announcement = probe
        .announcement(log, &session)
        .await?
        .ok_or_else(|| Verdict::fail("sa-file-url is missing"))?;
    let service: Service = probe
        .peer
        .get(log, path.split("/sessions/").next().unwrap_or_default())
        .await?;
    let own = announcement
        .sessions()
        .find(|(described, _)| Some(&described.id) == service.service_id.as_ref());
    let (_, channel) =
        own.ok_or_else(|| Verdict::fail("the SA file has no FLUTE session under this service-id"))?;
    log.note(format_args!("{} TSI {}", channel.destination, channel.tsi));
    require(channel.tmgi.is_some(), || "the SDP has no TMGI".into())
}

pub(super) async fn transport_mode(probe: &Probe, log: &mut Exchange) -> Checked {
    let path = probe.new_session(log, &[Feature::Transport]).await?;
    let properties = json!({"session-type": "Transport-Mode", "transport-mode-session": {"session-announcement-mode": "Content Provider"}});
    let transport = probe
        .activate(log, &path, properties)
        .await?
        .transport_mode_session
        .unwrap_or_default();
    let described = transport
        .delivery_session_description_parameters
        .is_some_and(|text| !text.is_empty());
    require(described, || {
        "delivery-session-description-parameters is missing".into()
    })
}
