//! Interconnection with partner systems (TS 23.282 7.5.2.4.3; TS 24.282 5.4, 6.8).
//!
//! Each system admits its own senders and serves its own recipients. A communication crosses once
//! for each partner, which delivers it as it would one of its own, and sends the reports back.

mod answer;
mod config;
mod courier;
mod files;
mod inbound;
mod link;
mod outbound;
mod resending;

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::join_all;
use mbcast_content_store::ContentStore;
use mbcast_net::{Tap, Tls};
use mbcast_sip::Events;
use tokio::sync::OwnedSemaphorePermit;

pub(crate) use answer::{Reached, shortfall};
pub use config::Partner;
pub(crate) use config::faults;
pub(crate) use courier::{Beginning, Consignment, Courier, News};
pub(crate) use files::{create_copy, share_with_all, takes_files};
pub(crate) use inbound::dispatch;
pub use link::PartnerStatus;
pub(crate) use outbound::{Crossing, forward, resolve_alias, send_reports};
pub(crate) use resending::forward_again;

use crate::directory::FieldError;
use crate::node::Node;
use crate::refusal::Refusal;
use crate::{Config, StartError};
use link::Link;

/// A link for each of [`Config::partners`], in the same order.
pub(crate) struct Partners(Vec<Link>);

impl Partners {
    /// Opens the listeners. Their requests wait until [`start`].
    pub(crate) async fn open(
        config: &Config,
        mut loaded: HashMap<String, Tls>,
        store: Option<&ContentStore>,
        lab: bool,
        tap: &Tap,
    ) -> Result<(Self, Vec<Events>), StartError> {
        let (mut links, mut requests) = (Vec::new(), Vec::new());
        for (index, partner) in config.partners.iter().enumerate() {
            let fault = |field, problem: String| {
                FieldError::new(field, problem).within(&format!("partners[{index}]"))
            };
            if lab
                && !(partner.listen.ip().is_loopback() && partner.files_listen.ip().is_loopback())
            {
                return Err(fault("listen", "lab mode listens only on loopback".into()).into());
            }
            let tls = (loaded.remove(&partner.name))
                .map_or_else(|| Tls::load(&partner.tls), Ok)
                .map_err(|error| fault("tls", error.to_string()))?;
            let files = Link::connect_stores(partner, store, &tls, tap)
                .map_err(|error| fault("files-listen", error.to_string()))?;
            let (link, events) = Link::open(partner, files, tls, config, tap)
                .await
                .map_err(StartError::Listen)?;
            links.push(link);
            requests.push(events);
        }
        Ok((Self(links), requests))
    }

    pub(crate) fn place_for_session(
        &self,
        partner: usize,
    ) -> Result<OwnedSemaphorePermit, Refusal> {
        let place = self.0[partner].sessions.clone().try_acquire_owned();
        place.map_err(|_| Refusal::busy("the partner has too many sessions here"))
    }

    pub(crate) fn status(&self) -> Vec<PartnerStatus> {
        self.0.iter().map(Link::status).collect()
    }

    pub(crate) async fn shutdown(&self) {
        join_all(self.0.iter().map(Link::shutdown)).await;
    }
}

pub(crate) fn start(node: &Arc<Node>, requests: Vec<Events>) {
    for (index, events) in requests.into_iter().enumerate() {
        node.tasks
            .spawn(inbound::serve(node.clone(), index, events));
        let owner = node.clone();
        node.spawn(async move { owner.partners.0[index].follow_address().await });
    }
}
