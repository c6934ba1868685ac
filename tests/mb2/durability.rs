//! TMGIs and bearers outlive `kill -9`.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use mbcast_diameter::{Endpoint, Group, Identity, Node, Target, Timers};
use mbcast_mb2::control_plane::{
    APPLICATION, ActionAnswer, ActionRequest, BearerRequest, BearerResult, GCS_ACTION,
};
use mbcast_mb2::{Qos, ServiceArea, UdpFlow};
use mbcast_net::Dialer;
use tempfile::TempDir;
use tokio::net::UdpSocket;

use crate::launch::{Server, mbcast};

const PATIENCE: Duration = Duration::from_secs(90);

/// Starts `mbcast bmsc`, and returns it with the address of its MB2-C.
fn start(folder: &Path, downlink: SocketAddr) -> (Server, String) {
    let settings = "[bmsc]\nxmb.listen = '127.0.0.1:0'\nmb2.listen = '127.0.0.1:0'\nradio.capacity = 1_000_000";
    std::fs::write(folder.join("bmsc.toml"), settings).unwrap();
    let server = Server::start(
        mbcast()
            .args([
                "bmsc",
                "--lab",
                "--json",
                "--config=bmsc.toml",
                "--data=data",
            ])
            .args(["--downlink", &format!("tunnel:{downlink}")])
            .current_dir(folder),
    );
    let address = server.address("mb2").into();
    (server, address)
}

async fn ask(bmsc: &str, request: ActionRequest) -> ActionAnswer {
    let mut timers = Timers::default();
    timers.request_timeout = PATIENCE;
    let (endpoint, _requests) = Endpoint::new(Node::new(
        Identity::new("as", "example"),
        APPLICATION,
        timers,
    ));
    let connection = endpoint
        .connect(&Dialer::new(), &Target::parse(bmsc, false).unwrap())
        .await
        .unwrap();
    let request = endpoint
        .node()
        .request(GCS_ACTION, "as;1", "example", None, request.to_avps());
    ActionAnswer::from_avps(&connection.request(request).await.unwrap().avps).unwrap()
}

#[tokio::test]
async fn what_was_confirmed_survives_a_kill_and_forwarding_resumes() {
    let folder = TempDir::new().unwrap();
    let air = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let (process, bmsc) = start(folder.path(), air.local_addr().unwrap());
    let tmgis = ask(&bmsc, ActionRequest::allocate(3, Vec::new()))
        .await
        .allocation
        .unwrap()
        .tmgis;
    let whole_area =
        |tmgi| BearerRequest::start(tmgi, ServiceArea::single(1).into(), Qos::new(70, 1_000_000));
    let mut request = ActionRequest::deallocate(vec![tmgis[2]]);
    request.bearers.push(whole_area(Some(tmgis[0])));
    let before = ask(&bmsc, request).await;
    drop(process);

    let (_process, bmsc) = start(folder.path(), air.local_addr().unwrap());
    let flow = UdpFlow::new(
        "192.0.2.1:9".parse().unwrap(),
        "232.0.0.1:9".parse().unwrap(),
    );
    let packet = flow.unwrap().encapsulate(b"after the kill").unwrap();
    air.send_to(&packet, before.bearers[0].address.unwrap())
        .await
        .unwrap();
    let mut heard = vec![0; packet.len()];
    tokio::time::timeout(PATIENCE, air.recv(&mut heard))
        .await
        .unwrap()
        .unwrap();
    assert_eq!(heard, packet);

    let mut request = ActionRequest::allocate(0, tmgis.clone());
    request.bearers.push(whole_area(None));
    let after = ask(&bmsc, request).await;
    assert_eq!(after.allocation.unwrap().tmgis, tmgis[..2]);
    assert_eq!(after.bearers[0].result, BearerResult::RESOURCES_EXCEEDED);
    assert_eq!(after.restart_counter, before.restart_counter);
    let new = ask(&bmsc, ActionRequest::allocate(1, Vec::new()))
        .await
        .allocation
        .unwrap()
        .tmgis;
    assert!(!tmgis[..2].contains(&new[0]));
}
