//! The probe's own web server: files for the BM-SC to pull, and a place to post notifications.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use axum::Router;
use axum::extract::State;
use bytes::Bytes;
use http::{Method, StatusCode, Uri};
use mbcast_net::{ClientAuth, HttpServer, Listener, Tls};
use parking_lot::Mutex;
use url::Url;

use crate::failure::Failure;

/// Requests kept for each page.
const VISIT_LIMIT: usize = 256;

#[derive(Clone)]
pub(super) struct Visit {
    pub(super) time: SystemTime,
    pub(super) method: Method,
    pub(super) body: Bytes,
}

struct Page {
    content: Option<Bytes>,
    visits: Vec<Visit>,
}

type Pages = Arc<Mutex<HashMap<String, Page>>>;

pub(super) struct Site {
    origin: String,
    pages: Pages,
    _server: HttpServer,
}

impl Site {
    pub(super) fn start(
        address: SocketAddr,
        public_url: Option<&Url>,
        tls: Option<Tls>,
    ) -> Result<Self, Failure> {
        if address.ip().is_unspecified() && public_url.is_none() {
            return Err(Failure::usage(format!(
                "--listen {address} needs --public-url"
            )));
        }
        let mut listener = Listener::bind(address)?;
        if let Some(tls) = tls {
            listener = listener
                .tls(tls, ClientAuth::None)
                .map_err(Failure::usage)?;
        }
        let pages = Pages::default();
        let server = HttpServer::start(
            listener,
            Router::new().fallback(visit).with_state(pages.clone()),
        );
        let origin = public_url.map_or_else(
            || server.base_url(),
            |url| url.as_str().trim_end_matches('/').to_owned(),
        );
        Ok(Self {
            origin,
            pages,
            _server: server,
        })
    }

    /// Adds a page, which answers 404 if it has no content, and returns its URL.
    pub(super) fn page(&self, name: &str, content: Option<Bytes>) -> String {
        self.pages.lock().insert(
            name.to_owned(),
            Page {
                content,
                visits: Vec::new(),
            },
        );
        format!("{}/{name}", self.origin)
    }

    pub(super) fn visits(&self, name: &str) -> Vec<Visit> {
        self.pages
            .lock()
            .get(name)
            .map(|page| page.visits.clone())
            .unwrap_or_default()
    }
}

async fn visit(
    State(pages): State<Pages>,
    method: Method,
    uri: Uri,
    body: Bytes,
) -> Result<Bytes, StatusCode> {
    let mut pages = pages.lock();
    let page = uri
        .path()
        .rsplit('/')
        .next()
        .and_then(|name| pages.get_mut(name))
        .ok_or(StatusCode::NOT_FOUND)?;
    if page.visits.len() < VISIT_LIMIT {
        page.visits.push(Visit {
            time: SystemTime::now(),
            method,
            body,
        });
    }
    page.content.clone().ok_or(StatusCode::NOT_FOUND)
}
