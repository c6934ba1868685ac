//! `mbcast send`

use std::collections::{HashMap, HashSet};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use anyhow::Context;
use mbcast_engine::{BackendChoice, Bearer, BearerConfig, Destination, Engine, Flow, block_on};
use mbcast_flute::{
    Code, FILE_HEADER_LEN, Object, Profile, Sender, SenderConfig, SenderEvent, file_url,
};

use crate::failure::Failure;
use crate::progress::{self, Bar, TICK};
use crate::units::{format_size, parse_rate};
use crate::{print, runtime};

/// Files in the sender's queue at once; it holds 4096.
const MAX_QUEUED: usize = 4000;
/// With larger blocks, and huge pages as well, the process could pass 64 MB.
const LARGE_BLOCK: usize = 2 << 20;

/// Send files as FLUTE over UDP
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast send map.png --to 127.0.0.1:4000 --rate 20Mbit")]
pub(crate) struct Args {
    /// The files, each announced under its name
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// A unicast or multicast address and port
    #[arg(long, value_name = "ADDR", value_parser = parse_destination)]
    to: SocketAddr,
    /// Transport session identifier
    #[arg(long, default_value_t = 1)]
    tsi: u16,
    /// none, raptor, or raptorq (which 3GPP handsets do not know)
    #[arg(long, default_value = "raptor")]
    fec: Code,
    /// Repair symbols, as a percentage of source symbols
    #[arg(long, value_name = "PERCENT", default_value = "20", value_parser = parse_whole_percent)]
    repair: u16,
    /// The rate of IP packets, or `max`
    #[arg(long, default_value = "20Mbit", value_parser = parse_pace)]
    rate: Pace,
    /// How many times to send the files, each time with new repair symbols
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    repeat: u32,
    /// Bytes in a symbol [default: 1400, or less to fit the MTU]
    #[arg(long, value_name = "N")]
    symbol_size: Option<u16>,
    /// Source symbols in a block [default: 1024]
    #[arg(long, value_name = "N")]
    block_symbols: Option<u32>,
    /// Blocks whose packets alternate, against bursts of loss
    #[arg(long, value_name = "N", default_value_t = 4)]
    interleave: u8,
    /// Announce no digest, and so skip reading each file ahead
    #[arg(long)]
    no_md5: bool,
    /// auto, uring or sockets
    #[arg(long, default_value = "auto")]
    backend: BackendChoice,
    /// The largest IP packet that the path carries [default: 1500, or what --symbol-size needs]
    #[arg(long, value_name = "BYTES", value_parser = clap::value_parser!(u16).range(576..))]
    mtu: Option<u16>,
    /// The interface for a multicast group [default: by the routing table, with a TTL of 1]
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// The time to live of multicast packets
    #[arg(long, default_value_t = 1, requires = "interface")]
    ttl: u8,
    /// What goes before each name in its Content-Location [default: file:///]
    #[arg(long, value_name = "URL")]
    base_url: Option<url::Url>,
    /// Announce that byte ranges of each file are served under this URL, by its name
    #[arg(long, value_name = "URL")]
    repair_url: Option<url::Url>,
    /// The media type of the files
    #[arg(long, value_name = "TYPE", default_value = "application/octet-stream")]
    content_type: String,
    /// The TOI of the first file [default: random, so that receivers can tell runs apart]
    #[arg(long, value_name = "N")]
    first_toi: Option<u16>,
    /// Print the totals as JSON
    #[arg(long)]
    json: bool,
}

/// Bit/s, or unpaced.
#[derive(Clone, Copy)]
struct Pace(Option<u64>);

fn parse_pace(text: &str) -> Result<Pace, String> {
    match text.eq_ignore_ascii_case("max") {
        true => Ok(Pace(None)),
        false => parse_rate(text).map(|rate| Pace(Some(rate))),
    }
}

fn parse_whole_percent(text: &str) -> Result<u16, String> {
    let number = text.trim().trim_end_matches('%').parse();
    number.map_err(|_| format!("`{text}` is not a whole percentage"))
}

