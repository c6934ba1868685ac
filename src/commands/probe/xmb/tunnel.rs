//! The probe's ear on the downlink.

use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use mbcast_flute::{Receiver, ReceiverConfig, ReceiverEvent};
use mbcast_mb2::UdpPacket;
use tokio::net::UdpSocket;

use super::super::report::{Verdict, require};
use super::delivery::Sample;
use crate::failure::Failure;

/// The end of the BM-SC's downlink tunnel.
pub(super) struct Tunnel(UdpSocket);

/// When a file was first described on air, and when it was whole.
pub(super) struct Heard {
    pub(super) first: Instant,
    pub(super) whole: Instant,
}

impl Tunnel {
    pub(super) async fn bind(address: SocketAddr) -> Result<Self, Failure> {
        let socket = UdpSocket::bind(address).await;
        Ok(Self(socket.map_err(|error| {
            Failure::job(format!("cannot listen on {address}: {error}"))
        })?))
    }

    /// Receives `sample`, on the announced `channel` if that is known, and compares it.
    pub(super) async fn hear(
        &self,
        sample: &Sample,
        channel: Option<&mbcast_flute::Session>,
        limit: Duration,
    ) -> Result<Heard, Verdict> {
        let folder = tempfile::tempdir()?;
        let mut config = ReceiverConfig::new(folder.path());
        config.tsi = channel.map(|channel| channel.tsi);
        let (mut receiver, mut buffer) = (Receiver::new(config)?, vec![0; 65_536]);
        let (deadline, mut first, mut packets, mut broken) =
            (tokio::time::Instant::now() + limit, None, 0, 0);
        while let Ok(length) = tokio::time::timeout_at(deadline, self.0.recv(&mut buffer)).await {
            let arrived = Instant::now();
            packets += 1;
            match UdpPacket::parse(&buffer[..length?]) {
                Ok(packet)
                    if channel.is_some_and(|channel| channel.destination != packet.destination) => {
                }
                Ok(packet) => {
                    broken += u32::from(
                        receiver
                            .handle_packet(SystemTime::now(), packet.payload)
                            .is_err(),
                    )
                }
                Err(_) => broken += 1,
            }
            while let Some(event) = receiver.poll_event() {
                match event {
                    ReceiverEvent::Announced { entry, .. }
                        if entry.location.ends_with(&sample.name) =>
                    {
                        first = first.or(Some(arrived))
                    }
                    ReceiverEvent::Announced { id, .. } => receiver.ignore(id),
                    ReceiverEvent::Failed { error, .. } => return Err(error.into()),
                    ReceiverEvent::Completed { entry, path, .. }
                        if entry.location.ends_with(&sample.name) =>
                    {
                        require(std::fs::read(path)? == sample.content, || {
                            "the file on air differs from the one ingested".into()
                        })?;
                        return Ok(Heard {
                            first: first.unwrap_or(arrived),
                            whole: arrived,
                        });
                    }
                    _ => {}
                }
            }
        }
        let stage = if first.is_some() {
            "was never whole"
        } else {
            "never appeared"
        };
        Err(Verdict::fail(format_args!(
            "the file {stage} on the downlink, in {packets} packets of which {broken} were not usable FLUTE"
        )))
    }
}
