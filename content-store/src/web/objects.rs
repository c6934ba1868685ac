//! The objects of the message store, as JSON in the manner of OMA NMS (TS 24.282 21.2).

use std::borrow::Cow;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::routing::{get, post};
use http::request::Parts;
use http::{Method, StatusCode, header};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::inflow::{Inflow, PartReader, collect, content_type};
use super::representation::{Representation, attachment, finish};
use super::{Answer, Refusal, Service, created, handler, no_content, search};
use crate::Error;
use crate::messages::{Attribute, Content, Description, Object, Payload, Source};

/// `/nms/{apiVersion}/{storeName}/`, which the account follows.
const ROOT: &str = "/nms/v1/mcdata/";
const SEGMENT_ESCAPES: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'.')
    .remove(b'-')
    .remove(b'_')
    .remove(b'~');
const MAX_JSON_BYTES: usize = 16 << 10;
/// An object that a client uploads is held in memory. Larger things belong in the content store.
const MAX_OBJECT_BYTES: usize = 4 << 20;
const MAX_FLAGS: usize = 32;
const MAX_FLAG_BYTES: usize = 64;

pub(super) fn routes() -> Router<Arc<Service>> {
    let path = |rest| format!("{ROOT}{{account}}/{rest}");
    Router::new()
        .route(&path("changes"), get(handler!(search::changes)))
        .route(
            &path("objects"),
            get(handler!(search::list)).post(handler!(add)),
        )
        .route(
            &path("objects/operations/search"),
            post(handler!(search::search)),
        )
        .route(
            &path("objects/{id}"),
            get(handler!(read)).delete(handler!(delete)),
        )
        .route(&path("objects/{id}/payload"), get(handler!(payload)))
        .route(
            &path("objects/{id}/payloadParts/{part}"),
            get(handler!(payload)),
        )
        .route(
            &path("objects/{id}/flags"),
            get(handler!(flags)).put(handler!(flags)),
        )
        .route(
            &path("objects/{id}/flags/{flag}"),
            get(handler!(flag))
                .put(handler!(flag))
                .delete(handler!(flag)),
        )
}

/// A path in the message store, decoded, that is known to lead into the caller's own account.
pub(super) struct Place<'a> {
    pub(super) account: String,
    /// The segments after the account.
    rest: Vec<Cow<'a, str>>,
}

impl<'a> Place<'a> {
    pub(super) fn of(service: &Service, head: &'a Parts) -> Result<Self, Refusal> {
        Self::parse(service.user(&head.headers)?, head.uri.path())
    }

    fn parse(user: String, path: &'a str) -> Result<Self, Refusal> {
        let mut segments = path
            .strip_prefix(ROOT)
            .unwrap_or_default()
            .split('/')
            .map(|segment| percent_decode_str(segment).decode_utf8_lossy());
        if segments.next().is_none_or(|account| account != user) {
            return Err(Refusal::forbidden(
                "that is not in your message store account",
            ));
        }
        Ok(Self {
            account: user,
            rest: segments.collect(),
        })
    }

    fn object(&self) -> Result<u64, Refusal> {
        self.rest
            .get(1)
            .and_then(|id| id.parse().ok())
            .ok_or_else(no_object)
    }

    async fn payload(&self, service: &Service) -> Result<Payload, Refusal> {
        let index = match self.rest.get(2..).unwrap_or_default() {
            [last] if last == "payload" => None,
            [parts, index] if parts == "payloadParts" => {
                Some(index.parse().map_err(|_| no_object())?)
            }
            _ => return Err(no_object()),
        };
        service
            .messages
            .payload(&self.account, self.object()?, index)
            .await
            .map_err(of_object)
    }
}

fn no_object() -> Refusal {
    Refusal::not_found("no such object or part")
}

fn of_object(error: Error) -> Refusal {
    if error == Error::NotFound {
        no_object()
    } else {
        error.into()
    }
}

pub(super) fn object_url(service: &Service, account: &str, id: u64) -> String {
    format!(
        "{}{ROOT}{}/objects/{id}",
        service.base_url,
        utf8_percent_encode(account, SEGMENT_ESCAPES)
    )
}

/// The payload that `url` names in `user`'s account, for an upload by reference.
pub(super) async fn payload_at(
    service: &Service,
    user: &str,
    url: &str,
) -> Result<Payload, Refusal> {
    // TS 24.282 10.2.2.1 note 3 writes the URL without its scheme.
    let schemeless = &service.base_url[service.base_url.find("//").unwrap_or(0)..];
    let path = url
        .strip_prefix(&service.base_url)
        .or_else(|| url.strip_prefix(schemeless));
    Place::parse(user.into(), path.unwrap_or_default())?
        .payload(service)
        .await
}

