//! A lab server, its BM-SC and real clients, in this process.

use std::io::Read;
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Context;
use futures_util::future::try_join_all;
use mbcast_client::{Client, Downlink, Envelope, Event, Events, Loss, OutgoingFile};
use mbcast_net::Tap;
use tokio::time::{sleep, timeout};

use super::{Args, Cost};
use crate::config::Config;
use crate::deployment::Deployment;
use crate::failure::Failure;

const GROUP: &str = "sip:all@lab.example";
/// The lab has 10,000 users, and one of them sends.
const MAX_CLIENTS: u32 = 9999;
const PATIENCE: Duration = Duration::from_secs(120);
/// A downlink that has been silent this long has sent its last repair symbol.
const SILENCE: Duration = Duration::from_millis(500);

pub(super) async fn run(args: &Args, burst: u32) -> Result<Vec<Cost>, Failure> {
    if args.clients > MAX_CLIENTS {
        return Err(Failure::usage(format!(
            "more than {MAX_CLIENTS} clients need --simulate"
        )));
    }
    let folder = tempfile::tempdir()?;
    let downlink = Downlink::tunnel((Ipv4Addr::LOCALHOST, 0).into())?;
    let mut config = Config {
        data: Some(folder.path().join("data")),
        lab: true,
        ..Config::default()
    };
    config.use_free_ports();
    config.bmsc.downlinks = downlink
        .local_addr()
        .map(mbcast_bmsc::Downlink::Tunnel)
        .into_iter()
        .collect();
    config.mcdata.files.broadcast_rate = args.rate;
    // All clients share this host's cores, so each is slower to answer than a handset would be.
    (config.mcdata.files.answer_wait, config.mcdata.files.idle) =
        (PATIENCE, Duration::from_secs(5));
    let deployment = Deployment::start(config, Tap::default()).await?;
    let server = deployment.services.control.sip_addr();
    let settings =
        |number| mbcast_client::Config::new(server, format!("sip:user{number}@lab.example"));

    let (sender, mut reports) = Client::connect(settings(args.clients + 1)).await?;
    let mut receivers = Vec::new();
    for number in 1..=args.clients {
        let mut config = settings(number);
        config.loss = if burst == 1 {
            Loss::random(args.loss)
        } else {
            Loss::bursts(args.loss, burst.into())
        };
        (config.downlink, config.download_dir) = (
            Some(downlink.clone()),
            Some(folder.path().join(number.to_string())),
        );
        config.max_file_bytes = u64::MAX;
        receivers.push(Client::connect(config).await?);
    }
    let listening = async {
        while !deployment
            .services
            .control
            .status()
            .bearers
            .iter()
            .any(|bearer| bearer.listeners == receivers.len())
        {
            sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(PATIENCE, listening)
        .await
        .context("the clients do not hear the bearer")?;

    let file = OutgoingFile::new(folder.path().join("file.bin"));
    std::io::copy(
        &mut std::fs::File::open("/dev/urandom")?.take(args.size),
        &mut std::fs::File::create(&file.path)?,
    )?;
    let counters = || {
        let store = deployment.services.store.status();
        (
            downlink.stats().bytes,
            store.range_bytes + store.download_bytes,
        )
    };
    let mut costs = Vec::new();
    for _ in 0..args.files {
        let before = counters();
        let sent = sender.send_file(&Envelope::group(GROUP), &file).await?;
        let all_reported = wait_for(&mut reports, |event| match event {
            Event::Report(report)
                if report.ids == sent.ids && report.aggregate.total == args.clients =>
            {
                Some(Ok(()))
            }
            _ => None,
        });
        let (repaired, ()) = tokio::try_join!(
            try_join_all(receivers.iter_mut().map(|(_, events)| receive(events))),
            all_reported
        )?;
        let mut after = before;
        while std::mem::replace(&mut after, counters()) != after {
            sleep(SILENCE).await;
        }
        costs.push(Cost {
            repair_percent: deployment
                .services
                .control
                .status()
                .files
                .last()
                .and_then(|file| file.plan.repair_percent),
            broadcast_bytes: after.0 - before.0,
            repair_bytes: after.1 - before.1,
            repairs: repaired.into_iter().map(u64::from).sum(),
            peak: None,
        });
    }
    drop((sender, receivers));
    deployment.shutdown().await;
    Ok(costs)
}

/// Waits for a client's copy, and says whether it needed a repair.
async fn receive(events: &mut Events) -> anyhow::Result<bool> {
    let copy = wait_for(events, |event| match event {
        Event::FileReceived(copy) => Some(Ok(copy)),
        Event::FileFailed { error, .. } => Some(Err(error.into())),
        _ => None,
    });
    let copy = copy.await?;
    anyhow::ensure!(copy.verified, "a copy differs from the original");
    tokio::fs::remove_file(&copy.path).await?;
    Ok(copy.repaired_bytes > 0)
}

async fn wait_for<T>(
    events: &mut Events,
    pick: impl Fn(Event) -> Option<anyhow::Result<T>>,
) -> anyhow::Result<T> {
    loop {
        if let Some(outcome) = pick(events.recv().await.context("a client has stopped")?) {
            return outcome;
        }
    }
}
