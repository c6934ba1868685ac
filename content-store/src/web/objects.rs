//! The objects of the message store, as JSON in the manner of OMA NMS (TS 24.282 21.2).

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::routing::{get, post};
use http::{StatusCode, header};
use serde::Deserialize;
use serde_json::{Value, json};

use super::flags::{self, FlagList, tidy};
use super::inflow::{Inflow, PartReader, collect, content_type, read_json};
use super::place::{Place, ROOT, object_url, of_object};
use super::representation::{Representation, attachment, finish};
use super::{Answer, Service, created, handler, no_content, search};
use crate::messages::{Attribute, Content, Description, Object, Payload, Source};

/// An object that a client uploads is held in memory. Larger things belong in the content store.
const MAX_OBJECT_BYTES: usize = 4 << 20;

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
            get(handler!(flags::all)).put(handler!(flags::all)),
        )
        .route(
            &path("objects/{id}/flags/{flag}"),
            get(handler!(flags::one))
                .put(handler!(flags::one))
                .delete(handler!(flags::one)),
        )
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
