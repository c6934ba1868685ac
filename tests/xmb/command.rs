//! The flags and exit statuses of `mbcast bmsc`.

use std::time::{Duration, Instant};

use mbcast_flute::{Code, ServiceAnnouncement};
use mbcast_xmb::Features;

use crate::process::{Process, mbcast};

#[test]
fn wrong_usage_is_status_2_and_names_the_cause() {
    let data = tempfile::tempdir().unwrap();
    for (args, named) in [
        (&["--lab", "--xmb-listen", "0.0.0.0:0"][..], "loopback"),
        (&["--downlink", "127.0.0.1:1"], "tunnel:IP:PORT"),
        (
            &[
                "--downlink",
                "tunnel:127.0.0.1:1",
                "--downlink",
                "multicast:lo",
            ],
            "cannot be combined",
        ),
        (&["--misbehave", "sulk"], "xmb-delay"),
        (&["--repair", "1001"], "repair"),
        (&["--plmn", "1"], "--plmn"),
    ] {
        let output = mbcast()
            .arg("bmsc")
            .arg("--data")
            .arg(data.path())
            .args(args)
            .output()
            .unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(2) && message.contains(named),
            "{args:?}: {message}"
        );
    }
}

#[tokio::test]
async fn flags_reach_the_sa_file_and_sigterm_is_a_clean_stop() {
    let data = tempfile::tempdir().unwrap();
    let bmsc = Process::start(
        data.path(),
        &["--fec", "raptorq", "--repair", "35", "--plmn", "901-56"],
    );
    let client = bmsc.client();
    let (service, _) = client
        .create_service(Features::NONE, Features::NONE)
        .await
        .unwrap();
    let session = client
        .session(client.create_session(service).await.unwrap())
        .await
        .unwrap();
    let file = client
        .sa_file(&session.files_session.unwrap().sa_file_url.unwrap())
        .await
        .unwrap();
    let channel = ServiceAnnouncement::parse(&file)
        .unwrap()
        .services
        .remove(0)
        .sessions
        .remove(0);
    assert_eq!(
        (channel.code, channel.repair_percent),
        (Code::RaptorQ, Some(35))
    );
    assert_eq!(channel.tmgi.unwrap()[3..], [0x09, 0xf1, 0x65]);

    assert!(bmsc.server.terminate().success());
}

#[tokio::test]
async fn it_can_be_slow_and_forgetful() {
    let data = tempfile::tempdir().unwrap();
    let bmsc = Process::start(
        data.path(),
        &[
            "--misbehave",
            "xmb-delay=300ms",
            "--misbehave",
            "xmb-restart=1s",
        ],
    );
    let (client, started) = (bmsc.client(), Instant::now());
    client
        .create_service(Features::NONE, Features::NONE)
        .await
        .unwrap();
    assert!(started.elapsed() >= Duration::from_millis(300));
    while !client.services().await.unwrap().is_empty() {
        assert!(
            started.elapsed() < Duration::from_secs(90),
            "the service was never lost"
        );
    }
}
