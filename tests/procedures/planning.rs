//! Where bearers are, what goes onto them, and the planner's choices.

use std::time::Duration;

use mbcast_access::Scope;
use mbcast_client::signalling::LocationReport;
use mbcast_client::{Envelope, Session, Urgency, Via};
use mbcast_control::{Group, Ingest};
use mbcast_net::{Dialer, HttpClient, HttpServer, Listener};
use serde_json::{Value, json};

use crate::bearers::{lossy, never_resend};
use crate::member::{Member, soon};
use crate::system::{System, crew, id};
use crate::traffic::text;

const MEDICS: &str = "sip:medics@fire.example";
const CELL: &str = "001-01-00000a7";

pub(crate) fn in_area(area: u16) -> LocationReport {
    let mut report = LocationReport::default();
    report.service_area = Some(area);
    report
}

async fn admin(system: &System, method: &str, path: &str, body: Value) -> Value {
    let server = HttpServer::start(
        Listener::bind("127.0.0.1:0".parse().unwrap()).unwrap(),
        system.server().admin_router(),
    );
    let request = http::Request::builder()
        .method(method)
        .uri(format!("http://{}/api/v1{path}", server.local_addr()))
        .header(
            "Authorization",
            format!(
                "Bearer {}",
                system
                    .key
                    .issue("tester", Scope::Operator, Duration::from_secs(600))
            ),
        )
        .header("Content-Type", "application/json");
    let response = HttpClient::new(Dialer::new())
        .request(request.body(body.to_string().into()).unwrap())
        .await
        .unwrap();
    assert!(response.status().is_success());
    serde_json::from_slice(
        &axum::body::to_bytes(response.into_body(), usize::MAX)
            .await
            .unwrap(),
    )
    .unwrap_or_default()
}

