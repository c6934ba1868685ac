//! The lists of the status, searched and in pages.

use std::fmt::{Display, Write};
use std::sync::Arc;

use axum::extract::{RawQuery, State};
use axum::response::IntoResponse;
use axum::routing::{MethodRouter, get};
use axum::{Json, Router};
use mbcast_bmsc::{Mb2BearerStatus, SessionStatus as XmbSessionStatus};
use mbcast_control::{BearerStatus, FileStatus, GroupStatus, IpStatus, SessionStatus, Urgency};
use serde::{Deserialize, Serialize};

use super::{Holder, Refusal, Shared, Snapshot, VIEWER};

const MAX_PAGE: usize = 1000;

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/api/v1/status/bearers", list::<BearerStatus>())
        .route("/api/v1/status/groups", list::<GroupStatus>())
        .route("/api/v1/status/sessions", list::<SessionStatus>())
        .route("/api/v1/status/ip", list::<IpStatus>())
        .route("/api/v1/status/files", list::<FileStatus>())
        .route("/api/v1/status/mb2-bearers", list::<Mb2BearerStatus>())
        .route("/api/v1/status/xmb-sessions", list::<XmbSessionStatus>())
}

trait Listed: Serialize + Sized + 'static {
    /// `None` if the service that has them does not run here.
    fn all(snapshot: &Snapshot) -> Option<&[Self]>;

    fn matches(&self, search: &mut Search) -> bool;

    /// Lower ranks are listed first. Within a rank, the status's order is kept.
    fn rank(&self) -> u64 {
        0
    }
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Listing {
    search: String,
    offset: usize,
    limit: usize,
}

impl Default for Listing {
    fn default() -> Self {
        Self {
            search: String::new(),
            offset: 0,
            limit: 100,
        }
    }
}

#[derive(Serialize)]
struct Page<'a, T> {
    time: f64,
    total: usize,
    matching: usize,
    items: &'a [&'a T],
}

fn list<T: Listed>() -> MethodRouter<Arc<Shared>> {
    get(page::<T>)
}

async fn page<T: Listed>(
    State(shared): State<Arc<Shared>>,
    _: Holder<VIEWER>,
    RawQuery(query): RawQuery,
) -> Result<axum::response::Response, Refusal> {
    let query = query.unwrap_or_default();
    let pairs = url::form_urlencoded::parse(query.as_bytes());
    let listing: Listing =
        serde_path_to_error::deserialize(serde_urlencoded::Deserializer::new(pairs))?;
    let snapshot = shared.recent_snapshot().await?;
    let all = T::all(&snapshot).unwrap_or_default();
    let mut search = Search::new(&listing.search);
    let mut found: Vec<&T> = (all.iter())
        .filter(|item| search.wanted.is_empty() || item.matches(&mut search))
        .collect();
    found.sort_by_key(|item| item.rank());
    let rest = found.get(listing.offset..).unwrap_or_default();
    let page = Page {
        time: snapshot.time,
        total: all.len(),
        matching: found.len(),
        items: &rest[..listing.limit.clamp(1, MAX_PAGE).min(rest.len())],
    };
    Ok(Json(page).into_response())
}

/// Text to be found, in either case.
struct Search {
    wanted: String,
    area: Option<u16>,
    scratch: String,
}

impl Search {
    fn new(text: &str) -> Self {
        Self {
            wanted: text.trim().to_lowercase(),
            area: text.trim().parse().ok(),
            scratch: String::new(),
        }
    }

    fn within(&mut self, texts: impl IntoIterator<Item = impl Display>) -> bool {
        texts.into_iter().any(|text| {
            self.scratch.clear();
            // Writing to a string cannot fail.
            let _ = write!(self.scratch, "{text}");
            self.scratch.to_lowercase().contains(&self.wanted)
        })
    }

    /// Any short number is part of many a TMGI, so one that can be a service area is only that.
    fn finds_bearer(
        &mut self,
        areas: &[u16],
        tmgi: Option<impl Display>,
        users: &[String],
    ) -> bool {
        match self
            .area
            .filter(|_| !self.wanted.starts_with('0') || self.wanted == "0")
        {
            Some(area) => areas.contains(&area),
            None => self.within(tmgi) || self.within(users),
        }
    }
}

impl Listed for BearerStatus {
    fn all(snapshot: &Snapshot) -> Option<&[Self]> {
        Some(&snapshot.mcdata.as_ref()?.bearers)
    }

    fn matches(&self, search: &mut Search) -> bool {
        search.finds_bearer(&self.service_areas, self.tmgi.as_ref(), &self.groups)
    }

    fn rank(&self) -> u64 {
        u64::from(!self.urgent) + u64::from(self.groups.is_empty())
    }
}

impl Listed for GroupStatus {
    fn all(snapshot: &Snapshot) -> Option<&[Self]> {
        Some(&snapshot.mcdata.as_ref()?.groups)
    }

    fn matches(&self, search: &mut Search) -> bool {
        search.within([&self.id]) || search.within(&self.name)
    }

    fn rank(&self) -> u64 {
        u64::from(self.urgency == Urgency::Normal && self.alerts.is_empty())
    }
}

impl Listed for SessionStatus {
    fn all(snapshot: &Snapshot) -> Option<&[Self]> {
        Some(&snapshot.mcdata.as_ref()?.sessions)
    }

    fn matches(&self, search: &mut Search) -> bool {
        search.within([&self.id, &self.initiator, &self.target])
    }

    fn rank(&self) -> u64 {
        self.started
    }
}

impl Listed for IpStatus {
    fn all(snapshot: &Snapshot) -> Option<&[Self]> {
        Some(&snapshot.mcdata.as_ref()?.ip)
    }

    fn matches(&self, search: &mut Search) -> bool {
        search.within([&self.id, &self.initiator, &self.target])
    }

    fn rank(&self) -> u64 {
        self.started
    }
}

impl Listed for FileStatus {
    fn all(snapshot: &Snapshot) -> Option<&[Self]> {
        Some(&snapshot.mcdata.as_ref()?.files)
    }

    fn matches(&self, search: &mut Search) -> bool {
        search.within([&self.sender, &self.target])
            || search.within(&self.name)
            || search.within(self.conversation)
    }

    fn rank(&self) -> u64 {
        u64::MAX - self.serial
    }
}

impl Listed for Mb2BearerStatus {
    fn all(snapshot: &Snapshot) -> Option<&[Self]> {
        Some(&snapshot.bmsc.as_ref()?.mb2.bearers)
    }

    fn matches(&self, search: &mut Search) -> bool {
        let holder = std::slice::from_ref(&self.holder);
        search.finds_bearer(self.area.ids(), Some(self.tmgi), holder)
    }
}

impl Listed for XmbSessionStatus {
    fn all(snapshot: &Snapshot) -> Option<&[Self]> {
        Some(&snapshot.bmsc.as_ref()?.xmb.sessions)
    }

    fn matches(&self, search: &mut Search) -> bool {
        let provider = std::slice::from_ref(&self.provider);
        search.finds_bearer(&self.areas, Some(&self.tmgi), provider)
    }
}
