//! Every check passes against our BM-SC, and fails against one that misbehaves in its way.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::StreamExt;
use mbcast_bmsc::{Bmsc, Config, Downlink};
use mbcast_diameter::{Message, ResultCode, base};
use mbcast_mb2::Qos;
use mbcast_mb2::control_plane::{
    BearerAction, BearerRequest, BearerResult, DeallocationResult, Features, GCS_ACTION,
    GCS_NOTIFICATION, QosRequest,
};
use serde_json::Value;
use tempfile::TempDir;
use tokio::process::Command;

use crate::twist::{self, Twist, answer, bearer_requests, bearer_responses, lose, request, result};

struct Run {
    status: i32,
    output: String,
    tmgis_left: usize,
}

impl Run {
    fn checks(&self) -> Vec<Value> {
        let mut report: Value = serde_json::from_str(&self.output).unwrap();
        serde_json::from_value(report["checks"].take()).unwrap()
    }
}

/// Probes a new BM-SC that has 1 Mbit/s in each area. `flags` replace the patient defaults.
async fn probe(change: impl FnOnce(&mut Config), twist: Twist, flags: &str) -> Run {
    // Nothing else listens on this loopback address, so the port stays free.
    let ear = std::net::Ipv4Addr::from(0x7f80_0000 | rand::random_range(1..0xffff));
    let downlink = std::net::UdpSocket::bind((ear, 0))
        .unwrap()
        .local_addr()
        .unwrap();
    let mut config = Config::default();
    config.xmb.listen.set_port(0);
    config.mb2.listen.set_port(0);
    config.radio.capacity = Some(1_000_000);
    config.downlinks = vec![Downlink::Tunnel(downlink)];
    change(&mut config);
    let folder = TempDir::new().unwrap();
    let bmsc = Bmsc::builder(config, folder.path())
        .lab(true)
        .start()
        .await
        .unwrap();
    let address = twist::in_front_of(bmsc.mb2_address(), twist).await;

    let mut command = Command::from(crate::launch::mbcast());
    command.args([
        "probe",
        "mb2",
        &address.to_string(),
        "--lab",
        "--capacity",
        "1Mbit",
    ]);
    command
        .args(["--downlink", &downlink.to_string()])
        .args(flags.split_whitespace());
    for flag in ["--timeout", "--wait"]
        .into_iter()
        .filter(|flag| !flags.contains(flag))
    {
        command.args([flag, "60s"]);
    }
    let output = command.kill_on_drop(true).output().await.unwrap();
    let tmgis_left = bmsc.status().mb2.tmgis;
    bmsc.shutdown().await;
    Run {
        status: output.status.code().unwrap(),
        output: String::from_utf8(output.stdout).unwrap(),
        tmgis_left,
    }
}

fn untouched(_: &mut Message) {}

fn errors_are_hidden(message: &mut Message) {
    result(message, message.header.command, ResultCode::SUCCESS);
}

fn refusals_are_hidden(message: &mut Message) {
    bearer_responses(message, |response| response.result = BearerResult::SUCCESS);
}

/// Makes an operation into an update that changes nothing.
fn ignore(action: BearerAction, request: &mut BearerRequest) {
    if request.action == action {
        (request.action, request.area) = (BearerAction::Update, None);
        request.qos = Some(QosRequest::default());
    }
}

