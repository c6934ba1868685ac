//! IP connectivity: the engine's GRE relay beside a plain tokio one.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::Result;
use mbcast_engine::{EndpointConfig, Engine, Flow, IpRelayConfig};
use mbcast_mb2::IpPacket;
use mbcast_measure::{Sink, process_cpu, resident_bytes, thread_cpu};
use mbcast_signalling::gre;

use crate::fanout::{PER_CPU_SECOND, on_two_cpus, one_shard, segment_sends};
use crate::turns::alternate;
use crate::{Ratios, Settings, Target, tokio_relay};

const DATAGRAM: usize = 1400;
const LOOPBACK: &str = "127.0.0.1:0";
/// Packets that have not come by then are taken as lost, and the load goes on.
const LOST: Duration = Duration::from_millis(100);

/// How many packets go in one send, and how many may be on their way.
#[derive(Clone, Copy)]
struct Pattern {
    burst: usize,
    in_flight: usize,
}

/// The two ends of a tunnel.
struct Ends {
    sender: UdpSocket,
    sink: Sink,
}

impl Ends {
    fn new() -> Result<Self> {
        let (sender, sink) = (
            UdpSocket::bind(LOOPBACK)?,
            Sink::open(LOOPBACK.parse()?, true)?,
        );
        Ok(Self { sender, sink })
    }

    /// Sends through `relay`, and gives the packets that arrived for each CPU second of the other
    /// threads.
    fn run(&mut self, relay: SocketAddr, pattern: Pattern, duration: Duration) -> Result<f64> {
        let flow = Flow::new("10.0.0.1:1".parse()?, "10.0.0.2:2".parse()?)?;
        let packet = flow.encapsulate(&[7; DATAGRAM - gre::HEADER_LEN - 28])?;
        let header = gre::header(&packet).unwrap_or_default();
        let burst = [&header[..], &packet].concat().repeat(pattern.burst);
        segment_sends(&self.sender, DATAGRAM as u16)?;
        let (start, own_cpu, all_cpu) = (Instant::now(), thread_cpu(), process_cpu());
        let (mut sent, mut received, mut progress) = (0, 0, start);
        while start.elapsed() < duration {
            if sent + pattern.burst <= received + pattern.in_flight {
                self.sender.send_to(&burst, relay)?;
                (sent, progress) = (sent + pattern.burst, Instant::now());
            } else if progress.elapsed() > LOST {
                sent = received;
            }
            received += self.sink.try_receive(|_| {})?;
        }
        let cpu = (process_cpu() - all_cpu).saturating_sub(thread_cpu() - own_cpu);
        Ok(received as f64 / cpu.as_secs_f64())
    }
}

/// Runs `load` against the engine's relay.
fn ours<T: Send>(load: impl FnOnce(&mut Ends, SocketAddr) -> Result<T> + Send) -> Result<T> {
    let mut ends = Ends::new()?;
    let relay = Engine::start(one_shard())?.ip_relay(IpRelayConfig::new())?;
    let endpoint = |host: u8, peer| {
        let address = std::net::IpAddr::from([10, 0, 0, host]);
        let endpoint = relay.endpoint(EndpointConfig::new(LOOPBACK.parse()?).address(address))?;
        endpoint.set_peer(peer, peer)?;
        anyhow::Ok(endpoint)
    };
    let near = endpoint(1, ends.sender.local_addr()?)?;
    let _far = endpoint(2, ends.sink.local_addr())?;
    Ok(on_two_cpus(|| Ok(()), || load(&mut ends, near.local_addr()))?.1)
}

fn tokio(pattern: Pattern, duration: Duration) -> Result<f64> {
    let mut ends = Ends::new()?;
    let (source, to) = (ends.sender.local_addr()?, ends.sink.local_addr());
    let near = UdpSocket::bind(LOOPBACK)?;
    near.set_nonblocking(true)?;
    socket2::SockRef::from(&near).set_recv_buffer_size(4 << 20)?;
    let (address, (done, stop)) = (near.local_addr()?, tokio::sync::oneshot::channel::<()>());
    let forward = async {
        let near = tokio::net::UdpSocket::from_std(near)?;
        let far = tokio::net::UdpSocket::bind(LOOPBACK).await?;
        let mut buffer = vec![0; 1 << 16];
        loop {
            let (len, from) = near.recv_from(&mut buffer).await?;
            if from == source && IpPacket::parse(gre::payload(&buffer[..len])?).is_ok() {
                far.send_to(&buffer[..len], to).await?;
            }
        }
    };
    let relay = || {
        tokio_relay::block_on(async {
            tokio::select! {
                failed = forward => failed,
                _ = stop => Ok(()),
            }
        })
    };
    let load = move || {
        let _stops_the_relay = done;
        ends.run(address, pattern, duration)
    };
    Ok(on_two_cpus(relay, load)?.1)
}

pub(crate) fn run(settings: &Settings, ratios: &mut Ratios) -> Result<()> {
    let duration = settings.duration;
    let patterns = [
        ("single packets, one on its way", 1, 1, 1.0),
        ("single packets, 64 on their way", 1, 64, 1.0),
        ("bursts of 32", 32, 128, 3.0),
    ];
    for (work, burst, in_flight, target) in patterns {
        let pattern = Pattern { burst, in_flight };
        let rates = alternate(
            settings.rounds,
            &mut [
                &mut || ours(|ends, relay| ends.run(relay, pattern, duration)),
                &mut || tokio(pattern, duration),
            ],
        )?;
        let target = Target::AtLeast(target);
        ratios.add(
            work,
            "tokio relay",
            PER_CPU_SECOND,
            rates[0],
            rates[1],
            target,
        );
    }

    let (burst, in_flight) = (32, 128);
    let [early, late] = ours(|ends, relay| {
        let mut after = |duration| {
            ends.run(relay, Pattern { burst, in_flight }, duration)?;
            anyhow::Ok(resident_bytes(std::process::id())? as f64 / 1e6)
        };
        Ok([after(duration / 4)?, after(duration * 9 / 4)?])
    })?;
    let work = "memory after ten times the traffic";
    ratios.add(work, "before", "MB", late, early, Target::AtMost(1.1));
    Ok(())
}
