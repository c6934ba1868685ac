//! Setting up an engine and starting its shards.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use mbcast_net::{ClientAuth, Tap, Tls};
use parking_lot::Mutex;

use super::{Engine, Inner, Site};
use crate::path::Sockets;
use crate::shard::{Home, Listener, Shard};
use crate::sys::{self, Epoll, Uring};
use crate::{Backend, BackendChoice, Config, Error};

type CustomDriver = Arc<dyn Fn(Shard) + Send + Sync>;

/// Sets up an [`Engine`].
#[must_use]
pub struct EngineBuilder {
    config: Config,
    tap: Tap,
    msrp: Option<SocketAddr>,
    msrp_tls: Option<(SocketAddr, Tls)>,
    driver: Option<CustomDriver>,
}

impl EngineBuilder {
    pub(super) fn new(config: Config) -> Self {
        Self {
            config,
            tap: Tap::default(),
            msrp: None,
            msrp_tls: None,
            driver: None,
        }
    }

    /// Records all traffic, in clear, whenever `tap` has a capture running.
    pub fn tap(mut self, tap: Tap) -> Self {
        self.tap = tap;
        self
    }

    /// Listens for MSRP over TCP.
    ///
    /// Each shard has a port of its own, so that sessions which share a connection (RFC 4975 5.4)
    /// also share a shard: the first has this one and the others those after it. A later shard
    /// whose port is taken uses any free one, with a warning.
    pub fn msrp(mut self, address: SocketAddr) -> Self {
        self.msrp = Some(address);
        self
    }

    /// Listens for MSRP over TLS, on ports chosen as for [`msrp`](Self::msrp). Each connection gets
    /// the certificate that `tls` has at the time.
    pub fn msrp_tls(mut self, address: SocketAddr, tls: Tls) -> Self {
        self.msrp_tls = Some((address, tls));
        self
    }

    /// Has `run` drive each shard, on that shard's thread, in place of a back end.
    #[cfg(feature = "unstable-driver")]
    #[doc(hidden)]
    pub fn driver(mut self, run: impl Fn(Shard) + Send + Sync + 'static) -> Self {
        self.driver = Some(Arc::new(run));
        self
    }

    /// Starts the shards.
    pub fn start(self) -> Result<Engine, Error> {
        self.config.validate()?;
        let parallelism = thread::available_parallelism().map_or(1, usize::from);
        let mut spare_cpus = sys::allowed_cpus();
        let cpus = self.config.placement(&spare_cpus, parallelism)?;
        spare_cpus.retain(|cpu| !cpus.contains(&Some(*cpu)));
        let homes = (0..cpus.len())
            .map(|index| Home::new(index, self.tap.clone()))
            .collect::<Result<Vec<_>, _>>()
            .map_err(Error::os("create a shard"))?;
        // Dropping this on a failure stops the shards that have started.
        let mut inner = Inner {
            sites: Vec::new(),
            backend: Backend {
                kind: BackendChoice::Uring,
                reason: "the kernel allows it".into(),
            },
            msrp: Vec::new(),
            spare_cpus,
            threads: Mutex::default(),
            next_id: AtomicU64::new(1),
            next_ssrc: Arc::new(rand::random::<u32>().into()),
            next_site: Default::default(),
        };
        let mut choice = self.config.backend;
        if choice != BackendChoice::Auto {
            (inner.backend.kind, inner.backend.reason) = (choice, "chosen by setting".into());
        }
        for (index, cpu) in cpus.into_iter().enumerate() {
            let mut listeners = Vec::new();
            let mut open = |address, tls| listen(address, index, tls, &mut listeners);
            let plain = self.msrp.map(|address| open(address, None)).transpose()?;
            let secure = (self.msrp_tls.clone()).map(|(address, tls)| open(address, Some(tls)));
            let secure = secure.transpose()?;
            inner.msrp.extend(plain.into_iter().chain(secure));
            inner.sites.push(Site {
                home: homes[index].clone(),
                sockets: Sockets::default(),
                msrp: [plain, secure],
                files: Mutex::default(),
            });
            let start = ShardStart {
                index,
                cpu,
                choice,
                homes: homes.clone(),
                config: self.config.clone(),
                listeners,
                driver: self.driver.clone(),
            };
            if let Some(why) = start.spawn(inner.threads.get_mut())? {
                choice = BackendChoice::Sockets;
                inner.backend.kind = choice;
                inner.backend.reason = match index {
                    0 => why,
                    _ => format!("from shard {index} on, as {why}"),
                };
            }
        }
        tracing::info!(shards = homes.len(), backend = %inner.backend, "engine started");
        Ok(Engine(Arc::new(inner)))
    }
}

