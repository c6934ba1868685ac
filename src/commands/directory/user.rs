//! `mbcast user`

use http::Method;
use serde_json::Value;

use super::{Collection, Common, Connection, Patch, parse_pair};
use crate::failure::Failure;

/// Manage the users of a running server
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mbcast user add sip:unit7@example.org --name 'Unit 7' --rights default,release"
)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Add a user
    #[command(after_help = "Example:\n  mbcast user add sip:unit7@example.org --name 'Unit 7'")]
    Add(Properties),
    /// Change the properties given, and keep the others
    #[command(after_help = "Example:\n  mbcast user set sip:unit7@example.org --disabled")]
    Set(Properties),
    /// Show a user's devices, affiliations, aliases and location
    #[command(after_help = "Example:\n  mbcast user devices sip:unit7@example.org")]
    Devices {
        /// The MCData ID
        id: String,
    },
    #[command(flatten)]
    Common(Common),
}

#[derive(clap::Args)]
struct Properties {
    /// The MCData ID
    id: String,
    /// A name for people to read
    #[arg(long)]
    name: Option<String>,
    /// All of the user's rights; `default`, `all` and `none` stand for those sets
    #[arg(long, value_delimiter = ',', value_name = "RIGHT,...")]
    rights: Option<Vec<String>>,
    /// The level that groups' receive rules compare
    #[arg(long)]
    privilege: Option<u8>,
    /// Groups that the user is affiliated to at log-on
    #[arg(long, value_delimiter = ',', value_name = "URI,...")]
    affiliations: Option<Vec<String>>,
    /// Keep the user from logging on
    #[arg(long, num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    disabled: Option<bool>,
    /// Any property of the admin API; `null` restores its default
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_pair)]
    set: Vec<(String, Value)>,
}

impl Properties {
    fn split(self) -> (String, Patch) {
        let patch = (Patch::default()
            .with("name", self.name)
            .with("rights", self.rights)
            .with("privilege", self.privilege))
        .with("affiliations", self.affiliations)
        .with("disabled", self.disabled);
        (self.id, patch.and(self.set))
    }
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    crate::runtime::block_on(async {
        let users = Collection::open(&args.connection, "users")?;
        match args.command {
            Command::Add(properties) => users.add(properties.split()).await,
            Command::Set(properties) => users.change(properties.split()).await,
            Command::Devices { id } => users.print(
                &users
                    .admin
                    .call(Method::GET, &["users", &id, "devices"], &[], None)
                    .await?,
            ),
            Command::Common(command) => users.serve(command).await,
        }
    })
}
