//! Emergency alerts, and cancellations that come with no session (TS 24.282 16.2.3).

use mbcast_signalling::{Info, Service, Warning, mime};

use super::{Contents, Reply};
use crate::id::Id;
use crate::node::Node;
use crate::refusal::{Refusal, require};
use crate::rules::Template;

pub(super) async fn serve(node: &Node, contents: &Contents) -> Result<Reply, Refusal> {
    let caller = contents.caller(node)?;
    let asked = &contents.info;
    let target = asked.request_uri.as_deref().and_then(Id::parse);
    node.change(|state, now| {
        let private = asked.emergency == Some(false)
            && target
                .as_ref()
                .is_none_or(|id| state.directory.users.contains_key(id));
        let changes = if private {
            state.cancel_private(&caller.user)?
        } else if asked.alert == Some(true) {
            require(
                asked.imminent_peril.is_none() && asked.emergency != Some(false),
                Warning::W150,
            )?;
            state.raise_alert(
                now,
                &caller,
                target.as_ref().ok_or(Warning::W142)?,
                contents.body.part(mime::LOCATION),
            )?
        } else {
            state
                .cancel_in_group(
                    now,
                    &caller.user,
                    target.as_ref().ok_or(Warning::W142)?,
                    asked,
                    |_| false,
                )?
                .0
        };
        let mut confirmation = Info::default();
        confirmation.calling_group = target.filter(|_| !private).map(|group| group.to_string());
        confirmation.client_id = state
            .registry
            .get(caller.device)
            .map(|device| device.binding.client.clone());
        (confirmation.alert, confirmation.alert_received) =
            (asked.alert, asked.alert.map(|_| true));
        confirmation.emergency = asked.emergency.filter(|on| !on);
        confirmation.imminent_peril = asked.imminent_peril;
        confirmation.emergency_received = confirmation
            .emergency
            .or(asked.imminent_peril)
            .map(|_| true);
        Ok((
            changes,
            Reply::ok().then(
                caller.device,
                Service::Base,
                Template::new(confirmation, []),
            ),
        ))
    })
    .await
}
