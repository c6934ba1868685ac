use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use mbcast_access::Verifier;
use mbcast_client::signalling::FdDisposition::{Accepted, Completed, Rejected};
use mbcast_client::signalling::{
    Body, FdSignalling, FileGone, FileMetadata, Ids, MbmsDownload, Message, Notification, Part,
    Payload, Reception, RequestType, ResourceList, mime,
};
use mbcast_client::{Client, Envelope, Error, Event, Loss, OutgoingFile, ReceivedFile, Uploaded};
use mbcast_content_store::{AnyUser, ContentStore};
use mbcast_flute::{
    Object, Sender, SenderConfig, Service, ServiceAnnouncement, Session, Transmit, Workspace,
};
use mbcast_net::{HttpServer, Listener};
use mbcast_sip::{Method, Response};
use mbcast_storage::Database;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use crate::script::{GROUP, Script, event, from_peer};

const LOCATION: &str = "file:///wanted";
/// Longer than any test waits, so that no pause of the machine passes for the end of a broadcast.
const NEVER: Duration = Duration::from_secs(600);

fn air() -> SocketAddr {
    "239.2.2.2:5000".parse().unwrap()
}

fn random_bytes(length: usize) -> Bytes {
    (0..length).map(|_| rand::random::<u8>()).collect()
}

fn offer(file: &Uploaded) -> (Ids, Body) {
    let mut offer = FdSignalling::new(0, Ids::random());
    (offer.metadata, offer.mandatory) = (Some(file.metadata.clone()), true);
    offer.payloads.push(Payload::file_url(&file.url).unwrap());
    (
        offer.ids,
        Body::new()
            .with(&from_peer(RequestType::GroupFd))
            .with(&Message::Fd(offer)),
    )
}

/// The packets of one round of each object, in order.
fn transmission(objects: &[(&str, &Bytes)]) -> Vec<Vec<u8>> {
    let (mut sender, mut workspace) =
        (Sender::new(SenderConfig::new(7)).unwrap(), Workspace::new());
    for (location, content) in objects {
        sender
            .push(
                SystemTime::now(),
                Object::from_bytes(*location, (*content).clone()),
            )
            .unwrap();
    }
    let (mut packets, mut buffer) = (Vec::new(), [0; 1500]);
    loop {
        match sender.poll_transmit(SystemTime::now(), &mut workspace, &mut buffer, 0, 1) {
            Transmit::Packets { len, .. } => packets.push(buffer[..len].to_vec()),
            Transmit::Busy => {}
            Transmit::Idle => return packets,
        }
    }
}

/// Uploads `content`, offers it for broadcast, and puts `packets` on the air. The client takes a
/// silence of `idle` for their end.
async fn receive(content: &Bytes, loss: Loss, packets: &[Vec<u8>], idle: Duration) -> ReceivedFile {
    let mut script = Script::start().await;
    let (folder, mut settings) = (
        script.folder.path().to_owned(),
        mbcast_content_store::Config::default(),
    );
    settings.listen.set_port(0);
    let database = Database::open(&folder.join("state.db")).await.unwrap();
    let store = ContentStore::builder(settings, database, Verifier::lab(), folder.join("store"))
        .start()
        .await
        .unwrap();
    store.set_policy(Arc::new(AnyUser));
    let mut config = script.config();
    // The first address of the store hangs up on everyone.
    let broken = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    config.content_url = Some(format!("http://{}/files", broken.local_addr().unwrap()));
    tokio::spawn(async move { while broken.accept().await.is_ok() {} });
    (config.loss, config.fallback_content_urls) = (loss.seed(1), vec![store.upload_url()]);
    let (client, mut events) = script.connect(config).await;
    std::fs::write(folder.join("plan.pdf"), content).unwrap();
    let uploaded = client
        .upload(
            &Envelope::group(GROUP),
            &OutgoingFile::new(folder.join("plan.pdf")),
        )
        .await
        .unwrap();

    let mut service = Service::new("urn:x:service");
    service.sessions.push(Session::new(air(), 7));
    let mut plan = MbmsDownload::new(&service.id, LOCATION);
    plan.start_within = Some(if packets.is_empty() {
        Duration::ZERO
    } else {
        NEVER
    });
    plan.idle = Some(idle);
    let sa_file = Part::new(mime::SA_FILE, ServiceAnnouncement::new(service).to_bytes());
    assert_eq!(
        script
            .send(&offer(&uploaded).1.with(&plan).with_part(sa_file))
            .await,
        200
    );
    script.expect_fd(Accepted).await;
    for packet in packets {
        script.broadcast(air(), packet).await;
    }

    let file = event!(events, Event::FileReceived(file) => file);
    assert!(file.verified && std::fs::read(&file.path).unwrap() == *content);
    assert_eq!(script.files(), ["plan.pdf"]);
    let completed = script.expect_fd(Completed).await;
    assert_eq!(
        completed
            .get::<Reception>()
            .unwrap()
            .unwrap()
            .repaired_bytes,
        file.repaired_bytes
    );
    assert_eq!(
        completed.get::<ResourceList>(),
        Ok(None),
        "no report was asked for"
    );
    file
}

