//! Many active sessions, each measured where its packets arrive.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::Context;
use futures_util::{StreamExt, TryStreamExt, stream};
use mbcast_flute::ServiceAnnouncement;
use mbcast_mb2::UdpPacket;

use crate::server::Server;
use crate::{push, push_session, start};

const CONCURRENCY: usize = 16;
/// Long enough for the last session's opening burst to be over.
const WARM_UP: Duration = Duration::from_secs(2);

/// What arrived of one session: the bytes after its first packet, up to its last.
struct Arrivals {
    first: Instant,
    last: Instant,
    bytes: usize,
}

pub(crate) async fn run(count: u16, file_bytes: u64, seconds: u64) -> anyhow::Result<()> {
    let sink = UdpSocket::bind("127.0.0.1:0")?;
    socket2::SockRef::from(&sink).set_recv_buffer_size(32 << 20)?;
    let server = Server::start(sink.local_addr()?).await?;
    let client = &server.client;
    let prepare = async |index: u16| {
        let kbps = 64 + 192 * u32::from(index) / u32::from(count - 1).max(1);
        let (id, url) = push_session(client, server.service, kbps).await?;
        push(client, &url, file_bytes).await?;
        let sa_url = client
            .session(id)
            .await?
            .files_session
            .and_then(|files| files.sa_file_url);
        let announcement =
            ServiceAnnouncement::parse(&client.sa_file(&sa_url.context("no sa-file-url")?).await?)?;
        let (_, channel) = announcement.sessions().next().context("an empty SA file")?;
        anyhow::Ok((id, channel.destination, kbps))
    };
    let sessions: Vec<_> = stream::iter(0..count)
        .map(prepare)
        .buffer_unordered(CONCURRENCY)
        .try_collect()
        .await?;
    stream::iter(&sessions)
        .map(Ok)
        .try_for_each_concurrent(CONCURRENCY, |(id, ..)| start(client, *id))
        .await?;

    let arrivals = tokio::task::block_in_place(|| listen(&sink, Duration::from_secs(seconds)))?;
    let mut errors = Vec::new();
    for (id, destination, kbps) in &sessions {
        let arrived = arrivals
            .get(destination)
            .with_context(|| format!("session {id} sent nothing"))?;
        let span = (arrived.last - arrived.first).as_secs_f64();
        anyhow::ensure!(
            span > seconds as f64 * 0.8,
            "session {id} sent for only {span:.1} s: is --file-kb too small?"
        );
        errors
            .push((arrived.bytes as f64 * 8.0 / span / f64::from(kbps * 1000) - 1.0).abs() * 100.0);
    }
    errors.sort_by(f64::total_cmp);
    let total: u32 = sessions.iter().map(|(.., kbps)| kbps).sum();
    println!(
        "{count} active sessions, {} Mbit/s in all, measured for {seconds} s",
        total / 1000
    );
    println!(
        "  rate error: median {:.3}%, worst {:.3}%",
        errors[errors.len() / 2],
        errors[errors.len() - 1]
    );
    println!("  peak resident: {:.0} MB", server.peak_megabytes()?);
    Ok(())
}

fn listen(sink: &UdpSocket, window: Duration) -> anyhow::Result<HashMap<SocketAddr, Arrivals>> {
    sink.set_read_timeout(Some(Duration::from_millis(100)))?;
    let (opens, mut buffer, mut all) = (
        Instant::now() + WARM_UP,
        [0; 2048],
        HashMap::<_, Arrivals>::new(),
    );
    while Instant::now() < opens + window {
        let length = match sink.recv(&mut buffer) {
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                continue;
            }
            length => length?,
        };
        let now = Instant::now();
        if now >= opens {
            all.entry(UdpPacket::parse(&buffer[..length])?.destination)
                .and_modify(|arrived| (arrived.last, arrived.bytes) = (now, arrived.bytes + length))
                .or_insert(Arrivals {
                    first: now,
                    last: now,
                    bytes: 0,
                });
        }
    }
    Ok(all)
}
