//! SRTP and SRTCP on bearers, and the delivery of their keys.

use std::time::Duration;

use mbcast_client::signalling::{BearerKey, Format, mime};
use mbcast_client::{Event, Transport, Via};
use mbcast_engine::{Srtp, SrtpKey};
use mbcast_mb2::UdpPacket;
use mbcast_net::{Capture, Directions, Tap};
use tokio::net::UdpSocket;

use crate::member::{Member, event, soon};
use crate::system::{CREW, System, crew};
use crate::traffic::{confirmed, text};

async fn protected() -> System {
    System::with_bmsc(|config| {
        (config.mbms.protect, config.timers.confirm) = (Some(true), Duration::from_secs(120))
    })
    .await
}

fn holds(data: &[u8], words: &str) -> bool {
    data.windows(words.len())
        .any(|window| window == words.as_bytes())
}

/// Drops what has been heard so far.
fn forget(socket: &UdpSocket) {
    while socket.try_recv(&mut [0; 2048]).is_ok() {}
}

/// The payload of the next packet that is broadcast to `port`.
async fn overhear(socket: &UdpSocket, port: u16) -> Vec<u8> {
    let mut buffer = [0; 2048];
    loop {
        let length = soon(socket.recv(&mut buffer)).await.unwrap();
        let packet = UdpPacket::parse(&buffer[..length]).unwrap();
        if packet.destination.port() == port {
            return packet.payload.to_vec();
        }
    }
}

/// A member whose signalling is recorded in clear.
async fn recorded(system: &System, name: &str) -> (Member, impl FnOnce() -> Vec<u8> + use<>) {
    let (tap, path) = (
        Tap::default(),
        system.folder.path().join(format!("{name}.pcap")),
    );
    let capture: Capture = tap
        .start(std::fs::File::create(&path).unwrap(), Directions::Both)
        .unwrap();
    let read = move || capture.finish().and_then(|_| std::fs::read(path)).unwrap();
    (system.member(name, |config| config.tap = tap).await, read)
}

/// Whether any session key in a member's signalling opens `packet`.
fn opens(signalling: &[u8], packet: &[u8]) -> bool {
    let after = |data: &'_ [u8], mark: &[u8]| {
        data.windows(mark.len())
            .position(|window| window == mark)
            .map(|at| at + mark.len())
    };
    let mut rest = signalling;
    while let Some(at) = after(rest, mime::BEARER_KEY.as_bytes()) {
        rest = &rest[at..];
        let key = BearerKey::decode(&rest[after(rest, b"\r\n\r\n").unwrap()..][..28]).unwrap();
        if Srtp::new(&SrtpKey::new(key.key, key.salt))
            .unprotect_rtp(packet)
            .is_ok()
        {
            return true;
        }
    }
    false
}

#[tokio::test]
async fn a_bearer_shows_neither_group_nor_message_and_no_key_goes_without_tls() {
    let system = protected().await;
    let (air, mbms) = (system.eavesdropper().await, &system.config.mbms);
    let [mut chief, mut ann] = system.members(["chief", "ann"]).await;
    let (tap, path) = (Tap::default(), system.folder.path().join("plain.pcap"));
    let capture = tap
        .start(std::fs::File::create(&path).unwrap(), Directions::Both)
        .unwrap();
    let plain = system.config.listen.to_string();
    let mut bob = system
        .member("bob", |config| {
            (config.server, config.transport, config.tap) = (plain, Transport::Tcp, tap)
        })
        .await;
    system.listening(2).await;

    let session = chief.open_session(&crew()).await.unwrap();
    assert!(!holds(&overhear(&air, mbms.control.port()).await, CREW));
    forget(&air);
    session.send(&confirmed("the secret plan")).await.unwrap();
    assert!(!holds(&overhear(&air, mbms.data.port()).await, "MSRP"));
    assert_eq!(
        (
            ann.reads("the secret plan").await.via,
            bob.reads("the secret plan").await.via
        ),
        (Via::Broadcast, Via::Unicast)
    );
    chief.reports(2).await;

    capture.finish().unwrap();
    let bobs = std::fs::read(path).unwrap();
    assert!(holds(&bobs, "INVITE") && !holds(&bobs, mime::BEARER_KEY) && !holds(&bobs, "key-mgmt"));
}

#[tokio::test]
async fn a_member_reads_only_what_was_broadcast_while_in_the_session() {
    let system = protected().await;
    let (air, data) = (system.eavesdropper().await, system.config.mbms.data.port());
    let [chief, mut ann] = system.members(["chief", "ann"]).await;
    system.listening(2).await;
    let session = chief.open_session(&crew()).await.unwrap();
    let mut broadcast = async |words| {
        forget(&air);
        session.send(&text(words)).await.unwrap();
        assert_eq!(ann.reads(words).await.via, Via::Broadcast);
        overhear(&air, data).await
    };
    let before = broadcast("before").await;

    let (mut bob, signalling) = recorded(&system, "bob").await;
    event!(
        bob,
        Event::Listening {
            session: Some(_),
            listening: true,
            ..
        }
    );
    let during = broadcast("during").await;
    assert_eq!(bob.reads("during").await.via, Via::Broadcast);
    bob.affiliate(&[]).await.unwrap();
    event!(bob, Event::SessionEnded { .. });

    let bobs = signalling();
    assert!(opens(&bobs, &during) && !opens(&bobs, &before));
    // A change of key may have to wait a quarter of a second for the one before it.
    soon(async { while opens(&bobs, &broadcast("after").await) {} }).await;
}
