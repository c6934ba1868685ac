//! The subcommands, one module each.

mod audit;
mod backup;
mod bench;
mod bmsc;
mod capture;
mod certificate;
mod check;
mod client;
mod completions;
mod demo;
mod directory;
mod drain;
mod init;
mod manual;
mod migrate;
mod probe;
mod receive;
mod send;
mod serve;
mod status;
mod token;

use crate::failure::Failure;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    Demo(demo::Args),
    Serve(serve::Args),
    Bmsc(bmsc::Args),
    Probe(Box<probe::Args>),
    Client(Box<client::Args>),
    Bench(bench::Args),
    Send(send::Args),
    Receive(receive::Args),
    Init(init::Args),
    Check(check::Args),
    Status(status::Args),
    Capture(capture::Args),
    Token(token::Args),
    User(directory::user::Args),
    Group(directory::group::Args),
    Alias(directory::alias::Args),
    Import(directory::import::Args),
    Certificate(certificate::Args),
    Backup(backup::Args),
    Migrate(migrate::Args),
    Drain(drain::Args),
    Audit(audit::Args),
    Completions(completions::Args),
    Manual(manual::Args),
}

impl Command {
    /// What is logged without `--log`. The demo and the check tell their own story.
    pub(crate) fn log_level(&self) -> &'static str {
        match self {
            Self::Demo(_) | Self::Check(_) => "warn",
            // Not each step of the servers that a benchmark runs.
            Self::Bench(_) => "warn,mbcast::commands=info",
            _ => "info",
        }
    }

    pub(crate) fn run(self) -> Result<(), Failure> {
        match self {
            Self::Demo(args) => demo::run(args),
            Self::Serve(args) => serve::run(args),
            Self::Bmsc(args) => bmsc::run(args),
            Self::Probe(args) => probe::run(*args),
            Self::Client(args) => client::run(*args),
            Self::Bench(args) => bench::run(args),
            Self::Send(args) => send::run(args),
            Self::Receive(args) => receive::run(args),
            Self::Init(args) => init::run(args),
            Self::Check(args) => check::run(args),
            Self::Status(args) => status::run(args),
            Self::Capture(args) => capture::run(args),
            Self::Token(args) => token::run(args),
            Self::User(args) => directory::user::run(args),
            Self::Group(args) => directory::group::run(args),
            Self::Alias(args) => directory::alias::run(args),
            Self::Import(args) => directory::import::run(args),
            Self::Certificate(args) => certificate::run(args),
            Self::Backup(args) => backup::run(args),
            Self::Migrate(args) => migrate::run(args),
            Self::Drain(args) => drain::run(args),
            Self::Audit(args) => audit::run(args),
            Self::Completions(args) => completions::run(args),
            Self::Manual(args) => manual::run(args),
        }
    }
}
