//! What the dispatcher does, and what the demo observes of it.

use std::collections::{HashMap, HashSet};
use std::io::Read;
use std::path::Path;
use std::time::{Duration, Instant};

use mbcast_client::signalling::DispositionRequest;
use mbcast_client::{Envelope, Event, OutgoingFile, ReceivedFile, Sds, Via};
use mbcast_measure::Latencies;
use sha2::{Digest, Sha256};

use super::outcome::{Bytes, ClientOutcome, Latency, Outcome, Reported, Reports};
use super::say;
use super::stage::{Actor, GROUP, Stage};
use crate::failure::Failure;
use crate::progress::Bar;
use crate::units::format_size;

const MESSAGE: &str = "All units: the site plan follows. Meet at the north gate.";
/// One message gives too few samples for percentiles, so more follow it.
const TIMED_MESSAGES: usize = 50;
const MESSAGE_GAP: Duration = Duration::from_millis(4);

pub(super) async fn play(stage: &mut Stage, file: &Path) -> Result<Outcome, Failure> {
    let mut listeners = HashSet::new();
    while listeners.len() < stage.receivers.len() {
        if let (
            Actor::Receiver(index),
            Event::Listening {
                listening: true, ..
            },
        ) = stage.event("the bearer's announcement").await?
        {
            listeners.insert(index);
        }
    }
    say("the bearer is up over MB2, and every client listens to it");
    let decode_as = stage.decode_as();

    let talk = talk(stage).await?;
    say(format!(
        "the message and {TIMED_MESSAGES} more, for timing, reached every client"
    ));
    let before_file = stage.downlink.stats().bytes;
    let (size, sha256) = digest(file)?;
    say(format!(
        "sending {} ({}) over xMB and FLUTE",
        file.display(),
        format_size(size)
    ));
    let (copies, download) = distribute(stage, file, size).await?;

    let mut clients = Vec::new();
    for (index, (copy, message_by)) in copies.into_iter().zip(talk.message_by).enumerate() {
        clients.push(ClientOutcome {
            name: Actor::Receiver(index).name(),
            message_by,
            broadcast_bytes: copy.broadcast_bytes,
            recovered_bytes: copy.recovered_bytes,
            repaired_bytes: copy.repaired_bytes,
            // Read back from disk: the client's own word is not taken for it.
            hash_matches: digest(&copy.path)? == (size, sha256),
        });
    }
    Ok(Outcome {
        file_bytes: size,
        sha256: hex::encode(sha256),
        reports: Reports {
            message: talk.disposition,
            file: download,
        },
        fan_out: talk.latency,
        bytes: Bytes {
            on_air: stage.downlink.stats().bytes - before_file,
            repaired: clients.iter().map(|client| client.repaired_bytes).sum(),
            unicast: size * clients.len() as u64,
        },
        clients,
        decode_as,
    })
}

struct Talk {
    message_by: Vec<&'static str>,
    disposition: Reported,
    latency: Latency,
}

/// A group SDS session, until every client has every message and the report is back.
async fn talk(stage: &mut Stage) -> Result<Talk, Failure> {
    let session = stage
        .dispatcher
        .open_session(&Envelope::group(GROUP))
        .await?;
    let mut message = Sds::text(MESSAGE)?;
    message.disposition = Some(DispositionRequest::Delivery);
    let mut timed = Sds::text("Radio check.")?;
    timed.disposition = None;
    let sending = async {
        let mut sent = Vec::new();
        for sds in std::iter::once(&message).chain([&timed; TIMED_MESSAGES]) {
            let start = Instant::now();
            sent.push((session.send(sds).await?, start));
            tokio::time::sleep(MESSAGE_GAP).await;
        }
        Ok::<_, Failure>(sent)
    };
    let count = stage.receivers.len();
    let watching = async {
        let (mut arrivals, mut disposition) = (Vec::new(), Reported::default());
        while arrivals.len() < count * (1 + TIMED_MESSAGES) || disposition.successful < count {
            match stage.event("the messages and their report").await? {
                (Actor::Receiver(index), Event::Sds(sds)) => arrivals.push((index, sds)),
                (Actor::Dispatcher, Event::Report(report)) => {
                    disposition.note(report.aggregate.total, count);
                }
                _ => {}
            }
        }
        Ok((arrivals, disposition))
    };
    let (sent, (arrivals, disposition)) = tokio::try_join!(sending, watching)?;
    session.close().await;

    let starts: HashMap<_, _> = sent.iter().copied().collect();
    let (mut message_by, mut resent) = (vec!["unicast"; count], 0);
    let mut latencies = Latencies::new();
    for (index, sds) in arrivals {
        let ids = sds.signalling.ids;
        let start = starts
            .get(&ids)
            .ok_or_else(|| Failure::job("a message came that nobody sent"))?;
        if sds.via != Via::Broadcast {
            resent += 1;
            continue;
        }
        latencies.record(sds.arrived.duration_since(*start));
        if ids == sent[0].0 {
            message_by[index] = "broadcast";
        }
    }
    Ok(Talk {
        message_by,
        disposition,
        latency: Latency::new(&latencies, resent),
    })
}

/// A group FD, until every client has its copy and the report is back.
async fn distribute(
    stage: &mut Stage,
    file: &Path,
    size: u64,
) -> Result<(Vec<ReceivedFile>, Reported), Failure> {
    let count = stage.receivers.len();
    let mut outgoing = OutgoingFile::new(file);
    (outgoing.mandatory, outgoing.report) = (true, true);
    let sent = stage
        .dispatcher
        .send_file(&Envelope::group(GROUP), &outgoing)
        .await?;

    let bar = Bar::bytes(" ", size * count as u64);
    let mut progress = vec![0; count];
    let (mut copies, mut download) = (Vec::new(), Reported::default());
    while copies.len() < count || download.successful < count {
        match stage.event("the file and its report").await? {
            (Actor::Receiver(index), Event::FileProgress { received, .. }) => {
                progress[index] = received;
                bar.set(progress.iter().sum());
            }
            (Actor::Receiver(index), Event::FileReceived(copy)) => copies.push((index, copy)),
            // An earlier report says only who accepted the file.
            (Actor::Dispatcher, Event::Report(report))
                if report.ids == sent.ids && report.aggregate.successful > 0 =>
            {
                download.note(report.aggregate.successful, count);
            }
            _ => {}
        }
    }
    copies.sort_by_key(|&(index, _)| index);
    Ok((copies.into_iter().map(|(_, copy)| copy).collect(), download))
}

/// A file's length and SHA-256.
fn digest(path: &Path) -> std::io::Result<(u64, [u8; 32])> {
    tokio::task::block_in_place(|| {
        let (mut file, mut hash) = (std::fs::File::open(path)?, Sha256::new());
        let (mut buffer, mut size) = (vec![0; 1 << 16], 0);
        loop {
            match file.read(&mut buffer)? {
                0 => return Ok((size, hash.finalize().into())),
                read => {
                    hash.update(&buffer[..read]);
                    size += read as u64;
                }
            }
        }
    })
}
