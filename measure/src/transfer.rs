//! Whole sender and receiver processes at work on a file.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use tempfile::{NamedTempFile, TempDir};

use crate::affinity::joined;
use crate::cost::Running;
use crate::{Cost, Sink, allowed_cpus, pin_thread, run_on_one_core};

/// A temporary file of `bytes` pseudo-random bytes, written out and in the page cache.
pub fn trial_file(bytes: u64) -> io::Result<NamedTempFile> {
    let mut file = NamedTempFile::with_prefix("mbcast-bench-")?;
    let mut chunk = vec![[0; 8]; 1 << 17];
    let mut state = 1_u64;
    for offset in (0..bytes).step_by(1 << 20) {
        for word in &mut chunk {
            state = state.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
            *word = (state ^ state >> 32).to_le_bytes();
        }
        file.write_all(&chunk.as_flattened()[..(bytes - offset).min(1 << 20) as usize])?;
    }
    file.as_file().sync_data()?;
    Ok(file)
}

/// Runs a sender on one core against a sink on another, and gives the datagrams that the sink counted.
pub fn send_to_sink(
    gro: bool,
    sender: impl FnOnce(SocketAddr) -> Command,
) -> io::Result<(Cost, u64)> {
    let mut sink = Sink::open((Ipv4Addr::LOCALHOST, 0).into(), gro)?;
    let (command, cpus, done) = (
        sender(sink.local_addr()),
        allowed_cpus(),
        AtomicBool::new(false),
    );
    std::thread::scope(|scope| {
        let counting = scope.spawn(|| -> io::Result<u64> {
            cpus.last().copied().map(pin_thread).transpose()?;
            let mut datagrams = 0;
            loop {
                let last_look = done.load(Ordering::Acquire);
                // With a core of its own the sink spins, so that no sender pays for waking it.
                let count = if cpus.len() > 1 {
                    sink.try_receive(|_| ())?
                } else {
                    sink.receive(|_| ())?
                };
                datagrams += count as u64;
                match count {
                    0 if last_look => return Ok(datagrams),
                    0 => std::thread::yield_now(),
                    _ => {}
                }
            }
        });
        let cost = run_on_one_core(command);
        done.store(true, Ordering::Release);
        Ok((cost?, joined(counting)?))
    })
}

/// Sends one file from `sender` to `mbcast receive --json` under `loss` percent, and gives the
/// cost of each. It fails unless the copy is the same as `file`.
pub fn send_to_receiver(
    mbcast: &Path,
    file: &Path,
    loss: f64,
    sender: impl FnOnce(SocketAddr) -> Command,
) -> io::Result<(Cost, Cost)> {
    let out = TempDir::with_prefix("mbcast-bench-")?;
    let mut command = Command::new(mbcast);
    command
        .args("receive --listen 127.0.0.1:0 --count 1 --timeout 15s --json --log info".split(' '));
    let mut receiver = Running::start(
        command
            .arg(format!("--loss={loss}"))
            .arg("--out")
            .arg(out.path()),
    )?;
    let mut line = String::new();
    if let Some(log) = &mut receiver.child.stderr {
        BufReader::with_capacity(1, log).read_line(&mut line)?;
    }
    let address = line
        .split_once("listening on ")
        .and_then(|(_, address)| address.trim().parse().ok());
    let address =
        address.ok_or_else(|| io::Error::other(format!("the receiver did not start: {line}")))?;
    let sending = Running::start(&mut sender(address))?;
    let costs = std::thread::scope(|scope| {
        let receiving = scope.spawn(|| receiver.finish());
        io::Result::Ok((sending.finish()?, joined(receiving)?))
    })?;
    let copy = out.path().join(file.file_name().unwrap_or_default());
    if same_content(file, &copy)? {
        Ok(costs)
    } else {
        Err(io::Error::other("the received copy differs"))
    }
}

fn same_content(a: &Path, b: &Path) -> io::Result<bool> {
    let mut files = [std::fs::File::open(a)?, std::fs::File::open(b)?];
    let mut chunks = [Vec::new(), Vec::new()];
    loop {
        for (file, chunk) in files.iter_mut().zip(&mut chunks) {
            chunk.clear();
            file.take(1 << 20).read_to_end(chunk)?;
        }
        if chunks[0] != chunks[1] || chunks[0].is_empty() {
            return Ok(chunks[0] == chunks[1]);
        }
    }
}
