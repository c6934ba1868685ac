//! A server started with nothing prepared.

use std::time::Duration;

use mbcast_net::{Authority, Dialer};

use crate::site::{Site, http, soon};

#[tokio::test]
async fn a_bare_server_is_closed_to_strangers_and_stops_cleanly() {
    let site = Site::empty();
    let server = site.serve(&[]);
    let tls = site.tls(None);
    let metrics = format!("{}/metrics", server.address("admin"));
    let services = format!("{}/services", server.address("xmb"));
    for (method, url) in [
        ("GET", &*metrics),
        ("POST", &services),
        ("POST", server.address("files")),
    ] {
        assert!(url.starts_with("https://"));
        assert_eq!(http(&tls, method, url, None, "").await.0, 401, "{url}");
    }
    let (status, text) = http(
        &tls,
        "GET",
        &metrics,
        Some(&site.token("desk", "viewer")),
        "",
    )
    .await;
    assert!(status == 200 && text.contains("mbcast_"), "{status} {text}");
    site.ok(&["certificate", "news.example"]);
    assert_eq!(
        http(&site.tls(Some("news.example")), "POST", &services, None, "")
            .await
            .0,
        201
    );

    assert!(
        site.fails(1, &["serve", "--free-ports"])
            .contains("in use by another process")
    );
    assert!(server.terminate().success());
}

#[tokio::test]
async fn a_new_certificate_is_served_without_a_restart() {
    let site = Site::empty();
    let install = || {
        let authority = Authority::generate().unwrap();
        let own = authority.issue(&["127.0.0.1"]).unwrap();
        site.write("own.pem", own.certificate);
        site.write("own.key", own.key);
        Dialer::new().tls(authority.tls(&[]).unwrap())
    };
    install();
    site.write("c.toml", "tls.certificate = 'own.pem'\ntls.key = 'own.key'");
    let server = site.serve(&["--config", "c.toml"]);
    let port = server
        .address("sip-tls")
        .rsplit(':')
        .next()
        .unwrap()
        .parse()
        .unwrap();
    let dialer = install();
    let renewed = async {
        while dialer.connect("127.0.0.1", port, true).await.is_err() {
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    };
    soon(renewed).await;
}