#[tokio::test]
async fn fec_alone_covers_light_loss_and_other_files_are_passed_over() {
    let (content, other) = (random_bytes(400_000), random_bytes(20_000));
    let file = receive(
        &content,
        Loss::random(5.0),
        &transmission(&[("file:///other", &other), (LOCATION, &content)]),
        NEVER,
    )
    .await;
    assert!(
        file.recovered_bytes > 0 && file.repaired_bytes == 0,
        "{file:?}"
    );
}

#[tokio::test]
async fn heavy_loss_and_a_lost_end_are_repaired_by_ranges() {
    let content = random_bytes(600_000);
    let packets = transmission(&[(LOCATION, &content)]);
    let file = receive(
        &content,
        Loss::random(45.0),
        &packets[..packets.len() - 20],
        Duration::from_secs(1),
    )
    .await;
    assert!(
        (150_000..300_000).contains(&file.repaired_bytes),
        "{file:?}"
    );
}

#[tokio::test]
async fn a_broadcast_that_never_comes_or_is_of_other_bytes_gives_way_to_http() {
    let content = random_bytes(50_000);
    for packets in [
        Vec::new(),
        transmission(&[(LOCATION, &random_bytes(50_000))]),
    ] {
        assert_eq!(
            receive(&content, Loss::default(), &packets, NEVER)
                .await
                .repaired_bytes,
            50_000
        );
    }
}

#[tokio::test]
async fn an_empty_file_arrives() {
    let content = Bytes::new();
    assert_eq!(
        receive(
            &content,
            Loss::default(),
            &transmission(&[(LOCATION, &content)]),
            NEVER
        )
        .await
        .size,
        0
    );
}

/// Serves `0123456789`. The first answer stops after four bytes, and then breaks or hangs.
fn unreliable_server(hang: bool) -> (HttpServer, Uploaded, Arc<Mutex<Vec<Option<String>>>>) {
    let ranges = Arc::new(Mutex::new(Vec::new()));
    let asked = ranges.clone();
    let serve = move |headers: http::HeaderMap| async move {
        let range = headers
            .get("range")
            .map(|range| range.to_str().unwrap().to_owned());
        asked.lock().push(range.clone());
        let response = match range {
            Some(_) => http::Response::builder()
                .status(206)
                .header("content-range", "bytes 4-9/10")
                .body("456789".into()),
            None => {
                let end = async move {
                    tokio::time::sleep(if hang {
                        Duration::MAX
                    } else {
                        Duration::from_millis(200)
                    })
                    .await;
                    Err(std::io::Error::other("cut off"))
                };
                http::Response::builder().body(mbcast_net::Body::from_stream(
                    stream::iter([Ok("0123")]).chain(stream::once(end)),
                ))
            }
        };
        response.unwrap()
    };
    let routes = axum::Router::new().route("/file", axum::routing::get(serve));
    let server = HttpServer::start(
        Listener::bind("127.0.0.1:0".parse().unwrap()).unwrap(),
        routes,
    );
    let mut metadata = FileMetadata::default();
    (metadata.name, metadata.size) = (Some("../../digits".into()), Some(10));
    metadata.sha256 = Some(Sha256::digest("0123456789").into());
    let uploaded = Uploaded::new(format!("http://{}/file", server.local_addr()), metadata);
    (server, uploaded, ranges)
}

#[tokio::test]
async fn a_broken_download_goes_on_where_it_stopped_and_a_repeated_offer_fetches_nothing() {
    let (mut script, (_server, uploaded, ranges)) =
        (Script::start().await, unreliable_server(false));
    let (_client, mut events) = script.connect(script.config()).await;
    let (_, body) = offer(&uploaded);
    script.send(&body).await;
    script.expect_fd(Accepted).await;
    event!(events, Event::FileReceived(_));
    script.expect_fd(Completed).await;
    script.send(&body).await;
    script.expect_fd(Completed).await;
    assert_eq!(*ranges.lock(), [None, Some("bytes=4-".into())]);
    assert_eq!(script.files(), ["digits"]);
}

