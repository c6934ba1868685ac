//! Interconnection with partner systems (TS 23.282 7.5.2.4.3; TS 24.282 5.4, 6.8).
//!
//! Each system admits its own senders and serves its own recipients. A communication crosses once
//! for each partner, which delivers it as it would one of its own, and sends the reports back.

mod config;
mod inbound;
mod link;
mod outbound;

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::join_all;
use mbcast_content_store::ContentStore;
use mbcast_net::{Tap, Tls};
use mbcast_sip::Events;

pub use config::Partner;
pub(crate) use config::faults;
pub use link::PartnerStatus;
pub(crate) use outbound::{Crossing, forward, forward_unawaited, resolve_alias, send_reports};

use crate::directory::FieldError;
use crate::node::Node;
use crate::{Config, StartError};
use link::Link;

/// Our own part of an offer: the JSON of a file's `Description`.
const DESCRIPTION: &str = "application/vnd.mbcast.partner-file+json";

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
            let (link, events) = Link::open(partner, files, tls, &config.sip, tap)
                .await
                .map_err(StartError::Listen)?;
            links.push(link);
            requests.push(events);
        }
        Ok((Self(links), requests))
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
