//! `mbcast alias`

use super::{Collection, Common, Connection, Patch};
use crate::failure::Failure;

/// Manage the functional aliases of a running server
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mbcast alias add sip:driver-12@example.org --users sip:unit7@example.org --take-over"
)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Add an alias
    #[command(
        after_help = "Example:\n  mbcast alias add sip:driver-12@example.org --users sip:unit7@example.org"
    )]
    Add(Properties),
    /// Change the properties given, and keep the others
    #[command(
        after_help = "Example:\n  mbcast alias set sip:driver-12@example.org --max-holders 2"
    )]
    Set(Properties),
    #[command(flatten)]
    Common(Common),
}

#[derive(clap::Args)]
struct Properties {
    /// The alias, a URI
    id: String,
    /// All who may activate it
    #[arg(long, value_delimiter = ',', value_name = "URI,...")]
    users: Option<Vec<String>>,
    /// How many may hold it at once [default for a new alias: 1]
    #[arg(long)]
    max_holders: Option<u32>,
    /// Let a user with the right `take-over-alias` take it from its holder
    #[arg(long, num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    take_over: Option<bool>,
}

impl Properties {
    fn split(self) -> (String, Patch) {
        (
            self.id,
            Patch::default()
                .with("users", self.users)
                .with("max-holders", self.max_holders)
                .with("take-over", self.take_over),
        )
    }
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    crate::runtime::block_on(async {
        let aliases = Collection::open(&args.connection, "aliases")?;
        match args.command {
            Command::Add(properties) => aliases.add(properties.split()).await,
            Command::Set(properties) => aliases.change(properties.split()).await,
            Command::Common(command) => aliases.serve(command).await,
        }
    })
}