fn parse_destination(text: &str) -> Result<SocketAddr, String> {
    let found = text.to_socket_addrs().map_err(|error| error.to_string())?;
    let address = found
        .min_by_key(SocketAddr::is_ipv6)
        .filter(|address| address.port() != 0);
    address.ok_or_else(|| "write it like 127.0.0.1:4000, with a port other than 0".into())
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let config = args.sender_config();
    let sender = Sender::new(config.clone()).map_err(Failure::usage)?;
    let objects = args.objects(&config)?;
    // Huge pages save about a sixth of the CPU time, which only an unpaced run gains from.
    let has_large_blocks = |object: &Object| {
        let block = config
            .oti(object.length())
            .ok()
            .and_then(|oti| oti.block(0));
        block.is_some_and(|block| block.size() > LARGE_BLOCK)
    };
    if args.rate.0.is_some() || objects.iter().any(has_large_blocks) {
        runtime::use_small_pages();
    }
    let bearer_config = args.bearer_config()?;
    let mut engine_config = mbcast_engine::Config::unpinned();
    engine_config.backend = args.backend;
    let engine = Engine::start(engine_config)?;
    let bearer = engine.bearer(bearer_config).map_err(Failure::usage)?;

    let file_bytes: u64 = objects.iter().map(Object::length).sum();
    let round: u64 = objects
        .iter()
        .filter_map(|o| config.transmission_size(o.length()).ok())
        .sum();
    let started = Instant::now();
    let (done, ticks) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        let (bearer, total) = (&bearer, round.saturating_mul(args.repeat.into()));
        scope.spawn(move || show_progress(bearer, total, &ticks));
        let _done = done;
        transmit(&args, bearer, sender, objects)
    })?;

    let (stats, seconds) = (bearer.stats(), started.elapsed().as_secs_f64());
    if stats.dropped > 0 {
        return Err(Failure::job(format!(
            "{} packets could not be sent to {}",
            stats.dropped, args.to
        )));
    }
    let files = args.files.len();
    let totals = serde_json::json!({
        "files": files, "file-bytes": file_bytes, "packets": stats.packets, "ip-bytes": stats.bytes, "seconds": seconds,
    });
    let plural = if files == 1 { "" } else { "s" };
    let [size, on_air] = [file_bytes, stats.bytes].map(format_size);
    let text = format!(
        "sent {files} file{plural}, {size}, as {} packets ({on_air}) in {seconds:.2} s",
        stats.packets
    );
    print::result(args.json, totals, text)
}

/// Each file is hashed here while the engine sends the ones before it.
fn transmit(
    args: &Args,
    bearer: &Bearer,
    sender: Sender,
    objects: Vec<Object>,
) -> Result<(), Failure> {
    let (report, outcomes) = mpsc::channel();
    let source = if args.to.is_ipv4() {
        Ipv4Addr::LOCALHOST.into()
    } else {
        Ipv6Addr::LOCALHOST.into()
    };
    // The flow only gives the destination and the size of the headers: the kernel writes them.
    let flow = Flow::new(SocketAddr::new(source, args.to.port()), args.to)?;
    let session = bearer.files(flow, sender, move |file| {
        let _ = match file.event {
            SenderEvent::RoundSent {
                toi,
                rounds_left: 0,
                ..
            } => report.send((toi, None)),
            SenderEvent::Failed { toi, error, .. } => report.send((toi, Some(error))),
            _ => Ok(()),
        };
    })?;
    let mut queued: HashMap<u16, &Path> = HashMap::new();
    let mut failures = Vec::new();
    let mut wait_until = |queued: &mut HashMap<u16, &Path>, left: usize| -> Result<(), Failure> {
        while queued.len() > left {
            let (toi, error) = outcomes.recv().context("the engine stopped")?;
            failures.extend(
                queued
                    .remove(&toi)
                    .zip(error)
                    .map(|(path, error)| format!("{}: {error}", path.display())),
            );
        }
        Ok(())
    };
    for (path, mut object) in args.files.iter().zip(objects) {
        let name = || path.display().to_string();
        if !args.no_md5 {
            object.compute_md5().with_context(name)?;
        }
        wait_until(&mut queued, MAX_QUEUED)?;
        queued.insert(block_on(session.push(object)).with_context(name)?, path);
    }
    block_on(session.finish())?;
    wait_until(&mut queued, 0)?;
    if failures.is_empty() {
        Ok(())
    } else {
        Err(Failure::job(failures.join("\n")))
    }
}

