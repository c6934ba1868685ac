//! The engine's own shard, driven by glommio and by tokio-uring in place of its back end.
//!
//! Each gets segmentation offload by the best means that it has, and neither copies a packet.

// Both runtimes take descriptors and buffers only by ownership, and the shard lends its own.
#![allow(unsafe_code)]

use std::io;
use std::net::{TcpStream, UdpSocket};
use std::os::fd::{BorrowedFd, FromRawFd, IntoRawFd, RawFd};
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_lite::AsyncReadExt;
use futures_util::FutureExt;
use futures_util::future::{Either, LocalBoxFuture, join_all, select};
use mbcast_engine::Engine;
use mbcast_engine::driver::{Batch, Input, Interest, Request, Shard};
use mbcast_measure::{Load, Receiver, Rig};

use crate::fanout::{BEARERS, PER_CPU_SECOND, one_shard, ours, segment_sends};
use crate::turns::alternate;
use crate::{Ratios, Settings, Target};

/// glommio cannot wait on a foreign descriptor, so an idle shard looks for commands and
/// connections this often. A saturated one is never idle.
const IDLE: Duration = Duration::from_millis(1);
const READ_BYTES: usize = 64 << 10;

/// What a runtime does for a shard that has one connection and one UDP socket.
trait Runtime: 'static {
    type Stream;
    type Udp;
    fn stream(stream: TcpStream) -> Self::Stream;
    fn udp(socket: UdpSocket) -> io::Result<Self::Udp>;
    async fn read(stream: &mut Self::Stream, buffer: Vec<u8>) -> (io::Result<usize>, Vec<u8>);
    async fn send(udp: &mut Self::Udp, batch: &Batch) -> Vec<io::Result<usize>>;
    async fn sleep(duration: Duration);
}

fn duplicate(socket: RawFd) -> io::Result<UdpSocket> {
    // SAFETY: a batch's sockets are open until it is handed back.
    let socket = unsafe { BorrowedFd::borrow_raw(socket) };
    Ok(socket.try_clone_to_owned()?.into())
}

type Read<S> = (S, (io::Result<usize>, Vec<u8>));

fn start_read<R: Runtime>(
    mut stream: R::Stream,
    buffer: Vec<u8>,
) -> LocalBoxFuture<'static, Read<R::Stream>> {
    Box::pin(async {
        let read = R::read(&mut stream, buffer).await;
        (stream, read)
    })
}

async fn drive<R: Runtime>(mut shard: Shard) -> io::Result<()> {
    let (mut listener, mut udp, mut reading, mut wanted) = (None, None, None, true);
    while !shard.is_stopped() {
        shard.advance(Instant::now());
        if let Some(batch) = shard.poll_transmit() {
            let udp = match &mut udp {
                Some(udp) => udp,
                None => udp.insert(R::udp(duplicate(batch.get(0).socket)?)?),
            };
            for (index, sent) in R::send(udp, batch).await.into_iter().enumerate() {
                batch.set_result(
                    index,
                    sent.map_err(|e| e.raw_os_error().unwrap_or(libc::EIO)),
                );
            }
            shard.handle_sent(Instant::now());
        }
        while let Some(request) = shard.poll_request() {
            match request {
                Request::Watch(token, socket) if token.interest() == Interest::Stream => {
                    let stream = R::stream(socket.try_clone()?.into());
                    reading = Some((token, start_read::<R>(stream, vec![0; READ_BYTES])));
                }
                Request::Watch(token, _) => listener = Some(token),
                Request::Read(_, resumed) => wanted = resumed,
                Request::AwaitWritable(_) | Request::Forget(_) => {}
            }
        }
        let busy = shard.poll_timeout() == Some(Duration::ZERO);
        let read = match reading.as_mut().filter(|_| wanted) {
            Some((_, read)) if busy => read.now_or_never(),
            Some((_, read)) => match select(read, std::pin::pin!(R::sleep(IDLE))).await {
                Either::Left((read, _)) => Some(read),
                Either::Right(_) => None,
            },
            None if busy => None,
            None => {
                R::sleep(IDLE).await;
                listener.inspect(|token| shard.handle(Instant::now(), *token, Input::Acceptable));
                None
            }
        };
        if let Some((stream, (len, buffer))) = read
            && let (Some((token, _)), Ok(len @ 1..)) = (reading.take(), len)
        {
            shard.handle(Instant::now(), token, Input::Bytes(&buffer[..len]));
            reading = Some((token, start_read::<R>(stream, buffer)));
        }
    }
    Ok(())
}

struct Glommio;

impl Runtime for Glommio {
    type Stream = glommio::net::TcpStream;
    /// It sends no control data, so the segment size is an option of the socket, kept here too.
    type Udp = (glommio::net::UdpSocket, UdpSocket, u16);

