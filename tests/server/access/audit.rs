//! What the audit log holds, and the forms in which it is read.

use mbcast_access::Scope;
use serde_json::{Value, json};

use super::handset::Handset;
use super::routes::Caller;
use super::sip::{logged_on, register};
use super::world::{ANN, EVE, World};
use crate::site::Site;

fn entries(site: &Site, filter: &[&str]) -> Vec<Value> {
    let lines = site.ok(&[&["audit", "--json"], filter].concat());
    lines
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn changes_log_ons_and_refusals_of_every_interface_are_recorded() {
    let world = World::start().await;
    let users = format!("{}/api/v1/users", world.server.address("admin"));
    let services = format!("{}/services", world.server.address("xmb"));
    world.site.ok(&["certificate", "news.example"]);
    world.secret(&world.site.token("desk", "admin"));
    let (desk, guest) = (
        Caller::holding(&world, "desk", Scope::Admin),
        Caller::holding(&world, "guest", Scope::Viewer),
    );
    let added = json!({"id": "sip:new@example.org", "rights": ["all"]});
    desk.json("POST", &users, &added.to_string()).await;
    guest.json("GET", &users, "").await;
    guest
        .send(
            "DELETE",
            &format!("{users}/sip%3Anew%40example.org"),
            "",
            "",
        )
        .await;

    let nobody = Caller::new("nobody", world.anonymous(), None);
    nobody.send("GET", &services, "", "").await;
    let provider = Caller::new("news", world.certified("news.example"), None);
    provider.json("POST", &services, "").await;

    let [ann, eve] = [ANN, EVE].map(|user| Caller::holding(&world, user, Scope::User));
    let file = ann
        .json("POST", world.server.address("files"), "plan")
        .await;
    let file = file["url"].as_str().unwrap();
    eve.send("GET", file, "", "").await;
    ann.json("DELETE", file, "").await;

    let mut stranger = Handset::connect(world.address("sip"), None).await.unwrap();
    stranger.ask(&register()).await;
    logged_on(&world, ANN).await;
    let site = world.finish();

    let all = entries(&site, &["--since", "1h"]);
    let told = all.iter().map(|entry| {
        let fields = ["interface", "who", "from", "status", "action"];
        fields
            .map(|name| entry[name].to_string().replace('"', ""))
            .join(" ")
    });
    let account = format!("uid {}", rustix::process::getuid().as_raw());
    let file = &file[file.find("/files").unwrap()..];
    assert_eq!(
        Vec::from_iter(told),
        [
            &format!("command {account} null null sign a certificate"),
            &format!("command {account} null null issue a token"),
            "admin desk 127.0.0.1 201 POST /api/v1/users",
            "admin guest 127.0.0.1 403 DELETE /api/v1/users/sip:new@example.org",
            "xmb null 127.0.0.1 401 GET /services",
            "xmb news.example 127.0.0.1 201 POST /services",
            &format!("files {EVE} 127.0.0.1 403 GET {file}"),
            &format!("files {ANN} 127.0.0.1 204 DELETE {file}"),
            &format!("sip null 127.0.0.1 403 REGISTER as {ANN}"),
            &format!("sip {ANN} 127.0.0.1 200 log on"),
        ]
    );
    assert_eq!(
        (&all[1]["detail"]["subject"], &all[2]["detail"]),
        (&json!("desk"), &added)
    );
    assert_eq!(entries(&site, &["--refused", "--who", "guest"]), all[3..4]);
    assert!(entries(&site, &["--since", "2999-01-01"]).is_empty());
    assert!(
        site.fails(2, &["audit", "--data", "elsewhere"])
            .contains("--config or --data")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_callers_text_stays_text_in_sql_the_audit_log_a_terminal_and_csv() {
    const NAME: &str = "=cmd|' /C calc'!A0\",\r\nadmin \x1b[2J";
    const SQL: &str = "x'); DROP TABLE schema_versions; --";
    let world = World::start().await;
    let admin = Caller::holding(&world, NAME, Scope::Admin);
    let api = format!("{}/api/v1", world.server.address("admin"));
    let user = json!({"id": "sip:o'--@example.org", "name": SQL});
    admin
        .json("POST", &format!("{api}/users"), &user.to_string())
        .await;
    let search = format!("{api}/history?sender=sip:'or'1'='1@example.org");
    assert_eq!(admin.json("GET", &search, "").await, json!([]));
    let site = world.finish();

    let _server = site.serve(&["--config", "mbcast.toml"]);
    assert!(
        site.ok(&["user", "show", "sip:o'--@example.org"])
            .contains(SQL)
    );
    assert_eq!(entries(&site, &[])[0]["who"], NAME);
    let escaped = r#"=cmd|' /C calc'!A0",\r\nadmin \u{1b}[2J"#;
    let shown = site.ok(&["audit"]);
    assert!(
        shown.lines().count() == 1 && shown.contains(escaped),
        "{shown}"
    );
    let sheet = site.ok(&["audit", "--csv"]);
    let rows: Vec<_> = csv::Reader::from_reader(sheet.as_bytes())
        .records()
        .map(Result::unwrap)
        .collect();
    assert_eq!((rows.len(), &rows[0][2]), (1, &*format!("'{escaped}")));
}
