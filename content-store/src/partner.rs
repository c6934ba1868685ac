//! The link with a partner system's content server (TS 23.282 7.5.2.4.3, 7.5.2.8.3).
//!
//! A file's URL only names it. Every request goes to the partner's configured address.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::{Method, Request, StatusCode};
use mbcast_net::{Body, ClientAuth, Dialer, HttpClient, HttpServer, Listener, Tap, Tls};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::sync::{CancellationToken, DropGuard};
use url::Url;

use crate::files::Files;
use crate::web::Service;
use crate::{Description, Error, FileId, FileInfo, NewFile, Upload};

/// Files on their way from one partner at once.
const RETRIEVALS: usize = 16;
/// The pause before a partner is told of a removal again. It doubles from the first to the last.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LAST_PAUSE: Duration = Duration::from_secs(15);

/// How a partner's content server and this one reach each other.
#[derive(Clone, Debug)]
#[must_use]
pub struct PartnerLink {
    name: String,
    url: Url,
    listen: SocketAddr,
    tls: Tls,
    timeout: Duration,
    tap: Tap,
}

impl PartnerLink {
    /// The partner whose certificate bears `name`. It serves this store at `url`, and is served at
    /// `listen`. `tls` has this end's certificate and the partner's authority.
    pub fn new(name: impl Into<String>, url: Url, listen: SocketAddr, tls: Tls) -> Self {
        Self {
            name: name.into(),
            url,
            listen,
            tls,
            timeout: Duration::from_secs(5),
            tap: Tap::default(),
        }
    }

    /// How long the partner may take to begin an answer. The default is 5 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Records the traffic in `tap`.
    pub fn tap(mut self, tap: Tap) -> Self {
        self.tap = tap;
        self
    }
}

/// The partner's content server.
pub(crate) struct Remote {
    name: String,
    url: Url,
    http: HttpClient,
    timeout: Duration,
    pub(crate) retrievals: Semaphore,
}

impl Remote {
    pub(crate) async fn retrieve(&self, file: &str) -> Result<Body, Error> {
        self.ask(Method::GET, file).await
    }

    async fn ask(&self, method: Method, file: &str) -> Result<Body, Error> {
        let mut url = self.url.clone();
        url.set_path(crate::web::PARTNER_PATH);
        url.query_pairs_mut().clear().append_pair("url", file);
        let request = Request::builder().method(method).uri(url.as_str());
        let request = request.body(Body::empty()).map_err(Error::other)?;
        let response = tokio::time::timeout(self.timeout, self.http.request(request))
            .await
            .map_err(|_| Error::Partner("it did not answer in time".into()))?
            .map_err(Error::partner)?;
        match response.status() {
            StatusCode::OK | StatusCode::NO_CONTENT => Ok(response.into_body()),
            StatusCode::GONE => Err(Error::NotFound),
            status => Err(Error::Partner(format!("it answered {status}"))),
        }
    }
}

/// A running link with a partner, made by [`ContentStore::connect`](crate::ContentStore::connect).
/// Dropping it ends the link.
pub struct Partnership {
    files: Arc<Files>,
    remote: Arc<Remote>,
    running: Mutex<Option<(HttpServer, DropGuard)>>,
}

impl Partnership {
    pub(crate) fn start(service: &Arc<Service>, link: PartnerLink) -> Result<Self, Error> {
        if link.url.scheme() != "https" {
            return Err(Error::Config("a partner's URL must be https".into()));
        }
        let listener = Listener::bind(link.listen)
            .map_err(Error::other)?
            .tap(link.tap.clone())
            .tls(link.tls.clone(), ClientAuth::Required)
            .map_err(|error| Error::Config(error.to_string()))?;
        let server = HttpServer::start(listener, service.partner_routes(&link.name));
        let remote = Arc::new(Remote {
            name: link.name,
            url: link.url,
            http: HttpClient::new(Dialer::new().tls(link.tls).tap(link.tap)),
            timeout: link.timeout,
            retrievals: Semaphore::new(RETRIEVALS),
        });
        let (files, stop) = (service.files.clone(), CancellationToken::new());
        files
            .partners
            .write()
            .insert(remote.name.clone(), remote.clone());
        let telling = pass_on_removals(files.clone(), remote.clone());
        tokio::spawn(stop.clone().run_until_cancelled_owned(telling));
        Ok(Self {
            files,
            remote,
            running: Mutex::new(Some((server, stop.drop_guard()))),
        })
    }

    /// Lets the partner retrieve a file, and has it told if the file is removed. Stored on return.
    pub async fn share(&self, id: FileId) -> Result<Description, Error> {
        self.files.share(id, &self.remote.name).await
    }

    /// Takes the partner's file at `url`, which `sender` offers, under a URL of this store. Its
    /// bytes are retrieved when they are first read. Unless it is then kept, it goes in a minute.
    pub async fn receive(
        &self,
        url: &str,
        description: Description,
        sender: &str,
        group: Option<&str>,
    ) -> Result<Arc<FileInfo>, Error> {
        let source = (self.remote.name.as_str(), url);
        let file = self
            .files
            .expect_copy(source, description, sender, group)
            .await?;
        if file.owner != sender {
            self.files
                .grant(file.id, [sender.to_owned()].into())
                .await?;
        }
        Ok(file)
    }

    /// Begins the copy of the partner's file at `url`, whose bytes the caller has. It gets a
    /// prefixed URL, and goes when the partner removes the original.
    pub async fn create(&self, url: &str, file: NewFile) -> Result<Upload, Error> {
        self.files.start_copy((&self.remote.name, url), file).await
    }

    /// Stops serving the partner, giving requests in progress a few seconds.
    pub async fn shutdown(&self) {
        let running = self.running.lock().take();
        if let Some((server, _stop)) = running {
            server.shutdown().await;
        }
    }
}

impl Drop for Partnership {
    fn drop(&mut self) {
        let mut partners = self.files.partners.write();
        partners.retain(|_, remote| !Arc::ptr_eq(remote, &self.remote));
    }
}

impl fmt::Debug for Partnership {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Partnership")
            .field(&self.remote.name)
            .finish()
    }
}

/// 7.5.2.8.3 step 4, repeated until the partner has answered, across restarts of either side.
async fn pass_on_removals(files: Arc<Files>, remote: Arc<Remote>) {
    let mut pause = FIRST_PAUSE;
    loop {
        let removal = files.removal.notified();
        match tell_some(&files, &remote).await {
            Ok(told) => {
                pause = FIRST_PAUSE;
                if told == 0 {
                    removal.await;
                }
            }
            Err(error) => {
                if pause == FIRST_PAUSE {
                    tracing::warn!(partner = remote.name, %error, "a removal will be passed on later");
                }
                files.counters.fault("removal_delayed");
                tokio::time::sleep(pause).await;
                pause = (pause * 2).min(LAST_PAUSE);
            }
        }
    }
}

async fn tell_some(files: &Files, remote: &Remote) -> Result<usize, Error> {
    let urls = files.untold(&remote.name).await?;
    let outcomes = join_all(urls.iter().map(|url| tell(files, remote, url))).await;
    outcomes.into_iter().collect::<Result<(), _>>()?;
    Ok(urls.len())
}

async fn tell(files: &Files, remote: &Remote, url: &str) -> Result<(), Error> {
    drop(remote.ask(Method::DELETE, url).await?);
    files.note_told(&remote.name, url).await
}
