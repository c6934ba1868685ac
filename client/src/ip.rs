//! IP connectivity (clause 20; TS 24.582 13): IP packets in GRE in UDP, through the server.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use ipnet::IpNet;
use mbcast_mb2::IpPacket;
use mbcast_signalling::{Body, Format, Info, IpSdp, Part, Service, Warning, gre, mime};
use mbcast_sip::{Dialog, Incoming, Method, Response};
use parking_lot::Mutex;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use crate::addressing::{Addressing, Kind};
use crate::client::Shared;
use crate::inbound::{UNAVAILABLE, refuse};
use crate::log_on::local_ip;
use crate::radio::{Tuned, Tuner, open_socket};
use crate::recent::Recent;
use crate::request::read_body;
use crate::{Barring, Client, Envelope, Error, Event, Origin, Via, dialog};

/// Packets that may wait for the reader. More are dropped, as a router would.
const QUEUE: usize = 1024;

/// This client's end of an IP connectivity communication. It lasts until either side closes it.
#[derive(Clone)]
pub struct IpTunnel(Arc<Inner>);

struct Inner {
    shared: Arc<Shared>,
    dialog: Dialog,
    id: String,
    origin: Origin,
    socket: UdpSocket,
    own: IpSdp,
    server: IpSdp,
    packets: tokio::sync::Mutex<mpsc::Receiver<(Bytes, Via)>>,
    /// The hosts that sent through this end, whose packets a bearer brings back to it.
    senders: Mutex<Recent<std::net::IpAddr, ()>>,
    dropped: AtomicU64,
    reason: OnceLock<String>,
    ended: CancellationToken,
}

impl IpTunnel {
    /// The largest packet that fits a path of 1,500 bytes, on a bearer too.
    pub const MTU: u16 = 1400;

    /// The session identity, which the server chose.
    pub fn id(&self) -> &str {
        &self.0.id
    }

    /// The group, and who invited this client or whom it invited.
    pub fn origin(&self) -> &Origin {
        &self.0.origin
    }

    /// The address that the server lent this end, with the communication's subnet.
    pub fn address(&self) -> Option<IpNet> {
        self.0.server.assigned.as_ref()?.parse().ok()
    }

    /// The rate that the caller asked for, in kbit/s.
    pub fn bandwidth_kbps(&self) -> Option<u64> {
        self.0.server.bandwidth_kbps
    }

    /// Sends one IPv4 or IPv6 packet. Like any IP packet, it may be lost.
    pub async fn send(&self, packet: &[u8]) -> Result<(), Error> {
        let inner = &self.0;
        let parsed = gre::header(packet).zip(IpPacket::parse(packet).ok());
        let (header, ip) = parsed.ok_or_else(|| Error::invalid("that is not an IP packet"))?;
        if inner.ended.is_cancelled() {
            return Err(Error::SessionEnded);
        } else if inner.origin.group.is_some() {
            inner.senders.lock().entry(ip.source);
        }
        let datagram = [&header, packet].concat();
        inner
            .shared
            .config
            .tap
            .udp_sent(inner.own.address, inner.server.address, &datagram);
        inner
            .socket
            .send_to(&datagram, inner.server.address)
            .await
            .map(drop)
            .map_err(Error::connection)
    }

    /// The next packet and how it came; `None` once the tunnel is closed. Safe to cancel.
    pub async fn recv(&self) -> Option<(Bytes, Via)> {
        self.0.packets.lock().await.recv().await
    }

    /// Datagrams that came from the wrong source, were malformed, or found the reader too far behind.
    pub fn dropped(&self) -> u64 {
        self.0.dropped.load(Ordering::Relaxed)
    }

    /// Closes this end.
    pub async fn close(&self) {
        let _ = self
            .0
            .shared
            .patiently(async { self.0.dialog.bye().await.map_err(Error::sip) })
            .await;
    }

    /// Waits until the tunnel is closed, and gives the reason if the server gave one.
    pub async fn ended(&self) -> Option<&str> {
        self.0.ended.cancelled().await;
        self.0.reason.get().map(String::as_str)
    }

    fn start(
        shared: &Arc<Shared>,
        (dialog, refresh): (Dialog, Duration),
        end: End,
        server: IpSdp,
        origin: Origin,
    ) -> Self {
        let (queue, packets) = mpsc::channel(QUEUE);
        let tunnel = Self(Arc::new(Inner {
            shared: shared.clone(),
            id: dialog.remote_target(),
            dialog,
            origin,
            socket: end.socket,
            own: end.sdp,
            server,
            packets: packets.into(),
            senders: Mutex::default(),
            dropped: AtomicU64::new(0),
            reason: OnceLock::new(),
            ended: shared.stop.child_token(),
        }));
        shared.spawn(tunnel.0.clone().run(end.tuner, queue, refresh));
        tunnel
    }
}

impl std::fmt::Debug for IpTunnel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("IpTunnel")
            .field(&self.id())
            .field(&self.address())
            .finish()
    }
}

