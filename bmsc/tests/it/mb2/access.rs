//! Who is admitted outside lab mode.

use mbcast_bmsc::{Mb2Peer, StartError};
use mbcast_diameter::{CloseReason, Group, ResultCode, base};
use mbcast_mb2::control_plane::{ActionRequest, BearerResult};
use mbcast_mb2::{Arp, Qos};
use mbcast_net::{Authority, Dialer};

use super::rig::{Server, Site, message, node, start};

fn peer(host: &str, network: &str) -> Mb2Peer {
    Mb2Peer::new(host, network.parse().ok())
}

fn is_unknown(attempt: Result<Server, CloseReason>) -> bool {
    matches!(attempt.err(), Some(CloseReason::Refused(refusal)) if refusal.is(ResultCode::UNKNOWN_PEER))
}

#[tokio::test]
async fn a_peer_needs_its_name_and_its_address() {
    let peers = vec![peer("near", "127.0.0.0/8"), peer("far", "192.0.2.0/24")];
    let site = Site::new(|config| config.mb2.peers = peers).await;
    let bmsc = site.builder().start().await.unwrap();
    assert!(is_unknown(Server::dial("stranger", &bmsc, None).await));
    assert!(is_unknown(Server::dial("far", &bmsc, None).await));

    let near = Server::connect("NEAR", &bmsc).await;
    let request = ActionRequest::allocate(1, Vec::new());
    assert_eq!(
        near.send(message(&node("far"), request.to_avps())).await,
        Err(5003)
    );
    let mut misrouted = near.message(&request);
    misrouted
        .avps
        .push(base::DESTINATION_HOST.avp(&"another".to_owned()));
    assert_eq!(near.send(misrouted).await, Err(3002));
    assert_eq!(bmsc.status().mb2.tmgis, 0);
    assert!(near.send(near.message(&request)).await.is_ok());
}

#[tokio::test]
async fn a_certificate_stands_in_for_the_address() {
    let site = Site::new(|config| config.mb2.peers = vec![peer("as", "")]).await;
    assert!(
        matches!(site.builder().start().await.err(), Some(StartError::Config(why)) if why.contains("without TLS"))
    );

    let authority = Authority::generate().unwrap();
    let bmsc = site
        .builder()
        .tls(authority.tls(&["127.0.0.1"]).unwrap())
        .start()
        .await
        .unwrap();
    let holding = |name| Some(Dialer::new().tls(authority.tls(&[name]).unwrap()));
    assert!(Server::dial("as", &bmsc, holding("as")).await.is_ok());
    assert!(is_unknown(
        Server::dial("as", &bmsc, holding("other")).await
    ));
    let anonymous = mbcast_net::Tls::from_pem(None, Some(&authority.certificate())).unwrap();
    assert!(is_unknown(
        Server::dial("as", &bmsc, Some(Dialer::new().tls(anonymous))).await
    ));
    assert!(Server::dial("as", &bmsc, None).await.is_err());
}

#[tokio::test]
async fn a_relay_speaks_only_for_those_behind_it() {
    let (mut relay, mut behind) = (peer("relay", "127.0.0.1/32"), peer("behind", ""));
    relay.relay = true;
    (behind.via, behind.sources) = (vec!["relay".into()], vec![[127, 0, 0, 1].into()]);
    let site =
        Site::new(|config| config.mb2.peers = vec![relay, behind, peer("direct", "127.0.0.1/32")])
            .await;
    let bmsc = site.builder().start().await.unwrap();
    assert!(is_unknown(Server::dial("behind", &bmsc, None).await));
    let relay = Server::connect("relay", &bmsc).await;
    for (origin, refusal) in [
        ("behind", None),
        ("direct", Some(5003)),
        ("relay", Some(5003)),
    ] {
        let request = message(&node(origin), ActionRequest::default().to_avps());
        assert_eq!(relay.send(request).await.err(), refusal, "{origin}");
    }
}

#[tokio::test]
async fn a_peer_is_held_to_its_rights() {
    let mut limited = peer("as", "127.0.0.1/32");
    (limited.areas, limited.qcis) = (vec![1], vec![70]);
    (limited.highest_priority, limited.max_tmgis) = (8, Some(1));
    let site = Site::new(|config| config.mb2.peers = vec![limited]).await;
    let bmsc = site.builder().start().await.unwrap();
    let server = Server::connect("as", &bmsc).await;
    let qos = Qos::new(70, 1000);
    for (request, result) in [
        (start(2, qos), BearerResult::AREA_NOT_AUTHORISED),
        (
            start(1, Qos::new(65, 1000)),
            BearerResult::QOS_NOT_AUTHORISED,
        ),
        (
            start(1, qos.with_arp(Arp::new(7, false, true).unwrap())),
            BearerResult::QOS_NOT_AUTHORISED,
        ),
        (start(1, qos), BearerResult::SUCCESS),
        (start(1, qos), BearerResult::RESOURCES_EXCEEDED),
    ] {
        assert_eq!(server.bearer(request).await.result, result);
    }
}

#[tokio::test]
async fn lab_mode_stays_on_loopback() {
    let site = Site::new(|config| config.mb2.listen.set_ip([0, 0, 0, 0].into())).await;
    assert!(
        site.config
            .validate(true)
            .unwrap_err()
            .to_string()
            .starts_with("bmsc.mb2.listen: lab mode")
    );
    assert_eq!(site.config.validate(false), Ok(()));
}
