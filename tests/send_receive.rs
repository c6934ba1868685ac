//! `mbcast send` and `mbcast receive`, through loopback sockets.
#![allow(clippy::unwrap_used)]

mod launch;

use std::io::{BufRead, BufReader, Read};
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::process::{Child, ChildStderr, Command, Output, Stdio};
use std::sync::Arc;
use std::time::SystemTime;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use mbcast_flute::*;
use mbcast_mb2::UdpFlow;
use parking_lot::Mutex;
use serde_json::Value;
use tempfile::TempDir;

fn mbcast(folder: &Path, line: &str) -> Command {
    let mut command = launch::mbcast();
    command.current_dir(folder).args(line.split_whitespace());
    command
}

fn send(folder: &Path, to: SocketAddr, line: &str) {
    let Output { status, stderr, .. } = mbcast(folder, &format!("send --to {to} {line}"))
        .output()
        .unwrap();
    assert!(status.success(), "{}", String::from_utf8_lossy(&stderr));
}

/// Writes a file of random bytes and returns them.
fn file(folder: &Path, name: &str, len: usize) -> Vec<u8> {
    let data: Vec<u8> = rand::random_iter().take(len).collect();
    std::fs::write(folder.join(name), &data).unwrap();
    data
}

fn received(folder: &Path, name: &str) -> Option<Vec<u8>> {
    std::fs::read(folder.join("out").join(name)).ok()
}

/// A running `mbcast receive` that has its socket.
struct Receiving {
    child: Child,
    log: BufReader<ChildStderr>,
    address: SocketAddr,
}

impl Receiving {
    fn start(folder: &Path, options: &str) -> Self {
        let mut command = mbcast(
            folder,
            &format!("receive --listen 127.0.0.1:0 --out out --json {options}"),
        );
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut log = BufReader::new(child.stderr.take().unwrap());
        let address = (&mut log)
            .lines()
            .find_map(|line| line.unwrap().split_once("listening on ")?.1.parse().ok());
        Self {
            child,
            log,
            address: address.unwrap(),
        }
    }

    /// The exit status, the JSON lines and the log.
    fn finish(mut self) -> (i32, Vec<Value>, String) {
        let mut log = String::new();
        self.log.read_to_string(&mut log).unwrap();
        let lines = BufReader::new(self.child.stdout.take().unwrap()).lines();
        let lines = lines.map(|line| line.unwrap().parse().unwrap()).collect();
        (self.child.wait().unwrap().code().unwrap(), lines, log)
    }

    fn hear(&self, datagrams: impl IntoIterator<Item = Vec<u8>>) {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        for datagram in datagrams {
            socket.send_to(&datagram, self.address).unwrap();
        }
    }
}

