//! Choosing among several servers, and moving on from one that fails.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crate::client::Shared;
use crate::{Error, web};

/// Which of a list of servers is in use.
#[derive(Default)]
pub(crate) struct Turn(AtomicUsize);

/// One use of a server. Unless that has [`served`](Self::served), the next has its turn.
pub(crate) struct Attempt<'a> {
    turn: &'a Turn,
    number: usize,
}

impl Turn {
    pub(crate) fn attempt(&self) -> Attempt<'_> {
        Attempt {
            turn: self,
            number: self.0.load(Ordering::Relaxed),
        }
    }

    pub(crate) fn pass(&self) {
        drop(self.attempt());
    }

    fn among<'a>(&self, first: &'a str, others: &'a [String]) -> &'a str {
        let place = self.0.load(Ordering::Relaxed) % (others.len() + 1);
        place.checked_sub(1).map_or(first, |place| &others[place])
    }
}

impl Attempt<'_> {
    /// Stays with the server unless `outcome` shows that it is down or busy.
    pub(crate) fn served<T>(self, outcome: Result<T, Error>) -> Result<T, Error> {
        if !outcome.as_ref().is_err_and(Error::is_transient) {
            std::mem::forget(self);
        }
        outcome
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        // Requests that fail together move on by one server, not by one each.
        let (order, next) = (Ordering::Relaxed, self.number.wrapping_add(1));
        let _ = (self.turn.0).compare_exchange(self.number, next, order, order);
    }
}

impl Shared {
    /// The SIP server in use, as `host:port`.
    pub(crate) fn server(&self) -> &str {
        let config = &self.config;
        self.sip_turn
            .among(&config.server, &config.fallback_servers)
    }

    /// Its host, with brackets if that is an IPv6 address.
    pub(crate) fn host(&self) -> &str {
        self.server().rsplit_once(':').map_or("", |(host, _)| host)
    }

    /// The configured content server that is in use.
    pub(crate) fn content_server(&self) -> Option<&str> {
        let first = self.config.content_url.as_ref()?;
        Some((self.content_turn).among(first, &self.config.fallback_content_urls))
    }

    /// Where to ask for `url` now. The configured content servers all hold the same files.
    pub(crate) fn relocate(&self, url: &str) -> String {
        let config = &self.config;
        let moved = || {
            let current = web::parse_url(self.content_server()?).ok()?;
            let given = web::parse_url(url).ok()?;
            (config.content_url.iter())
                .chain(&config.fallback_content_urls)
                .filter_map(|known| web::parse_url(known).ok())
                .find(|known| known.origin() == given.origin())?;
            let origin = current.origin().ascii_serialization();
            Some(format!("{origin}{}", &given[url::Position::BeforePath..]))
        };
        moved().unwrap_or_else(|| url.to_owned())
    }

    /// How long a server may take over what no keep-alive watches.
    pub(crate) fn silence(&self) -> Duration {
        self.config.keep_alive.saturating_mul(4)
    }

    /// Runs `work` for at most the [`silence`](Self::silence).
    pub(crate) async fn promptly<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let limited = tokio::time::timeout(self.silence(), Box::pin(work));
        limited.await.unwrap_or(Err(Error::Timeout))
    }
}
