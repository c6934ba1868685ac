//! The running engine: its shards, and how they are stopped.

mod builder;
mod place;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use parking_lot::Mutex;
use prometheus_client::registry::Registry;

pub use builder::EngineBuilder;
use place::Site;
pub(crate) use place::{Place, Tenant};

use crate::file_thread::FileCommand;
use crate::shard::Command;
use crate::status::Reader;
use crate::{Backend, Config, Error, Status};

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
        EngineBuilder::new(config)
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
