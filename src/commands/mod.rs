//! The subcommands, one module each.

mod bench;
mod bmsc;
mod client;
mod probe;
mod receive;
mod send;
mod token;

use crate::failure::Failure;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    Bmsc(bmsc::Args),
    Probe(Box<probe::Args>),
    Client(Box<client::Args>),
    Bench(bench::Args),
    Send(send::Args),
    Receive(receive::Args),
    Token(token::Args),
}

impl Command {
    pub(crate) fn run(self) -> Result<(), Failure> {
        match self {
            Self::Bmsc(args) => bmsc::run(args),
            Self::Probe(args) => probe::run(*args),
            Self::Client(args) => client::run(*args),
            Self::Bench(args) => bench::run(args),
            Self::Send(args) => send::run(args),
            Self::Receive(args) => receive::run(args),
            Self::Token(args) => token::run(args),
        }
    }
}
