//! Checks of services and sessions as resources, and of the error answers.

use mbcast_xmb::{AnnouncementMode, Feature, Features, Service, SessionState, SessionType};
use serde_json::{Value, json};

use super::super::report::{Checked, Exchange, Verdict, require};
use super::Probe;
use super::call::Call;

/// Fails unless `property` has the value wanted.
fn same<T: PartialEq + std::fmt::Debug>(property: &str, found: Option<T>, wanted: T) -> Checked {
    match found {
        Some(found) => require(found == wanted, || {
            format!("{property} is {found:?}, not {wanted:?}")
        }),
        None => Err(Verdict::fail(format_args!("{property} is missing"))),
    }
}

pub(super) async fn service_create(Probe { peer, .. }: &Probe, log: &mut Exchange) -> Checked {
    let (first, second) = (peer.service(log, &[]).await?, peer.service(log, &[]).await?);
    require(first != second, || {
        "two services have one identifier".into()
    })
}

pub(super) async fn service_defaults(Probe { peer, .. }: &Probe, log: &mut Exchange) -> Checked {
    let path = peer.service(log, &[]).await?;
    let service: Service = peer.get(log, &path).await?;
    require(service.service_id.is_some(), || {
        "service-id is missing".into()
    })?;
    require(service.service_class.is_some(), || {
        "service-class is missing".into()
    })?;
    same(
        "service-announcement-mode",
        service.service_announcement_mode,
        AnnouncementMode::Sach,
    )
}

pub(super) async fn service_list(Probe { peer, .. }: &Probe, log: &mut Exchange) -> Checked {
    let path = peer.service(log, &[]).await?;
    let service: Service = peer.get(log, &path).await?;
    let all: Vec<Service> = peer.get(log, "/services").await?;
    require(
        all.iter()
            .any(|listed| listed.service_id == service.service_id),
        || "the new service is not listed".into(),
    )
}

pub(super) async fn service_patch(Probe { peer, .. }: &Probe, log: &mut Exchange) -> Checked {
    let path = peer.service(log, &[]).await?;
    peer.modify(
        log,
        "PATCH",
        &path,
        json!({"service-names": ["probe"], "service-languages": ["en"]}),
    )
    .await?;
    peer.modify(log, "PATCH", &path, json!({"service-languages": null}))
        .await?;
    let service: Service = peer.get(log, &path).await?;
    same(
        "service-names, which the second patch left alone,",
        service.service_names,
        vec!["probe".to_owned()],
    )?;
    require(
        service.service_languages.is_none_or(|list| list.is_empty()),
        || "null did not remove service-languages".into(),
    )
}

pub(super) async fn service_put(Probe { peer, .. }: &Probe, log: &mut Exchange) -> Checked {
    let path = peer.service(log, &[]).await?;
    let mut whole: Value = peer.get(log, &path).await?;
    peer.modify(log, "PATCH", &path, json!({"service-languages": ["en"]}))
        .await?;
    let properties = whole
        .as_object_mut()
        .ok_or_else(|| Verdict::fail("the service is not an object"))?;
    properties.remove("service-languages");
    properties.insert("service-names".into(), json!(["probe"]));
    peer.modify(log, "PUT", &path, whole).await?;
    let service: Service = peer.get(log, &path).await?;
    same(
        "service-names",
        service.service_names,
        vec!["probe".to_owned()],
    )?;
    require(
        service.service_languages.is_none_or(|list| list.is_empty()),
        || "service-languages outlived the PUT".into(),
    )
}

pub(super) async fn service_delete(Probe { peer, .. }: &Probe, log: &mut Exchange) -> Checked {
    let service = peer.service(log, &[]).await?;
    let session = peer.session(log, &service).await?;
    peer.send(log, Call::new("DELETE", &service))
        .await?
        .expect(&[200, 204])?;
    peer.send(log, Call::new("GET", &service))
        .await?
        .expect(&[404])?;
    peer.send(log, Call::new("GET", &session))
        .await?
        .expect(&[404])
        .map(drop)
}

pub(super) async fn features_optional(Probe { peer, .. }: &Probe, log: &mut Exchange) -> Checked {
    let create = |features: String| {
        Call::new("POST", "/services").header("3gpp-Optional-Features", features)
    };
    let all = peer
        .send(
            log,
            create(format!("{}, ProbeOnly", Features::of(Feature::ALL))),
        )
        .await?
        .expect(&[201])?
        .accepted();
    log.note(format_args!("offers: {all}"));
    let asked = Features::of(&[Feature::FilePush]);
    let accepted = peer
        .send(log, create(asked.to_string()))
        .await?
        .expect(&[201])?
        .accepted();
    require(accepted == asked.intersection(all), || {
        format!("accepted \"{accepted}\" when only {asked} was named")
    })
}

pub(super) async fn features_required(Probe { peer, .. }: &Probe, log: &mut Exchange) -> Checked {
    let create = Call::new("POST", "/services").header("3gpp-Required-Features", "ProbeOnly");
    peer.send(log, create).await?.expect(&[412]).map(drop)
}

pub(super) async fn session_defaults(Probe { peer, .. }: &Probe, log: &mut Exchange) -> Checked {
    let service = peer.service(log, &[]).await?;
    let path = peer.session(log, &service).await?;
    let session = peer.read_session(log, &path).await?;
    same("session-state", session.session_state, SessionState::Idle)?;
    same("session-type", session.session_type, SessionType::Files)?;
    same("max-ingest-bitrate", session.max_ingest_bitrate, 0.0)?;
    let start = session.session_start.unwrap_or_default();
    // Five minutes allow for the two clocks.
    require(start.abs_diff(super::life::now() + 3600) < 300, || {
        format!("session-start, {start}, is not in an hour by Unix seconds")
    })?;
    same("session-stop", session.session_stop, start + 3600)
}

