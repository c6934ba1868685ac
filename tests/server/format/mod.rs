//! Data folders with every table filled: a stored one of each format, and a backup made just now.
//!
//! All that is checked lasts a hundred years, so no test here depends on the date.

mod fill;
mod verify;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use mbcast_client::{Client, Config, Events};
use mbcast_net::Authority;
use mbcast_storage::{Database, Statement};
use serde_json::Value;

use crate::lab::Lab;
use crate::site::PATIENCE;

/// Tables that are always empty in a data folder.
const CLUSTER_ONLY: [&str; 2] = ["control_bearers", "control_cluster"];

const HOME: &str = "fire.example";
const PARTNER: &str = "police.example";
const CREW: &str = "sip:crew@fire.example";
const PAIR: &str = "sip:pair@fire.example";
const DUTY: &str = "sip:duty@fire.example";
const ANN: &str = "sip:ann@fire.example";
const BOB: &str = "sip:bob@fire.example";
const CY: &str = "sip:cy@fire.example";
const DEE: &str = "sip:dee@fire.example";
const EVE: &str = "sip:eve@fire.example";
const PAT: &str = "sip:pat@police.example";

/// Two systems that are each other's partners, not yet started.
fn systems() -> [Lab; 2] {
    let (labs, authority) = ([Lab::new(""), Lab::new("")], Authority::generate().unwrap());
    let domains = [HOME, PARTNER];
    for (own, other) in [(0, 1), (1, 0)] {
        let (lab, domain, name) = (&labs[own], domains[own], domains[other]);
        let (host, peer) = (lab.host, labs[other].host);
        let credential = authority.issue(&[domain, &host.to_string()]).unwrap();
        lab.site.write("own.pem", credential.certificate);
        lab.site.write("own.key", credential.key);
        lab.site.write("ca.pem", authority.certificate());
        // Stored URLs start with the public URL, so it is the same in every run. Nobody dials it.
        lab.configure(&format!(
            "content-store.public-url = 'http://files.{domain}'
             content-store.message-retention = '100years'
             mcdata.identity = 'sip:mcdata@{domain}'
             mcdata.timers = {{ pending = '100years', history = '100years', registration = '100years' }}
             mcdata.files = {{ availability = '100years', max-availability = '100years', answer-wait = '1h', min-listeners = 1 }}
             [[mcdata.partners]]
             name = '{name}'
             identity = 'sip:mcdata@{name}'
             domains = ['{name}']
             sip = '{peer}:5063'
             files = 'https://{peer}:8083'
             listen = '{host}:5063'
             files-listen = '{host}:8083'
             timeout = '30s'
             tls = {{ certificate = 'own.pem', key = 'own.key', ca = 'ca.pem' }}"
        ));
    }
    labs
}

fn settings(lab: &Lab, user: &str) -> Config {
    let mut config = Config::new(format!("{}:5060", lab.host), user);
    let domain = user.rsplit('@').next().unwrap();
    config.service = format!("sip:mcdata@{domain}");
    config.groups = Vec::from_iter((domain == HOME).then(|| CREW.into()));
    config.content_url = Some(format!("http://{}:8080/files", lab.host));
    (config.download_dir, config.patience) = (Some(lab.site.path(user)), PATIENCE);
    config
}

async fn connect(lab: &Lab, user: &str) -> (Client, Events) {
    Client::connect(settings(lab, user)).await.unwrap()
}

/// A request that must succeed, and its answer if that is JSON.
async fn call(lab: &Lab, request: (&str, &str), body: impl ToString) -> Value {
    let (status, answer) = lab.http(ANN, request, body.to_string()).await;
    assert!(status < 300, "{request:?}: {status} {answer}");
    serde_json::from_str(&answer).unwrap_or(answer.into())
}

/// The port and path of a URL, for [`Lab::http`].
fn target(port: u16, url: &str) -> String {
    format!("{port}/{}", url.splitn(4, '/').nth(3).unwrap())
}

fn copy(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        let to = to.join(entry.file_name());
        match entry.file_type().unwrap().is_dir() {
            true => copy(&entry.path(), &to),
            false => drop(std::fs::copy(entry.path(), to).unwrap()),
        }
    }
}