    fn stream(stream: TcpStream) -> Self::Stream {
        // SAFETY: the descriptor is an open TCP socket, and is given away.
        unsafe { Self::Stream::from_raw_fd(stream.into_raw_fd()) }
    }

    fn udp(socket: UdpSocket) -> io::Result<Self::Udp> {
        let copy = socket.try_clone()?.into_raw_fd();
        // SAFETY: the descriptor is an open UDP socket, and is given away.
        Ok((unsafe { FromRawFd::from_raw_fd(copy) }, socket, 0))
    }

    async fn read(stream: &mut Self::Stream, mut buffer: Vec<u8>) -> (io::Result<usize>, Vec<u8>) {
        (stream.read(&mut buffer).await, buffer)
    }

    async fn send(
        (udp, options, segment): &mut Self::Udp,
        batch: &Batch,
    ) -> Vec<io::Result<usize>> {
        let mut results = Vec::with_capacity(batch.len());
        for transmit in (0..batch.len()).map(|index| batch.get(index)) {
            let send = async {
                let size = transmit.segment.unwrap_or(0);
                if std::mem::replace(segment, size) != size {
                    segment_sends(options, size)?;
                }
                let to = transmit.to.ok_or(io::ErrorKind::Unsupported)?;
                Ok(udp.send_to(transmit.bytes, to).await?)
            };
            results.push(send.await);
        }
        results
    }

    async fn sleep(duration: Duration) {
        glommio::timer::sleep(duration).await;
    }
}

struct TokioUring;

/// The control message of `UDP_SEGMENT`.
fn segment_control(size: u16) -> Vec<u8> {
    let len = size_of::<libc::cmsghdr>() + size_of::<u16>();
    let (level, kind) = (libc::SOL_UDP.to_ne_bytes(), libc::UDP_SEGMENT.to_ne_bytes());
    [
        &len.to_ne_bytes()[..],
        &level,
        &kind,
        &size.to_ne_bytes(),
        &[0; 6],
    ]
    .concat()
}

impl Runtime for TokioUring {
    type Stream = tokio_uring::net::TcpStream;
    type Udp = tokio_uring::net::UdpSocket;

    fn stream(stream: TcpStream) -> Self::Stream {
        Self::Stream::from_std(stream)
    }

    fn udp(socket: UdpSocket) -> io::Result<Self::Udp> {
        Ok(Self::Udp::from_std(socket))
    }

    async fn read(stream: &mut Self::Stream, buffer: Vec<u8>) -> (io::Result<usize>, Vec<u8>) {
        stream.read(buffer).await
    }

    async fn send(udp: &mut Self::Udp, batch: &Batch) -> Vec<io::Result<usize>> {
        let sends = (0..batch.len()).map(|index| {
            let transmit = batch.get(index);
            // SAFETY: `drive` awaits every send before the batch changes, and is never cancelled.
            let bytes: &'static [u8] = unsafe { &*std::ptr::from_ref(transmit.bytes) };
            let control = transmit.segment.map(segment_control);
            udp.sendmsg(vec![bytes], transmit.to, control)
                .map(|sent| sent.0)
        });
        join_all(sends).await
    }

    async fn sleep(duration: Duration) {
        tokio::time::sleep(duration).await;
    }
}

fn driven_by(run: fn(Shard) -> io::Result<()>, load: &Load) -> Result<f64> {
    let report =
        move |shard| run(shard).unwrap_or_else(|error| eprintln!("the driver failed: {error}"));
    let engine = Engine::builder(one_shard()).driver(report);
    let engine = engine.msrp(([127, 0, 0, 1], 0).into()).start()?;
    let mut receiver = Receiver::local(true)?;
    let rig = Rig::on(engine, load, receiver.address())?;
    Ok(rig.run(load, &mut receiver)?.packets_per_cpu_second())
}

pub(crate) fn run(settings: &Settings, ratios: &mut Ratios) -> Result<()> {
    let glommio = |shard| {
        glommio::LocalExecutorBuilder::default()
            .make()?
            .run(drive::<Glommio>(shard))
    };
    let tokio_uring = |shard| tokio_uring::start(drive::<TokioUring>(shard));
    for (work, rate) in [
        ("100 bearers, saturated", None),
        ("100 bearers, 1000 messages/s", Some(1000.0)),
    ] {
        let mut load = Load::new(BEARERS, settings.duration);
        load.rate = rate;
        let rates = alternate(
            settings.rounds,
            &mut [
                &mut || Ok(ours(one_shard(), &load, true)?.packets_per_cpu_second()),
                &mut || driven_by(glommio, &load),
                &mut || driven_by(tokio_uring, &load),
            ],
        )?;
        for (peer, theirs) in [("glommio", rates[1]), ("tokio-uring", rates[2])] {
            ratios.add(work, peer, PER_CPU_SECOND, rates[0], theirs, Target::None);
        }
    }
    Ok(())
}
