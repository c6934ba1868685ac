//! `mbcast user`, `group`, `alias` and `import`, against a server that demands credentials and TLS.

use std::path::Path;

use serde_json::{Value, json};
use tokio::process::Command;

use crate::launch::Server;
use crate::member::soon;

fn mbcast(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::from(crate::launch::mbcast());
    command
        .args(arguments.split(' '))
        .current_dir(folder)
        .kill_on_drop(true);
    command
}

fn serve(folder: &Path) -> Server {
    let arguments = ["serve", "--free-ports", "--json"];
    Server::start(crate::launch::mbcast().args(arguments).current_dir(folder))
}

async fn run(folder: &Path, arguments: &str, status: i32) -> String {
    let output = soon(mbcast(folder, arguments).output()).await.unwrap();
    let written = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(status), "{arguments}: {written}");
    written
}

#[tokio::test]
async fn the_directory_is_managed_from_the_command_line_and_outlasts_a_kill() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, server) = (folder.path(), serve(folder.path()));
    run(
        folder,
        "user add sip:ann@x --name Ann --rights default,release",
        0,
    )
    .await;
    assert!(
        run(folder, "user add sip:ann@x", 1)
            .await
            .contains("exists already")
    );
    assert!(
        run(folder, "user set sip:ann@x --rights fly", 1)
            .await
            .contains("`fly` is not a right")
    );
    assert!(
        run(folder, "user list --token wrong", 1)
            .await
            .contains("--token")
    );
    run(
        folder,
        "group add sip:crew@x --lossless --set max-sds-bytes=1000",
        0,
    )
    .await;
    run(folder, "group join sip:crew@x sip:ann@x", 0).await;
    run(folder, "alias add sip:driver@x --users sip:ann@x", 0).await;

    let save = |text: &str| {
        let utf16: Vec<u8> = format!("\u{feff}{text}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        std::fs::write(folder.join("crew.csv"), utf16).unwrap();
    };
    save(
        "ID;Name;Groups\r\nsip:bob@x;Bøb;sip:crew@x\r\n\r\nbroken;;\r\nsip:cy@x;;sip:nowhere@x\r\n",
    );
    let complaint = run(folder, "import crew.csv", 1).await;
    assert!(
        complaint.contains("line 4") && complaint.contains("line 5"),
        "{complaint}"
    );
    assert_eq!(run(folder, "user list", 0).await, "sip:ann@x  Ann\n");
    save("ID;Name;Groups\r\nsip:bob@x;Bøb;sip:crew@x\r\n");
    assert_eq!(
        run(folder, "import crew.csv", 0).await,
        "1 created, 0 changed, 0 unchanged\n"
    );
    assert_eq!(
        run(folder, "user remove sip:ann@x --json", 0)
            .await
            .parse::<Value>()
            .unwrap(),
        json!({"id": "sip:ann@x", "removed": true})
    );

    drop(server);
    let _server = serve(folder);
    assert_eq!(run(folder, "user list", 0).await, "sip:bob@x  Bøb\n");
    let group: Value =
        serde_json::from_str(&run(folder, "group show sip:crew@x --json", 0).await).unwrap();
    assert_eq!(
        [
            &group["members"],
            &group["lossless"],
            &group["max-sds-bytes"]
        ],
        [&json!(["sip:bob@x"]), &json!(true), &json!(1000)]
    );
}