/// Sends until a message comes the way that it should. Every one has to come some way.
pub(crate) async fn until_via(session: &Session, member: &mut Member, via: Via) {
    soon(async {
        loop {
            session.send(&text("which way?")).await.unwrap();
            if member.reads("which way?").await.via == via {
                return;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    })
    .await;
}

#[tokio::test]
async fn location_reports_bring_a_bearer_that_goes_again_when_idle() {
    let system = System::with_bmsc(|config| {
        (
            config.mbms.bearer,
            config.mbms.dynamic_devices,
            config.mbms.idle,
        ) = (false, 2, Duration::from_millis(100));
        config.mbms.cells = [(CELL.into(), 7)].into();
    })
    .await;
    let [chief, mut ann, mut bob] = system.members(["chief", "ann", "bob"]).await;
    ann.set_location(in_area(7)).await.unwrap();
    let session = chief.open_session(&crew()).await.unwrap();
    until_via(&session, &mut ann, Via::Unicast).await;
    assert!(system.server().status().bearers.is_empty());
    assert_eq!(
        admin(&system, "GET", "/planner", Value::Null).await["sessions"][0]["reason"],
        "too few devices for a bearer"
    );

    let mut by_cell = LocationReport::default();
    by_cell.cell = Some(CELL.parse().unwrap());
    bob.set_location(by_cell).await.unwrap();
    until_via(&session, &mut ann, Via::Broadcast).await;
    let bearers = system.server().status().bearers;
    assert_eq!(
        (
            bearers.len(),
            bearers[0].dynamic,
            &bearers[0].service_areas[..]
        ),
        (1, true, &[7][..])
    );

    ann.set_location(in_area(8)).await.unwrap();
    until_via(&session, &mut ann, Via::Unicast).await;
    bob.sds().await;
    session.close().await;
    system.until(|status| status.bearers.is_empty()).await;
}

#[tokio::test]
async fn listening_reports_on_a_control_bearer_bring_a_data_bearer() {
    let system = System::with_bmsc(|config| {
        (config.mbms.control_rate, config.mbms.idle) = (Some(64_000), Duration::from_millis(100))
    })
    .await;
    let [chief, mut ann] = system.members(["chief", "ann"]).await;
    system.listening(2).await;
    let session = chief.open_session(&crew()).await.unwrap();
    until_via(&session, &mut ann, Via::Broadcast).await;
    let roles: Vec<_> = system
        .server()
        .status()
        .bearers
        .iter()
        .map(|bearer| (bearer.control, bearer.data, bearer.groups.len()))
        .collect();
    assert_eq!(roles, [(true, false, 0), (false, true, 1)]);
    session.close().await;
    system.until(|status| status.bearers.len() == 1).await;
}

#[tokio::test]
async fn groups_share_bearers_within_their_capacity_and_an_emergency_goes_over_it() {
    for (per_bearer, most, loads) in [(2, 1, vec![2]), (1, 2, vec![1, 1]), (1, 1, vec![1])] {
        let system = System::with_bmsc(|config| {
            (config.mbms.sessions_per_bearer, config.mbms.max_bearers) = (per_bearer, most);
            config
                .groups
                .push(Group::new(MEDICS, [id("chief"), id("ann")]));
        })
        .await;
        let both = |config: &mut mbcast_client::Config| config.groups.push(MEDICS.into());
        let (chief, mut ann) = (
            system.member("chief", both).await,
            system.member("ann", both).await,
        );
        system.listening(2).await;
        let mut medics = Envelope::group(MEDICS);
        let (_first, second) = (
            chief.open_session(&crew()).await.unwrap(),
            chief.open_session(&medics).await.unwrap(),
        );
        let full = per_bearer * most == 1;
        until_via(
            &second,
            &mut ann,
            if full { Via::Unicast } else { Via::Broadcast },
        )
        .await;
        assert_eq!(
            system
                .server()
                .status()
                .bearers
                .iter()
                .map(|bearer| bearer.groups.len())
                .collect::<Vec<_>>(),
            loads
        );
        if full {
            assert_eq!(
                admin(&system, "GET", "/planner", Value::Null).await["sessions"][1]["reason"],
                "the bearers are full"
            );
            medics.urgency = Urgency::Emergency;
            chief.send_sds(&medics, &text("which way?")).await.unwrap();
            until_via(&second, &mut ann, Via::Broadcast).await;
            system.until(|status| status.bearers[0].urgent).await;
        }
    }
}

#[tokio::test]
async fn the_operator_moves_an_area_to_unicast_and_back() {
    let mut system = System::with_bmsc(|_| ()).await;
    let [chief, mut ann, mut bob] = system.members(["chief", "ann", "bob"]).await;
    system.listening(3).await;
    let session = chief.open_session(&crew()).await.unwrap();
    for (set, via) in [
        (json!({"delivery": "unicast"}), Via::Unicast),
        (json!({"repair-percent": 33}), Via::Broadcast),
    ] {
        admin(&system, "PUT", "/planner/areas/1", set).await;
        until_via(&session, &mut ann, via).await;
        let mut file = system.file(50_000);
        file.mandatory = true;
        chief.send_file(&crew(), &file).await.unwrap();
        let (copy, _) = tokio::join!(ann.receives(&file), bob.receives(&file));
        assert_eq!(copy.broadcast_bytes > 0, via == Via::Broadcast);
    }
    let files = system.server().status().files;
    assert_eq!(files[0].plan.areas[0].reason, "the operator chose unicast");
    assert_eq!(
        (
            files[1].plan.repair_percent,
            &files[1].plan.repair_reason[..]
        ),
        (Some(33), "set by the operator")
    );
    system.restart_server().await;
    assert_eq!(
        admin(&system, "GET", "/planner", Value::Null).await["overrides"]["1"]["repair-percent"],
        33
    );
}

#[tokio::test]
async fn the_planner_learns_the_loss_and_spares_the_repairs() {
    let system = System::with_bmsc(|_| ()).await;
    let [mut chief] = system.members(["chief"]).await;
    let (mut ann, mut bob, mut cy) = (
        lossy(&system, "ann", 30.0).await,
        lossy(&system, "bob", 30.0).await,
        lossy(&system, "cy", 30.0).await,
    );
    system.listening(4).await;
    let mut repaired = Vec::new();
    for _ in 0..2 {
        let file = system.file(600_000);
        chief.send_file(&crew(), &file).await.unwrap();
        let copies = tokio::join!(ann.receives(&file), bob.receives(&file), cy.receives(&file));
        repaired.push(copies.0.repaired_bytes + copies.1.repaired_bytes + copies.2.repaired_bytes);
        chief.reports(3).await;
    }
    let plans: Vec<_> = system
        .server()
        .status()
        .files
        .into_iter()
        .map(|file| file.plan)
        .collect();
    assert!(
        plans[0].repair_percent.is_none() && plans[1].repair_percent > Some(35),
        "{plans:?}"
    );
    assert!(repaired[1] < repaired[0] / 2, "{repaired:?}");
}

#[tokio::test]
async fn a_file_is_broadcast_only_where_enough_members_are() {
    let system = System::with_bmsc(|config| config.mbms.bearer = false).await;
    let [chief, mut ann, mut bob, mut cy] = system.members(["chief", "ann", "bob", "cy"]).await;
    for (member, area) in [(&ann, 7), (&bob, 7), (&cy, 8)] {
        member.set_location(in_area(area)).await.unwrap();
    }
    let file = system.file(200_000);
    chief.send_file(&crew(), &file).await.unwrap();
    let (inside, _, outside) =
        tokio::join!(ann.receives(&file), bob.receives(&file), cy.receives(&file));
    assert!(inside.broadcast_bytes > 0 && outside.broadcast_bytes == 0);
    let plan = system.server().status().files.remove(0).plan;
    assert_eq!(
        plan.areas
            .iter()
            .map(|area| (area.area, area.broadcast))
            .collect::<Vec<_>>(),
        [(7, true), (8, false)]
    );
}

#[tokio::test]
async fn a_file_goes_by_http_if_the_bmsc_lacks_the_mission_critical_extension() {
    let (tell, mut asked) = tokio::sync::mpsc::channel(16);
    let refuse = async move |headers: http::HeaderMap| {
        let _ = tell.try_send(headers["3gpp-Required-Features"].clone());
        http::StatusCode::PRECONDITION_FAILED
    };
    let services = axum::routing::get(axum::Json(json!([]))).post(refuse);
    let other = HttpServer::start(
        Listener::bind("127.0.0.1:0".parse().unwrap()).unwrap(),
        axum::Router::new().route("/xmb/services", services),
    );
    let mut system = System::with_bmsc(|_| ()).await;
    system.xmb_url = Some(
        format!("http://{}/xmb", other.local_addr())
            .parse()
            .unwrap(),
    );
    system.restart_server().await;
    let [chief, mut ann, mut bob] = system.members(["chief", "ann", "bob"]).await;
    system.listening(3).await;
    let mut file = system.file(200_000);
    file.mandatory = true;
    chief.send_file(&crew(), &file).await.unwrap();
    let (at_ann, at_bob) = tokio::join!(ann.receives(&file), bob.receives(&file));
    assert_eq!(at_ann.broadcast_bytes + at_bob.broadcast_bytes, 0);
    assert_eq!(asked.try_recv().unwrap(), "FilePush, MCExtension");
}

#[tokio::test]
async fn an_offer_goes_on_the_signalling_bearer_and_by_unicast_to_the_rest() {
    let system = System::with_bmsc(|config| {
        config.files.bearer_offers = true;
        never_resend(config);
    })
    .await;
    let trusting = |config: &mut mbcast_client::Config| config.bearer_offers = true;
    let (mut ann, mut bob) = (
        system.member("ann", trusting).await,
        system.member("bob", trusting).await,
    );
    let (chief, mut cy) = (
        system.member("chief", trusting).await,
        system.member("cy", |config| config.downlink = None).await,
    );
    system.listening(3).await;
    let file = system.file(200_000);
    chief.send_file(&crew(), &file).await.unwrap();
    assert!(
        tokio::join!(ann.receives(&file), bob.receives(&file), cy.receives(&file))
            .0
            .broadcast_bytes
            > 0
    );
    system.until(|status| status.pending_deliveries == 0).await;
    assert!(
        system.server().status().sds.unicast_deliveries <= 1,
        "only cy needed the offer by unicast"
    );
}

#[tokio::test]
async fn the_bmsc_pulls_a_file_and_repeats_it() {
    let system = System::with_bmsc(|config| {
        (
            config.files.ingest,
            config.files.repetitions,
            config.files.repair_percent,
        ) = (Ingest::Pull, 3, Some(0));
    })
    .await;
    let [chief, mut ann, mut bob] = system.members(["chief", "ann", "bob"]).await;
    system.listening(3).await;
    let file = system.file(200_000);
    chief.send_file(&crew(), &file).await.unwrap();
    assert!(
        tokio::join!(ann.receives(&file), bob.receives(&file))
            .0
            .broadcast_bytes
            > 0
    );
    system
        .until(|_| system.downlink.stats().bytes > 3 * 200_000)
        .await;
}

#[tokio::test]
async fn a_large_file_from_the_media_plane_is_handed_to_the_user_service() {
    let system = System::with_bmsc(|config| config.files.user_service_bytes = Some(300_000)).await;
    let [mut chief, mut bob] = system.members(["chief", "bob"]).await;
    let mut ann = lossy(&system, "ann", 5.0).await;
    system.listening(3).await;
    let mut file = system.file(300_000);
    file.media_plane = true;
    chief.send_file(&crew(), &file).await.unwrap();
    assert!(
        tokio::join!(ann.receives(&file), bob.receives(&file))
            .0
            .recovered_bytes
            > 0
    );
    assert_eq!(chief.reports(2).await.successful, 2);
}

#[tokio::test]
async fn a_member_leaves_coverage_in_the_middle_of_a_file() {
    let system = System::with_bmsc(never_resend).await;
    let [chief, mut ann, mut bob] = system.members(["chief", "ann", "bob"]).await;
    system.listening(3).await;
    let mut file = system.file(600_000);
    (file.mandatory, file.media_plane) = (true, true);
    let leaving = async {
        system
            .until(|status| status.bearers[0].bytes > 100_000)
            .await;
        ann.set_coverage(false);
        ann.receives(&file).await
    };
    let envelope = crew();
    let (sent, copy, _) = tokio::join!(
        chief.send_file(&envelope, &file),
        leaving,
        bob.receives(&file)
    );
    sent.unwrap();
    assert!(
        copy.broadcast_bytes > 0 && copy.repaired_bytes > 0,
        "{copy:?}"
    );
}

#[tokio::test]
async fn the_delivery_benchmark_and_its_model_agree() {
    let total = async |mode: &[&str]| {
        let mut command = tokio::process::Command::from(crate::launch::mbcast());
        command.args(
            "bench delivery --clients 3 --size 1MB --loss 30 --burst 1 --files 1 --json".split(' '),
        );
        let output = soon(command.args(mode).kill_on_drop(true).output())
            .await
            .unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        serde_json::from_slice::<Value>(&output.stdout).unwrap()["tables"][0]["rows"][0]["total"]
            .as_f64()
            .unwrap()
    };
    let (live, model) = (total(&[]).await, total(&["--simulate"]).await);
    assert!((live / model - 1.0).abs() < 0.25, "{live} and {model}");
}
