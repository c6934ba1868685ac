//! The faults that show in requests and answers. Without a fault, none of this is in the path.

use axum::Json;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::{Method, header};
use mbcast_xmb::{ACCEPTED_FEATURES, Feature, Features, REQUIRED_FEATURES, Spelling};
use serde_json::{Value, json};

use super::{App, read_body};
use crate::xmb::edit::MAX_RESOURCE_BYTES;
use crate::xmb::refusal::Refusal;

const OMITTED: &[&str] = &[
    "service-class",
    "max-ingest-bitrate",
    "tmgi",
    "delivery-session-description-parameters",
];

pub(super) async fn apply(
    State(catalog): App,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let faults = &catalog.shared.faults;
    catalog
        .shared
        .closing
        .run_until_cancelled(tokio::time::sleep(faults.xmb_delay))
        .await;
    if rand::random_bool(faults.xmb_refuse / 100.0) {
        catalog.shared.metrics.refusals.count("fault");
        return Err(Refusal::forbidden(
            "fault",
            "the BM-SC has been told to refuse",
        ));
    }
    let (mut head, mut body) = request.into_parts();
    let (method, path) = (head.method.clone(), head.uri.path().to_owned());
    if faults.xmb_ignore_delete && method == Method::DELETE {
        head.method = Method::GET;
    }
    if faults.xmb_accept_features {
        head.headers.remove(REQUIRED_FEATURES);
    }
    if matches!(method, Method::PUT | Method::PATCH) && !path.contains("/files/") {
        if faults.xmb_swap_methods {
            head.method = if method == Method::PUT {
                Method::PATCH
            } else {
                Method::PUT
            };
        }
        let ignored = [
            (faults.xmb_ignore_times, "session-stop"),
            (faults.xmb_ignore_times, "file-earliest-fetch-time"),
            (faults.xmb_ignore_repetition, "file-repeatition-duration"),
        ];
        let ignored: Vec<_> = ignored
            .into_iter()
            .filter_map(|(on, name)| on.then_some(name))
            .collect();
        body = without(&read_body(body, MAX_RESOURCE_BYTES).await?, &ignored).into();
    }

    let mut response = next.run(Request::from_parts(head, body)).await;
    let listing =
        method == Method::GET && (path.ends_with("/services") || path.ends_with("/sessions"));
    if !response.status().is_success() {
        return Ok(if faults.xmb_hide_errors {
            Json(json!({})).into_response()
        } else {
            response
        });
    }
    if faults.xmb_empty_lists && listing {
        return Ok(Json(json!([])).into_response());
    }
    if faults.xmb_accept_features && method == Method::POST {
        Features::of(Feature::ALL).write_header(response.headers_mut(), ACCEPTED_FEATURES);
    }
    let cuts = faults.xmb_bad_sa_file && path.ends_with("/sa-file");
    let omits = faults.xmb_omit_properties
        && response
            .headers()
            .get(header::CONTENT_TYPE)
            .is_some_and(|kind| kind == "application/json");
    if cuts || omits {
        let (mut head, body) = response.into_parts();
        let bytes = read_body(body, usize::MAX).await?;
        let bytes = if cuts {
            bytes[..bytes.len() / 8].to_vec()
        } else {
            without(&bytes, OMITTED)
        };
        head.headers.remove(header::CONTENT_LENGTH);
        response = Response::from_parts(head, bytes.into());
    }
    Ok(response)
}

/// A JSON body less the properties with these names, at any depth. Other bodies stay as they are.
fn without(body: &[u8], names: &[&str]) -> Vec<u8> {
    fn strip(value: &mut Value, names: &[&str]) {
        match value {
            Value::Object(members) => {
                members.retain(|name, _| !names.contains(&name.as_str()));
                members.values_mut().for_each(|member| strip(member, names));
            }
            Value::Array(items) => items.iter_mut().for_each(|item| strip(item, names)),
            _ => {}
        }
    }
    let Ok(mut json) = serde_json::from_slice(body) else {
        return body.to_vec();
    };
    Spelling::AnnexB.respell(&mut json);
    strip(&mut json, names);
    json.to_string().into_bytes()
}
