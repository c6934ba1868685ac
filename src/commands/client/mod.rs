//! `mbcast client`

mod alert;
mod application;
mod connection;
mod deferred;
mod downloads;
mod envelope;
mod events;
mod file;
mod history;
mod ip;
mod listen;
mod output;
mod reports;
mod sds;
mod store;

pub(super) use connection::parse_keep_alive;
pub(super) use listen::open_downlink;

use mbcast_client::{Client, Config, Event, Events};

use self::application::{Program, Runner};
use self::connection::Connection;
use self::output::Output;
use crate::failure::Failure;
use crate::runtime::{block_on, stop_signal, unless_stopped};

/// Act as a user's terminal
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mbcast client listen --user sip:user2@lab.example\n  \
    mbcast client sds --user sip:user1@lab.example --group sip:all@lab.example 'On scene'"
)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
    /// Print each result as one line of JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Subcommand)]
enum Command {
    Listen(listen::Args),
    Sds(sds::Args),
    File(file::Args),
    Alert(alert::Args),
    History(history::Args),
    Ip(ip::Args),
    Deferred(deferred::Args),
    Store(store::Args),
    Remove(file::RemoveArgs),
}

/// A client that has logged on, and where its results go.
struct Terminal {
    client: Client,
    events: Events,
    output: Output,
    programs: Runner,
}

/// What each subcommand does before and after logging on.
trait Job {
    /// Whether a signal is the normal way to end.
    const RUNS_UNTIL_STOPPED: bool = false;

    /// Checks the arguments, and sets what the job needs.
    fn configure(&mut self, _config: &mut Config) -> Result<(), Failure> {
        Ok(())
    }

    /// The programs that take data for applications.
    fn programs(&self) -> Vec<Program> {
        Vec::new()
    }

    async fn run(self, terminal: &mut Terminal) -> Result<(), Failure>;
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let (connection, output) = (args.connection, Output::new(args.json));
    match args.command {
        Command::Listen(job) => block_on(perform(job, connection, output)),
        Command::Sds(job) => block_on(perform(job, connection, output)),
        Command::File(job) => block_on(perform(job, connection, output)),
        Command::Alert(job) => block_on(perform(job, connection, output)),
        Command::History(job) => block_on(perform(job, connection, output)),
        Command::Ip(job) => block_on(perform(job, connection, output)),
        Command::Deferred(job) => block_on(perform(job, connection, output)),
        Command::Store(job) => block_on(perform(job, connection, output)),
        Command::Remove(job) => block_on(perform(job, connection, output)),
    }
}

async fn perform<J: Job>(
    mut job: J,
    connection: Connection,
    output: Output,
) -> Result<(), Failure> {
    let mut config = connection.config()?;
    job.configure(&mut config)?;
    let stays_logged_on = config.state_dir.is_some();
    let (client, events) = connection.connect(config).await?;
    let stop = stop_signal()?;
    let programs = job.programs();
    let mut terminal = Terminal {
        programs: Runner::start(&client, programs.clone()),
        client,
        events,
        output,
    };
    let work = async {
        connection.activate_aliases(&terminal.client).await?;
        job.run(&mut terminal).await
    };
    let outcome = tokio::select! {
        outcome = work => outcome,
        () = stop => if J::RUNS_UNTIL_STOPPED { Ok(()) } else { Err(Failure::job("interrupted")) },
    };
    unless_stopped(terminal.leave(stays_logged_on, programs))
        .await?
        .and(outcome)
}

impl Terminal {
    async fn leave(mut self, stays_logged_on: bool, programs: Vec<Program>) -> Result<(), Failure> {
        self.programs.finish().await;
        match stays_logged_on {
            true => self.client.close().await,
            false => self.client.log_off().await,
        }
        // Whatever is still queued has been confirmed to the server, so it must be shown or handed over.
        let programs = Runner::start(&self.client, programs);
        while let Some(event) = self.events.recv().await {
            match event {
                Event::ApplicationData(sds) => programs.hand_over_in_turn(sds).await,
                event => self.output.event(&event)?,
            }
        }
        programs.finish().await;
        Ok(())
    }
}