impl Inner {
    async fn run(
        self: Arc<Self>,
        mut tuner: Tuner,
        queue: mpsc::Sender<(Bytes, Via)>,
        refresh: Duration,
    ) {
        let server = SocketAddr::new(
            self.server.address.ip(),
            self.server
                .source_port
                .unwrap_or(self.server.address.port()),
        );
        let mut buffer = vec![0; usize::from(u16::MAX)];
        let mut refreshes =
            tokio::time::interval_at(tokio::time::Instant::now() + refresh, refresh);
        loop {
            let packet = tokio::select! {
                received = self.socket.recv_from(&mut buffer) => match received {
                    Ok((length, source)) if source == server => {
                        self.shared.config.tap.udp_received(source, self.own.address, &buffer[..length]);
                        gre::payload(&buffer[..length]).ok().map(|packet| (Bytes::copy_from_slice(packet), Via::Unicast))
                    }
                    Ok(_) => None,
                    Err(error) => break self.fail(&error),
                },
                tuned = tuner.next(&self.id) => match tuned {
                    Tuned::Packet(datagram) => match gre::payload(&datagram.payload) {
                        Ok(packet) if self.is_own(packet) => continue,
                        packet => packet.ok().map(|packet| (datagram.payload.slice_ref(packet), Via::Broadcast)),
                    },
                    Tuned::Joined => continue,
                },
                request = self.dialog.recv() => match request {
                    Some(request) => {
                        self.answer(request);
                        continue;
                    }
                    None => break,
                },
                _ = refreshes.tick() => {
                    dialog::refresh(&self.dialog, refresh);
                    continue;
                }
            };
            if packet.is_none_or(|packet| queue.try_send(packet).is_err()) {
                self.dropped.fetch_add(1, Ordering::Relaxed);
            }
        }
        self.ended.cancel();
    }

    fn is_own(&self, packet: &[u8]) -> bool {
        IpPacket::parse(packet).is_ok_and(|ip| self.senders.lock().get(&ip.source).is_some())
    }

    fn fail(&self, error: &std::io::Error) {
        let _ = self.reason.set(error.to_string());
        let reason = "FAILURE_CAUSE;cause=1;text=\"Media bearer or QoS lost\"";
        drop(
            self.dialog.send(
                self.dialog
                    .request(Method::Bye)
                    .with_header("Reason", reason),
            ),
        );
    }

    fn answer(&self, request: Incoming) {
        let response = match request.method() {
            Method::Bye => {
                let _ = dialog::reason(&request).map(|reason| self.reason.set(reason));
                Response::new(200)
            }
            Method::Invite => Response::new(200).with_body(mime::SDP, self.own.encode()),
            Method::Update | Method::Options => Response::new(200),
            _ => Response::new(501),
        };
        request.respond(response);
    }
}

/// What this side has ready before the dialog exists.
struct End {
    socket: UdpSocket,
    sdp: IpSdp,
    tuner: Tuner,
}

impl End {
    fn open(
        shared: &Arc<Shared>,
        server: SocketAddr,
        group: Option<String>,
    ) -> Result<Self, Error> {
        let socket =
            open_socket((local_ip(server)?, 0).into(), |_| Ok(())).map_err(Error::connection)?;
        let sdp = IpSdp::new(socket.local_addr().map_err(Error::connection)?);
        Ok(Self {
            socket,
            sdp,
            tuner: Tuner::new(shared, group, false)?,
        })
    }
}

impl Client {
    /// Opens IP connectivity with a user or in a group, or joins the one that a group has (20.2.1).
    /// The priority goes in the envelope; `bandwidth_kbps` is the rate to reserve.
    pub async fn open_ip(
        &self,
        to: &Envelope,
        bandwidth_kbps: Option<u64>,
    ) -> Result<IpTunnel, Error> {
        let shared = &self.shared;
        let mut addressing = Addressing::new(shared, to, Kind::Ip)?;
        let flow = shared.patiently(shared.link()).await?.flow;
        let mut end = End::open(shared, flow.remote(), to.group_id().cloned())?;
        end.sdp.bandwidth_kbps = bandwidth_kbps;
        let (dialog, response) = addressing
            .invite(&flow, Part::of(&end.sdp), None, shared.config.patience)
            .await?;
        let server = read_body(response.headers(), response.body())?
            .get()?
            .ok_or(Error::protocol("the answer has no SDP"))?;
        Ok(IpTunnel::start(
            shared,
            (dialog, dialog::refresh_interval(response.headers())),
            end,
            server,
            addressing.other_side(),
        ))
    }

    /// Changes whose requests are refused. Tunnels that are open stay so.
    pub fn bar_ip(&self, barring: Barring) {
        self.shared.state.lock().barring = barring;
    }
}

impl Shared {
    /// 20.2.2.
    pub(crate) fn ip_invited(self: &Arc<Self>, incoming: Incoming, info: &Info, body: &Body) {
        let origin = Origin::of(info);
        if self.state.lock().barring.bars(&origin) {
            return dialog::decline(incoming, Warning::W230);
        }
        let Ok(place) = self.events.try_reserve() else {
            return incoming.respond(Response::new(UNAVAILABLE));
        };
        let prepare = || {
            let server = body
                .get::<IpSdp>()?
                .ok_or(Error::protocol("the INVITE has no SDP"))?;
            Ok((
                End::open(self, incoming.source(), origin.group.clone())?,
                server,
            ))
        };
        match prepare() {
            Ok((end, server)) => {
                if let Some(dialog) = dialog::accept(incoming, Service::Ip, Part::of(&end.sdp)) {
                    place.send(Box::new(Event::IpTunnel(IpTunnel::start(
                        self, dialog, end, server, origin,
                    ))));
                }
            }
            Err(error) => refuse(incoming, &error),
        }
    }
}
