//! `kill -9` and SIGTERM under load, judged by the clients' own record.

use std::process::Stdio;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use mbcast_net::Body;
use serde_json::Value;
use tokio::net::TcpStream;
use tokio::time::sleep;

use crate::lab::Lab;
use crate::site::soon;

/// Every file goes through the BM-SC too.
const BROADCAST: &str = "mcdata.files.delivery = 'broadcast'";

fn up_to(millis: u64) -> Duration {
    Duration::from_micros(rand::random_range(0..1000 * millis))
}

/// `MBCAST_KILLS` sets the number of kills under load. Every fourth is followed by one during the start.
#[tokio::test]
async fn kills_at_random_moments_lose_nothing_and_show_nothing_twice() {
    let kills = std::env::var("MBCAST_KILLS").map_or(6, |text| text.parse::<u32>().unwrap());
    let lab = Lab::new(BROADCAST);
    let mut server = lab.serve();
    let load = lab.load();
    for kill in 0..kills {
        lab.has_counted("sds_accepted", 1).await;
        sleep(up_to(1500)).await;
        drop(server);
        if kill % 4 == 0 {
            let mut command = lab.command();
            let quiet = command.stdout(Stdio::null()).stderr(Stdio::null());
            let mut starting = quiet.spawn().unwrap();
            sleep(up_to(300)).await;
            starting.kill().unwrap();
            starting.wait().unwrap();
        }
        server = lab.serve();
    }
    println!("{:#}", load.audit(&lab).await);
}

#[tokio::test]
async fn sigterm_under_load_exits_0_and_loses_nothing() {
    let lab = Lab::new(BROADCAST);
    let mut server = lab.serve();
    let load = lab.load();
    for _ in 0..2 {
        lab.has_counted("sds_accepted", 20).await;
        assert!(server.terminate().success());
        server = lab.serve();
    }
    load.audit(&lab).await;
}

#[tokio::test]
async fn sigterm_lets_an_upload_in_progress_finish() {
    let (lab, user) = (Lab::new(""), "sip:user1@lab.example");
    let server = lab.serve();
    let mut exit = None;
    let (finish, finished) = tokio::sync::oneshot::channel();
    // More than the kernel's buffers hold, so that the server has begun before the rest is asked for.
    let (start, end) = (Bytes::from(vec![b'x'; 12 << 20]), Bytes::from("the end"));
    let (begin, begun) = tokio::sync::oneshot::channel();
    let rest = stream::once(async move {
        begin.send(()).unwrap();
        finished.await.map(|()| end)
    });
    let pieces = Vec::from_iter(
        start
            .chunks(1 << 16)
            .map(|piece| Ok(start.slice_ref(piece))),
    );
    let body = Body::from_stream(stream::iter(pieces).chain(rest));
    let ((status, receipt), ()) =
        tokio::join!(lab.http(user, ("POST", "8080/files"), body), async {
            begun.await.unwrap();
            exit = Some(std::thread::spawn(|| server.terminate()));
            let closed = async {
                while TcpStream::connect((lab.host, 8080)).await.is_ok() {
                    sleep(Duration::from_millis(20)).await;
                }
            };
            soon(closed).await;
            finish.send(()).unwrap();
        });
    assert_eq!(status, 201, "{receipt}");
    assert!(exit.unwrap().join().unwrap().success());

    let _server = lab.serve();
    let receipt: Value = serde_json::from_str(&receipt).unwrap();
    let target = receipt["url"].as_str().unwrap().rsplit(':').next().unwrap();
    let (status, file) = lab.http(user, ("GET", target), "").await;
    assert!(status == 200 && file.len() == start.len() + 7 && file.ends_with("the end"));
}