async fn empty_tables(folder: &Path) -> Vec<String> {
    let scratch = tempfile::tempdir().unwrap();
    copy(folder, scratch.path());
    let database = Database::open(&scratch.path().join("state.db"))
        .await
        .unwrap();
    let list = Statement::new("SELECT name FROM sqlite_master WHERE type = 'table'");
    let mut empty = Vec::new();
    for table in database.query(list).await.unwrap() {
        let name: String = table.get(0).unwrap();
        let any = Statement::new(format!("SELECT 1 FROM {name} LIMIT 1").leak());
        if database.query(any).await.unwrap().is_empty() && !CLUSTER_ONLY.contains(&&*name) {
            empty.push(name);
        }
    }
    database.close().await;
    empty
}

/// A restored server usually has the address that it had. This one does not, and must not push the
/// file of the interrupted broadcast to whoever has the old one.
async fn move_broadcast(lab: &Lab) {
    let database = Database::open(&lab.site.path("data/state.db"))
        .await
        .unwrap();
    let rows = database.query(Statement::new("SELECT value FROM control_transfers"));
    let transfer: String = rows.await.unwrap()[0].get(0).unwrap();
    let old = transfer
        .split("//")
        .nth(1)
        .unwrap()
        .split(':')
        .next()
        .unwrap();
    let update = Statement::new("UPDATE control_transfers SET value = $1");
    let moved = transfer.replace(old, &lab.host.to_string());
    database.write([update.bind(moved)]).await.unwrap();
    database.close().await;
}

async fn open(folder: &Path) {
    assert_eq!(empty_tables(folder).await, [""; 0]);
    let [lab, _absent] = systems();
    copy(folder, &lab.site.path("data"));
    move_broadcast(&lab).await;
    let server = lab.serve();
    verify::everything(&lab).await;
    assert!(server.terminate().success());
}

fn samples() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/server/format/samples")
}

/// With `MBCAST_WRITE_SAMPLE` set, the backup also becomes the stored sample of its format.
#[tokio::test]
async fn a_backup_of_a_running_server_holds_all_of_its_state() {
    let [lab, partner] = systems();
    let _server = lab.serve();
    let backup = lab.site.path("backup");
    let back_up = async {
        let start = Instant::now();
        loop {
            lab.site.ok(&["backup", "backup", "--config", "lab.toml"]);
            // Some rows follow an answer by a moment.
            let empty = empty_tables(&backup).await;
            if empty.is_empty() {
                break;
            }
            // The server gives the upload up after 60 s.
            assert!(start.elapsed().as_secs() < 50, "nothing fills {empty:?}");
            std::fs::remove_dir_all(&backup).unwrap();
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    };
    fill::everything(&lab, &partner).await;
    tokio::select! {
        () = back_up => {}
        () = fill::endless_upload(&lab) => {}
    }
    open(&backup).await;

    if std::env::var_os("MBCAST_WRITE_SAMPLE").is_some() {
        let format = std::fs::read_to_string(backup.join("format")).unwrap();
        let sample = samples().join(format.trim());
        let _ = std::fs::remove_dir_all(&sample);
        copy(&backup, &sample);
        // A server makes both anew.
        for name in ["token.key", "addresses.json"] {
            std::fs::remove_file(sample.join(name)).unwrap();
        }
    }
}

#[tokio::test]
async fn a_sample_of_each_format_opens_and_the_next_format_is_refused_by_name() {
    let lab = Lab::new("");
    drop(lab.serve());
    let marker = std::fs::read_to_string(lab.site.path("data/format")).unwrap();
    let current: u32 = marker.trim().parse().unwrap();
    for format in 1..=current {
        open(&samples().join(format.to_string())).await;
    }

    let refusal = || {
        lab.site
            .fails(1, &["serve", "--lab", "--config", "lab.toml"])
    };
    lab.site.write("data/format", format!("{}\n", current + 1));
    let named = format!(
        "has format version {}, but this release reads up to {current}",
        current + 1
    );
    assert!(refusal().contains(&named), "{}", refusal());

    lab.site.write("data/format", marker);
    let database = Database::open(&lab.site.path("data/state.db"))
        .await
        .unwrap();
    let raise = "UPDATE schema_versions SET version = 99 WHERE component = 'control'";
    database.write([Statement::new(raise)]).await.unwrap();
    database.close().await;
    assert!(
        refusal().contains("control state has format version 99"),
        "{}",
        refusal()
    );
}