enum Cause {
    /// A fault of `mbcast bmsc --misbehave`.
    Fault(&'static str),
    Twisted(Twist),
}
use Cause::{Fault, Twisted};

/// A check with any flags it needs, the misbehaviour, and words of the failure it must report.
#[rustfmt::skip]
const FAILURES: &[(&str, Cause, &str)] = &[
    ("capabilities", Twisted(|m| result(m, base::CAPABILITIES_EXCHANGE, ResultCode(5010))), "NO_COMMON_APPLICATION"),
    ("watchdog", Twisted(|m| result(m, base::DEVICE_WATCHDOG, ResultCode(3001))), "3001"),
    ("answer-form", Twisted(|m| if !m.header.request { m.avps.remove(base::SESSION_ID) }), "Session-Id"),
    ("features", Twisted(|m| answer(m, |a| a.features = Features::all())), "offer of no features"),
    ("heartbeat", Twisted(|m| answer(m, |a| a.restart_counter = None)), "no Restart-Counter"),
    ("tmgi-allocate", Fault("mb2-refuse"), "resources exceeded"),
    ("tmgi-refresh", Twisted(|m| request(m, |r| r.allocation.iter_mut().for_each(|a| a.count = 1))), "alone"),
    ("tmgi-deallocate", Twisted(|m| answer(m, |a| a.deallocations.clear())), "no TMGI-Deallocation-Response"),
    ("tmgi-deallocate-all", Twisted(|m| request(m, |r| r.deallocation = r.deallocation.take().filter(|l| !l.is_empty()))), "can still be refreshed"),
    ("tmgi-unknown", Twisted(|m| answer(m, |a| a.deallocations.iter_mut().for_each(|d| d.result = DeallocationResult::SUCCESS))), "free TMGI gave: success"),
    ("tmgi-expiry --longest-lifetime 1h", Fault("mb2-expire=10ms"), "promised 3600s"),
    ("server-restart", Twisted(|m| request(m, |r| r.restart_counter = None)), "can still be refreshed"),
    ("bearer-start", Twisted(|m| bearer_responses(m, |r| r.address = None)), "no BMSC-Address"),
    ("bearer-start-no-tmgi", Twisted(|m| bearer_responses(m, |r| r.lifetime = None)), "no MBMS-Session-Duration"),
    ("bearer-update", Twisted(|m| bearer_requests(m, |r| ignore(BearerAction::Update, r))), "overlapping"),
    ("bearer-update-rate", Twisted(refusals_are_hidden), "changed the bit rate"),
    ("bearer-stop", Twisted(|m| bearer_requests(m, |r| ignore(BearerAction::Stop, r))), "got \"success\""),
    ("bearer-overlap", Twisted(refusals_are_hidden), "expected \"overlapping"),
    ("bearer-cell-list", Twisted(|m| bearer_requests(m, |r| r.area = None)), "invalid AVP combination"),
    ("bearer-start-time --wait 10ms", Twisted(|m| {
        lose(m, GCS_NOTIFICATION, true);
        bearer_responses(m, |r| r.result |= BearerResult::ACTIVATION_ONGOING);
    }), "no notification of the activation"),
    ("bearer-batch", Twisted(|m| answer(m, |a| a.bearers.reverse())), "in the order"),
    ("bearer-unknown", Twisted(refusals_are_hidden), "expected \"unknown flow"),
    ("bearer-incomplete", Twisted(refusals_are_hidden), "not refused"),
    ("admission", Twisted(|m| bearer_requests(m, |r| r.qos.iter_mut().for_each(|q| q.guaranteed_bitrate = Some(1)))), "expected \"resources exceeded"),
    ("preemption --wait 10ms", Twisted(|m| lose(m, GCS_NOTIFICATION, true)), "no notification of the displaced"),
    ("forwarding --wait 100ms", Fault("downlink-loss"), "nothing sent to"),
    ("forwarding-ends --silence 60s", Twisted(|m| bearer_requests(m, |r| ignore(BearerAction::Stop, r))), "still forwards"),
    ("rate-policing --wait 100ms", Fault("downlink-loss"), "nothing sent to"),
    ("source-policing --wait 100ms", Fault("downlink-loss"), "nothing sent to"),
    ("missing-avp", Twisted(errors_are_hidden), "expected 5005"),
    ("repeated-avp", Twisted(|m| m.avps.remove(base::FAILED_AVP)), "no Failed-AVP"),
    ("malformed-avp", Twisted(|m| result(m, GCS_ACTION, ResultCode::UNABLE_TO_COMPLY)), "expected 5014"),
    ("unknown-avp", Twisted(errors_are_hidden), "expected 5001"),
    ("unknown-command", Twisted(|m| m.header.error = false), "E bit"),
    ("disconnect", Twisted(|m| lose(m, base::DISCONNECT_PEER, false)), "no Disconnect-Peer-Answer"),
];

fn name(case: &str) -> &str {
    case.split(' ').next().unwrap()
}

#[tokio::test]
async fn our_bmsc_passes_every_check_and_is_left_empty() {
    let short_lived = |config: &mut Config| config.mb2.tmgi_lifetime = Duration::from_secs(1);
    let (all, expiry) = tokio::join!(
        probe(|_| {}, untouched, "--json"),
        probe(short_lived, untouched, "--json --only tmgi-expiry"),
    );
    assert_eq!(
        (all.status, all.tmgis_left, expiry.status),
        (0, 0, 0),
        "{}{}",
        all.output,
        expiry.output
    );
    let passed = [all.checks(), expiry.checks()].concat();
    let passed = passed.iter().filter(|check| check["result"] == "pass");
    let passed = BTreeSet::from_iter(passed.map(|check| check["name"].as_str().unwrap()));
    assert_eq!(passed.len(), all.checks().len(), "{}", all.output);
    assert_eq!(
        passed,
        FAILURES.iter().map(|(case, ..)| name(case)).collect(),
        "each check needs a way to fail"
    );
}

#[tokio::test]
async fn each_check_fails_against_its_misbehaviour() {
    let attempt = async |(case, cause, words): &(&str, Cause, &str)| {
        let flags = format!("--json --only {case}");
        let run = match cause {
            Fault(fault) => {
                probe(|config| config.misbehave(fault).unwrap(), untouched, &flags).await
            }
            Twisted(twist) => probe(|_| {}, *twist, &flags).await,
        };
        let check = &run.checks()[0];
        assert!(
            check["result"] == "fail" && check["detail"].as_str().unwrap().contains(words),
            "{case}: {}",
            run.output
        );
        assert_eq!((run.status, run.tmgis_left), (1, 0), "{case}");
    };
    futures_util::stream::iter(FAILURES)
        .for_each_concurrent(4, attempt)
        .await;
}

#[tokio::test]
async fn what_is_optional_is_reported_as_not_supported() {
    // Seen as relayed, and with no list of sources, a lab BM-SC takes packets from anywhere.
    let bare: Twist = |message| {
        answer(message, |answer| answer.features = Features::empty());
        if message.header.command == base::CAPABILITIES_EXCHANGE && message.header.request {
            message.avps.remove(base::ORIGIN_HOST);
            message
                .avps
                .push(base::ORIGIN_HOST.avp(&"relay".to_owned()));
        }
    };
    let run = probe(
        |_| {},
        bare,
        "--json --silence 60s --only heartbeat,bearer-cell-list,source-policing",
    )
    .await;
    let results = Vec::from_iter(
        run.checks()
            .into_iter()
            .map(|check| check["result"].clone()),
    );
    assert_eq!(
        (run.status, results),
        (0, vec![Value::from("not-supported"); 3])
    );
}

#[tokio::test]
async fn a_bmsc_that_does_not_police_is_reported_so() {
    let generous: Twist = |message| {
        bearer_requests(message, |request| {
            request.qos = Some(Qos::new(70, u32::MAX).into())
        });
    };
    // A busy machine may drop a packet of the flood by itself, which looks like policing.
    for _ in 0..20 {
        let flags = "--json --silence 10s --only rate-policing";
        let run = probe(|config| config.radio.capacity = None, generous, flags).await;
        if run.checks()[0]["result"] == "not-supported" {
            return;
        }
    }
    panic!("the flood never came out whole");
}

#[tokio::test]
async fn a_failure_shows_its_exchange_as_text_and_junit() {
    let folder = TempDir::new().unwrap();
    let junit = folder.path().join("junit.xml");
    let flags = format!("--only tmgi-allocate,watchdog --junit {}", junit.display());
    let run = probe(
        |config| config.misbehave("mb2-refuse").unwrap(),
        untouched,
        &flags,
    )
    .await;
    for text in [&run.output, &std::fs::read_to_string(junit).unwrap()] {
        assert!(
            text.contains("TMGI-Number = 2") && text.contains("0x4 (resources exceeded)"),
            "{text}"
        );
    }
    assert!(
        run.output
            .ends_with("1 passed, 1 failed, 0 not supported, 0 skipped\n")
    );
    assert_eq!(
        probe(|_| {}, untouched, "--only no-such-check")
            .await
            .status,
        2
    );
}

#[tokio::test]
async fn a_tmgi_whose_answer_never_came_is_cleaned_up_too() {
    let slow = |config: &mut Config| config.misbehave("mb2-delay=1h").unwrap();
    let run = probe(slow, untouched, "--json --only tmgi-allocate --timeout 3s").await;
    assert_eq!((run.status, run.tmgis_left), (1, 0));
    assert!(
        run.output.contains("no answer in time") || run.output.contains("does not answer"),
        "{}",
        run.output
    );
}
