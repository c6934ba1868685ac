//! The `flute` crate as a command: the independent peer of the interop checks and of the file benchmark.

use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::mpsc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, anyhow};
use clap::Parser;
use flute::core::lct::Cenc;
use flute::core::{Oti, UDPEndpoint};
use flute::receiver::MultiReceiver;
use flute::receiver::writer::ObjectWriterFSBuilder;
use flute::sender::{
    Config, FDTPublishMode, ObjectDesc, Profile, Sender, TOIMaxLength, TransferConfig,
};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

/// The allocator that mbcast has, so that neither side gains from it.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SYMBOL_SIZE: u16 = 1400;

#[derive(Parser)]
enum Command {
    Send(SendArgs),
    Receive(ReceiveArgs),
}

/// Send files
#[derive(clap::Args)]
struct SendArgs {
    files: Vec<PathBuf>,
    #[arg(long)]
    to: SocketAddr,
    #[arg(long, value_parser = ["none", "raptor", "raptorq"])]
    fec: String,
    #[arg(long, default_value_t = 1000)]
    block_symbols: u16,
    #[arg(long, default_value_t = 1)]
    sub_blocks: u8,
    /// Repair symbols, as a percentage of --block-symbols
    #[arg(long, default_value_t = 20)]
    repair: u32,
    /// Packets a second; unpaced if absent
    #[arg(long)]
    pace: Option<u32>,
    /// The percentage of file packets to drop
    #[arg(long, default_value_t = 0)]
    loss: u32,
    #[arg(long)]
    no_md5: bool,
    /// Compress the files and the FDT
    #[arg(long)]
    gzip: bool,
    /// FLUTE version 1 and 16-bit TOIs, in place of the crate's defaults
    #[arg(long)]
    mbms: bool,
}

/// Receive until the session is closed
#[derive(clap::Args)]
struct ReceiveArgs {
    #[arg(long)]
    listen: SocketAddr,
    #[arg(long)]
    out: PathBuf,
    /// The percentage of file packets to drop
    #[arg(long, default_value_t = 0)]
    loss: u32,
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Send(args) => send(&args).map_err(|error| anyhow!("{error:?}")),
        Command::Receive(args) => receive(&args),
    }
}

/// Drops packets in the same pattern on every run. The FDT is spared, since the crate sends it only
/// once a second, and so is the packet that ends an object.
struct Loss(u32, SmallRng);

impl Loss {
    fn new(percent: u32) -> Self {
        Self(percent, SmallRng::seed_from_u64(1))
    }

    fn takes(&mut self, packet: &[u8]) -> bool {
        let is_file = || {
            flute::core::alc::parse_alc_pkt(packet)
                .is_ok_and(|p| p.lct.toi != 0 && !p.lct.close_object)
        };
        self.0 > 0 && is_file() && self.1.random_ratio(self.0, 100)
    }
}

fn send(args: &SendArgs) -> flute::error::Result<()> {
    let (k, repair) = (
        args.block_symbols,
        (u32::from(args.block_symbols) * args.repair / 100) as u16,
    );
    let oti = match &args.fec[..] {
        "raptor" => Oti::new_raptor(SYMBOL_SIZE, k, repair, args.sub_blocks, 4)?,
        "raptorq" => Oti::new_raptorq(SYMBOL_SIZE, k, repair, args.sub_blocks.into(), 4)?,
        _ => Oti::new_no_code(SYMBOL_SIZE, k),
    };
    let cenc = if args.gzip { Cenc::Gzip } else { Cenc::Null };
    let mut config = Config {
        fdt_cenc: cenc,
        ..Config::default()
    };
    if args.mbms {
        config.profile = Profile::RFC3926;
        config.toi_max_length = TOIMaxLength::ToiMax16;
        config.fdt_publish_mode = FDTPublishMode::ObjectsBeingTransferred;
        config.fdt_inband_sct = false;
    }
    let mut sender = Sender::new(
        endpoint(args.to),
        1,
        &Oti {
            inband_fti: !args.mbms,
            ..oti
        },
        &config,
    );
    for path in &args.files {
        // The crate refuses to send an object of a few bytes with Raptor.
        let tiny = args.fec == "raptor" && path.metadata()?.len() < 16;
        let oti = tiny.then(|| Oti::new_no_code(SYMBOL_SIZE, k));
        let transfer = TransferConfig {
            cenc,
            oti,
            ..TransferConfig::default()
        };
        let object = ObjectDesc::create_from_file(
            path,
            None,
            "application/octet-stream",
            args.gzip,
            !args.no_md5,
            transfer,
        )?;
        sender.add_object(0, object)?;
    }
    sender.publish(SystemTime::now())?;
    let socket = UdpSocket::bind((args.to.ip(), 0))?;
    socket.connect(args.to)?;
    let (start, mut sent, mut loss) = (Instant::now(), 0, Loss::new(args.loss));
    while let Some(packet) = sender.read(SystemTime::now()) {
        if let Some(pace) = args.pace {
            std::thread::sleep((Duration::from_secs(sent) / pace).saturating_sub(start.elapsed()));
        }
        if !loss.takes(&packet) {
            match socket.send(&packet) {
                // A receiver that has every file leaves before the last repair symbols.
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionRefused => {}
                result => drop(result?),
            }
        }
        sent += 1;
    }
    Ok(())
}

fn receive(args: &ReceiveArgs) -> Result<()> {
    let socket = UdpSocket::bind(args.listen)?;
    rustix::net::sockopt::set_socket_recv_buffer_size(&socket, 32 << 20)?;
    let (queue, packets) = mpsc::sync_channel(100_000);
    std::thread::spawn(move || {
        let mut buffer = [0; 65_535];
        while socket
            .recv(&mut buffer)
            .is_ok_and(|len| queue.send(buffer[..len].to_vec()).is_ok())
        {}
    });
    let writer =
        ObjectWriterFSBuilder::new(&args.out, true).map_err(|error| anyhow!("{error:?}"))?;
    let mut receiver = MultiReceiver::new(Rc::new(writer), None, false);
    println!("listening on {}", args.listen);
    let (mut loss, mut dropped) = (Loss::new(args.loss), 0);
    loop {
        let packet: Vec<u8> = packets
            .recv_timeout(Duration::from_secs(120))
            .context("the session was not closed")?;
        if loss.takes(&packet) {
            dropped += 1;
            continue;
        }
        receiver
            .push(&endpoint(args.listen), &packet, SystemTime::now())
            .map_err(|error| anyhow!("{error:?}"))?;
        if flute::core::alc::parse_alc_pkt(&packet).is_ok_and(|packet| packet.lct.close_session) {
            println!("dropped {dropped}");
            return Ok(());
        }
    }
}

fn endpoint(address: SocketAddr) -> UDPEndpoint {
    UDPEndpoint::new(None, address.ip().to_string(), address.port())
}