impl Drop for Receiving {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The packets of a No-Code session with one file.
fn packets(name: &str, data: &[u8]) -> Vec<Vec<u8>> {
    let mut config = SenderConfig::new(1);
    config.code = Code::NoCode;
    let mut object = Object::from_bytes(file_url(name), data.to_vec().into());
    object.compute_md5().unwrap();
    object.etag = Some("v1".into());
    let mut sender = Sender::new(config).unwrap();
    sender.push(SystemTime::now(), object).unwrap();
    let (mut ws, mut buffer, mut packets) = (Workspace::new(), [0; 1500], Vec::new());
    while let Transmit::Packets { len, .. } =
        sender.poll_transmit(SystemTime::now(), &mut ws, &mut buffer, 0, 1)
    {
        packets.push(buffer[..len].to_vec());
    }
    packets
}

#[test]
fn files_cross_a_lossy_link_with_each_code_and_back_end() {
    for (options, loss) in [
        (
            "--fec none --backend sockets --rate max --symbol-size 4000",
            0,
        ),
        ("--repair 100", 10),
        (
            "--fec raptorq --repair 60 --block-symbols 50 --repeat 2",
            10,
        ),
    ] {
        let folder = TempDir::new().unwrap();
        let data = file(folder.path(), "größe#1.bin", 150_001);
        file(folder.path(), "empty", 0);
        let receiving = Receiving::start(
            folder.path(),
            &format!("--count 2 --tsi 9 --timeout 120s --loss {loss}"),
        );
        send(
            folder.path(),
            receiving.address,
            &format!("größe#1.bin empty --tsi 9 {options}"),
        );
        let (status, lines, log) = receiving.finish();
        assert_eq!(status, 0, "{options}: {log}");
        assert!(received(folder.path(), "größe#1.bin") == Some(data));
        assert_eq!(received(folder.path(), "empty"), Some(Vec::new()));
        assert_eq!(lines[2]["dropped-on-purpose"] == 0, loss == 0);
    }
}

#[test]
fn a_time_out_says_what_is_lacking_and_a_later_run_resumes() {
    let folder = TempDir::new().unwrap();
    let data = file(folder.path(), "map", 14_000);
    let mut all = packets("map", &data);
    let last = all.pop().unwrap();

    let receiving = Receiving::start(folder.path(), "--count 1 --state state --timeout 4s");
    receiving.hear(all.into_iter().chain([b"noise".to_vec()]));
    let (status, lines, log) = receiving.finish();
    assert!(
        status == 1 && log.contains("\"file:///map\" lacks 1400 of 14000 bytes"),
        "{log}"
    );
    assert_eq!(
        (
            received(folder.path(), "map"),
            &lines[0]["malformed-packets"]
        ),
        (None, &1.into())
    );

    let receiving = Receiving::start(folder.path(), "--count 1 --state state --timeout 120s");
    receiving.hear([last]);
    assert_eq!(receiving.finish().0, 0);
    assert_eq!(received(folder.path(), "map"), Some(data));
}

#[derive(Default)]
struct Origin {
    data: Vec<u8>,
    ranges: Mutex<Vec<String>>,
    reports: Mutex<Vec<ReceptionReport>>,
}

async fn serve_range(
    State(origin): State<Arc<Origin>>,
    headers: HeaderMap,
) -> impl axum::response::IntoResponse {
    assert_eq!(headers["if-match"], "\"v1\"");
    let range = headers["range"]
        .to_str()
        .unwrap()
        .strip_prefix("bytes=")
        .unwrap();
    origin.ranges.lock().push(range.into());
    let (first, last) = range.split_once('-').unwrap();
    let body = origin.data[first.parse().unwrap()..=last.parse().unwrap()].to_vec();
    (
        StatusCode::PARTIAL_CONTENT,
        [(
            "content-range",
            format!("bytes {range}/{}", origin.data.len()),
        )],
        body,
    )
}

async fn take_report(State(origin): State<Arc<Origin>>, body: String) {
    origin
        .reports
        .lock()
        .extend(ReceptionReport::parse(body.as_bytes()).unwrap());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn an_sa_file_picks_the_flow_from_a_tunnel_and_leads_to_repair_and_a_report() {
    let folder = TempDir::new().unwrap();
    let origin = Arc::new(Origin {
        data: file(folder.path(), "map", 14_000),
        ..Origin::default()
    });
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let routes = axum::Router::new().route("/", axum::routing::get(serve_range).post(take_report));
    tokio::spawn(axum::serve(listener, routes.with_state(origin.clone())).into_future());

    let [source, group, other] =
        ["192.0.2.1:9", "239.0.0.1:4000", "239.0.0.2:4000"].map(|a| a.parse().unwrap());
    let mut session = Session::new(group, 1);
    session.file_repair = Some(Procedure::new(&url));
    session.reception_report = Some(ReportProcedure::new(Procedure::new(&url)));
    let mut service = Service::new("urn:example:maps");
    (service.sessions, service.files) = (vec![session], vec![ScheduledFile::new("file:///map")]);
    std::fs::write(
        folder.path().join("service.sa"),
        ServiceAnnouncement::new(service).to_bytes(),
    )
    .unwrap();

    let receiving = Receiving::start(
        folder.path(),
        "--sa-file service.sa --client-id unit7 --timeout 120s",
    );
    let tunnel = |to, packet: Vec<u8>| {
        UdpFlow::new(source, to)
            .unwrap()
            .encapsulate(&packet)
            .unwrap()
    };
    receiving.hear(
        packets("stray", b"x")
            .into_iter()
            .map(|packet| tunnel(other, packet)),
    );
    // The last two symbols are lost, and with them the flag that ends the transmission.
    // These bytes are the TOI, the block and the symbol.
    let kept = |packet: &Vec<u8>| !matches!(packet[10..16], [0, 1, 0, 0, 0, 8 | 9]);
    receiving.hear(
        packets("map", &origin.data)
            .into_iter()
            .filter(kept)
            .map(|packet| tunnel(group, packet)),
    );
    let (status, lines, log) = receiving.finish();

    assert_eq!(status, 0, "{log}");
    assert_eq!(
        (
            received(folder.path(), "map").as_ref(),
            received(folder.path(), "stray")
        ),
        (Some(&origin.data), None)
    );
    assert_eq!(
        (&lines[0]["repaired-bytes"], &origin.ranges.lock()[..]),
        (&2800.into(), &["11200-13999".to_owned()][..])
    );
    let reports = origin.reports.lock();
    assert_eq!(
        (
            reports[0].client_id.as_deref(),
            &reports[0].files[0].location[..]
        ),
        (Some("unit7"), "file:///map")
    );
}

#[test]
fn wrong_usage_exits_2_names_the_cause_and_sends_nothing() {
    let folder = TempDir::new().unwrap();
    file(folder.path(), "map", 100);
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let send = format!("send --to {} map", socket.local_addr().unwrap());
    for (line, cause) in [
        (format!("{send} absent"), "absent: No such file"),
        (format!("{send} ./map"), "same name"),
        (format!("{send} ."), "not a regular file"),
        (format!("{send} --tsi 65536"), "65536"),
        (format!("{send} --symbol-size 1399"), "multiple of 4"),
        (
            format!("{send} --symbol-size 1400 --mtu 1280"),
            "symbol size",
        ),
        (format!("{send} --block-symbols 9000"), "9000"),
        (format!("{send} --interface lo"), "multicast"),
        ("receive --out out".into(), "--listen"),
        (
            "receive --out map/out --listen 127.0.0.1:0".into(),
            "cannot write to map/out",
        ),
        ("receive --out out --sa-file map".into(), "map: "),
    ] {
        let output = mbcast(folder.path(), &line).output().unwrap();
        let log = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(2) && log.contains(cause),
            "{line}: {log}"
        );
    }
    socket.set_nonblocking(true).unwrap();
    assert!(socket.recv(&mut [0; 9]).is_err());
}
