//! Completions, manual pages, advice, and what a service manager is told.

use std::net::TcpListener;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use serde_json::Value;

use crate::site::Site;

#[test]
fn completions_and_pages_reach_the_innermost_commands() {
    let site = Site::empty();
    for shell in ["bash", "zsh", "fish"] {
        assert!(site.ok(&["completions", shell]).contains("end-emergency"));
    }
    site.ok(&["manual", "man"]);
    let page = std::fs::read_to_string(site.path("man/mbcast-bench-fec.1")).unwrap();
    assert!(
        page.contains(".SH EXAMPLES\n.nf\n  mbcast bench fec\n"),
        "{page}"
    );
    assert!(site.path("man/mbcast.1").exists());
}

#[test]
fn the_usual_mistakes_are_told_their_remedy() {
    let site = Site::empty();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port_in_use = format!(
        "bmsc --lab --free-ports --xmb-listen {}",
        taken.local_addr().unwrap()
    );
    for (status, command, remedy) in [
        (2, "check", "mbcast init"),
        (2, "receive --listen 4000 --out x", "an address and a port"),
        (2, "probe xmb 127.0.0.1:9 --lab", "http://"),
        (1, "backup copy", "--config or --data"),
        (1, &port_in_use, "--free-ports"),
    ] {
        let error = site.fails(status, &Vec::from_iter(command.split(' ')));
        assert!(error.contains(remedy), "{command}: {error}");
    }
}

#[test]
fn setting_up_gives_its_results_as_json() {
    let site = Site::empty();
    let json = |args: &[&str]| {
        site.ok(&[args, &["--json"]].concat())
            .parse::<Value>()
            .unwrap()
    };
    let exists = |path: &Value| site.path(path.as_str().unwrap()).exists();
    assert!(exists(&json(&["init"])["ca"]));
    assert_eq!(json(&["check"])["valid"], true);
    assert!(exists(&json(&["certificate", "news.example"])["key"]));
    let token = json(&["token", "sip:unit1@example.org"]);
    assert_eq!(token["token"].as_str().unwrap().split('.').count(), 3);
}

#[test]
fn systemd_hears_when_a_server_is_ready_and_when_it_stops() {
    for role in ["serve", "bmsc"] {
        let site = Site::empty();
        let manager = UnixDatagram::bind(site.path("notify")).unwrap();
        manager
            .set_read_timeout(Some(Duration::from_secs(120)))
            .unwrap();
        let heard = || {
            let mut datagram = [0; 64];
            let length = manager.recv(&mut datagram).unwrap();
            String::from_utf8_lossy(&datagram[..length]).into_owned()
        };
        let mut command = site.command(&[role, "--lab", "--free-ports", "--json"]);
        command.env("NOTIFY_SOCKET", site.path("notify"));
        let server = site.launch(command);
        assert_eq!(heard(), "READY=1\n");
        assert!(server.terminate().success());
        assert_eq!(heard(), "STOPPING=1\n");
    }
}
