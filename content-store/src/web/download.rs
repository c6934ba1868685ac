//! `GET`, `HEAD` and `DELETE` of a file (TS 24.282 10.2.3.2 and 6.7.3; TS 23.282 7.5.2.8).

use std::sync::Arc;

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use futures_util::StreamExt;
use http::request::Parts;
use http::{Method, header};
use mbcast_access::TokenError;
use mbcast_net::Peer;
use subtle::ConstantTimeEq;

use super::representation::Representation;
use super::{Answer, Refusal, Service, no_content, query};
use crate::files::File;
use crate::{Cause, Error, FileId, FileInfo, Transfer};

pub(super) async fn download(service: &Service, request: Request) -> Answer {
    let (head, _) = request.into_parts();
    let (file, emergency, user) = match query(&head.uri, "key") {
        Some(key) => {
            let file = named_file(service, &head).await?;
            if !bool::from(key.as_bytes().ct_eq(file.pull_key.as_bytes())) {
                return Err(Refusal::forbidden("the key is not this file's"));
            }
            let emergency = in_emergency(service, &file.info.owner, &file);
            (file, emergency, None)
        }
        None => {
            let user = service.user_or_anonymous(&head.headers)?;
            let file = named_file(service, &head).await?;
            if !file.may_read(&user) {
                return Err(refuse(
                    service,
                    &user,
                    "only the file's owner and recipients may download it",
                ));
            }
            let emergency = in_emergency(service, &user, &file);
            (file, emergency, Some(user))
        }
    };
    let info = &*file.info;
    let response = serve_file(service, &head, &file, user.as_deref(), emergency).await?;
    Ok(
        match user.and_then(|user| begin_transfer(service, &head, &user, info, &response)) {
            None => response,
            Some(held) => response.map(|body| {
                Body::from_stream(body.into_data_stream().inspect(move |_| {
                    let _held = &held;
                }))
            }),
        },
    )
}

pub(super) async fn serve_file(
    service: &Service,
    head: &Parts,
    file: &Arc<File>,
    user: Option<&str>,
    emergency: bool,
) -> Answer {
    if head.method != Method::HEAD {
        service.files.hold(file).await?;
    }
    let info = &*file.info;
    let representation = Representation {
        content_type: &info.content_type,
        name: info.name.as_deref(),
        size: info.size,
        sha256: &info.sha256,
    };
    representation
        .serve(service, head, service.files.reader(file), user, emergency)
        .await
}

fn begin_transfer(
    service: &Service,
    head: &Parts,
    user: &str,
    file: &FileInfo,
    response: &Response,
) -> Option<Box<dyn Send + Sync>> {
    let has_body = head.method == Method::GET && response.status().is_success();
    let peer = head.extensions.get::<Peer>().filter(|_| has_body)?;
    let length = response.headers().get(header::CONTENT_LENGTH);
    service.policy()?.begin_transfer(&Transfer {
        upload: false,
        user,
        owner: &file.owner,
        group: file.group.as_deref(),
        size: length.and_then(|length| length.to_str().ok()?.parse().ok()),
        device: peer.addr,
        server: peer.local,
    })
}

pub(super) async fn remove(service: &Service, request: Request) -> Answer {
    let (head, _) = request.into_parts();
    let user = service.user_or_anonymous(&head.headers)?;
    let file = named_file(service, &head).await?;
    if file.info.owner != user
        && !service
            .policy()
            .is_some_and(|policy| policy.may_remove(&user, &file.info))
    {
        return Err(refuse(
            service,
            &user,
            "only the file's owner or an authorised user may remove it",
        ));
    }
    match service
        .files
        .remove(file.info.id, Cause::Removed { by: Some(user) })
        .await?
    {
        true => no_content(),
        false => Err(Error::NotFound.into()),
    }
}

async fn named_file(service: &Service, head: &Parts) -> Result<Arc<File>, Error> {
    let id = FileId::at(head.uri.path()).ok_or(Error::NotFound)?;
    service.files.get(id).await
}

fn in_emergency(service: &Service, user: &str, file: &File) -> bool {
    service
        .policy()
        .is_some_and(|policy| policy.downloads_in_emergency(user, &file.info))
}

fn refuse(service: &Service, user: &str, why: &str) -> Refusal {
    if service.is_anonymous(user) {
        TokenError::Missing.into()
    } else {
        Refusal::forbidden(why)
    }
}