#[tokio::test]
async fn a_download_resumes_after_a_restart() {
    let (mut script, (_server, uploaded, ranges)) =
        (Script::start().await, unreliable_server(true));
    let mut config = script.config();
    config.state_dir = Some(script.folder.path().join("state"));
    let (client, _events) = script.connect(config.clone()).await;
    script.send(&offer(&uploaded).1).await;
    script.expect_fd(Accepted).await;
    let partial = script
        .folder
        .path()
        .join("files")
        .join(&script.files()[0])
        .join("file");
    crate::script::soon(async {
        while std::fs::read(&partial).unwrap_or_default().len() < 4 {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
    client.close().await;

    let (_client, mut events) = script.connect(config).await;
    assert!(event!(events, Event::FileReceived(file) => file).verified);
    assert_eq!(*ranges.lock(), [None, Some("bytes=4-".into())]);
}

#[tokio::test]
async fn a_file_that_differs_from_its_offer_is_not_kept() {
    let (mut script, (_server, uploaded, _)) = (Script::start().await, unreliable_server(false));
    let (_client, mut events) = script.connect(script.config()).await;
    let (mut other_digest, mut smaller) = (uploaded.clone(), uploaded);
    (other_digest.metadata.sha256, smaller.metadata.size) = (Some([0; 32]), Some(3));
    for wrong in [other_digest, smaller] {
        script.send(&offer(&wrong).1).await;
        script.expect_fd(Accepted).await;
        assert!(matches!(
            event!(events, Event::FileFailed { error, .. } => error),
            Error::Corrupt
        ));
        script.expect_fd(Rejected).await;
        assert_eq!(script.files(), [""; 0]);
    }
}

#[tokio::test]
async fn removal_ends_a_download_cleanly() {
    let (mut script, (_server, uploaded, _)) = (Script::start().await, unreliable_server(true));
    let (_client, mut events) = script.connect(script.config()).await;
    let (ids, body) = offer(&uploaded);
    script.send(&body).await;
    script
        .send(&Body::new().with(&Message::from(Notification::new(FileGone::Deleted, 0, ids))))
        .await;
    event!(events, Event::FileFailed { .. });
    assert_eq!(script.files(), [""; 0]);
}

#[tokio::test]
async fn a_copied_message_id_neither_hides_nor_ends_another_senders_download() {
    let (mut script, (_server, uploaded, _)) = (Script::start().await, unreliable_server(true));
    let (_client, mut events) = script.connect(script.config()).await;
    let (ids, body) = offer(&uploaded);
    let signalling = body.get::<Message>().unwrap().unwrap();
    let gone = Message::from(Notification::new(FileGone::Deleted, 0, ids));
    let from = |sender: &str, message: &Message| {
        let mut info = from_peer(RequestType::GroupFd);
        info.calling_user = Some(sender.into());
        Body::new().with(&info).with(message)
    };
    let senders = ["sip:copier@lab.example", "sip:author@lab.example"];
    for sender in senders {
        script.send(&from(sender, &signalling)).await;
        script.expect_fd(Accepted).await;
        assert_eq!(
            event!(events, Event::FileOffered(offer) => offer.origin.sender),
            sender
        );
    }
    for (sender, left) in senders.into_iter().zip([1, 0]) {
        script.send(&from(sender, &gone)).await;
        assert_eq!(
            event!(events, Event::FileFailed { offer, .. } => offer.origin.sender),
            sender
        );
        assert_eq!(script.files().len(), left);
    }
}

#[tokio::test]
async fn an_offer_on_a_bearer_cannot_lead_the_token_to_an_unknown_host() {
    let mut script = Script::start().await;
    let mut config = script.config();
    (config.bearer_offers, config.groups) = (true, vec![GROUP.into()]);
    let (connected, _) = tokio::join!(Client::connect(config), async {
        script.log_on().await;
        script.answer(Method::Publish, Response::new(200)).await
    });
    let (_client, mut events) = connected.unwrap();
    script.announce(&[1]).await;
    // None is mandatory or accepted, so nothing is fetched.
    let offer_of = |url| {
        let mut offer = FdSignalling::new(0, Ids::random());
        offer.payloads.push(Payload::file_url(url).unwrap());
        Body::new()
            .with(&from_peer(RequestType::GroupFd))
            .with(&Message::Fd(offer))
    };
    let mut next_url = async || event!(events, Event::FileOffered(offer) => offer.signalling.file_url().unwrap().to_owned());
    for url in [
        "http://store.invalid/1",
        "http://127.0.0.1@store.invalid/2",
        "http://127.0.0.1/3",
    ] {
        script.broadcast_offer(&offer_of(url)).await;
    }
    assert_eq!(next_url().await, "http://127.0.0.1/3");

    script.send(&offer_of("http://store.invalid/4")).await;
    script
        .broadcast_offer(&offer_of("http://store.invalid/5"))
        .await;
    assert_eq!(next_url().await, "http://store.invalid/4");
    assert_eq!(next_url().await, "http://store.invalid/5");
}
