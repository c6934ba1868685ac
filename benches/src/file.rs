//! Whole processes that send a file: beside the `flute` crate, and at two sizes.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use mbcast_measure::{Cost, send_to_receiver, send_to_sink, trial_file};

use crate::programs::program;
use crate::turns::alternate;
use crate::{Ratios, Settings, Target};

const MB: u64 = 1_000_000;
const MEMORY_LIMIT_MB: f64 = 64.0;

fn sender(
    program: &Path,
    file: &Path,
    options: &str,
) -> impl FnOnce(SocketAddr) -> Command + use<> {
    let mut command = Command::new(program);
    command
        .arg("send")
        .arg(file)
        .args(options.split_whitespace());
    move |to| {
        command.arg(format!("--to={to}"));
        command
    }
}

/// A run counts only if the sink got at least as many datagrams as the file has symbols.
fn send(program: &Path, file: &Path, options: &str) -> Result<(Cost, u64)> {
    let (cost, received) = send_to_sink(true, sender(program, file, options))?;
    let symbols = file.metadata()?.len() / 1400;
    ensure!(
        received >= symbols * 95 / 100,
        "the sink got {received} datagrams for {symbols} symbols"
    );
    Ok((cost, received))
}

fn megabytes(cost: &Cost) -> f64 {
    cost.peak_bytes as f64 / MB as f64
}

pub(crate) fn speed(settings: &Settings, ratios: &mut Ratios) -> Result<()> {
    let (mbcast, peer) = (
        program("mbcast", "mbcast")?,
        program("mbcast-benches", "flute-peer")?,
    );
    let file = trial_file(100 * MB)?;
    for (work, options, target) in [
        (
            "RaptorQ 20%, K = 1000",
            "--fec raptorq --no-md5",
            Target::AtLeast(3.5),
        ),
        ("the same with MD5", "--fec raptorq", Target::None),
        (
            "Raptor 20%, K = 1000",
            "--fec raptor --no-md5",
            Target::None,
        ),
        ("No-Code", "--fec none --no-md5", Target::None),
    ] {
        let speed = |program, pace| -> Result<f64> {
            let (cost, _) = send(
                program,
                file.path(),
                &format!("{options} --block-symbols 1000 --repair 20 {pace}"),
            )?;
            Ok(100.0 / cost.elapsed.as_secs_f64())
        };
        let medians = alternate(
            settings.rounds,
            &mut [&mut || speed(&mbcast, "--rate max"), &mut || {
                speed(&peer, "")
            }],
        )?;
        ratios.add(
            &format!("100 MB to UDP, {work}"),
            "flute",
            "MB/s",
            medians[0],
            medians[1],
            target,
        );
    }
    Ok(())
}

/// Both files have the same blocks. RaptorQ numbers only 255, so for it they must be larger.
pub(crate) fn scale(settings: &Settings, ratios: &mut Ratios) -> Result<()> {
    let mbcast = program("mbcast", "mbcast")?;
    let files = [trial_file(1000 * MB)?, trial_file(100 * MB)?];
    for (code, k) in [("raptor", 1000), ("raptorq", 3000)] {
        let options = format!("--fec {code} --no-md5 --block-symbols {k} --rate max");
        let (mut large, mut small) = (0.0_f64, 0.0_f64);
        let per_packet = |file: &Path, peak: &mut f64| -> Result<f64> {
            let (cost, packets) = send(&mbcast, file, &options)?;
            *peak = peak.max(megabytes(&cost));
            Ok(cost.cpu.as_nanos() as f64 / packets as f64)
        };
        let cost = alternate(
            settings.rounds,
            &mut [&mut || per_packet(files[0].path(), &mut large), &mut || {
                per_packet(files[1].path(), &mut small)
            }],
        )?;
        let work = format!("a 1 GB file, {code}, K = {k}");
        ratios.add(
            &work,
            "a 100 MB file",
            "CPU ns a packet",
            cost[0],
            cost[1],
            Target::AtMost(1.5),
        );
        ratios.add(
            &work,
            "a 100 MB file",
            "peak MB",
            large,
            small,
            Target::AtMost(1.2),
        );
    }
    Ok(())
}

pub(crate) fn memory(_: &Settings, ratios: &mut Ratios) -> Result<()> {
    let mbcast = program("mbcast", "mbcast")?;
    let file = trial_file(2000 * MB)?;
    for code in ["raptor", "raptorq"] {
        let sender = sender(
            &mbcast,
            file.path(),
            &format!("--fec {code} --rate 500Mbit"),
        );
        let (sender, receiver) = send_to_receiver(&mbcast, file.path(), 5.0, sender)?;
        for (work, cost) in [
            ("sending 2 GB", sender),
            ("receiving it at 5% loss", receiver),
        ] {
            ratios.add(
                &format!("{work}, {code}"),
                "the limit",
                "peak MB",
                megabytes(&cost),
                MEMORY_LIMIT_MB,
                Target::AtMost(1.0),
            );
        }
    }
    Ok(())
}
