//! The options that short data, files and IP connectivity share.

use mbcast_client::signalling::{Application, Delivery};
use mbcast_client::{Client, Config, Envelope, Target, Urgency};
use uuid::Uuid;

use super::application::parse_id;

#[derive(clap::Args)]
#[group(id = "addressee", required = true, multiple = false)]
struct Addressee {
    /// Send to this user
    #[arg(long, value_name = "URI")]
    to: Option<String>,
    /// Send to this group, affiliating to it first
    #[arg(long, value_name = "URI")]
    group: Option<String>,
    /// Send to a user who holds this functional alias
    #[arg(long, value_name = "URI")]
    to_alias: Option<String>,
}

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Addressing {
    #[command(flatten)]
    addressee: Addressee,
    /// Send only to this member of the group; may be repeated
    #[arg(long, value_name = "URI", conflicts_with_all = ["to", "to_alias"])]
    member: Vec<String>,
    /// Mark it as an emergency, which puts a group in its emergency state
    #[arg(long)]
    emergency: bool,
    /// Mark it as an emergency and raise an alert
    #[arg(long)]
    alert: bool,
    /// Mark it as an imminent peril
    #[arg(long, conflicts_with_all = ["emergency", "alert", "to", "to_alias"])]
    peril: bool,
    /// Ask for this priority
    #[arg(long)]
    priority: Option<u32>,
    /// Ask that a group be reached by unicast
    #[arg(long)]
    unicast: bool,
    /// Ask that a group be reached by broadcast
    #[arg(long, conflicts_with = "unicast")]
    broadcast: bool,
}

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Args {
    #[command(flatten)]
    pub(super) addressing: Addressing,
    /// Continue this conversation
    #[arg(long, value_name = "UUID")]
    pub(super) conversation: Option<Uuid>,
    /// Answer this message
    #[arg(long, value_name = "UUID", requires = "conversation")]
    pub(super) reply_to: Option<Uuid>,
    /// Send it to an application rather than to the user: a number up to 255, a name or a URI
    #[arg(long, value_name = "ID", value_parser = parse_id)]
    pub(super) app: Option<Application>,
    /// Application metadata, such as '{}unit=7;'
    #[arg(long)]
    pub(super) metadata: Option<String>,
    /// Send it over MSRP
    #[arg(long)]
    pub(super) media_plane: bool,
}

impl Addressing {
    pub(super) fn configure(&self, config: &mut Config) {
        config.groups.extend(self.addressee.group.clone());
    }

    pub(super) fn envelope(&self, client: &Client) -> Envelope {
        let Addressee {
            to,
            group,
            to_alias,
        } = &self.addressee;
        let mut envelope = Envelope::new(match (group, to_alias) {
            (Some(group), _) => Target::Group(group.clone()),
            (_, Some(alias)) => Target::Alias(alias.clone()),
            _ => Target::User(to.clone().unwrap_or_default()),
        });
        envelope.urgency = match (self.emergency || self.alert, self.peril) {
            (true, _) => Urgency::Emergency,
            (_, true) => Urgency::ImminentPeril,
            _ => Urgency::Normal,
        };
        (envelope.members, envelope.alert, envelope.priority) =
            (self.member.clone(), self.alert, self.priority);
        envelope.alias = client.aliases().into_iter().next();
        envelope.delivery = self
            .unicast
            .then_some(Delivery::Unicast)
            .or(self.broadcast.then_some(Delivery::Broadcast));
        envelope
    }
}
