//! Transport-mode sessions (TS 29.116 6.5).

use std::net::SocketAddr;
use std::time::Duration;

use mbcast_mb2::{Tmgi, UdpFlow, UdpPacket};
use mbcast_xmb::message;
use serde_json::{Value, json};
use tokio::net::UdpSocket;

use super::rig::{Rig, now};

async fn ingest(rig: &Rig, session: &str) -> (SocketAddr, Value) {
    let mut session = rig.get(session).await;
    (
        serde_json::from_value(session["transport-mode-session"]["mbcast-ingest-address"].take())
            .unwrap(),
        session,
    )
}

/// Sends over and over while `outcome` is awaited, since the port opens a moment after the answer.
async fn while_sending<T>(
    from: &str,
    to: SocketAddr,
    datagrams: &[&[u8]],
    outcome: impl Future<Output = T>,
) -> T {
    let socket = UdpSocket::bind((from, 0)).await.unwrap();
    let send = async {
        loop {
            for datagram in datagrams {
                socket.send_to(datagram, to).await.unwrap();
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::select! { outcome = outcome => outcome, () = send => unreachable!() }
}

#[tokio::test]
async fn forward_only_passes_whole_packets_from_the_one_source() {
    let mut rig = Rig::new().await;
    let source = json!({"mbcast-source-address": "127.0.0.2"});
    let session = rig.session(json!({"session-type": "Transport-Mode", "session-start": now(), "transport-mode-session": source})).await;
    let flow = UdpFlow::new(
        "192.0.2.9:1".parse().unwrap(),
        "239.1.2.3:4000".parse().unwrap(),
    )
    .unwrap();
    let (packet, forged) = (
        flow.encapsulate(b"mine").unwrap(),
        flow.encapsulate(b"forged").unwrap(),
    );
    let (address, _) = ingest(&rig, &session).await;
    let heard = async {
        [
            rig.air.packet().await,
            rig.air.packet().await,
            rig.air.packet().await,
        ]
    };
    let datagrams = [b"not IP", &packet[..]];
    let heard = while_sending("127.0.0.2", address, &datagrams, heard);
    assert_eq!(
        while_sending("127.0.0.1", address, &[&forged], heard).await,
        [&packet[..]; 3]
    );
}

#[tokio::test]
async fn proxy_wraps_payloads_as_its_description_says_and_survives_a_restart() {
    let rig = Rig::new().await;
    let sdp = "v=0\r\no=- 1 1 IN IP4 192.0.2.9\r\ns=TV\r\nc=IN IP4 192.0.2.9\r\nt=0 0\r\nm=video 9 RTP/AVP 33\r\n";
    let session = rig
        .session(json!({
            "session-type": "Transport-Mode",
            "session-start": now(),
            "mc-extension": {"gbr": 64},
            "userplane-delivery-mode-configuration": "Proxy",
            "userplane-session-description-parameters": {"session-description-type": "embedded", "user-plane-parameters": sdp},
        }))
        .await;
    let (before, _) = ingest(&rig, &session).await;
    let mut rig = rig.restart_with_port_held(before).await;
    let (address, shown) = ingest(&rig, &session).await;
    assert_eq!(address, before);
    let tmgi: Tmgi = shown["mc-extension"]["tmgi"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    let described = format!(
        "v=0\r\no=- 1 1 IN IP4 192.0.2.9\r\ns=TV\r\nt=0 0\r\na=mbms-mode:broadcast-mbsfn {}\r\nm=video 40100 RTP/AVP 33\r\nc=IN IP4 239.193.0.1/16\r\n",
        tmgi.to_u64()
    );
    assert_eq!(
        shown["transport-mode-session"]["delivery-session-description-parameters"],
        described
    );
    let packet = while_sending("127.0.0.1", address, &[b"payload"], rig.air.packet()).await;
    let packet = UdpPacket::parse(&packet).unwrap();
    assert_eq!(
        (packet.destination.to_string(), packet.payload),
        ("239.193.0.1:40100".to_owned(), &b"payload"[..])
    );

    let warning = while_sending(
        "127.0.0.1",
        address,
        &[&[0; 1200][..]; 8],
        rig.notified(message::BITRATE_EXCEEDED),
    )
    .await;
    assert!(
        warning
            .get("incoming-bit-rate")
            .unwrap()
            .parse::<u64>()
            .unwrap()
            > 0
    );
    rig.notified(message::NO_INCOMING_DATA).await;
}
