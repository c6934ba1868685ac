//! `mbcast client`, as a user runs it.

use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use mbcast_client::Event;
use mbcast_net::{HttpServer, Listener};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use crate::member::{event, soon};
use crate::system::{CREW, System, crew, id, to};
use crate::traffic::{confirmed, text};

struct Run {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl System {
    /// `CREW` in `arguments` stands for the group, and `@name` for that user.
    fn command(&self, name: &str, arguments: &str) -> Command {
        let mut command = Command::from(crate::launch::mbcast());
        command.arg("client").args(arguments.split(' ').map(|word| {
            word.strip_prefix('@')
                .map_or(word.replace("CREW", CREW), id)
        }));
        command
            .env("MBCAST_USER", id(name))
            .env("MBCAST_TOKEN", self.token(name))
            .env("MBCAST_SERVER", self.config.listen.to_string());
        command.current_dir(self.folder.path()).kill_on_drop(true);
        command
    }

    fn spawn(&self, name: &str, arguments: &str) -> Run {
        let mut child = self
            .command(name, arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        Run {
            lines: BufReader::new(child.stdout.take().unwrap()).lines(),
            child,
        }
    }

    async fn listen(&self, name: &str, arguments: &str) -> Run {
        let mut run = self.spawn(name, &format!("listen --json --group CREW {arguments}"));
        run.event("ready").await;
        run
    }

    /// Runs a command that must end with `status`, and gives all that it wrote.
    async fn run(&self, name: &str, arguments: &str, status: i32) -> String {
        let output = soon(self.command(name, arguments).output()).await.unwrap();
        let written = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_eq!(output.status.code(), Some(status), "{arguments}: {written}");
        written
    }
}

impl Run {
    async fn line(&mut self) -> String {
        soon(self.lines.next_line())
            .await
            .unwrap()
            .expect("the command has ended")
    }

    async fn event(&mut self, name: &str) -> Value {
        loop {
            let event: Value = serde_json::from_str(&self.line().await).unwrap();
            if event["event"] == name {
                return event;
            }
        }
    }

