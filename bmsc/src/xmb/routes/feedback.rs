//! Reports (TS 29.116 5.2.3.2) and notifications (5.2.4.2).

use std::time::Duration;

use axum::Json;
use http::Uri;
use mbcast_xmb::{Notification, Report};

use super::caller::Caller;
use super::query;
use crate::xmb::refusal::Refusal;
use crate::xmb::reports::Scope;

const LONGEST_WAIT_SECONDS: u64 = 60;

/// `after` and `wait` are ours: the specification asks for long polling and defines no query.
pub(super) async fn list_notifications(
    caller: Caller,
    uri: Uri,
) -> Result<Json<Vec<Notification>>, Refusal> {
    let number = |name| {
        query(&uri, name).map_or(Ok(0), |text| {
            text.parse::<u64>()
                .map_err(|error| Refusal::invalid(name, error))
        })
    };
    let wait = Duration::from_secs(number("wait")?.min(LONGEST_WAIT_SECONDS));
    let shared = caller.shared();
    let found = shared
        .closing
        .run_until_cancelled(
            shared
                .journal
                .after(&caller.provider, number("after")?, wait),
        )
        .await;
    Ok(Json(found.transpose()?.unwrap_or_default()))
}

pub(super) async fn read_notification(caller: Caller) -> Result<Json<Notification>, Refusal> {
    let found = caller
        .shared()
        .journal
        .one(&caller.provider, caller.path.get("notification")?)
        .await?;
    found
        .map(Json)
        .ok_or_else(|| Refusal::not_found("notification"))
}

pub(super) async fn list_reports(caller: Caller) -> Result<Json<Vec<Report>>, Refusal> {
    let scope = scope(&caller)?;
    // Marked first, so that a report that comes during the reading is announced.
    let sessions = scope.service.map_or_else(
        || caller.catalog.sessions(),
        |service| caller.catalog.sessions_of(service),
    );
    for session in sessions
        .iter()
        .filter(|session| scope.session.is_none_or(|id| id == session.id.session))
    {
        if caller
            .catalog
            .service(&caller.provider, session.id.service)
            .is_ok()
            && let Ok(mut live) = session.lock().await
        {
            live.mark_reports_read();
        }
    }
    Ok(Json(
        caller
            .shared()
            .reports
            .list(&caller.provider, scope)
            .await?,
    ))
}

pub(super) async fn read_report(caller: Caller) -> Result<Json<Report>, Refusal> {
    let scope = Scope {
        report: Some(caller.path.get("report")?),
        ..scope(&caller)?
    };
    let found = caller
        .shared()
        .reports
        .list(&caller.provider, scope)
        .await?
        .pop();
    found.map(Json).ok_or_else(|| Refusal::not_found("report"))
}

fn scope(caller: &Caller) -> Result<Scope, Refusal> {
    Ok(Scope {
        service: caller
            .path
            .has("service")
            .then(|| caller.service())
            .transpose()?
            .map(|service| service.id),
        session: caller
            .path
            .has("session")
            .then(|| caller.session())
            .transpose()?
            .map(|session| session.id.session),
        report: None,
    })
}