/// The kernel tears down a dead process's ring in the background, and until then the ring's accept
/// holds the port. A server that is restarted at once waits this long for it.
const RING_TEARDOWN: Duration = Duration::from_secs(2);

fn listen(
    first: SocketAddr,
    shard: usize,
    tls: Option<Tls>,
    listeners: &mut Vec<Listener>,
) -> Result<SocketAddr, Error> {
    if let Some(Err(error)) = tls.as_ref().map(|tls| tls.check_server(ClientAuth::None)) {
        return Err(Error::invalid(format!(
            "cannot serve MSRP over TLS: {error}"
        )));
    }
    let port = match first.port() {
        0 => 0,
        port => port.checked_add(shard as u16).unwrap_or(0),
    };
    let wanted = SocketAddr::new(first.ip(), port);
    let (start, mut outcome) = (Instant::now(), sys::listen(wanted));
    while matches!(&outcome, Err(error) if error.kind() == ErrorKind::AddrInUse)
        && start.elapsed() < RING_TEARDOWN
    {
        thread::sleep(Duration::from_millis(10));
        outcome = sys::listen(wanted);
    }
    let (socket, address) = outcome
        .or_else(|error| match shard {
            0 => Err(error),
            _ => sys::listen(SocketAddr::new(first.ip(), 0)).inspect(|(_, used)| {
                tracing::warn!(%wanted, %used, %error, "a shard listens for MSRP on another port");
            }),
        })
        .map_err(Error::os(format!("listen for MSRP on {wanted}")))?;
    let socket = Arc::new(socket);
    listeners.push(Listener { socket, tls });
    Ok(address)
}

/// What a shard's thread begins with.
struct ShardStart {
    index: usize,
    cpu: Option<usize>,
    choice: BackendChoice,
    homes: Vec<Arc<Home>>,
    config: Config,
    listeners: Vec<Listener>,
    driver: Option<CustomDriver>,
}

impl ShardStart {
    /// Starts the thread and waits until it runs. Gives the reason if it fell back to sockets.
    fn spawn(self, threads: &mut Vec<JoinHandle<()>>) -> Result<Option<String>, Error> {
        let (report, started) = mpsc::channel();
        let thread = thread::Builder::new()
            .name(format!("shard-{}", self.index))
            .spawn(move || self.run(|outcome| drop(report.send(outcome))));
        threads.push(thread.map_err(Error::os("start a shard"))?);
        started.recv().unwrap_or(Err(Error::Closed))
    }

    fn run(self, report: impl FnOnce(Result<Option<String>, Error>)) {
        if let Some(Err(error)) = self.cpu.map(|cpu| sys::pin_thread(&[cpu])) {
            tracing::warn!(cpu = self.cpu, %error, "a shard runs unpinned");
        }
        // Made here, so that its memory is local to the CPU and the ring belongs to this thread.
        let (home, now) = (self.homes[self.index].clone(), Instant::now());
        let shard = Shard::new(self.index, &self.homes, &self.config, self.listeners, now);
        if let Some(run) = self.driver {
            report(Ok(None));
            return run(shard);
        }
        let fallback = match self.choice {
            BackendChoice::Sockets => None,
            choice => match Uring::new(home.clone()) {
                Ok(uring) => {
                    report(Ok(None));
                    return sys::run(uring, shard);
                }
                Err(why) if choice == BackendChoice::Auto => Some(why),
                Err(why) => return report(Err(Error::UringUnavailable(why))),
            },
        };
        match Epoll::new(&home) {
            Ok(epoll) => {
                report(Ok(fallback));
                sys::run(epoll, shard);
            }
            Err(error) => report(Err(Error::os("create an epoll instance")(error))),
        }
    }
}
