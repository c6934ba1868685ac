use std::time::Duration;

use mbcast_mb2::GcsConfig;

#[test]
fn every_faulty_setting_is_named() {
    let mut config = GcsConfig::default();
    (config.hold, config.heartbeat) = (Duration::ZERO, Duration::from_millis(10));
    assert_eq!(config.validate(), Ok(()));

    (config.peer, config.destination_host) = ("host:0".into(), Some(String::new()));
    config.heartbeat = Duration::from_millis(9);
    config.timers.watchdog = Duration::from_secs(86_401);
    assert_eq!(
        Vec::from_iter(config.validate().unwrap_err().to_string().lines()),
        [
            r#"peer: "host:0" is not an address such as 127.0.0.1:3868"#,
            r#"destination-host: "" is not a Diameter host or realm"#,
            "heartbeat: must be from 10ms to 1day",
            "timers.watchdog: must be from 10ms to 1day",
        ]
    );
}
