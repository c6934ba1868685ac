use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use mbcast_net::{ClientAuth, Dialer, Listener, Tap, Tls};
use tokio::sync::mpsc;

use crate::counters::Counters;
use crate::reserve::Reserve;
use crate::stack::{Stack, Timing};
use crate::transport::{self, Budget, LocalAddresses, Udp};
use crate::{Endpoint, Events, Limits, Request};

/// Requests that may wait for the application before connections are no longer read.
const EVENT_QUEUE: usize = 1024;
/// How often to look for a port that is free for both TCP and UDP.
const PORT_ATTEMPTS: usize = 64;
/// Short enough that a request can still go by UDP before its transaction ends.
const DIAL_TIMEOUT: Duration = Duration::from_secs(10);

/// Sets up an [`Endpoint`].
#[derive(Debug)]
#[must_use]
pub struct Builder {
    clear: Option<SocketAddr>,
    tls: Option<(SocketAddr, Tls)>,
    client_auth: ClientAuth,
    dialer: Dialer,
    tap: Tap,
    limits: Limits,
    is_urgent: fn(&Request) -> bool,
    keep_alive: Duration,
    round_trip: Duration,
}

impl Builder {
    pub(crate) fn new() -> Self {
        Self {
            clear: None,
            tls: None,
            client_auth: ClientAuth::None,
            dialer: Dialer::new().timeout(DIAL_TIMEOUT),
            tap: Tap::default(),
            limits: Limits::default(),
            is_urgent: |_| false,
            keep_alive: Duration::from_secs(30),
            round_trip: Duration::from_millis(500),
        }
    }

    /// Listens for UDP and TCP on one port. A [`Flow::udp`](crate::Flow::udp) needs this.
    pub fn listen(mut self, addr: SocketAddr) -> Self {
        self.clear = Some(addr);
        self
    }

    /// Listens for TLS.
    pub fn listen_tls(mut self, addr: SocketAddr, tls: Tls) -> Self {
        self.tls = Some((addr, tls));
        self
    }

    /// Whether the TLS listener asks for certificates. By default it does not.
    pub fn client_auth(mut self, client_auth: ClientAuth) -> Self {
        self.client_auth = client_auth;
        self
    }

    /// The trust and certificate for a [`Flow::tls`](crate::Flow::tls).
    pub fn client_tls(mut self, tls: Tls) -> Self {
        self.dialer = self.dialer.tls(tls);
        self
    }

    /// Records the traffic in `tap`.
    pub fn tap(mut self, tap: Tap) -> Self {
        self.tap = tap;
        self
    }

    /// Replaces the default limits.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.limits = limits;
        self
    }

    /// Names the urgent requests. Sent or received, they may exceed the limits on transactions,
    /// dialogs and unsent bytes by a quarter. Received ones go ahead of other events, and are taken
    /// on a surplus connection. `is_urgent` has to be quick.
    pub fn urgent(mut self, is_urgent: fn(&Request) -> bool) -> Self {
        self.is_urgent = is_urgent;
        self
    }

    /// Pings a dialled connection that has been silent this long, and closes it if the silence
    /// then lasts as long again (RFC 5626 §4.4.1). The default is 30 s.
    pub fn keep_alive(mut self, interval: Duration) -> Self {
        self.keep_alive = interval.max(Duration::from_millis(1));
        self
    }

    /// Sets T1, the first pause before a retransmission. A transaction times out after 64 times
    /// this. The default is 500 ms.
    pub fn round_trip(mut self, t1: Duration) -> Self {
        self.round_trip = t1.clamp(Duration::from_millis(1), Duration::from_secs(60));
        self
    }

    /// Binds the sockets and starts the endpoint in the current tokio runtime.
    pub async fn start(self) -> io::Result<(Endpoint, Events)> {
        let counters = Arc::new(Counters::default());
        let clear = self.clear.map(|addr| self.bind_clear(addr, &counters));
        let (tcp, udp) = clear.transpose()?.unzip();
        let tls = match self.tls {
            Some((addr, tls)) => Some(
                Listener::bind(addr)?
                    .tls(tls, self.client_auth)
                    .map_err(io::Error::other)?,
            ),
            None => None,
        };
        let (events, receiver) = mpsc::channel(EVENT_QUEUE);
        let (reserve, receiver) = Reserve::new(self.is_urgent, receiver);
        let stack = Arc::new(Stack {
            timing: Timing {
                t1: self.round_trip,
            },
            reserve,
            keep_alive: self.keep_alive,
            counters,
            local: LocalAddresses::new(
                tcp.as_ref().map(Listener::local_addr),
                tls.as_ref().map(Listener::local_addr),
            ),
            udp: udp.as_ref().map(|(udp, _)| udp.clone()),
            dialer: self.dialer.tap(self.tap.clone()),
            connections: Default::default(),
            budget: Arc::new(Budget::new(&self.limits)),
            clients: Default::default(),
            servers: Default::default(),
            unanswered: Default::default(),
            dialogs: Default::default(),
            events,
            stop: Default::default(),
            tasks: Default::default(),
            runtime: tokio::runtime::Handle::current(),
            limits: self.limits,
        });
        for listener in tcp.into_iter().chain(tls) {
            let listener = listener
                .tap(self.tap.clone())
                .max_connections(stack.limits.max_connections);
            stack.spawn(transport::accept(stack.clone(), listener));
        }
        if let Some((udp, socket)) = udp {
            stack.spawn(udp.receive(socket, stack.clone()));
        }
        stack.spawn(stack.clone().run_timers());
        Ok(Endpoint::new(stack, receiver))
    }

    /// RFC 3261 §18.2.1: whoever listens for UDP listens for TCP on the same port.
    fn bind_clear(
        &self,
        addr: SocketAddr,
        counters: &Arc<Counters>,
    ) -> io::Result<(Listener, BoundUdp)> {
        let mut attempts = if addr.port() == 0 { PORT_ATTEMPTS } else { 1 };
        loop {
            let tcp = Listener::bind(addr)?;
            attempts -= 1;
            match Udp::bind(tcp.local_addr(), self.tap.clone(), counters.clone()) {
                Err(error) if attempts > 0 && error.kind() == io::ErrorKind::AddrInUse => {}
                udp => return Ok((tcp, udp?)),
            }
        }
    }
}

type BoundUdp = (Arc<Udp>, tokio::net::UdpSocket);
