//! `mbcast drain`

use std::time::{Duration, Instant};

use http::Method;
use serde_json::{Value, json};

use crate::admin::{Admin, AdminArgs};
use crate::failure::Failure;
use crate::units::parse_duration;
use crate::{print, runtime};

const POLL: Duration = Duration::from_millis(100);

/// Have a node of a cluster hand its work to the others and exit
///
/// SIGTERM to the node does the same. This command can be given at any node.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast drain node2")]
pub(crate) struct Args {
    /// The node's name, as `mbcast status` shows it
    node: String,
    /// How long to wait for it to leave
    #[arg(long, default_value = "60s", value_parser = parse_duration)]
    timeout: Duration,
    /// Print the outcome as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: AdminArgs,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let (node, start) = (&args.node, Instant::now());
    runtime::block_on(async {
        let admin = args.admin.connect()?;
        let before = status(&admin).await?;
        let named = |member: &&Value| member["name"] == **node;
        let is_asked = members(&before)
            .filter(named)
            .any(|member| member["id"] == before["cluster"]["this-node"]);
        admin
            .call(Method::POST, &["nodes", node, "drain"], &[], None)
            .await?;
        loop {
            match status(&admin).await {
                Ok(now)
                    if members(&now)
                        .filter(named)
                        .any(|member| member["draining"] == true) => {}
                Ok(_) => return Ok(()),
                // A node stops answering only after it has handed its work over.
                Err(_) if is_asked => return Ok(()),
                Err(failure) => return Err(failure),
            }
            if start.elapsed() > args.timeout {
                return Err(Failure::job(format!(
                    "{node} is still draining: see its log"
                )));
            }
            tokio::time::sleep(POLL).await;
        }
    })?;
    print::result(
        args.json,
        json!({"node": node, "seconds": start.elapsed().as_secs_f64()}),
        format!("{node} has handed its work over, and left"),
    )
}

async fn status(admin: &Admin) -> Result<Value, Failure> {
    admin.call(Method::GET, &["status"], &[], None).await
}

fn members(status: &Value) -> impl Iterator<Item = &Value> {
    status["cluster"]["nodes"].as_array().into_iter().flatten()
}
