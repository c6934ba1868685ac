//! Paced bearers: how true the rate is, and how long an emergency waits behind a file.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mbcast_engine::{Bearer, BearerConfig, Destination, Engine, FileSession, Priority, block_on};
use mbcast_flute::{Object, Sender, SenderConfig, Source};
use mbcast_measure::{Load, Receiver, Rig, Sink};

use crate::fanout::one_shard;
use crate::turns::alternate;
use crate::{Ratios, Settings, Target};

/// A file that takes no disk.
struct Filler;

impl Source for Filler {
    fn read_exact_at(&self, buffer: &mut [u8], _: u64) -> io::Result<()> {
        buffer.fill(7);
        Ok(())
    }
}

/// Keeps a bearer full with a Raptor-coded file.
fn fill(bearer: &Bearer, rate: u64) -> Result<FileSession> {
    let (mut config, flow) = (SenderConfig::new(1), Rig::flow(1));
    config.max_packet = config.max_packet.min(bearer.max_payload(&flow));
    config.size_buffer_for(rate);
    let session = bearer.files(flow, Sender::new(config)?, |_| {})?;
    let mut file = Object::new("file:///filler", 1 << 30, Arc::new(Filler));
    file.rounds = 1000;
    block_on(session.push(file))?;
    Ok(session)
}

pub(crate) fn emergency(settings: &Settings, ratios: &mut Ratios) -> Result<()> {
    for rate in [2_000_000, 100_000_000] {
        let mut load = Load::new(1, 2 * settings.duration);
        // Short alerts, at a rate that does not keep step with the file's packets.
        (load.size, load.rate) = (300, Some(197.0));
        let p99 = |with_file: bool| {
            let mut receiver = Receiver::local(true)?;
            let rig = Rig::start(one_shard(), &load, receiver.address())?;
            rig.relay().set_priority(Priority::Emergency);
            let bearer = rig.bearers().next().context("no bearer")?;
            bearer.set_rate(Some(rate))?;
            let _file = with_file.then(|| fill(bearer, rate)).transpose()?;
            let outcome = rig.run(&load, &mut receiver)?;
            let used = 8.0 * bearer.stats().bytes as f64 / outcome.elapsed.as_secs_f64();
            anyhow::ensure!(
                !with_file || used > 0.9 * rate as f64,
                "the file did not fill the bearer"
            );
            Ok(outcome.latencies.micros(99.0))
        };
        let p99 = alternate(
            settings.rounds,
            &mut [&mut || p99(true), &mut || p99(false)],
        )?;
        let allowed = p99[1] + 1444.0 * 8e6 / rate as f64 + 1000.0;
        let work = format!("alert behind a file at {} Mbit/s", rate / 1_000_000);
        ratios.add(
            &work,
            "the idle bearer",
            "p99 µs",
            p99[0],
            p99[1],
            Target::None,
        );
        let peer = "that, a packet time and 1 ms";
        ratios.add(&work, peer, "p99 µs", p99[0], allowed, Target::AtMost(1.0));
    }
    Ok(())
}

/// The rate that a receiver sees, once the file is under way.
fn received_rate(rate: u64, duration: Duration) -> Result<f64> {
    let mut sink = Sink::open(([127, 0, 0, 1], 0).into(), true)?;
    let tunnel = BearerConfig::new(Destination::Tunnel(vec![sink.local_addr()]));
    let mtu = if rate < 100_000 { 576 } else { 1500 };
    let bearer = Engine::start(one_shard())?.bearer(tunnel.rate(rate).mtu(mtu))?;
    let _file = fill(&bearer, rate)?;
    let (start, warm) = (Instant::now(), duration / 5);
    // A packet is paid for after it is sent, so the last one's bytes are left out.
    let (mut span, mut bytes, mut last) = (None, 0, 0);
    while start.elapsed() < warm + duration {
        let mut arrived = 0;
        sink.receive(|packet| arrived += packet.len())?;
        if let (now, true) = (Instant::now(), arrived > 0 && start.elapsed() > warm) {
            span.get_or_insert((now, now)).1 = now;
            bytes += std::mem::replace(&mut last, arrived);
        }
    }
    let (first, end) = span.context("nothing arrived")?;
    Ok(8.0 * bytes as f64 / (end - first).as_secs_f64())
}

pub(crate) fn accuracy(settings: &Settings, ratios: &mut Ratios) -> Result<()> {
    for rate in [8_000, 1_000_000, 100_000_000, 1_000_000_000] {
        let duration = (2 * settings.duration).max(Duration::from_secs(2));
        let (seen, set) = (received_rate(rate, duration)? / 1e3, rate as f64 / 1e3);
        let work = "a file on a paced bearer";
        ratios.add(
            work,
            "the rate set",
            "kbit/s",
            seen,
            set,
            Target::Within(0.01),
        );
    }
    Ok(())
}
