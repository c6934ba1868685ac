//! 1,000 clients repairing one file by byte ranges, from the content store and from nginx.

use std::cell::{Cell, RefCell};
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use futures_util::stream::{FuturesUnordered, TryStreamExt};
use mbcast_measure::{LabServer, allowed_cpus, family_cpu, pin_thread, resident_bytes};
use mbcast_net::{Body, Dialer, HttpClient};
use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::daemon::{Daemon, server_cpu};
use crate::programs::program;
use crate::turns::alternate;
use crate::{Ratios, Settings, Target};

const CLIENTS: usize = 1000;
const FILE_BYTES: usize = 10_000_000;
const SYMBOL: u64 = 1400;
const TOKEN: &str = "Bearer sip:user1@lab.example";
/// What is repaired: a name, ranges in a request, and symbols in a range.
const WORK: [(&str, u64, u64); 3] = [
    ("1 range of 1.4 kB", 1, 1),
    ("64 ranges of 1.4 kB", 64, 1),
    ("1 range of 280 kB", 1, 200),
];

const NGINX: &str = "daemon off;
worker_processes 1;
worker_rlimit_nofile 8192;
pid @FOLDER@/nginx.pid;
events { worker_connections 4096; }
http {
    access_log off;
    default_type application/octet-stream;
    open_file_cache max=10;
    keepalive_requests 100000000;
    client_body_temp_path @FOLDER@;
    proxy_temp_path @FOLDER@;
    fastcgi_temp_path @FOLDER@;
    uwsgi_temp_path @FOLDER@;
    scgi_temp_path @FOLDER@;
    server {
        listen @ADDRESS@ backlog=4096;
        location /sendfile { alias @FOLDER@/file; sendfile on; tcp_nopush on; }
        location /buffered { alias @FOLDER@/file; output_buffers 2 128k; postpone_output 64k; }
    }
}";

/// A place to fetch the file from.
struct Source {
    address: SocketAddr,
    path: String,
    pid: u32,
}

pub(crate) fn run(settings: &Settings, ratios: &mut Ratios) -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let mut file = vec![0; FILE_BYTES];
    rand::rng().fill_bytes(&mut file);
    // Started by root, nginx reads as nobody.
    std::fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o755))?;
    std::fs::write(folder.path().join("file"), &file)?;
    let nginx = Daemon::start(
        "nginx",
        folder.path(),
        NGINX,
        &["-c", "@FOLDER@/nginx.conf", "-e", "stderr"],
    )?;
    let server = LabServer::start(
        &program("mbcast", "mbcast")?,
        &folder.path().join("data"),
        server_cpu(),
        None,
    )?;
    allowed_cpus().last().copied().map_or(Ok(()), pin_thread)?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;

    let ours = runtime.block_on(upload(&server, &file))?;
    let theirs = |path: &str| Source {
        address: nginx.address,
        path: path.into(),
        pid: nginx.process.id(),
    };
    let sources = [ours, theirs("/sendfile"), theirs("/buffered")];
    let (idle, peak) = (resident_bytes(sources[0].pid)?, Cell::new(0));
    for (name, count, symbols) in WORK {
        let wanted: Vec<_> = (0..CLIENTS)
            .map(|client| ranges(client, count, symbols))
            .collect();
        let per_cpu = RefCell::new([const { Vec::new() }; 3]);
        let contender = |index: usize| {
            let (source, wanted, runtime, per_cpu, peak): (&Source, _, _, _, _) =
                (&sources[index], &wanted, &runtime, &per_cpu, &peak);
            move || {
                let load = runtime.block_on(load(source, wanted, settings.duration))?;
                per_cpu.borrow_mut()[index].push(load.per_cpu_second);
                peak.set(peak.get().max(if index == 0 { load.resident } else { 0 }));
                anyhow::Ok(load.per_second)
            }
        };
        for source in &sources {
            runtime.block_on(check(source, &wanted[0], &file))?;
        }
        let rates = alternate(
            settings.rounds,
            &mut [&mut contender(0), &mut contender(1), &mut contender(2)],
        )?;
        let costs = per_cpu.take().map(|mut figures| {
            figures.sort_by(f64::total_cmp);
            figures[figures.len() / 2]
        });
        // nginx counts with whichever of its two settings does better.
        ratios.add(
            name,
            "nginx",
            "requests/s",
            rates[0],
            rates[1].max(rates[2]),
            Target::AtLeast(0.7),
        );
        ratios.add(
            name,
            "nginx",
            "requests/CPU s",
            costs[0],
            costs[1].max(costs[2]),
            Target::None,
        );
    }
    ratios.add(
        "the server under load",
        "the idle server",
        "MB resident",
        peak.get() as f64 / 1e6,
        idle as f64 / 1e6,
        Target::None,
    );
    Ok(())
}

