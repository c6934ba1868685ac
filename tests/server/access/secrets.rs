//! Secrets never reach a log.

use std::path::Path;

use mbcast_client::signalling::{BearerKey, Format, mime};
use mbcast_client::{Client, Downlink, Envelope, Event};
use mbcast_net::Directions;

use super::world::{ANN, BOB, CREW, World};
use crate::site::{Site, soon};

/// The private keys in a data folder, each by a line of its file that no other key has.
pub(super) fn keys_of(data: &Path) -> Vec<String> {
    let line = |(name, line): (&str, usize)| {
        let text = std::fs::read_to_string(data.join(name)).unwrap();
        text.lines().nth(line).unwrap().to_owned()
    };
    [("token.key", 0), ("tls/ca.key", 2), ("tls/server.key", 2)]
        .map(line)
        .into()
}

pub(super) fn assert_hidden(log: &str, secrets: &[String]) {
    for secret in secrets {
        assert!(secret.len() >= 16, "{secret} could turn up by chance");
        let telling = log.lines().find(|line| line.contains(secret));
        assert_eq!(telling, None, "{secret}");
    }
}

/// What follows each `mark`. There must be one.
fn after<'a>(capture: &'a [u8], mark: &str) -> Vec<&'a [u8]> {
    let found: Vec<_> = memchr::memmem::find_iter(capture, mark)
        .map(|at| &capture[at + mark.len()..])
        .collect();
    assert!(!found.is_empty(), "the capture has no {mark}");
    found
}

fn word(bytes: &[u8]) -> String {
    let within = |byte: &&u8| byte.is_ascii_alphanumeric() || b"._-+/:".contains(byte);
    bytes
        .iter()
        .take_while(within)
        .map(|&byte| char::from(byte))
        .collect()
}

/// The demo runs server, BM-SC and clients, and its capture shows their secrets in clear.
#[test]
fn a_whole_run_at_trace_level_logs_no_token_key_or_path() {
    let site = Site::empty();
    site.write("plan", [7; 50_000]);
    let demo = [
        "demo",
        "--clients=3",
        "--file=plan",
        "--pcap=all.pcap",
        "--log=trace",
    ];
    let output = site.run(&demo);
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && log.contains("DEBUG"), "{log}");

    let capture = std::fs::read(site.path("all.pcap")).unwrap();
    let words = |mark| after(&capture, mark).into_iter().map(word);
    let last = |text: String| text.rsplit(['.', '/']).next().unwrap().to_owned();
    let secrets: Vec<_> = words("Bearer ").chain(words("a=path:")).map(last).collect();
    assert_hidden(&log, &secrets);
}

/// The demo has no keys while it captures, so here a member's signalling shows them.
#[tokio::test(flavor = "multi_thread")]
async fn no_bearer_key_is_logged() {
    let air = Downlink::tunnel("127.0.0.1:0".parse().unwrap()).unwrap();
    let world = World::with(&format!(
        "bmsc.downlink = ['tunnel:{}']",
        air.local_addr().unwrap()
    ))
    .await;
    let (mut settings, path) = (world.settings(BOB), world.site.path("bob.pcap"));
    let capture = settings
        .tap
        .start(std::fs::File::create(&path).unwrap(), Directions::Both);
    settings.downlink = Some(air);
    let (_bob, mut events) = Client::connect(settings).await.unwrap();
    let mut listens = async |to_session| loop {
        if let Event::Listening {
            session,
            listening: true,
            ..
        } = soon(events.recv()).await.unwrap()
            && session.is_some() == to_session
        {
            break;
        }
    };
    listens(false).await;
    let (ann, _events) = world.member(ANN).await;
    let _session = ann.open_session(&Envelope::group(CREW)).await.unwrap();
    listens(true).await;
    capture.unwrap().finish().unwrap();

    let capture = std::fs::read(path).unwrap();
    let control = after(&capture, "a=key-mgmt:mbcast ")
        .into_iter()
        .map(|rest| BearerKey::from_attribute(&format!("mbcast {}==", world.secret(&word(rest)))));
    let of_sessions = after(&capture, mime::BEARER_KEY).into_iter();
    let of_sessions =
        of_sessions.map(|rest| BearerKey::decode(&after(rest, "\r\n\r\n")[0][..28]).ok());
    for key in control.chain(of_sessions).map(|key| key.unwrap().key) {
        world.secret(&hex::encode(key));
        world.secret(&format!("{key:?}"));
    }
    world.finish();
}
