//! What a faulty configuration is told.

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

#[test]
fn check_names_every_fault_by_its_key() {
    let site = Site::init();
    assert!(site.ok(&["check"]).contains("users: 3, groups: 1"));
    let config =
        "tls.key = 'k'\nadmin.listen = '127.0.0.1:8080'\nbmsc.mtu = 9\nmcdata.mbms.rate = 1";
    site.write("mbcast.toml", config);
    let error = site.fails(2, &["check"]);
    for key in [
        "tls:",
        "content-store.listen",
        "bmsc.mtu",
        "mcdata.mbms.rate",
    ] {
        assert!(error.contains(key), "{key}: {error}");
    }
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
            .contains("unknown field `lab`")
    );
}

#[test]
fn init_leaves_a_configuration_alone() {
    let site = Site::empty();
    site.write("mbcast.toml", "# mine");
    site.fails(2, &["init"]);
    assert_eq!(std::fs::read(site.path("mbcast.toml")).unwrap(), b"# mine");
}
