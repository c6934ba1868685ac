//! The flags of an object in the message store.

use axum::extract::Request;
use http::{Method, StatusCode};
use serde::Deserialize;
use serde_json::json;

use super::inflow::{Inflow, read_json};
use super::place::{Place, no_object, of_object};
use super::{Answer, Refusal, Service, no_content};

const MAX_FLAGS: usize = 32;
const MAX_FLAG_BYTES: usize = 64;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct FlagList {
    pub(super) flag: Vec<String>,
}

/// Drops repeats, which may differ in case, and checks the limits.
pub(super) fn tidy(flags: &mut Vec<String>) -> Result<(), Refusal> {
    let mut seen = std::collections::HashSet::new();
    flags.retain(|flag| seen.insert(flag.to_ascii_lowercase()));
    if flags.len() > MAX_FLAGS
        || flags
            .iter()
            .any(|flag| flag.is_empty() || flag.len() > MAX_FLAG_BYTES)
    {
        return Err(Refusal::malformed(format!(
            "an object has at most {MAX_FLAGS} flags, of 1 to {MAX_FLAG_BYTES} bytes"
        )));
    }
    Ok(())
}

/// TS 24.282 21.2.3: reads or replaces all flags.
pub(super) async fn all(service: &Service, request: Request) -> Answer {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Replacement {
        flag_list: FlagList,
    }
    let (head, body) = Inflow::split(request);
    let place = Place::of(service, &head)?;
    let flags = if head.method == Method::PUT {
        let wanted = read_json::<Replacement, _>(body).await?.flag_list.flag;
        let replace = |flags: &mut Vec<String>| {
            *flags = wanted;
            tidy(flags)
        };
        service
            .messages
            .change_flags(&place.account, place.object()?, replace)
            .await?
    } else {
        service
            .messages
            .get(&place.account, place.object()?)
            .await
            .map_err(of_object)?
            .flags
    };
    Ok(super::json(
        StatusCode::OK,
        json!({ "flagList": { "flag": flags } }),
    ))
}

/// Tests, sets or clears one flag.
pub(super) async fn one(service: &Service, request: Request) -> Answer {
    let (head, _) = request.into_parts();
    let place = Place::of(service, &head)?;
    let name = place.rest.get(3).ok_or_else(no_object)?;
    let change = |flags: &mut Vec<String>| {
        match head.method {
            Method::PUT => flags.push(name.to_string()),
            Method::DELETE => flags.retain(|flag| !flag.eq_ignore_ascii_case(name)),
            _ if flags.iter().any(|flag| flag.eq_ignore_ascii_case(name)) => {}
            _ => return Err(Refusal::not_found("the flag is not set")),
        }
        tidy(flags)
    };
    service
        .messages
        .change_flags(&place.account, place.object()?, change)
        .await?;
    no_content()
}
