//! What a new start finds of the last.

use mbcast_xmb::message;
use serde_json::json;

use super::rig::{Rig, content, until};

/// The FDT instance identifier of an FDT packet over IPv4, whose first extension is EXT_FDT.
fn fdt_id(packet: &[u8]) -> u32 {
    assert_eq!(packet[28 + 10..28 + 13], [0, 0, 192]);
    u32::from_be_bytes(packet[28 + 12..28 + 16].try_into().unwrap()) & 0xf_ffff
}

#[tokio::test]
async fn an_unfinished_file_goes_out_again_under_its_toi_and_a_sent_one_does_not() {
    let mut rig = Rig::new().await;
    let session = rig.push_session().await;
    rig.push(&session, "done", b"sent before").await;
    let first_fdt = fdt_id(&rig.air.packet().await);
    rig.notified(message::FILE_SENT).await;
    let before = rig
        .patch(
            &session,
            json!({"max-ingest-bitrate": 1, "mc-extension": {}}),
        )
        .await;
    rig.push(&session, "slow", &content(3, 100_000)).await;
    rig.notified(message::FILE_STARTED).await;
    std::fs::write(rig.folder.path().join("files/999"), "left by a crash").unwrap();

    let mut rig = rig.restart().await;
    assert_eq!(rig.files_on_disk(), 2);
    assert_eq!(
        rig.get(&session).await["mc-extension"],
        before["mc-extension"]
    );
    assert!(fdt_id(&rig.air.peek().await) > first_fdt + 1);
    rig.patch(&session, json!({"max-ingest-bitrate": 4000}))
        .await;
    until("the file to be sent", async || {
        rig.bmsc.status().xmb.sessions[0].files_sent == 2
    })
    .await;
    let sent = |name: &str, all: &serde_json::Value| {
        let all = all
            .as_array()
            .unwrap()
            .iter()
            .filter(|one| one["message-name"] == message::FILE_SENT);
        all.filter(|one| one["message-information"]["file-url"] == format!("file:///{name}"))
            .count()
    };
    let all = rig.get("/notifications").await;
    assert_eq!((sent("done", &all), sent("slow", &all)), (1, 1));
    let (entry, bytes) = rig.receive(&session, 1).await.remove(0);
    assert_eq!((entry.toi, bytes), (2, content(3, 100_000)));
}
