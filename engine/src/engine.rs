//! Starting and stopping the shards.

use std::fmt;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use mbcast_net::{ClientAuth, Tap, Tls};
use parking_lot::Mutex;
use prometheus_client::registry::Registry;

use crate::file_thread::{FileCommand, FileThread};
use crate::mailbox::Mailbox;
use crate::path::Sockets;
use crate::shard::{Command, Home, Listener, Shard};
use crate::status::Reader;
use crate::sys::{self, Epoll, Uring};
use crate::{Backend, BackendChoice, Config, Error, Status};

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
    if let Some(Err(error)) = tls.as_ref().map(|tls| tls.server_config(ClientAuth::None)) {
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

/// A shard as handles see it.
pub(crate) struct Site {
    pub(crate) home: Arc<Home>,
    pub(crate) sockets: Sockets,
    /// Where it listens for MSRP, without and with TLS.
    pub(crate) msrp: [Option<SocketAddr>; 2],
    /// The way to its file thread, which starts with the first file session.
    files: Mutex<Option<Arc<Mailbox<FileCommand>>>>,
}

/// What is spread over the shards, each kind by itself.
#[derive(Clone, Copy)]
pub(crate) enum Tenant {
    Bearer,
    Relay,
}

struct Inner {
    sites: Vec<Site>,
    backend: Backend,
    msrp: Vec<SocketAddr>,
    /// The CPUs that no shard is pinned to.
    spare_cpus: Vec<usize>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    next_id: AtomicU64,
    next_ssrc: Arc<AtomicU32>,
    next_site: [AtomicUsize; 2],
}

impl Inner {
    fn stop(&self) {
        // Taken first, after which no file thread starts.
        let threads = std::mem::take(&mut *self.threads.lock());
        for site in &self.sites {
            site.home.mailbox.post(Command::Stop);
            if let Some(files) = site.files.lock().clone() {
                files.post(FileCommand::Stop);
            }
        }
        let me = thread::current().id();
        // A callback may drop the last handle, and its thread cannot wait for itself.
        if threads.iter().all(|thread| thread.thread().id() != me) {
            threads.into_iter().for_each(|thread| drop(thread.join()));
        }
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The running data plane. It stops at [`shutdown`](Self::shutdown), or when the last handle of
/// any kind is dropped.
#[derive(Clone)]
pub struct Engine(Arc<Inner>);

impl Engine {
    /// Begins to set up an engine.
    pub fn builder(config: Config) -> EngineBuilder {
        EngineBuilder {
            config,
            tap: Tap::default(),
            msrp: None,
            msrp_tls: None,
            driver: None,
        }
    }

    /// Starts an engine that serves bearers only.
    pub fn start(config: Config) -> Result<Self, Error> {
        Self::builder(config).start()
    }

    /// Which back end runs, and why.
    pub fn backend(&self) -> &Backend {
        &self.0.backend
    }

    /// Every address on which MSRP is taken, shard by shard.
    pub fn msrp_addrs(&self) -> &[SocketAddr] {
        &self.0.msrp
    }

    /// Sends no datagram after `deadline`, unless a later call moves it on. There is none at first.
    ///
    /// This is how a node of a cluster falls silent before its lease runs out, even if its other
    /// threads are stuck. Each shard looks at the clock just before it hands a batch to the kernel.
    /// Datagrams wait in their queues meanwhile, and so does a flush. Connections are unaffected.
    pub fn transmit_until(&self, deadline: Instant) {
        for site in &self.0.sites {
            site.home.gate.shut_at(deadline);
        }
    }

    /// A snapshot of the counters. It costs the shards nothing.
    pub fn status(&self) -> Status {
        self.reader().status()
    }

    /// Adds the counters to `registry`, with names that begin `engine_`.
    pub fn register_metrics(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("engine");
        registry.register_collector(Box::new(self.reader()));
    }

    /// Stops the shards and waits for them. What is still queued is dropped, so flush first
    /// whatever must go out.
    pub fn shutdown(&self) {
        self.0.stop();
    }

    fn reader(&self) -> Reader {
        Reader {
            backend: self.0.backend.clone(),
            homes: self.0.sites.iter().map(|site| site.home.clone()).collect(),
        }
    }

    /// The first of `count` numbers that nothing else in this engine has.
    pub(crate) fn new_ids(&self, count: u64) -> u64 {
        self.0.next_id.fetch_add(count, Relaxed)
    }

    /// Where protected subchannels get their SSRCs.
    pub(crate) fn ssrcs(&self) -> Arc<AtomicU32> {
        self.0.next_ssrc.clone()
    }

    /// Gives a new tenant the next shard in turn.
    pub(crate) fn place(&self, tenant: Tenant) -> Place {
        let turn = self.0.next_site[tenant as usize].fetch_add(1, Relaxed);
        Place {
            engine: self.clone(),
            shard: turn % self.0.sites.len(),
        }
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Engine({} shards, {})",
            self.0.sites.len(),
            self.0.backend
        )
    }
}

/// The shard on which something lives. It keeps the engine running.
#[derive(Clone, Debug)]
pub(crate) struct Place {
    pub(crate) engine: Engine,
    pub(crate) shard: usize,
}

impl Place {
    pub(crate) fn site(&self) -> &Site {
        &self.engine.0.sites[self.shard]
    }

    pub(crate) fn send(&self, command: Command) -> Result<(), Error> {
        self.site().home.mailbox.send(command)
    }

    pub(crate) fn post(&self, command: Command) {
        self.site().home.mailbox.post(command);
    }

    pub(crate) fn file_thread(&self) -> Result<Arc<Mailbox<FileCommand>>, Error> {
        let mut files = self.site().files.lock();
        if let Some(mailbox) = &*files {
            return Ok(mailbox.clone());
        }
        let mailbox = Arc::new(Mailbox::new().map_err(Error::os("start a file thread"))?);
        let (home, inbox) = (self.site().home.clone(), mailbox.clone());
        let cpus = self.engine.0.spare_cpus.clone();
        let run = move || {
            // With no CPU to spare this fails, and the thread shares those of the shards.
            let _ = sys::pin_thread(&cpus);
            FileThread::run(home, inbox);
        };
        let mut threads = self.engine.0.threads.lock();
        if threads.is_empty() {
            return Err(Error::Closed);
        }
        let thread = thread::Builder::new().name(format!("files-{}", self.shard));
        threads.push(
            thread
                .spawn(run)
                .map_err(Error::os("start a file thread"))?,
        );
        Ok(files.insert(mailbox).clone())
    }

    pub(crate) fn shares_engine(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.engine.0, &other.engine.0)
    }
}