/// One client's losses: a range somewhere in each of `count` equal stretches of the file.
fn ranges(client: usize, count: u64, symbols: u64) -> Vec<Range<u64>> {
    let mut random = StdRng::seed_from_u64(client as u64);
    let stretch = FILE_BYTES as u64 / SYMBOL / count;
    let first_symbols =
        (0..count).map(|index| index * stretch + random.random_range(0..stretch - symbols));
    first_symbols
        .map(|first| first * SYMBOL..(first + symbols) * SYMBOL)
        .collect()
}

async fn upload(server: &LabServer, file: &[u8]) -> anyhow::Result<Source> {
    let request = http::Request::post(&server.files)
        .header("authorization", TOKEN)
        .body(file.to_vec().into())?;
    let response = HttpClient::new(Dialer::new()).request(request).await?;
    let url: http::Uri = response
        .headers()
        .get("location")
        .context("the upload was refused")?
        .to_str()?
        .parse()?;
    let address = url
        .authority()
        .context("the file's URL has no host")?
        .as_str()
        .parse()?;
    Ok(Source {
        address,
        path: url.path().into(),
        pid: server.process.id(),
    })
}

/// Makes sure that a source answers with the bytes that were asked for.
async fn check(source: &Source, ranges: &[Range<u64>], file: &[u8]) -> anyhow::Result<()> {
    let request = http::Request::get(format!("http://{}{}", source.address, source.path));
    let request = request
        .header("authorization", TOKEN)
        .header("range", mbcast_flute::range_header(ranges));
    let (head, body) = HttpClient::new(Dialer::new())
        .request(request.body(Body::empty())?)
        .await?
        .into_parts();
    let content_type = head
        .headers
        .get("content-type")
        .context("no Content-Type")?
        .to_str()?;
    let parts = mbcast_signalling::Body::parse(
        content_type,
        &axum::body::to_bytes(body, FILE_BYTES).await?,
    )?
    .parts;
    let expected = ranges
        .iter()
        .map(|range| &file[range.start as usize..range.end as usize]);
    ensure!(
        parts.iter().map(|part| &part.data[..]).eq(expected),
        "{} answered {} with other bytes",
        source.path,
        head.status
    );
    Ok(())
}

struct Load {
    per_second: f64,
    per_cpu_second: f64,
    resident: u64,
}

/// Each client asks for its ranges again as soon as it has them.
async fn load(
    source: &Source,
    wanted: &[Vec<Range<u64>>],
    duration: Duration,
) -> anyhow::Result<Load> {
    let sockets = try_join_all(wanted.iter().map(|_| TcpStream::connect(source.address))).await?;
    let buffer = RefCell::new(vec![0; 512 << 10]);
    let (start, cpu) = (Instant::now(), family_cpu(source.pid)?);
    let client = async |(mut socket, ranges): (TcpStream, &Vec<Range<u64>>)| {
        let range = mbcast_flute::range_header(ranges);
        let request = format!(
            "GET {} HTTP/1.1\r\nHost: x\r\nAuthorization: {TOKEN}\r\nRange: {range}\r\n\r\n",
            source.path
        );
        let mut answers = 0;
        while start.elapsed() < duration {
            socket.write_all(request.as_bytes()).await?;
            read_answer(&socket, &buffer).await?;
            answers += 1;
        }
        anyhow::Ok(answers)
    };
    let clients: FuturesUnordered<_> = sockets.into_iter().zip(wanted).map(client).collect();
    let resident = async {
        tokio::time::sleep(duration.mul_f64(0.9)).await;
        anyhow::Ok(resident_bytes(source.pid)?)
    };
    let (answers, resident) = tokio::try_join!(clients.try_collect::<Vec<u32>>(), resident)?;
    let (answers, elapsed) = (f64::from(answers.iter().sum::<u32>()), start.elapsed());
    let cpu = family_cpu(source.pid)? - cpu;
    Ok(Load {
        per_second: answers / elapsed.as_secs_f64(),
        per_cpu_second: answers / cpu.as_secs_f64(),
        resident,
    })
}

/// Reads a 206 to its end. Both servers send the head in one piece.
async fn read_answer(socket: &TcpStream, buffer: &RefCell<Vec<u8>>) -> anyhow::Result<()> {
    let mut left = None;
    while left != Some(0) {
        socket.readable().await?;
        let mut buffer = buffer.borrow_mut();
        let read = match socket.try_read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
            read => read?,
        };
        ensure!(read > 0, "the server closed a connection");
        let expected = left.map_or_else(|| answer_length(&buffer[..read]), Ok)?;
        left = Some(
            expected
                .checked_sub(read)
                .context("an answer is longer than it says")?,
        );
    }
    Ok(())
}

fn answer_length(start: &[u8]) -> anyhow::Result<usize> {
    let mut headers = [httparse::EMPTY_HEADER; 16];
    let mut response = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(head) = response.parse(start)? else {
        anyhow::bail!("an answer's head came in pieces")
    };
    ensure!(
        response.code == Some(206),
        "the answer is {:?}",
        response.code
    );
    let length = response
        .headers
        .iter()
        .find(|header| header.name.eq_ignore_ascii_case("content-length"));
    Ok(head + str::from_utf8(length.context("no Content-Length")?.value)?.parse::<usize>()?)
}
