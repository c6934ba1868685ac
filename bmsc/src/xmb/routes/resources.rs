//! Services (TS 29.116 5.2.1.2) and sessions (5.2.2.2).

use axum::Json;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, Method, StatusCode, header};
use mbcast_xmb::{
    ACCEPTED_FEATURES, BASE_PATH, Features, OPTIONAL_FEATURES, REQUIRED_FEATURES, Service, Session,
};
use serde_json::{Value, json};

use super::caller::Caller;
use super::read_body;
use crate::xmb::edit::{Edit, MAX_RESOURCE_BYTES};
use crate::xmb::refusal::Refusal;

pub(super) async fn list_services(caller: Caller) -> Json<Vec<Service>> {
    let own = caller
        .catalog
        .services()
        .into_iter()
        .filter(|service| service.provider == caller.provider);
    Json(own.map(|service| service.view(caller.shared())).collect())
}

/// Creates a service with the features that both sides have (9.1).
pub(super) async fn create_service(
    caller: Caller,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Refusal> {
    expect_empty(body).await?;
    let offered = caller.shared().offered_to(&caller.provider);
    let (required, unknown) = Features::from_headers(&headers, &REQUIRED_FEATURES);
    let common = required
        .union(Features::from_headers(&headers, &OPTIONAL_FEATURES).0)
        .intersection(offered);
    let lacking: Vec<String> = required
        .without(offered)
        .iter()
        .map(|feature| feature.to_string())
        .chain(unknown)
        .collect();
    let mut response = if lacking.is_empty() {
        // A caller that names no feature may be of Release 14, which had push and pull but no negotiation.
        let negotiates =
            headers.contains_key(REQUIRED_FEATURES) || headers.contains_key(OPTIONAL_FEATURES);
        let id = caller
            .catalog
            .create_service(&caller.provider, if negotiates { common } else { offered })
            .await?;
        created(
            &caller,
            &format!("/services/{id}"),
            json!({"service-res-id": id}),
        )
    } else {
        let message = format!(
            "this BM-SC does not offer the required features: {}",
            lacking.join(", ")
        );
        Refusal::new(StatusCode::PRECONDITION_FAILED, "feature", message).into_response()
    };
    common.write_header(response.headers_mut(), ACCEPTED_FEATURES);
    Ok(response)
}

pub(super) async fn read_service(caller: Caller) -> Result<Json<Service>, Refusal> {
    Ok(Json(caller.service()?.view(caller.shared())))
}

pub(super) async fn modify_service(
    caller: Caller,
    method: Method,
    body: Body,
) -> Result<Json<Service>, Refusal> {
    let service = caller.service()?;
    let modified = service
        .modify(caller.shared(), &read_edit(method, body).await?)
        .await?;
    for session in caller.catalog.sessions_of(service.id) {
        if let Ok(mut live) = session.lock().await {
            live.follow_service().await;
        }
    }
    Ok(Json(modified))
}

pub(super) async fn delete_service(caller: Caller) -> Result<Json<Value>, Refusal> {
    let service = caller.service()?;
    caller.catalog.delete(&service, None).await?;
    Ok(Json(json!({"service-res-id": service.id})))
}

pub(super) async fn list_sessions(caller: Caller) -> Result<Json<Vec<Session>>, Refusal> {
    let mut views = Vec::new();
    for session in caller.catalog.sessions_of(caller.service()?.id) {
        views.extend(session.lock().await.map(|live| live.view()));
    }
    Ok(Json(views))
}

pub(super) async fn create_session(caller: Caller, body: Body) -> Result<Response, Refusal> {
    let service = caller.service()?;
    expect_empty(body).await?;
    let id = caller.catalog.create_session(&service).await?;
    Ok(created(
        &caller,
        &format!("/services/{}/sessions/{}", id.service, id.session),
        json!({"session-res-id": id.session}),
    ))
}

pub(super) async fn read_session(caller: Caller) -> Result<Json<Session>, Refusal> {
    Ok(Json(caller.session()?.lock().await?.view()))
}

pub(super) async fn modify_session(
    caller: Caller,
    method: Method,
    body: Body,
) -> Result<Json<Session>, Refusal> {
    let session = caller.session()?;
    let edit = read_edit(method, body).await?;
    Ok(Json(
        session.lock().await?.modify(edit, caller.address).await?,
    ))
}

pub(super) async fn delete_session(caller: Caller) -> Result<Json<Value>, Refusal> {
    let (service, session) = (caller.service()?, caller.session()?);
    let id = session.id;
    caller.catalog.delete(&service, Some(session)).await?;
    Ok(Json(
        json!({"service-res-id": id.service, "session-res-id": id.session}),
    ))
}

async fn read_edit(method: Method, body: Body) -> Result<Edit, Refusal> {
    Edit::parse(
        &read_body(body, MAX_RESOURCE_BYTES).await?,
        method == Method::PUT,
    )
}

/// Properties sent with a POST would be lost, so they are refused rather than ignored.
async fn expect_empty(body: Body) -> Result<(), Refusal> {
    match read_body(body, MAX_RESOURCE_BYTES).await?.trim_ascii() {
        b"" | b"{}" => Ok(()),
        _ => Err(Refusal::malformed(
            "creation takes an empty body: set properties afterwards, with PATCH or PUT",
        )),
    }
}

fn created(caller: &Caller, path: &str, body: Value) -> Response {
    let location = format!("{}{BASE_PATH}{path}", caller.shared().origin);
    (
        StatusCode::CREATED,
        [(header::LOCATION, location)],
        Json(body),
    )
        .into_response()
}
