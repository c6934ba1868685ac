//! `mbcast group`

use http::Method;
use serde_json::{Value, json};

use super::{Collection, Common, Connection, Patch, parse_pair};
use crate::failure::Failure;
use crate::print;

/// Manage the groups of a running server
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mbcast group add sip:crew@example.org --members sip:unit7@example.org --lossless"
)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Add a group
    #[command(
        after_help = "Example:\n  mbcast group add sip:crew@example.org --members sip:unit7@example.org"
    )]
    Add(Properties),
    /// Change the properties given, and keep the others
    #[command(after_help = "Example:\n  mbcast group set sip:crew@example.org --lossless=false")]
    Set(Properties),
    /// Make users members
    #[command(
        after_help = "Example:\n  mbcast group join sip:crew@example.org sip:unit7@example.org"
    )]
    Join(Members),
    /// End users' membership
    #[command(
        after_help = "Example:\n  mbcast group leave sip:crew@example.org sip:unit7@example.org"
    )]
    Leave(Members),
    /// End a group's emergency or imminent peril, and all its alerts
    #[command(after_help = "Example:\n  mbcast group end-emergency sip:crew@example.org")]
    EndEmergency {
        /// The group's URI
        id: String,
    },
    #[command(flatten)]
    Common(Common),
}

#[derive(clap::Args)]
struct Properties {
    /// The group's URI
    id: String,
    /// A name for people to read
    #[arg(long)]
    name: Option<String>,
    /// All of its members
    #[arg(long, value_delimiter = ',', value_name = "URI,...")]
    members: Option<Vec<String>>,
    /// Keep messages in the message store for members who are not affiliated
    #[arg(long, num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    lossless: Option<bool>,
    /// Forward a message's reports together [default for a new group: true]
    #[arg(long, num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    aggregate: Option<bool>,
    /// Any property of the admin API; `null` restores its default
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_pair)]
    set: Vec<(String, Value)>,
}

#[derive(clap::Args)]
struct Members {
    /// The group's URI
    id: String,
    /// MCData IDs
    #[arg(required = true)]
    users: Vec<String>,
}

impl Properties {
    fn split(self) -> (String, Patch) {
        let patch = Patch::default()
            .with("name", self.name)
            .with("members", self.members);
        (
            self.id,
            patch
                .with("lossless", self.lossless)
                .with("aggregate", self.aggregate)
                .and(self.set),
        )
    }
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    crate::runtime::block_on(async {
        let groups = Collection::open(&args.connection, "groups")?;
        let change = async |verb, Members { id, users }| {
            groups
                .send(
                    Method::POST,
                    &["groups", &id, "members"],
                    Patch::default().with(verb, Some(users)),
                )
                .await
        };
        match args.command {
            Command::Add(properties) => groups.add(properties.split()).await,
            Command::Set(properties) => groups.change(properties.split()).await,
            Command::Join(members) => change("add", members).await,
            Command::Leave(members) => change("remove", members).await,
            Command::EndEmergency { id } => {
                let path = ["groups", &id, "emergency"];
                groups.admin.call(Method::DELETE, &path, &[], None).await?;
                let text = format!("{id} has no emergency, peril or alert");
                print::result(groups.json, json!({"id": id, "urgency": "normal"}), text)
            }
            Command::Common(command) => groups.serve(command).await,
        }
    })
}