pub(super) async fn session_list(Probe { peer, .. }: &Probe, log: &mut Exchange) -> Checked {
    let service = peer.service(log, &[]).await?;
    peer.session(log, &service).await?;
    peer.session(log, &service).await?;
    let all: Vec<Value> = peer.get(log, &format!("{service}/sessions")).await?;
    same("the number of sessions", Some(all.len()), 2)
}

/// Sets `max-delay`, edits the session without it, and returns what is left of it.
async fn delay_after(
    Probe { peer, .. }: &Probe,
    log: &mut Exchange,
    method: &str,
) -> Result<f64, Verdict> {
    let service = peer.service(log, &[]).await?;
    let path = peer.session(log, &service).await?;
    let mut session = if method == "PUT" {
        peer.read_session(log, &path).await?
    } else {
        Default::default()
    };
    peer.modify(log, "PATCH", &path, json!({"max-delay": 5000}))
        .await?;
    (session.max_delay, session.max_ingest_bitrate) = (None, Some(64.0));
    peer.modify(log, method, &path, serde_json::to_value(session)?)
        .await?;
    let session = peer.read_session(log, &path).await?;
    same("max-ingest-bitrate", session.max_ingest_bitrate, 64.0)?;
    Ok(session.max_delay.unwrap_or(-1.0))
}

pub(super) async fn session_patch(probe: &Probe, log: &mut Exchange) -> Checked {
    same(
        "max-delay, which the second patch left alone,",
        Some(delay_after(probe, log, "PATCH").await?),
        5000.0,
    )
}

pub(super) async fn session_put(probe: &Probe, log: &mut Exchange) -> Checked {
    same(
        "max-delay, which the PUT left out,",
        Some(delay_after(probe, log, "PUT").await?),
        -1.0,
    )
}

pub(super) async fn session_delete(Probe { peer, .. }: &Probe, log: &mut Exchange) -> Checked {
    let service = peer.service(log, &[]).await?;
    let session = peer.session(log, &service).await?;
    peer.send(log, Call::new("DELETE", &session))
        .await?
        .expect(&[200, 204])?;
    peer.send(log, Call::new("GET", &session))
        .await?
        .expect(&[404])?;
    peer.send(log, Call::new("GET", &service))
        .await?
        .expect(&[200])
        .map(drop)
}

pub(super) async fn not_found(Probe { peer, .. }: &Probe, log: &mut Exchange) -> Checked {
    // Below the probe's own service, so that it cannot name something of another user's.
    let absent = format!("{}/sessions/{}", peer.service(log, &[]).await?, i32::MAX);
    peer.send(log, Call::new("GET", &absent))
        .await?
        .expect(&[404])?;
    peer.try_modify(log, "PATCH", &absent, json!({}))
        .await?
        .expect(&[404])?;
    peer.send(log, Call::new("DELETE", &absent))
        .await?
        .expect(&[404])
        .map(drop)
}

pub(super) async fn malformed(Probe { peer, .. }: &Probe, log: &mut Exchange) -> Checked {
    let path = peer.service(log, &[]).await?;
    let before: Value = peer.get(log, &path).await?;
    for body in [
        r#"{"service-names": ["probe"]"#,
        r#"{"service-names": ["probe"], "service-languages": 7}"#,
    ] {
        peer.send(
            log,
            Call::new("PATCH", &path).body("application/json", body),
        )
        .await?
        .expect(&[400, 403, 422])?;
    }
    require(peer.get::<Value>(log, &path).await? == before, || {
        "a refused request changed the service".into()
    })
}

pub(super) async fn read_only(Probe { peer, .. }: &Probe, log: &mut Exchange) -> Checked {
    let path = peer.service(log, &[]).await?;
    let before: Service = peer.get(log, &path).await?;
    let answer = peer
        .try_modify(
            log,
            "PATCH",
            &path,
            json!({"service-id": "urn:example:probe"}),
        )
        .await?;
    // The clause lets a BM-SC refuse the change or pass over it, if it then shows the old value.
    let answer = answer.expect(&[200, 204, 400, 403, 422])?;
    if answer.status == 200 {
        same(
            "service-id in the answer",
            answer.json::<Service>()?.service_id,
            before.service_id.clone().unwrap_or_default(),
        )?;
    }
    require(
        peer.get::<Service>(log, &path).await?.service_id == before.service_id,
        || "service-id was modified".into(),
    )
}

pub(super) async fn credentials(Probe { peer, .. }: &Probe, log: &mut Exchange) -> Checked {
    if !peer.has_credentials() {
        return Err(Verdict::skipped("needs --token or --certificate"));
    }
    peer.get::<Value>(log, "/services").await?;
    match peer
        .send(log, Call::new("POST", "/services").anonymous())
        .await
    {
        Err(_) if peer.has_certificate => log.note("refused in the TLS handshake"),
        answer => drop(answer?.expect(&[401])?),
    }
    Ok(())
}

pub(super) async fn reports(Probe { peer, .. }: &Probe, log: &mut Exchange) -> Checked {
    let service = peer.service(log, &[]).await?;
    for owner in [peer.session(log, &service).await?, service] {
        peer.send(log, Call::new("GET", &format!("{owner}/reports")))
            .await?
            .expect(&[200])?;
        peer.send(
            log,
            Call::new("GET", &format!("{owner}/reports/{}", i32::MAX)),
        )
        .await?
        .expect(&[404])?;
    }
    Ok(())
}
