//! A deployment made by `mbcast init`, and its server as a process.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::Duration;

use mbcast_net::{Body, Dialer, HttpClient, Tls, TlsFiles};

pub(crate) use crate::launch::Server;
use crate::launch::mbcast;

pub(crate) const DISPATCHER: &str = "sip:dispatcher@example.org";
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) async fn soon<T>(work: impl Future<Output = T>) -> T {
    let outcome = tokio::time::timeout(PATIENCE, work).await;
    outcome.expect("nothing happened in time")
}

/// A folder in which commands run.
pub(crate) struct Site(tempfile::TempDir);

impl Site {
    pub(crate) fn empty() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With `mbcast.toml`, less its downlink: that port is not ours to send to.
    pub(crate) fn init() -> Self {
        let site = Self::empty();
        site.ok(&["init"]);
        let config = std::fs::read_to_string(site.path("mbcast.toml")).unwrap();
        site.write(
            "mbcast.toml",
            config.replace("downlink = ", "# downlink = "),
        );
        site
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub(crate) fn command(&self, args: &[&str]) -> Command {
        let mut command = mbcast();
        command.args(args).current_dir(&self.0).env_clear();
        command
    }

    pub(crate) fn run(&self, args: &[&str]) -> Output {
        self.command(args).output().unwrap()
    }

    /// Standard output of a command that must succeed.
    pub(crate) fn ok(&self, args: &[&str]) -> String {
        let output = self.run(args);
        assert!(
            output.status.success(),
            "{args:?}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    /// Standard error of a command that must exit with `status`.
    pub(crate) fn fails(&self, status: i32, args: &[&str]) -> String {
        let output = self.run(args);
        let error = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(status), "{args:?}: {error}");
        error
    }

    pub(crate) fn token(&self, subject: &str, role: &str) -> String {
        self.ok(&["token", subject, "--role", role])
    }

    /// Trusts the site's authority, and shows the certificate `NAME.pem` if a name is given.
    pub(crate) fn tls(&self, name: Option<&str>) -> Tls {
        let mut files = TlsFiles::default();
        files.ca = Some(self.path("mbcast-data/tls/ca.pem"));
        files.certificate = name.map(|name| self.path(format!("{name}.pem")));
        files.key = name.map(|name| self.path(format!("{name}.key")));
        Tls::load(&files).unwrap()
    }

    /// Starts `mbcast serve` on free ports, logging to `serve.log`, and waits until it is ready.
    pub(crate) fn serve(&self, args: &[&str]) -> Server {
        self.launch(self.command(&[&["serve", "--free-ports", "--json"], args].concat()))
    }

    /// The same for any command that prints its addresses as JSON.
    pub(crate) fn launch(&self, mut command: Command) -> Server {
        let log = self.path("serve.log");
        command.stderr(std::fs::File::create(&log).unwrap());
        Server::try_start(&mut command)
            .unwrap_or_else(|| panic!("{}", std::fs::read_to_string(log).unwrap()))
    }
}

/// One HTTP exchange: the status and the body.
pub(crate) async fn http(
    tls: &Tls,
    method: &str,
    url: &str,
    token: Option<&str>,
    body: impl Into<Body>,
) -> (u16, String) {
    let mut request = http::Request::builder().method(method).uri(url);
    if let Some(token) = token {
        request = request.header("authorization", format!("Bearer {token}"));
    }
    let client = HttpClient::new(Dialer::new().tls(tls.clone()));
    let response = client
        .request(request.body(body.into()).unwrap())
        .await
        .unwrap();
    let status = response.status().as_u16();
    let body = axum::body::to_bytes(response.into_body(), usize::MAX)
        .await
        .unwrap();
    (status, String::from_utf8_lossy(&body).into())
}
