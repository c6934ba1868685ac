//! The subcommands, one module each.

mod token;

use crate::failure::Failure;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    Token(token::Args),
}

impl Command {
    pub(crate) fn run(self) -> Result<(), Failure> {
        match self {
            Self::Token(args) => token::run(args),
        }
    }
}
