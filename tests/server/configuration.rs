//! What a faulty configuration is told.

use serde_json::Value;

use crate::site::Site;

#[test]
fn an_unknown_key_is_shown_with_its_line_and_nothing_is_made() {
    let site = Site::empty();
    site.write(
        "c.toml",
        "[mcdata]\nlisten = \"127.0.0.1:0\"\nidentty = \"sip:a@x\"\n",
    );
    let error = site.fails(2, &["serve", "--config", "c.toml"]);
    assert!(
        error.contains("line 3") && error.contains("identty"),
        "{error}"
    );
    assert!(!site.path("mbcast-data").exists());
}

/// Each line that ends in a comment has one fault, whose text holds the comment.
const FAULTY: &str = r#"
shards = 2 # shards: unknown key; did you mean `engine.shards`?
admin.listen = "0.0.0.0:8080" # content-store.listen: port 8080 is also that of admin.listen
msrp.listen = 127.0.0.1:2855 # needs quotes
[tls] # tls:
key = "k"
[engine]
busy_poll = true # did you mean `busy-poll`?
pin = "yes" # expected true or false
max-connections = 0 # engine.max-connections: must be more than zero
leg-backlog-bytes = 1 # engine.leg-backlog-bytes: must be at least
[mcdata.timerz] # did you mean `timers`?
resend = 60 # expected a duration such as
[mcdata.mbms]
rate = 1 # mcdata.mbms.rate
[[mcdata.users]]
id = 7 # expected text in quotes
[[tokens.providers]] # `audience` is missing
issuer = "https://id.example"
[[tokens.providers]]
issuer = "https://other.example"
audience = "mcdata"
key-set-url = "https://other.example/keys"
ca = "absent.pem" # tokens.providers.ca
[[mcdata.users]] # mcdata.users.id
name = "Nobody"
[[mcdata.users]]
id = "sip:a@x"
colour = "red" # the keys here are id,
[[mcdata.users]]
id = "sip:a@x" # is given twice
[mcdata.groups] # write [[mcdata.groups]]
id = "sip:g@x"
[[pcrf]] # write [pcrf]
rx.peer = "pcrf.example"
[content-store]
max-uploads = 0 # content-store.max-uploads
[bmsc]
mtu = 9 # bmsc.mtu
ttl = 300 # from 0 to 255
[bmsc.xmb]
repair-percent = 2000 # bmsc.xmb.repair-percent
port = 0 # bmsc.xmb.port
ue-listen = "127.0.0.1:5060" # is also that of mcdata.listen
[bmsc.mb2]
user-plane-ports = [1, "2"] # from 0 to 65535
heartbeat = "0s" # bmsc.mb2.heartbeat
timers.watchdog = "0s" # bmsc.mb2.timers.watchdog
"#;

#[test]
fn check_gives_every_fault_once_with_its_line() {
    let site = Site::init();
    assert!(site.ok(&["check"]).contains("users: 3, groups: 1"));
    site.write("mbcast.toml", FAULTY);
    let error = site.fails(2, &["check"]);
    let expected = (1..).zip(FAULTY.lines());
    let expected = expected.filter_map(|(number, line)| Some((number, line.split_once(" # ")?.1)));
    let expected = Vec::from_iter(expected);
    assert_eq!(error.lines().count(), expected.len(), "{error}");
    for (told, (number, words)) in error.lines().zip(&expected) {
        let place = format!("mbcast.toml, line {number}: ");
        assert!(
            told.contains(&place) && told.contains(words),
            "{words}: {error}"
        );
    }

    let result: Value = serde_json::from_slice(&site.run(&["check", "--json"]).stdout).unwrap();
    assert_eq!(result["valid"], false);
    assert_eq!(result["faults"].as_array().unwrap().len(), expected.len());
    assert_eq!(result["faults"][0]["line"], 2);
}

#[test]
fn what_a_word_processor_did_to_a_line_is_named() {
    let site = Site::empty();
    for (line, cause) in [("data\u{a0}= 'd'", "no-break"), ("data = “d”", "curly")] {
        site.write("mbcast.toml", line);
        let error = site.fails(2, &["check"]);
        assert!(error.contains("line 1") && error.contains(cause), "{error}");
    }
}

#[test]
fn no_fault_repeats_a_password() {
    let site = Site::empty();
    let url = "'postgres://u:hunter2@h/d'";
    let config = format!("databse = {url}\ncluster = {url}\ns3.secret-access-key = 'hunter2'");
    site.write("mbcast.toml", config);
    let error = site.fails(2, &["check"]);
    assert!(
        error.contains("line 3") && !error.contains("hunter2"),
        "{error}"
    );
}

#[test]
fn check_warns_of_the_host_and_still_passes() {
    let site = Site::empty();
    let cpus = std::thread::available_parallelism().unwrap();
    let config = format!("engine = {{ shards = {cpus}, max-connections = 4_000_000_000 }}");
    site.write("mbcast.toml", config);
    let said = site.ok(&["check"]);
    for words in ["warning: cpus: ", "warning: open-files: ", "is valid"] {
        assert!(said.contains(words), "{said}");
    }
}

#[test]
fn a_listener_of_the_bmsc_off_loopback_is_one_fault() {
    let site = Site::empty();
    site.write("c.toml", "\nbmsc.mb2.listen = '0.0.0.0:0'");
    let error = site.fails(2, &["serve", "--lab", "--config", "c.toml"]);
    assert!(
        error.contains("line 2: bmsc.mb2.listen: lab mode"),
        "{error}"
    );
    assert_eq!(error.lines().count(), 1, "{error}");
}

#[test]
fn lab_mode_keeps_to_loopback_and_no_file_can_turn_it_on() {
    let site = Site::empty();
    site.write("c.toml", "content-store.listen = '0.0.0.0:0'");
    for command in ["serve", "bmsc"] {
        let error = site.fails(2, &[command, "--lab", "--config", "c.toml"]);
        assert!(error.contains("content-store.listen: lab mode"), "{error}");
    }
    site.write("c.toml", "lab = true");
    assert!(
        site.fails(2, &["serve", "--config", "c.toml"])
            .contains("line 1: lab: unknown key")
    );
}

#[test]
fn init_leaves_a_configuration_alone() {
    let site = Site::empty();
    site.write("mbcast.toml", "# mine");
    site.fails(2, &["init"]);
    assert_eq!(std::fs::read(site.path("mbcast.toml")).unwrap(), b"# mine");
}
