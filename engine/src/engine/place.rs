//! The way from a handle to the shard that it lives on.

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread;

use parking_lot::Mutex;

use crate::file_thread::{FileCommand, FileThread};
use crate::mailbox::Mailbox;
use crate::path::Sockets;
use crate::shard::{Command, Home};
use crate::{Engine, Error, sys};

/// A shard as handles see it.
pub(crate) struct Site {
    pub(crate) home: Arc<Home>,
    pub(crate) sockets: Sockets,
    /// Where it listens for MSRP, without and with TLS.
    pub(crate) msrp: [Option<SocketAddr>; 2],
    /// The way to its file thread, which starts with the first file session.
    pub(super) files: Mutex<Option<Arc<Mailbox<FileCommand>>>>,
}

/// What is spread over the shards, each kind by itself.
#[derive(Clone, Copy)]
pub(crate) enum Tenant {
    Bearer,
    Relay,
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
