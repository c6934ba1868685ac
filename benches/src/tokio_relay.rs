//! The engine's fan-out as one would write it on tokio: the same parser and checksums, the
//! payload summed once, and one `send_to` a packet.

use std::net::{SocketAddr, TcpListener};

use mbcast_mb2::{Checksum, IPV4_UDP_HEADER_LEN};
use mbcast_measure::Rig;
use mbcast_signalling::msrp::{Event, FailureReport, Frame, Parser};
use mbcast_signalling::rtp;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpSocket, UdpSocket};

const PAYLOAD_AT: usize = IPV4_UDP_HEADER_LEN + rtp::HEADER_LEN;
const PATH: &str = "msrp://mbms.invalid:9/0;tcp";

/// A listener with the engine's receive buffer, so that as much is in flight in both.
pub(crate) fn listen() -> anyhow::Result<TcpListener> {
    block_on(async {
        let socket = TcpSocket::new_v4()?;
        socket.set_recv_buffer_size(256 << 10)?;
        socket.bind(([127, 0, 0, 1], 0).into())?;
        Ok(socket.listen(1)?.into_std()?)
    })
}

pub(crate) fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_all().build()?.block_on(work)
}

/// The length of the first frame in `input`, if it is all there.
fn frame_len(input: &[u8]) -> anyhow::Result<Option<usize>> {
    let (mut parser, mut at) = (Parser::new(), 0);
    loop {
        match parser.parse(&input[at..])? {
            (_, None) => return Ok(None),
            (used, Some(Event::End(_))) => return Ok(Some(at + used)),
            (used, Some(_)) => at += used,
        }
    }
}

/// Relays one connection to `bearers` tunnels that end at `sink`.
pub(crate) async fn relay(
    listener: TcpListener,
    bearers: usize,
    sink: SocketAddr,
) -> anyhow::Result<()> {
    let (mut stream, _) = tokio::net::TcpListener::from_std(listener)?
        .accept()
        .await?;
    let socket = UdpSocket::bind("127.0.0.1:0").await?;
    let bearer = |index| (Rig::flow(index), rtp::Header::new(0, 0, index as u32));
    let mut bearers: Vec<_> = (0..bearers).map(bearer).collect();
    let (mut input, mut packet) = (Vec::with_capacity(64 << 10), Vec::new());
    while stream.read_buf(&mut input).await? > 0 {
        let mut at = 0;
        while let Some(len) = frame_len(&input[at..])? {
            let Frame {
                mut head,
                body,
                flag,
                ..
            } = Frame::parse(&input[at..])?;
            (head.to_path, head.failure_report) = (PATH, FailureReport::Yes);
            packet.resize(PAYLOAD_AT, 0);
            head.write_frame(body, flag, &mut packet);
            let sum = Checksum::of(&packet[PAYLOAD_AT..]);
            for (flow, header) in &mut bearers {
                header.sequence = header.sequence.wrapping_add(1);
                let rtp = header.to_bytes();
                packet[IPV4_UDP_HEADER_LEN..PAYLOAD_AT].copy_from_slice(&rtp);
                flow.write_headers_for(&mut packet, Checksum::of(&rtp).then(sum))?;
                socket.send_to(&packet, sink).await?;
            }
            at += len;
        }
        input.drain(..at);
    }
    Ok(())
}
