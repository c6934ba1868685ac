//! Checks of MB2-U, which need `--downlink`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Range;
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::time::{Instant, sleep_until};

use super::bearers::{self, Bearer, RATE};
use super::downlink::{Downlink, MARK_LEN};
use super::{Checked, Session};
use crate::commands::probe::report::{Verdict, require};

/// Payloads from the smallest that can be told apart to the largest that fits a tunnel over Ethernet.
const SIZES: [usize; 9] = [MARK_LEN, 9, 63, 64, 255, 511, 1000, 1399, 1400];
const RESEND: Duration = Duration::from_millis(100);
/// The flood of the policing check: 360 kB, or 22 seconds' worth of the bearer's rate.
const FLOOD: u64 = 300;
const FLOOD_SIZE: usize = 1200;

/// Sends marked packets to one bearer.
struct Sender<'a> {
    socket: UdpSocket,
    to: SocketAddr,
    downlink: &'a Downlink,
    /// The marks sent so far. They start at random, so no other sender's are taken for them.
    marks: Range<u64>,
}

impl<'a> Sender<'a> {
    async fn new(session: &'a Session, bearer: &Bearer, from: Option<IpAddr>) -> Checked<Self> {
        let any = if bearer.address.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let from = from.unwrap_or(any);
        let unusable = |error| Verdict::skipped(format!("cannot send from {from}: {error}"));
        let first = rand::random::<u64>() >> 1;
        Ok(Self {
            socket: UdpSocket::bind((from, 0)).await.map_err(unusable)?,
            to: bearer.address,
            downlink: downlink(session)?,
            marks: first..first,
        })
    }

    async fn send(&mut self, len: usize) -> Checked {
        self.socket
            .send_to(&self.downlink.packet(self.marks.end, len)?, self.to)
            .await?;
        self.marks.end += 1;
        Ok(())
    }

    /// Sends a small packet now and then until one comes out, or `patience` is over.
    async fn gets_through(&mut self, patience: Duration) -> Checked<bool> {
        let deadline = Instant::now() + patience;
        loop {
            self.send(MARK_LEN).await?;
            if self
                .downlink
                .hear(&self.marks, deadline.min(Instant::now() + RESEND))
                .await?
                .is_some()
            {
                return Ok(true);
            }
            if Instant::now() >= deadline {
                return Ok(false);
            }
        }
    }
}

fn downlink(session: &Session) -> Checked<&Downlink> {
    session
        .downlink
        .as_ref()
        .ok_or_else(|| Verdict::skipped("needs --downlink"))
}

/// Whether a packet sent to `bearer` comes out within `patience`.
pub(super) async fn passes(
    session: &Session,
    bearer: &Bearer,
    patience: Duration,
) -> Checked<bool> {
    Sender::new(session, bearer, None)
        .await?
        .gets_through(patience)
        .await
}

/// Fails unless packets come out of a bearer that should be open `after` from now.
pub(super) async fn expect_passing(session: &Session, bearer: &Bearer, after: Duration) -> Checked {
    let passed = passes(session, bearer, after + session.args.wait).await?;
    require(passed, || {
        format!(
            "nothing sent to {} came out of the downlink",
            bearer.address
        )
    })
}

async fn open_bearer(session: &mut Session) -> Checked<Bearer> {
    downlink(session)?;
    let bearer = bearers::ordinary(session).await?;
    expect_passing(session, &bearer, Duration::ZERO).await?;
    Ok(bearer)
}

pub(super) async fn forwarding(session: &mut Session) -> Checked {
    let bearer = open_bearer(session).await?;
    let mut sender = Sender::new(session, &bearer, None).await?;
    let mut times = Vec::new();
    for len in SIZES {
        let sent = Instant::now();
        sender.send(len).await?;
        let heard = sender
            .downlink
            .hear(&sender.marks, sent + session.args.wait)
            .await?;
        times.push(sent.elapsed());
        let heard = heard
            .ok_or_else(|| Verdict::fail(format!("a packet of {len} bytes did not come out")))?;
        require(heard.mark + 1 == sender.marks.end, || {
            "a packet came out twice".into()
        })?;
        require(heard.intact && heard.len == len, || {
            format!("a packet of {len} bytes came out changed")
        })?;
        // Within the guaranteed rate, with the largest headers counted.
        let bits = 8 * (len + mbcast_mb2::IPV6_UDP_HEADER_LEN) as u32;
        sleep_until(sent + Duration::from_secs(1) * bits / RATE).await;
    }
    times.sort();
    let (median, slowest) = (times[times.len() / 2], times[times.len() - 1]);
    session.log.note(format_args!(
        "ingest to air: median {median:.1?}, slowest {slowest:.1?}"
    ));
    Ok(())
}

pub(super) async fn forwarding_ends(session: &mut Session) -> Checked {
    let bearer = open_bearer(session).await?;
    bearers::stopped(session, &bearer).await?;
    // A BM-SC may answer a moment before it closes the port.
    tokio::time::sleep(RESEND).await;
    let passed = passes(session, &bearer, session.args.silence).await?;
    require(!passed, || "a stopped bearer still forwards".into())
}

pub(super) async fn rate_policing(session: &mut Session) -> Checked {
    let bearer = open_bearer(session).await?;
    let mut sender = Sender::new(session, &bearer, None).await?;
    let mut heard = 0;
    for left in (0..FLOOD).rev() {
        sender.send(FLOOD_SIZE).await?;
        let pause = if left == 0 {
            session.args.silence
        } else {
            Duration::from_millis(1)
        };
        let deadline = Instant::now() + pause;
        while heard < FLOOD
            && sender
                .downlink
                .hear(&sender.marks, deadline)
                .await?
                .is_some()
        {
            heard += 1;
        }
    }
    if heard == FLOOD {
        return Err(Verdict::not_supported(
            "a flood far over the guaranteed rate came out whole",
        ));
    }
    session.log.note(format_args!(
        "{heard} of {FLOOD} packets of a flood came out"
    ));
    expect_passing(session, &bearer, Duration::ZERO).await
}

pub(super) async fn source_policing(session: &mut Session) -> Checked {
    let bearer = open_bearer(session).await?;
    let on_loopback = bearer.address.is_ipv4() && bearer.address.ip().is_loopback();
    let other = session
        .args
        .other_source
        .or(on_loopback.then_some(Ipv4Addr::new(127, 0, 0, 2).into()));
    let other = other.ok_or_else(|| Verdict::skipped("needs --other-source"))?;
    if Sender::new(session, &bearer, Some(other))
        .await?
        .gets_through(session.args.silence)
        .await?
    {
        return Err(Verdict::not_supported(format!(
            "a packet from {other} came out"
        )));
    }
    expect_passing(session, &bearer, Duration::ZERO).await
}
