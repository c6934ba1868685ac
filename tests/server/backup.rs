//! `mbcast backup`, and starting from its copy.

use serde_json::Value;

use crate::site::{DISPATCHER, Site, http};

#[tokio::test]
async fn a_copy_of_a_running_server_restores_files_services_and_keys() {
    let site = Site::init();
    let server = site.serve(&["--config", "mbcast.toml"]);
    site.ok(&["certificate", "cp"]);
    let (tls, user, provider) = (
        site.tls(Some("cp")),
        site.token(DISPATCHER, "user"),
        site.token("cp", "xmb"),
    );
    let (status, upload) = http(
        &tls,
        "POST",
        server.address("files"),
        Some(&user),
        "the plan",
    )
    .await;
    assert_eq!(status, 201, "{upload}");
    let upload: Value = serde_json::from_str(&upload).unwrap();
    let id = upload["url"].as_str().unwrap().rsplit('/').next().unwrap();
    let services = format!("{}/services", server.address("xmb"));
    let (_, created) = http(&tls, "POST", &services, Some(&provider), "").await;
    let service = serde_json::from_str::<Value>(&created).unwrap()["service-res-id"].clone();

    site.ok(&["backup", "copies/monday"]);
    site.fails(2, &["backup", "copies/monday"]);
    assert!(
        site.fails(1, &["backup", "mbcast-data/inner"])
            .contains("inside")
    );
    drop(server);
    std::fs::remove_dir_all(site.path("mbcast-data")).unwrap();

    let server = site.serve(&["--config", "mbcast.toml", "--data", "copies/monday"]);
    let file = format!("{}/{id}", server.address("files"));
    assert_eq!(
        http(&tls, "GET", &file, Some(&user), "").await,
        (200, "the plan".into())
    );
    let service = format!("{}/services/{service}", server.address("xmb"));
    assert_eq!(
        http(&tls, "GET", &service, Some(&provider), "").await.0,
        200
    );
}