/// A message's attributes as `account` sees them.
pub(super) fn attributes(account: &str, stored: u64, description: &Description) -> Vec<Attribute> {
    let mut attributes = description.attributes.clone();
    let date = jiff::Timestamp::from_millisecond(stored.cast_signed()).unwrap_or_default();
    let mut implied = vec![Attribute::new("Date", date.to_string())];
    match &description.sender {
        Some(sender) if sender == account => implied.push(Attribute::new("Direction", "Out")),
        Some(_) => implied.extend([
            Attribute::new("Direction", "In"),
            Attribute::new("To", account),
        ]),
        None => {}
    }
    implied.retain(|new| {
        !attributes
            .iter()
            .any(|given| given.name.eq_ignore_ascii_case(&new.name))
    });
    attributes.extend(implied);
    attributes
}

/// An object as JSON; of a deleted one, only its reference.
pub(super) fn describe(service: &Service, account: &str, object: &Object) -> Value {
    let url = object_url(service, account, object.id);
    let mut described = json!({ "objectId": object.id.to_string(), "resourceURL": url, "lastModSeq": object.modified });
    if let Some((stored, description)) = &object.message {
        let parts = description.parts.iter().enumerate().map(|(index, part)| {
            let mut described = json!({ "contentType": part.content_type, "size": part.size, "href": format!("{url}/payloadParts/{index}") });
            if let Some(name) = &part.name {
                described["name"] = json!(name);
            }
            described
        });
        described["payloadPart"] = parts.collect();
        described["payloadURL"] = json!(format!("{url}/payload"));
        described["attributes"] = json!({ "attribute": attributes(account, *stored, description) });
        described["flags"] = json!({ "flag": object.flags });
    }
    described
}

/// Reads a small JSON document. An error names the field.
pub(super) async fn read_json<T: DeserializeOwned, E: Into<Refusal>>(
    body: impl futures_util::Stream<Item = Result<bytes::Bytes, E>> + Unpin,
) -> Result<T, Refusal> {
    let bytes = collect(body, MAX_JSON_BYTES).await?;
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_slice(&bytes))
        .map_err(Refusal::malformed)
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct FlagList {
    flag: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct AttributeList {
    attribute: Vec<Attribute>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct NewObject {
    attributes: AttributeList,
    flags: FlagList,
}

/// Drops repeats, which may differ in case, and checks the limits.
fn tidy(flags: &mut Vec<String>) -> Result<(), Refusal> {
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

/// TS 24.282 21.2.15.
async fn add(service: &Service, request: Request) -> Answer {
    #[derive(Deserialize)]
    struct RootFields {
        object: NewObject,
    }
    let (head, body) = Inflow::split(request);
    let place = Place::of(service, &head)?;
    let _turn = service.uploads.take(Some(&place.account), false).await?;
    let mut parts = PartReader::new(&head.headers, body)?;
    let (mut content, mut fields) = (Content::default(), NewObject::default());
    while let Some(part) = parts.next().await? {
        if part.field.name() == Some("root-fields") {
            fields = read_json::<RootFields, _>(part).await?.object;
        } else {
            let kind = content_type(part.field.headers()).to_owned();
            let name = part
                .field
                .file_name()
                .map(|name| name.chars().take(255).collect());
            content.push(
                &kind,
                name,
                &collect(part, MAX_OBJECT_BYTES - content.size() as usize).await?,
            );
        }
    }
    tidy(&mut fields.flags.flag)?;
    content.description.attributes = fields.attributes.attribute;
    let id = service
        .messages
        .add(&place.account, content, &fields.flags.flag)
        .await?;
    let url = object_url(service, &place.account, id);
    created(
        &url,
        json!({ "reference": { "objectId": id.to_string(), "resourceURL": url } }),
    )
}

/// TS 24.282 21.2.1.
async fn read(service: &Service, request: Request) -> Answer {
    let (head, _) = request.into_parts();
    let place = Place::of(service, &head)?;
    let object = service
        .messages
        .get(&place.account, place.object()?)
        .await
        .map_err(of_object)?;
    Ok(super::json(
        StatusCode::OK,
        json!({ "object": describe(service, &place.account, &object) }),
    ))
}

/// TS 24.282 21.2.4.
async fn delete(service: &Service, request: Request) -> Answer {
    let (head, _) = request.into_parts();
    let place = Place::of(service, &head)?;
    service
        .messages
        .delete(&place.account, place.object()?)
        .await
        .map_err(of_object)?;
    no_content()
}

async fn payload(service: &Service, request: Request) -> Answer {
    let (head, _) = request.into_parts();
    let place = Place::of(service, &head)?;
    let Payload { part, source } = place.payload(service).await?;
    let (content_type, name) = (part.content_type.as_str(), part.name.as_deref());
    match source {
        Source::Inline(bytes) => finish(
            attachment(name).header(header::CONTENT_TYPE, content_type),
            bytes.into(),
        ),
        Source::Blob { reader, sha256 } => {
            Representation {
                content_type,
                name,
                size: part.size,
                sha256: &sha256,
            }
            .serve(service, &head, reader, Some(&place.account), false)
            .await
        }
    }
}

/// TS 24.282 21.2.3: reads or replaces all flags.
async fn flags(service: &Service, request: Request) -> Answer {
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
async fn flag(service: &Service, request: Request) -> Answer {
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