/// Draws a bar on a terminal until the other end of `ticks` is dropped.
fn show_progress(bearer: &Bearer, total: u64, ticks: &mpsc::Receiver<()>) {
    let bar = Bar::bytes("sending", total);
    while progress::is_shown() && ticks.recv_timeout(TICK) == Err(mpsc::RecvTimeoutError::Timeout) {
        bar.set(bearer.stats().bytes.min(total));
    }
}

impl Args {
    /// Bytes of the IP and UDP headers.
    fn overhead(&self) -> usize {
        if self.to.is_ipv4() { 28 } else { 48 }
    }

    fn path_mtu(&self) -> usize {
        let needed = self.symbol_size.map_or(0, |size| {
            usize::from(size) + FILE_HEADER_LEN + self.overhead()
        });
        self.mtu
            .map_or(needed.clamp(1500, u16::MAX.into()), usize::from)
    }

    fn sender_config(&self) -> SenderConfig {
        let mut config = SenderConfig::new(self.tsi);
        (config.code, config.profile) = (self.fec, Profile::for_code(self.fec));
        config.repair_percent = self.repair;
        config.max_packet = self.path_mtu().saturating_sub(self.overhead());
        (config.symbol_size, config.block_symbols) = (self.symbol_size, self.block_symbols);
        config.interleave = self.interleave;
        config.size_buffer_for(u64::MAX);
        // A receiver may outlive this run. It must not take the next run's ids for these.
        config.first_toi = self
            .first_toi
            .unwrap_or_else(|| rand::random_range(1..=u16::MAX / 2));
        let now = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        config.first_fdt_id = (now.as_millis() / 4 % (1 << 20)) as u32;
        config
    }

    fn bearer_config(&self) -> Result<BearerConfig, Failure> {
        let destination = match self.interface.clone() {
            Some(interface) if self.to.ip().is_multicast() => {
                Destination::multicast(interface, self.ttl)
            }
            Some(_) => {
                return Err(Failure::usage(format!(
                    "--interface is for a multicast group, which {} is not",
                    self.to.ip()
                )));
            }
            None => Destination::Udp(self.to),
        };
        let config = BearerConfig::new(destination).mtu(self.path_mtu() as _);
        Ok(match self.rate {
            Pace(Some(rate)) => config.rate(rate),
            Pace(None) => config,
        })
    }

    /// Checks every file before anything is sent.
    fn objects(&self, config: &SenderConfig) -> Result<Vec<Object>, Failure> {
        let mut locations = HashSet::new();
        let open = |path: &PathBuf| {
            let refuse = |cause: &dyn std::fmt::Display| {
                Failure::usage(format!("{}: {cause}", path.display()))
            };
            let plain = file_url(&path.file_name().unwrap_or_default().to_string_lossy());
            let under = |base: &url::Url| {
                let folder = base.as_str().strip_suffix('/').unwrap_or(base.as_str());
                plain.replacen("file://", folder, 1)
            };
            let location = self.base_url.as_ref().map_or(plain.clone(), under);
            let mut object = Object::open(path, &location).map_err(|error| refuse(&error))?;
            if !locations.insert(location) {
                return Err(refuse(
                    &"another file has the same name, and receivers would keep only one",
                ));
            }
            let block = config
                .oti(object.length())
                .map_err(|error| refuse(&error))?
                .max_block_symbols();
            if self.block_symbols.is_some_and(|asked| asked < block) {
                tracing::warn!(
                    "{}: {} needs blocks of {block} symbols for this size",
                    path.display(),
                    self.fec
                );
            }
            (object.rounds, object.content_type) = (self.repeat, self.content_type.clone());
            object.repair_url = self.repair_url.as_ref().map(under);
            Ok(object)
        };
        self.files.iter().map(open).collect()
    }
}
