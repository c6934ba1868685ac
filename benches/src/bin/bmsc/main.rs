//! The BM-SC under load: the pacing and memory of many active xMB sessions, and the memory that one
//! large push takes. The BM-SC runs in a process of its own, so that the figures are its alone.

mod server;
mod sessions;

use std::time::{Instant, SystemTime, UNIX_EPOCH};

use anyhow::Context;
use bytes::Bytes;
use clap::Parser;
use mbcast_xmb::{Client, IngestMode, ServiceId, Session, SessionId};

use crate::server::Server;

/// Measure the BM-SC with many active sessions, and with one large push
#[derive(Parser)]
struct Args {
    /// Active sessions, at rates spread evenly from 64 to 256 kbit/s
    #[arg(long, default_value_t = 1000)]
    sessions: u16,
    /// The size of each session's file, in kB
    #[arg(long, default_value_t = 1500)]
    file_kb: u64,
    /// How long their rates are measured
    #[arg(long, default_value_t = 10)]
    seconds: u64,
    /// The size of the large push, in MB
    #[arg(long, default_value_t = 1000)]
    push_mb: u64,
    /// Be the BM-SC process, with this downlink
    #[arg(long, hide = true, num_args = 2, value_names = ["DIR", "DOWNLINK"])]
    serve: Option<Vec<String>>,
}

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    if let Some([folder, downlink]) = args.serve.as_deref() {
        return server::serve(folder, downlink).await;
    }
    if args.sessions > 0 {
        sessions::run(args.sessions, args.file_kb * 1000, args.seconds).await?;
    }
    if args.push_mb > 0 {
        large_push(args.push_mb * 1_000_000).await?;
    }
    Ok(())
}

async fn large_push(bytes: u64) -> anyhow::Result<()> {
    // Bound and never read: the file goes on air while the memory is looked at.
    let sink = std::net::UdpSocket::bind("127.0.0.1:0")?;
    let server = Server::start(sink.local_addr()?).await?;
    let (id, url) = push_session(&server.client, server.service, 20_000).await?;
    start(&server.client, id).await?;
    let (idle, started) = (server.peak_megabytes()?, Instant::now());
    push(&server.client, &url, bytes).await?;
    let (seconds, ingested) = (started.elapsed().as_secs_f64(), server.peak_megabytes()?);
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    let megabytes = bytes as f64 / 1e6;
    println!(
        "one push of {megabytes} MB, stored and hashed at {:.0} MB/s",
        megabytes / seconds
    );
    println!(
        "  peak resident: {idle:.0} MB before, {ingested:.0} MB after, {:.0} MB on air",
        server.peak_megabytes()?
    );
    Ok(())
}

/// Creates a push session whose bearer has `kbps`, and returns it with its `push-url`.
async fn push_session(
    client: &Client,
    service: ServiceId,
    kbps: u32,
) -> anyhow::Result<(SessionId, String)> {
    let id = client.create_session(service).await?;
    let mut patch = Session::default();
    patch.mc_extension.get_or_insert_default().gbr = Some(kbps.into());
    patch.files_session.get_or_insert_default().ingest_mode = Some(IngestMode::Push);
    let files = client.patch_session(id, &patch).await?.files_session;
    Ok((
        id,
        files
            .and_then(|files| files.push_url)
            .context("no push-url")?,
    ))
}

async fn start(client: &Client, id: SessionId) -> anyhow::Result<()> {
    let mut patch = Session::default();
    patch.session_start = Some(SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs());
    client.patch_session(id, &patch).await?;
    Ok(())
}

async fn push(client: &Client, url: &str, bytes: u64) -> anyhow::Result<()> {
    const CHUNK: usize = 256 << 10;
    let mut chunk = vec![0; CHUNK];
    rand::fill(&mut chunk[..]);
    let chunk = Bytes::from(chunk);
    let chunks = (0..bytes)
        .step_by(CHUNK)
        .map(move |at| Ok(chunk.slice(..(bytes - at).min(CHUNK as u64) as usize)));
    Ok(client
        .push(
            url,
            "file",
            "application/octet-stream",
            bytes,
            futures_util::stream::iter(chunks),
        )
        .await?)
}