    async fn succeeds(mut self) {
        assert!(soon(self.child.wait()).await.unwrap().success());
    }
}

#[tokio::test]
async fn a_listener_gets_a_message_a_file_and_an_alert() {
    let system = System::start(|_| ()).await;
    let mut bob = system.listen("bob", "--out inbox --count 3").await;
    let said = system
        .run(
            "ann",
            "sds --group CREW hello --location -33.9,151.2 --report both --wait 60s",
            0,
        )
        .await;
    assert!(
        said.contains("1 of 1 reported") && said.contains("delivered-and-read"),
        "{said}"
    );
    let sds = bob.event("sds").await;
    assert_eq!(
        (&sds["sender"], &sds["payloads"][0]["text"]),
        (&id("ann").into(), &"hello".into())
    );
    assert_eq!(
        sds["payloads"][1]["latitude"].as_f64().unwrap().round(),
        -34.0
    );

    let file = system.file(200_000).path;
    system
        .run(
            "ann",
            &format!("file --to @bob {} --name plan.pdf --report", file.display()),
            0,
        )
        .await;
    assert_eq!(bob.event("file").await["verified"], true);
    assert!(
        std::fs::read(system.folder.path().join("inbox/plan.pdf")).unwrap()
            == std::fs::read(file).unwrap()
    );

    system
        .run("ann", "alert --group CREW --position 51.5,-0.12", 0)
        .await;
    assert_eq!(
        bob.event("emergency").await["location"]["latitude"]
            .as_f64()
            .unwrap()
            .floor(),
        51.0
    );
    bob.succeeds().await;
    system.run("ann", "alert --group CREW --cancel", 0).await;
    let status = system.server().status();
    assert_eq!((status.clients, status.groups[0].alerts.len()), (0, 0));
}

#[tokio::test]
async fn another_users_text_cannot_steer_the_terminal() {
    let system = System::start(|_| ()).await;
    let [ann] = system.members(["ann"]).await;
    let mut bob = system.spawn("bob", "listen --count 1");
    bob.line().await;
    ann.send_sds(&to("bob"), &text("a\x1b[2J\nb"))
        .await
        .unwrap();
    assert_eq!(
        bob.line().await,
        format!("{}: a\\u{{1b}}[2J\\nb", id("ann"))
    );
}

#[tokio::test]
async fn application_data_goes_to_its_program_and_is_not_shown() {
    let system = System::start(|_| ()).await;
    let program = system.folder.path().join("program");
    std::fs::write(
        &program,
        "#!/bin/sh\n{ echo \"$MBCAST_SENDER $MBCAST_PAYLOADS\"; cat; } > got\n",
    )
    .unwrap();
    std::fs::set_permissions(&program, std::fs::Permissions::from_mode(0o755)).unwrap();
    let mut bob = system
        .listen("bob", "--app telemetry=./program --count 1")
        .await;
    system
        .run(
            "ann",
            "sds --to @bob --app telemetry $(date) --report read --wait 60s",
            0,
        )
        .await;
    assert_eq!(soon(bob.lines.next_line()).await.unwrap(), None);
    assert_eq!(
        std::fs::read_to_string(system.folder.path().join("got")).unwrap(),
        format!("{} text:7\n$(date)", id("ann"))
    );
}

#[tokio::test]
async fn application_data_that_is_queued_at_exit_still_reaches_its_program() {
    let system = System::start(|_| ()).await;
    let program = system.folder.path().join("program");
    std::fs::write(&program, "#!/bin/sh\ncat >> got\n").unwrap();
    std::fs::set_permissions(&program, std::fs::Permissions::from_mode(0o755)).unwrap();
    let listen = "listen --state state --app 7=./program";
    let briefly = format!("{listen} --timeout 100ms");
    system.run("bob", &briefly, 0).await;
    for text in ["a", "b", "c"] {
        let send = format!("sds --to @bob --app 7 {text}");
        system.run("ann", &send, 0).await;
    }
    system.run("bob", &format!("{listen} --count 1"), 0).await;
    let got = || std::fs::read_to_string(system.folder.path().join("got")).unwrap();
    // What that run had not taken yet is still with the server.
    soon(async {
        while got().len() < 3 {
            system.run("bob", &briefly, 0).await;
        }
    })
    .await;
    assert_eq!(got(), "abc");
}

#[tokio::test]
async fn a_session_sends_each_line_and_shows_the_answers() {
    let system = System::start(|_| ()).await;
    let [mut bob] = system.members(["bob"]).await;
    let mut ann = system.spawn("ann", "sds --json --session --group CREW");
    let mut input = ann.child.stdin.take().unwrap();
    input.write_all(b"one\ntwo\n").await.unwrap();
    let session = event!(bob, Event::SessionStarted(session) => session);
    bob.reads("one").await;
    bob.reads("two").await;
    session.send(&text("three")).await.unwrap();
    assert_eq!(ann.event("sds").await["payloads"][0]["text"], "three");
    drop(input);
    ann.succeeds().await;
    soon(session.ended()).await;
}

#[tokio::test]
async fn a_deferred_file_is_listed_and_fetched_later() {
    let system = System::start(|_| ()).await;
    let [mut ann] = system.members(["ann"]).await;
    let _bob = system.listen("bob", "--files defer").await;
    let mut file = system.file(1000);
    file.name = Some("later.txt".into());
    ann.send_file(&to("bob"), &file).await.unwrap();
    event!(ann, Event::Report(_));
    assert!(system.run("bob", "deferred", 0).await.contains("later.txt"));
    assert!(
        system
            .run("bob", "deferred --out inbox", 0)
            .await
            .contains("saved inbox/later.txt")
    );
    assert_eq!(system.run("bob", "deferred", 0).await, "");
}

#[tokio::test]
async fn the_store_is_synchronised_from_a_cursor() {
    let system = System::start(|config| config.groups[0].lossless = true).await;
    let [ann] = system.members(["ann"]).await;
    let mut stored = String::new();
    for words in ["first", "second"] {
        ann.send_sds(&crew(), &text(words)).await.unwrap();
        stored = system.run("bob", "store sync --cursor cursor", 0).await;
        assert!(
            stored.lines().count() == 1 && stored.contains(words),
            "{stored}"
        );
    }
    let flag = format!("store flag --json {}", stored.split(' ').next().unwrap());
    let flagged: Value = system.run("bob", &flag, 0).await.parse().unwrap();
    assert!(
        flagged["flag"] == "\\Seen" && flagged["set"] == true,
        "{flagged}"
    );
    let unseen = system.run("bob", "store list --unseen", 0).await;
    assert!(
        unseen.contains("first") && !unseen.contains("second"),
        "{unseen}"
    );
}

#[tokio::test]
async fn failures_say_what_went_wrong_and_set_the_status() {
    let system = System::start(|_| ()).await;
    for (name, arguments, status, words) in [
        (
            "ann",
            "sds --group CREW hello",
            1,
            "198 no users are affiliated",
        ),
        (
            "ann",
            "sds --group CREW --to @bob hello",
            2,
            "cannot be used with",
        ),
        (
            "ann",
            "sds --to @bob hello --token wrong",
            1,
            "101 service authorisation failed",
        ),
        (
            "ann",
            "file --to @bob absent.pdf",
            2,
            "cannot read absent.pdf",
        ),
        ("ann", "listen --downlink radio", 2, "tunnel:127.0.0.1:5000"),
        ("ann", "listen --count 1 --timeout 10ms", 1, "0 of 1"),
        ("outsider", "listen --group CREW", 1, "did not affiliate"),
    ] {
        let said = system.run(name, arguments, status).await;
        assert!(said.contains(words), "{arguments}: {said}");
    }
}

#[tokio::test]
async fn the_history_is_shown_to_the_sender_and_to_an_authorised_user() {
    let system = System::start(|_| ()).await;
    let admin = HttpServer::start(
        Listener::bind("127.0.0.1:0".parse().unwrap()).unwrap(),
        system.server().admin_router(),
    );
    let [mut ann, _bob] = system.members(["ann", "bob"]).await;
    let message = ann
        .send_sds(&crew(), &confirmed("noted"))
        .await
        .unwrap()
        .ids
        .message
        .to_string();
    ann.reports(1).await;
    let history = format!("history --admin-url {}", admin.base_url());
    for (name, shown) in [("ann", true), ("chief", true), ("cy", false)] {
        assert_eq!(
            system.run(name, &history, 0).await.contains(&message),
            shown,
            "{name}"
        );
    }
    let detail = system.run("ann", &format!("{history} {message}"), 0).await;
    let summary = format!("sds from {} to {CREW}: 1 of 1 reported\n", id("ann"));
    let report = format!("\n  {}: delivered 2", id("bob"));
    assert!(
        detail.contains(&summary) && detail.contains(&report),
        "{detail}"
    );
}
