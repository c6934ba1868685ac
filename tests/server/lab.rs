//! A lab server that comes back at the same addresses, and the audited load of `mbcast bench load`.

use std::io::{BufRead, BufReader};
use std::net::Ipv4Addr;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use mbcast_client::{Event, Events};
use mbcast_net::{Body, Dialer, HttpClient};
use serde_json::Value;

use crate::site::{PATIENCE, Server, Site, soon};

/// The next event that `pick` makes something of.
pub(crate) async fn next<T>(events: &mut Events, pick: impl Fn(Event) -> Option<T>) -> T {
    loop {
        if let Some(found) = pick(soon(events.recv()).await.unwrap()) {
            return found;
        }
    }
}

pub(crate) struct Lab {
    pub(crate) site: Site,
    /// A loopback address of its own, where no other test can take a port between two starts.
    pub(crate) host: Ipv4Addr,
}

impl Lab {
    /// `settings` are lines for the configuration file.
    pub(crate) fn new(settings: &str) -> Self {
        let [b, c, d] = [(); 3].map(|()| rand::random_range(1..255));
        let (site, host) = (Site::empty(), Ipv4Addr::new(127, b, c, d));
        let ports = [
            ("admin", 8081),
            ("msrp", 2855),
            ("mcdata", 5060),
            ("content-store", 8080),
            ("bmsc.xmb", 8090),
            ("bmsc.mb2", 3868),
        ];
        let listeners = ports.map(|(key, port)| format!("{key}.listen = '{host}:{port}'\n"));
        site.write(
            "lab.toml",
            format!("data = 'data'\n{}{settings}", listeners.concat()),
        );
        Self { site, host }
    }

    /// Adds lines to the configuration file.
    pub(crate) fn configure(&self, settings: &str) {
        let earlier = std::fs::read_to_string(self.site.path("lab.toml")).unwrap();
        self.site.write("lab.toml", earlier + settings);
    }

    pub(crate) fn command(&self) -> Command {
        let downlink = format!("--downlink=tunnel:{}:5000", self.host);
        (self.site).command(&["serve", "--lab", "--json", "--config=lab.toml", &downlink])
    }

    pub(crate) fn serve(&self) -> Server {
        self.site.launch(self.command())
    }

    /// One HTTP exchange as `user`, at `port` and a path: the status and the body.
    pub(crate) async fn http(
        &self,
        user: &str,
        (method, target): (&str, &str),
        body: impl Into<Body>,
    ) -> (u16, String) {
        let request = http::Request::builder()
            .method(method)
            .uri(format!("http://{}:{target}", self.host))
            .header("authorization", format!("Bearer {user}"))
            .header("content-type", "application/json");
        let client = HttpClient::new(Dialer::new());
        let response = client.request(request.body(body.into()).unwrap()).await;
        let (head, body) = response.unwrap().into_parts();
        let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
        (head.status.as_u16(), String::from_utf8_lossy(&body).into())
    }

    /// Waits until the running server has counted `least` in the metric `mbcast_mcdata_NAME_total`.
    pub(crate) async fn has_counted(&self, name: &str, least: u64) {
        let (prefix, start) = (format!("mbcast_mcdata_{name}_total "), Instant::now());
        loop {
            let (_, metrics) = self.http("", ("GET", "8081/metrics"), "").await;
            let count = metrics.lines().find_map(|line| line.strip_prefix(&prefix));
            if count.unwrap().parse::<u64>().unwrap() >= least {
                return;
            }
            assert!(start.elapsed() < PATIENCE, "{name} stays below {least}");
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    /// Starts every kind of traffic, and returns once it flows.
    pub(crate) fn load(&self) -> Load {
        let host = self.host;
        let mut command =
            self.site
                .command(&["bench", "load", "--json", "--groups=2", "--log=error"]);
        command.args([
            format!("--server={host}:5060"),
            format!("--admin-url=http://{host}:8081"),
            format!("--xmb-url=http://{host}:8090/xmb/v1.0"),
            format!("--downlink=tunnel:{host}:5000"),
            "--rates=sds=10,private=5,session=10,file=2,emergency=3,affiliation=3,alert=3,xmb=6"
                .into(),
            // Long enough that only a loss of the server ends a request, however busy the machine.
            "--keep-alive=5s".into(),
        ]);
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = piped.stderr(Stdio::piped()).spawn().unwrap();
        let mut log = BufReader::new(child.stderr.take().unwrap())
            .lines()
            .map(Result::unwrap);
        let ready = log.any(|line| {
            line == "ready" || {
                eprintln!("{line}");
                false
            }
        });
        assert!(ready, "the load did not start");
        std::thread::spawn(|| log.for_each(|line| eprintln!("{line}")));
        Load(child)
    }
}

/// It also ends when it is dropped, as its standard input does.
pub(crate) struct Load(Child);

impl Load {
    /// Ends the load, and demands that every kind got through with nothing lost or shown twice.
    pub(crate) async fn audit(self, lab: &Lab) -> Value {
        for (name, least) in [
            ("sds_accepted", 60),
            ("files_accepted", 3),
            ("alerts_accepted", 3),
        ] {
            lab.has_counted(name, least).await;
        }
        let output = self.0.wait_with_output().unwrap();
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert!(output.status.success(), "{report:#}");
        let rows = report["tables"][0]["rows"].as_array().unwrap();
        let served = rows.iter().filter(|row| row["acknowledged"] != 0);
        assert_eq!(served.count(), 9, "{report:#}");
        report
    }
}
