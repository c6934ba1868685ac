//! A client of a running server's admin API.

use std::path::PathBuf;
use std::time::Duration;

use http::{Method, Request, header};
use mbcast_access::{Scope, SigningKey};
use mbcast_net::{Body, Dialer, HttpClient, Tls, TlsFiles};
use serde_json::Value;
use url::Url;

use crate::config::DEFAULT_DATA;
use crate::deployment::Addresses;
use crate::deployment::certificates::OwnCertificates;
use crate::failure::Failure;

const USUAL_URL: &str = "http://127.0.0.1:8081";
/// Long enough for a large import on a busy server.
const PATIENCE: Duration = Duration::from_secs(300);
const MAX_ANSWER_BYTES: usize = 256 << 20;

/// On the server's own host the data folder gives the address, a token and the certificate.
#[derive(clap::Args)]
pub(crate) struct AdminArgs {
    /// The server's data folder
    #[arg(long, global = true, value_name = "DIR", default_value = DEFAULT_DATA)]
    data: PathBuf,
    /// The admin API [default: as the data folder says, else http://127.0.0.1:8081]
    #[arg(long, global = true, env = "MBCAST_ADMIN_URL", value_name = "URL")]
    admin_url: Option<Url>,
    /// An access token [default: signed with the data folder's key]
    #[arg(
        long,
        global = true,
        env = "MBCAST_ADMIN_TOKEN",
        hide_env_values = true
    )]
    token: Option<String>,
    /// The certificate of the authority to trust [default: the data folder's]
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
        let announced = std::fs::read(self.data.join("addresses.json")).ok();
        let announced = announced.and_then(|text| {
            serde_json::from_slice::<Addresses>(&text)
                .ok()?
                .admin?
                .parse()
                .ok()
        });
        let base = self
            .admin_url
            .clone()
            .or(announced.clone())
            .map_or_else(|| USUAL_URL.parse(), Ok)?;
        // The folder's key signs only for the server that the folder belongs to.
        let key = SigningKey::load(&self.data.join("token.key"))
            .ok()
            .filter(|_| announced.as_ref() == Some(&base));
        let operator = std::env::var("USER").unwrap_or_else(|_| "operator".into());
        let token = self
            .token
            .clone()
            .or_else(|| Some(key?.issue(&operator, Scope::Admin, PATIENCE)));
        let mut files = TlsFiles::default();
        files.ca = self
            .ca
            .clone()
            .or(Some(OwnCertificates::of(&self.data).ca()).filter(|path| path.exists()));
        let mut dialer = Dialer::new();
        if files.ca.is_some() {
            dialer = dialer.tls(Tls::load(&files).map_err(Failure::usage)?);
        }
        Ok(Admin {
            http: HttpClient::new(dialer),
            base,
            token,
        })
    }
}

impl Admin {
    /// Calls `/api/v1/` and `path`, with a body of the type given. No content gives `null`.
    pub(crate) async fn call(
        &self,
        method: Method,
        path: &[&str],
        query: &[(&str, &str)],
        body: Option<(&str, String)>,
    ) -> Result<Value, Failure> {
        let mut url = self.base.clone();
        let unfit = |()| Failure::usage(format!("{} is not an HTTP URL", self.base));
        url.path_segments_mut()
            .map_err(unfit)?
            .pop_if_empty()
            .extend(["api", "v1"])
            .extend(path);
        url.query_pairs_mut().extend_pairs(query);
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
        let exchange = async {
            let response = self.http.request(request).await?;
            anyhow::Ok((
                response.status(),
                axum::body::to_bytes(response.into_body(), MAX_ANSWER_BYTES).await?,
            ))
        };
        let unreachable = |error| {
            Failure::job(format!(
                "no answer from {}: {error}. Is the server running? See --data and --admin-url",
                self.base
            ))
        };
        let (status, text) = (tokio::time::timeout(PATIENCE, exchange)
            .await
            .map_err(anyhow::Error::from)
            .flatten())
        .map_err(unreachable)?;
        let answer: Value = serde_json::from_slice(&text).unwrap_or_default();
        if status.is_success() {
            return Ok(answer);
        }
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
        lines.extend(
            (status == 401)
                .then(|| "  give the server's folder with --data, or a token with --token".into()),
        );
        let lines: Vec<_> = lines
            .iter()
            .map(|line| line.replace(char::is_control, " "))
            .collect();
        Err(Failure::job(lines.join("\n")))
    }
}
