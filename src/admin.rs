//! A client of a running server's admin API.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use http::{Method, Request, StatusCode, header};
use mbcast_access::{Scope, SigningKey};
use mbcast_net::{Body, Dialer, HttpClient};
use serde_json::Value;
use url::Url;

use crate::config::{Config, Location};
use crate::deployment::certificates::OwnCertificates;
use crate::deployment::{Addresses, reachable};
use crate::failure::Failure;
use crate::inert::Inert;
use crate::tls;

/// Long enough for a large import on a busy server.
const PATIENCE: Duration = Duration::from_secs(300);
/// How long an answer may be silent beyond what is expected.
const STALL: Duration = Duration::from_secs(60);
const MAX_ANSWER_BYTES: usize = 256 << 20;

/// On the server's own host its configuration or data folder gives the address, a token and the certificate.
#[derive(clap::Args)]
pub(crate) struct AdminArgs {
    #[command(flatten)]
    location: Location,
    /// The admin API [default: where the server of that configuration or folder listens]
    #[arg(long, global = true, env = "MBCAST_ADMIN_URL", value_name = "URL")]
    admin_url: Option<Url>,
    /// An access token [default: signed with the server's key]
    #[arg(
        long,
        global = true,
        env = "MBCAST_ADMIN_TOKEN",
        hide_env_values = true
    )]
    token: Option<String>,
    /// The certificate of the authority to trust [default: the server's own]
    #[arg(long, global = true, value_name = "FILE")]
    ca: Option<PathBuf>,
}

pub(crate) struct Admin {
    http: HttpClient,
    base: Url,
    token: Option<String>,
}

impl AdminArgs {
    pub(crate) fn connect(&self) -> Result<Admin, Failure> {
        let config = self.location.load()?;
        let announced = announced_url(&config);
        let base = match self.admin_url.clone().or(announced.clone()) {
            Some(url) => url,
            // A server that has announced nothing is one in lab mode, which has no TLS.
            None => format!("http://{}", reachable(config.admin.listen)).parse()?,
        };
        // The key signs only for the server that it belongs to.
        let key = SigningKey::load(&config.token_key())
            .ok()
            .filter(|_| announced.as_ref() == Some(&base));
        let operator = std::env::var("USER").unwrap_or_else(|_| "operator".into());
        let token = self
            .token
            .clone()
            .or_else(|| Some(key?.issue(&operator, Scope::Admin, PATIENCE)));
        let authority = match config.tls.certificate {
            Some(_) => config.tls.ca.clone(),
            None => Some(OwnCertificates::of(config.data_folder()).ca()),
        };
        let ca = self.ca.clone().or(authority.filter(|path| path.exists()));
        let dialer = tls::trusting(ca.as_deref()).map_err(Failure::usage)?;
        Ok(Admin::new(dialer, base, token))
    }
}

/// Where this host reaches the server that last ran in the data folder.
fn announced_url(config: &Config) -> Option<Url> {
    let url = Addresses::read(config.data_folder())?.admin?;
    let (scheme, address) = url.split_once("://")?;
    let address: SocketAddr = address.parse().ok()?;
    format!("{scheme}://{}", reachable(address)).parse().ok()
}

impl Admin {
    pub(crate) fn new(dialer: Dialer, base: Url, token: Option<String>) -> Self {
        Self {
            http: HttpClient::new(dialer),
            base,
            token,
        }
    }

    /// For an answer that may pause for this long without having stalled.
    pub(crate) fn expecting_silence(mut self, pause: Duration) -> Self {
        self.http = self.http.stall_limit(pause + STALL);
        self
    }

    pub(crate) fn url(&self) -> &Url {
        &self.base
    }

    /// Calls `/api/v1/` and `path`, with a body of the type given. No content gives `null`.
    pub(crate) async fn call(
        &self,
        method: Method,
        path: &[&str],
        query: &[(&str, &str)],
        body: Option<(&str, String)>,
    ) -> Result<Value, Failure> {
        let path = [&["api", "v1"], path].concat();
        let answer = self.open(method, &path, query, body).await?;
        Ok(serde_json::from_slice(&self.read(answer).await?).unwrap_or_default())
    }

    /// Makes a request for a whole `path`, and returns the body of a success as it arrives.
    pub(crate) async fn open(
        &self,
        method: Method,
        path: &[&str],
        query: &[(&str, &str)],
        body: Option<(&str, String)>,
    ) -> Result<Body, Failure> {
        let mut url = self.base.clone();
        let unfit = |()| Failure::usage(format!("{} is not an HTTP URL", self.base));
        url.path_segments_mut()
            .map_err(unfit)?
            .pop_if_empty()
            .extend(path);
        if !query.is_empty() {
            url.query_pairs_mut().extend_pairs(query);
        }
        let mut request = Request::builder().method(method).uri(url.as_str());
        if let Some(token) = &self.token {
            request = request.header(header::AUTHORIZATION, format!("Bearer {}", token.trim()));
        }
        let request = match body {
            Some((content_type, text)) => request
                .header(header::CONTENT_TYPE, content_type)
                .body(text.into()),
            None => request.body(Body::empty()),
        };
        let request = request.map_err(|_| {
            Failure::usage("the token or the URL holds characters that HTTP does not allow")
        })?;
        let response = match tokio::time::timeout(PATIENCE, self.http.request(request)).await {
            Ok(response) => response.map_err(|error| self.silent(error))?,
            Err(elapsed) => return Err(self.silent(elapsed)),
        };
        match response.status() {
            status if status.is_success() => Ok(response.into_body()),
            status => Err(refusal(status, &self.read(response.into_body()).await?)),
        }
    }

    pub(crate) async fn read(&self, body: Body) -> Result<bytes::Bytes, Failure> {
        (axum::body::to_bytes(body, MAX_ANSWER_BYTES).await).map_err(|error| self.silent(error))
    }

    fn silent(&self, error: impl std::fmt::Display) -> Failure {
        Failure::job(format!(
            "no answer from {}: {error}. Is the server running? See --config, --data and --admin-url",
            self.base
        ))
    }
}

fn refusal(status: StatusCode, body: &[u8]) -> Failure {
    let answer: Value = serde_json::from_slice(body).unwrap_or_default();
    let mut lines = vec![
        answer["error"]
            .as_str()
            .map_or_else(|| format!("the server answered {status}"), String::from),
    ];
    let rows = answer["rows"].as_array().into_iter().flatten().skip(1);
    lines.extend(rows.map(|row| {
        format!(
            "  line {}: {}",
            row["line"],
            row["error"].as_str().unwrap_or_default()
        )
    }));
    if status == StatusCode::UNAUTHORIZED {
        lines.push("  name the server's --config or --data, or give a --token".into());
    }
    let lines = Vec::from_iter(lines.into_iter().map(|line| Inert(line).to_string()));
    Failure::job(lines.join("\n"))
}
