//! FLUTE sessions on bearers.

use std::sync::{Arc, mpsc};
use std::time::SystemTime;

use mbcast_engine::*;
use mbcast_flute::{
    Object, Receiver, ReceiverConfig, ReceiverEvent, Sender, SenderConfig, SenderEvent, Source,
};

use crate::support::*;

pub(crate) fn session(bearer: &Bearer) -> (FileSession, mpsc::Receiver<FileEvent>) {
    let (events, received) = mpsc::channel();
    let sender = Sender::new(SenderConfig::new(1)).unwrap();
    let session = bearer.files(flow(), sender, move |event| drop(events.send(event)));
    (session.unwrap(), received)
}

fn object(len: usize) -> Object {
    Object::from_bytes(format!("file:///{len}"), pattern(len).into())
}

#[test]
fn a_file_is_reported_sent_only_after_its_packets_have_left() {
    on_each_backend(|engine| {
        let sink = Sink::new();
        let bearer = engine.bearer(sink.tunnel().rate(2_000_000)).unwrap();
        let (session, events) = session(&bearer);
        let queued = block_on(session.push(object(60_000))).unwrap();
        let next = || events.recv_timeout(DEADLINE).unwrap().event;
        assert!(matches!(next(), SenderEvent::Started { toi, .. } if toi == queued));
        assert!(matches!(
            next(),
            SenderEvent::RoundSent { rounds_left: 0, .. }
        ));

        let packets = bearer.stats().packets;
        let folder = tempfile::tempdir().unwrap();
        let mut receiver = Receiver::new(ReceiverConfig::new(folder.path())).unwrap();
        for _ in 0..packets {
            (receiver.handle_packet(SystemTime::now(), &sink.payload(&flow()))).unwrap();
        }
        let path = std::iter::from_fn(|| receiver.poll_event()).find_map(|event| match event {
            ReceiverEvent::Completed { path, .. } => Some(path),
            _ => None,
        });
        assert!(std::fs::read(path.unwrap()).unwrap() == pattern(60_000));
        block_on(session.finish()).unwrap();
        assert!(
            bearer.stats().packets > packets,
            "no packet closed the session"
        );
    });
}

#[test]
fn cancelling_a_file_lets_the_next_go_and_closing_the_bearer_reports_nothing_as_sent() {
    let engine = Engine::start(Config::unpinned()).unwrap();
    let nowhere = BearerConfig::new(Destination::Tunnel(Vec::new())).rate(8);
    let bearer = engine.bearer(nowhere).unwrap();
    let (session, events) = session(&bearer);
    let [long, short] = [300_000, 10].map(|len| block_on(session.push(object(len))).unwrap());
    session.cancel(long);
    bearer.set_rate(Some(1_000_000)).unwrap();
    let sent = |event: FileEvent| match event.event {
        SenderEvent::RoundSent { toi, .. } => Some(toi),
        _ => None,
    };
    assert_eq!(events.iter().find_map(sent), Some(short));
    assert!(bearer.stats().bytes < 100_000);

    bearer.set_rate(Some(8)).unwrap();
    block_on(session.push(object(2000))).unwrap();
    bearer.close();
    assert!(matches!(block_on(session.finish()), Err(Error::Closed)));
    assert_eq!(events.iter().find_map(sent), None);
}

/// A disk that says when it is read, and then hangs until the test lets go.
struct HungDisk(mpsc::Sender<()>, Arc<parking_lot::Mutex<()>>);

impl Source for HungDisk {
    fn read_exact_at(&self, _: &mut [u8], _: u64) -> std::io::Result<()> {
        let _ = self.0.send(());
        drop(self.1.lock());
        Err(std::io::Error::other("the disk has failed"))
    }
}

#[test]
fn a_hung_disk_delays_no_message_and_its_failure_is_reported() {
    let (engine, sink) = (Engine::start(Config::unpinned()).unwrap(), Sink::new());
    let bearer = engine.bearer(sink.tunnel()).unwrap();
    let (session, events) = session(&bearer);
    let ((reading, is_read), gate) = (mpsc::channel(), Arc::new(parking_lot::Mutex::new(())));
    let hung = gate.lock();
    let disk = Arc::new(HungDisk(reading, gate.clone()));
    block_on(session.push(Object::new("file:///a", 100_000, disk))).unwrap();
    is_read.recv_timeout(DEADLINE).unwrap();
    bearer.try_send(&flow(), Priority::Normal, b"hi").unwrap();
    while sink.payload(&flow()) != b"hi" {}
    drop(hung);
    let failed = |event: FileEvent| matches!(event.event, SenderEvent::Failed { .. });
    assert!(events.iter().any(failed));
}

#[test]
fn a_sender_whose_packets_exceed_the_mtu_is_refused() {
    let (engine, sink) = (Engine::start(Config::unpinned()).unwrap(), Sink::new());
    let bearer = engine.bearer(sink.tunnel().mtu(1400)).unwrap();
    let sender = Sender::new(SenderConfig::new(1)).unwrap();
    let refusal = bearer.files(flow(), sender, |_| {});
    assert!(matches!(refusal, Err(Error::TooLarge { room: 1344, .. })));
}
