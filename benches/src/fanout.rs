//! Fan-out: the engine beside a tokio relay, and beside the kernel's own limit.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use anyhow::{Context, Result};
use mbcast_engine::{BackendChoice, Config};
use mbcast_measure::{Load, Outcome, Receiver, Rig, Sink, allowed_cpus, pin_thread, thread_cpu};
use nix::sys::socket::{setsockopt, sockopt};

use crate::turns::alternate;
use crate::{Ratios, Settings, Target, tokio_relay};

pub(crate) const BEARERS: usize = 100;
pub(crate) const PER_CPU_SECOND: &str = "packets/CPU s";
const TOKIO: &str = "tokio relay";

pub(crate) fn one_shard() -> Config {
    let mut config = Config::default();
    config.shards = 1;
    config
}

/// Has the kernel cut each send on `socket` into datagrams of `size` bytes; 0 stops that.
pub(crate) fn segment_sends(socket: &UdpSocket, size: u16) -> std::io::Result<()> {
    Ok(setsockopt(socket, sockopt::UdpGsoSegment, &size.into())?)
}

/// Runs `relay` on the CPU that a shard would take and `load` on the lowest, until both end.
pub(crate) fn on_two_cpus<R: Send, L: Send>(
    relay: impl FnOnce() -> Result<R> + Send,
    load: impl FnOnce() -> Result<L> + Send,
) -> Result<(R, L)> {
    let cpus = allowed_cpus();
    let (low, high) = cpus.first().zip(cpus.last()).context("no CPU is known")?;
    std::thread::scope(|scope| {
        let relay = scope.spawn(|| pin_thread(*high).map(|()| relay())?);
        let load = scope.spawn(|| pin_thread(*low).map(|()| load())?);
        let load = load.join().ok().context("the load panicked")??;
        Ok((relay.join().ok().context("the relay panicked")??, load))
    })
}

pub(crate) fn ours(config: Config, load: &Load, gro: bool) -> Result<Outcome> {
    let mut receiver = Receiver::local(gro)?;
    Ok(Rig::start(config, load, receiver.address())?.run(load, &mut receiver)?)
}

fn tokio(load: &Load, gro: bool) -> Result<Outcome> {
    let (mut receiver, listener) = (Receiver::local(gro)?, tokio_relay::listen()?);
    let (address, sink) = (listener.local_addr()?, receiver.address());
    let relay = || tokio_relay::block_on(tokio_relay::relay(listener, load.bearers, sink));
    let send = || Ok(load.run(address, "msrp://relay.invalid:9/0;tcp", &mut receiver)?);
    Ok(on_two_cpus(relay, send)?.1)
}

/// The packets per CPU second of a loop that does nothing but send the longest run.
fn bare_loop(load: &Load) -> Result<f64> {
    let mut sink = Sink::open(([127, 0, 0, 1], 0).into(), true)?;
    let (socket, to) = (UdpSocket::bind("127.0.0.1:0")?, sink.local_addr());
    segment_sends(&socket, load.size as u16)?;
    let (run, done) = (
        vec![7; 65_507 / load.size * load.size],
        AtomicBool::new(false),
    );
    let send = || {
        let start = Instant::now();
        while start.elapsed() < load.duration && socket.send_to(&run, to).is_ok() {}
        done.store(true, Relaxed);
        Ok(thread_cpu())
    };
    let count = || {
        let mut packets = 0;
        loop {
            match (done.load(Relaxed), sink.try_receive(|_| {})?) {
                (true, 0) => return Ok(packets),
                (_, count) => packets += count,
            }
        }
    };
    let (cpu, packets) = on_two_cpus(send, count)?;
    Ok(packets as f64 / cpu.as_secs_f64())
}

pub(crate) fn throughput(settings: &Settings, ratios: &mut Ratios) -> Result<()> {
    let load = Load::new(BEARERS, settings.duration);
    let mut sockets = one_shard();
    sockets.backend = BackendChoice::Sockets;
    let rates = alternate(
        settings.rounds,
        &mut [
            &mut || Ok(ours(one_shard(), &load, true)?.packets_per_cpu_second()),
            &mut || Ok(tokio(&load, true)?.packets_per_cpu_second()),
            &mut || bare_loop(&load),
            &mut || Ok(ours(sockets.clone(), &load, true)?.packets_per_cpu_second()),
            &mut || Ok(ours(one_shard(), &load, false)?.packets_per_cpu_second()),
            &mut || Ok(tokio(&load, false)?.packets_per_cpu_second()),
        ],
    )?;
    let (with, without) = ("100 bearers, GRO receiver", "100 bearers, no GRO");
    for (work, peer, ours, theirs, target) in [
        (with, TOKIO, 0, 1, Target::AtLeast(5.0)),
        (with, "bare GSO loop", 0, 2, Target::AtLeast(0.85)),
        (with, "our socket back end", 0, 3, Target::None),
        (without, TOKIO, 4, 5, Target::AtLeast(1.7)),
    ] {
        ratios.add(
            work,
            peer,
            PER_CPU_SECOND,
            rates[ours],
            rates[theirs],
            target,
        );
    }
    Ok(())
}

pub(crate) fn latency(settings: &Settings, ratios: &mut Ratios) -> Result<()> {
    for bearers in [BEARERS, 1] {
        let mut load = Load::new(bearers, settings.duration);
        let top = tokio(&load, true)?.packets_per_second() / bearers as f64;
        // One bearer shows the cost of waking up, at a rate that leaves time to fall asleep.
        let rate = (top / 2.0).min(10_000.0).round();
        load.rate = Some(rate);
        let mut spinning = one_shard();
        spinning.busy_poll = true;
        let p99 = alternate::<anyhow::Error>(
            settings.rounds,
            &mut [
                &mut || Ok(tokio(&load, true)?.latencies.micros(99.0)),
                &mut || Ok(ours(one_shard(), &load, true)?.latencies.micros(99.0)),
                &mut || Ok(ours(spinning.clone(), &load, true)?.latencies.micros(99.0)),
            ],
        )?;
        for (mode, ours, most) in [("", p99[1], 1.0), (", busy polling", p99[2], 0.5)] {
            let work = format!("{rate} messages/s to {bearers}{mode}");
            let target = if bearers == BEARERS {
                Target::AtMost(most)
            } else {
                Target::None
            };
            ratios.add(&work, TOKIO, "p99 µs", ours, p99[0], target);
        }
    }
    Ok(())
}

pub(crate) fn scale(settings: &Settings, ratios: &mut Ratios) -> Result<()> {
    let cost = |bearers| {
        let outcome = ours(one_shard(), &Load::new(bearers, settings.duration), true)?;
        anyhow::Ok(1e9 / outcome.packets_per_cpu_second())
    };
    let costs = alternate(
        settings.rounds,
        &mut [&mut || cost(10_000), &mut || cost(BEARERS)],
    )?;
    let (work, unit) = ("10,000 bearers", "CPU ns/packet");
    ratios.add(
        work,
        "100 bearers",
        unit,
        costs[0],
        costs[1],
        Target::AtMost(1.5),
    );
    Ok(())
}
