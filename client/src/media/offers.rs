//! File offers that come on the general purpose subchannel (TS 23.282 7.5.2.10.2 step 5).

use std::sync::Arc;

use mbcast_signalling::{Body, Info, Message};

use super::inlet::Piece;
use super::reassembly::Reassembly;
use crate::client::Shared;
use crate::radio::Packet;
use crate::web::host_of;

/// Joins an offer's chunks. One that stays incomplete comes again by unicast.
#[derive(Default)]
pub(crate) struct BearerOffers(Reassembly);

impl BearerOffers {
    pub(crate) async fn handle_packet(&mut self, shared: &Arc<Shared>, packet: &Packet) {
        if let Some(body) = self.offer(shared, packet)
            && let Err(error) = Box::pin(shared.file_offered(body)).await
        {
            tracing::debug!(%error, "dropping a malformed offer from a bearer");
        }
    }

    /// The offer that `packet` completes, if it is another user's to one of this client's groups.
    fn offer(&mut self, shared: &Shared, packet: &Packet) -> Option<Body> {
        let piece = Piece::from_bearer(packet).filter(|_| shared.config.bearer_offers)?;
        let body = Body::parse(&piece.content_type, &self.0.accept(&piece).ok()??).ok()?;
        let info: Info = body.get().ok()??;
        let Message::Fd(offer) = body.get().ok()?? else {
            return None;
        };
        // Anybody in coverage may have sent it, and the download shows that host the access token.
        if !is_known(shared, &host_of(offer.file_url()?)?) {
            tracing::debug!("leaving to unicast an offer from a bearer that names an unknown host");
            return None;
        }
        let affiliated = shared
            .state
            .lock()
            .groups
            .as_ref()?
            .contains(&info.calling_group?);
        (affiliated && info.calling_user? != shared.config.user).then_some(body)
    }
}

/// Whether the settings or the server have named `host`.
fn is_known(shared: &Shared, host: &str) -> bool {
    let (config, state) = (&shared.config, shared.state.lock());
    let mut urls = (config.content_url.iter())
        .chain(&config.fallback_content_urls)
        .chain(&state.content_url)
        .chain(&state.offered_url);
    shared.host().eq_ignore_ascii_case(host)
        || urls.any(|url| host_of(url).as_deref() == Some(host))
}
