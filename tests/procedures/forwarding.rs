//! A file from the media plane that goes to an MBMS user service while it is still arriving.

use std::future::poll_fn;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::pin::{Pin, pin};
use std::task::Poll;

use mbcast_client::{Event, OutgoingFile};

use crate::member::{Member, event, soon};
use crate::planning::in_area;
use crate::system::{System, crew};

const SIZE: u64 = 6_000_000;

/// With no MB2 bearer, so that all on the downlink is from xMB.
async fn start() -> (System, OutgoingFile) {
    let system = System::with_bmsc(|config| {
        (config.mbms.bearer, config.files.user_service_bytes) = (false, Some(SIZE));
    })
    .await;
    let mut file = system.file(SIZE as usize);
    file.media_plane = true;
    (system, file)
}

async fn in_coverage<const N: usize>(members: [&Member; N]) {
    for member in members {
        member.set_location(in_area(7)).await.unwrap();
    }
}

fn bytes_in(path: &Path) -> u64 {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_in(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}

/// Lets the sender run until the server has a part of the file, and waits until the BM-SC has too.
async fn send_a_part(system: &System, mut sending: Pin<&mut impl Future>) {
    let store = system.folder.path().join("store");
    let before = bytes_in(&store);
    soon(poll_fn(|context| {
        if bytes_in(&store) > before + 1_000_000 {
            return Poll::Ready(());
        }
        assert!(sending.as_mut().poll(context).is_pending());
        Poll::Pending
    }))
    .await;
    system
        .until(|_| system.bmsc().status().xmb.stored_bytes > 0)
        .await;
}

#[tokio::test]
async fn a_file_is_pushed_as_it_arrives_and_broadcast_once_the_members_have_answered() {
    let (system, file) = start().await;
    let [chief, mut ann] = system.members(["chief", "ann"]).await;
    let silent = system
        .member("bob", |config| config.download_dir = None)
        .await;
    in_coverage([&ann, &silent]).await;
    let envelope = crew();
    let mut sending = pin!(chief.send_file(&envelope, &file));
    send_a_part(&system, sending.as_mut()).await;
    let pushed_to = system.bmsc().status().xmb.sessions[0].id;

    sending.await.unwrap();
    event!(ann, Event::FileOffered(_));
    system.until(|status| status.files[0].accepted == 1).await;
    let sessions = system.bmsc().status().xmb.sessions;
    let held: Vec<_> = sessions
        .iter()
        .map(|session| (session.id, session.files_waiting + session.files_sent))
        .collect();
    assert_eq!(held, [(pushed_to, 0)]);

    silent.log_off().await;
    let [mut bob] = system.members(["bob"]).await;
    let (copy, _) = tokio::join!(ann.receives(&file), bob.receives(&file));
    assert!(copy.broadcast_bytes > 0, "{copy:?}");
}

#[tokio::test]
async fn a_file_that_is_cut_off_or_has_the_wrong_hash_is_never_broadcast() {
    for cut_off in [true, false] {
        let (system, file) = start().await;
        let [chief, ann, bob] = system.members(["chief", "ann", "bob"]).await;
        in_coverage([&ann, &bob]).await;
        let envelope = crew();
        let mut sending = pin!(chief.send_file(&envelope, &file));
        send_a_part(&system, sending.as_mut()).await;
        let source = std::fs::File::options()
            .write(true)
            .open(&file.path)
            .unwrap();
        if cut_off {
            source.set_len(SIZE - 1).unwrap();
        } else {
            source.write_all_at(&[0; 32], SIZE - 32).unwrap();
        }
        sending.await.unwrap_err();
        system
            .until(|_| {
                let xmb = system.bmsc().status().xmb;
                xmb.sessions.is_empty() && xmb.stored_bytes == 0
            })
            .await;
        assert_eq!(system.downlink.stats().packets, 0);
    }
}

#[tokio::test]
async fn a_file_is_pushed_again_if_the_bmsc_restarts_while_it_arrives() {
    let (mut system, file) = start().await;
    let [chief, mut ann, mut bob] = system.members(["chief", "ann", "bob"]).await;
    in_coverage([&ann, &bob]).await;
    let envelope = crew();
    let mut sending = pin!(chief.send_file(&envelope, &file));
    send_a_part(&system, sending.as_mut()).await;
    system.stop_bmsc().await;
    system.start_bmsc().await;
    sending.await.unwrap();
    let (copy, _) = tokio::join!(ann.receives(&file), bob.receives(&file));
    assert!(copy.broadcast_bytes > 0, "{copy:?}");
}
