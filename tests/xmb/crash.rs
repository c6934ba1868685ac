//! What was acknowledged over xMB survives `kill -9`, and delivery resumes.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use mbcast_flute::{Receiver, ReceiverConfig, ReceiverEvent};
use mbcast_mb2::UdpPacket;
use mbcast_xmb::{Client, Features, Session, SessionId, SessionState, message};
use serde_json::{Value, json};
use tokio::net::UdpSocket;
use tokio::time::timeout;

use crate::process::Process;

const PATIENCE: Duration = Duration::from_secs(120);

async fn patch(client: &Client, id: SessionId, patch: Value) -> Session {
    client
        .patch_session(id, &serde_json::from_value(patch).unwrap())
        .await
        .unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn services_sessions_files_and_tmgis_survive_and_delivery_resumes() {
    let (data, out) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let air = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let args = [
        "--downlink",
        &format!("tunnel:{}", air.local_addr().unwrap()),
    ];
    let mut bmsc = Process::start(data.path(), &args);
    let mut client = bmsc.client();
    let (service, _) = client
        .create_service(Features::NONE, Features::NONE)
        .await
        .unwrap();
    let named = client
        .patch_service(
            service,
            &serde_json::from_value(json!({"service-names": ["kept"]})).unwrap(),
        )
        .await
        .unwrap();
    let id = client.create_session(service).await.unwrap();
    let now = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs();
    // So slow that no file is through before the kills.
    let slow = json!({"session-start": now, "mc-extension": {"gbr": 1}, "files-session": {"ingest-mode": "Push"}});
    let mut session = patch(&client, id, slow).await;
    let tmgi = session.mc_extension.clone().unwrap().tmgi;

    let (mut pushed, mut buffer) = (BTreeMap::new(), [0; 2048]);
    let mut receiver = Receiver::new(ReceiverConfig::new(out.path())).unwrap();
    for life in 0..3 {
        let (url, name) = (
            session.files_session.unwrap().push_url.unwrap(),
            format!("file-{life}"),
        );
        let content: Bytes = std::iter::repeat_with(rand::random::<u8>)
            .take(40_000)
            .collect();
        client
            .push(
                &url,
                &name,
                "application/octet-stream",
                40_000,
                stream::iter([Ok(content.clone())]),
            )
            .await
            .unwrap();
        pushed.insert(format!("file:///{name}"), content);
        // One receiver hears every life, so an identifier that changed its meaning would spoil a file.
        let length = timeout(PATIENCE, air.recv(&mut buffer))
            .await
            .unwrap()
            .unwrap();
        receiver
            .handle_packet(
                SystemTime::now(),
                UdpPacket::parse(&buffer[..length]).unwrap().payload,
            )
            .unwrap();

        let endless = stream::iter([Ok(Bytes::from(vec![0; 300_000]))]).chain(stream::pending());
        let on_disk = async {
            while std::fs::read_dir(data.path().join("bmsc/files"))
                .unwrap()
                .count()
                == pushed.len()
            {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        tokio::select! {
            outcome = client.push(&url, "cut-off", "text/plain", 1 << 20, endless) => panic!("{outcome:?}"),
            () = on_disk => drop(bmsc),
        }
        bmsc = Process::start(data.path(), &args);
        client = bmsc.client();
        session = client.session(id).await.unwrap();
        assert_eq!(
            client.services().await.unwrap(),
            std::slice::from_ref(&named)
        );
        assert_eq!(
            (
                session.session_state,
                &session.mc_extension.as_ref().unwrap().tmgi
            ),
            (Some(SessionState::Active), &tmgi)
        );
    }
    let other = patch(
        &client,
        client.create_session(service).await.unwrap(),
        json!({"mc-extension": {}}),
    )
    .await;
    assert_ne!(other.mc_extension.unwrap().tmgi, tmgi);

    patch(&client, id, json!({"mc-extension": {"gbr": 1000}})).await;
    let mut received = BTreeMap::new();
    while received.len() < pushed.len() {
        let length = timeout(PATIENCE, air.recv(&mut buffer))
            .await
            .unwrap()
            .unwrap();
        let _ = receiver.handle_packet(
            SystemTime::now(),
            UdpPacket::parse(&buffer[..length]).unwrap().payload,
        );
        while let Some(event) = receiver.poll_event() {
            if let ReceiverEvent::Completed { entry, path, .. } = event {
                received.insert(entry.location, Bytes::from(std::fs::read(path).unwrap()));
            }
        }
    }
    assert!(received == pushed, "received {:?}", received.keys());

    let (mut feed, mut sent) = (client.notification_feed(), Vec::new());
    while sent.len() < pushed.len() {
        let notification = timeout(PATIENCE, feed.next()).await.unwrap().unwrap();
        if notification.message_name == message::FILE_SENT {
            sent.push(notification.file_url().unwrap().to_owned());
        }
    }
    assert!(sent.iter().eq(pushed.keys()), "{sent:?}");
    assert_eq!(
        std::fs::read_dir(data.path().join("bmsc/files"))
            .unwrap()
            .count(),
        pushed.len()
    );
}
