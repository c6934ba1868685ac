//! The clients that send and receive, and their count of what became of each message.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mbcast_measure::Latencies;
use mbcast_signalling::{Body, Ids, Info, RequestType, ResourceList};
use mbcast_sip::{Endpoint, Event, Events, Flow, Incoming, Limits, Request, Response};
use parking_lot::Mutex;

use super::super::lab::{register, short_data, succeeded, to_all, user};

/// Messages on their way at once while the sustainable rate is found: a recipient's window.
const WINDOW: u64 = 32;
const EMERGENCIES_PER_SECOND: f64 = 20.0;
const TICK: Duration = Duration::from_millis(1);
/// Starts each text. The message's number follows, in ten digits.
const MARK: &str = "overload #";
const TEXT_BYTES: usize = 100;

#[derive(Clone, Copy)]
pub(super) enum Pace {
    /// Each message waits until an earlier one has reached everyone.
    Sustainable,
    /// So many a second, come what may.
    Rate(f64),
}

#[derive(Default)]
pub(super) struct Tally {
    pub(super) sent: u64,
    pub(super) accepted: u64,
    /// Told to try again later.
    pub(super) refused: u64,
    pub(super) failed: u64,
    /// Copies of the accepted messages.
    pub(super) owed: u64,
    /// Copies that arrived, not counting repeats.
    pub(super) delivered: u64,
    pub(super) latencies: Latencies,
}

impl Tally {
    fn unanswered(&self) -> u64 {
        self.sent - self.accepted - self.refused - self.failed
    }
}

struct Message {
    sent: Instant,
    emergency: bool,
    /// A bit for each client that has it.
    reached: Vec<u64>,
}

#[derive(Default)]
struct Record {
    /// The number of the first of `messages`, which are those of this phase.
    first: usize,
    messages: Vec<Message>,
    /// Of ordinary messages and of emergencies.
    tallies: [Tally; 2],
}

/// A group of lab users, and one more who sends them emergency messages.
pub(super) struct Flood {
    endpoint: Endpoint,
    server: Flow,
    clients: Vec<Flow>,
    record: Arc<Mutex<Record>>,
}

impl Flood {
    pub(super) async fn start(server: SocketAddr, members: usize) -> anyhow::Result<Self> {
        // The server is to do the refusing.
        let mut limits = Limits::default();
        (limits.max_transactions, limits.max_buffered_bytes) = (1 << 30, 1 << 40);
        limits.max_queued_bytes = 1 << 40;
        let (endpoint, events) = Endpoint::builder().limits(limits).start().await?;
        let mut flood = Self {
            endpoint,
            server: Flow::tcp(server),
            clients: Vec::new(),
            record: Arc::default(),
        };
        tokio::spawn(receive(events, flood.record.clone()));
        for index in 0..=members {
            let flow = flood.endpoint.connect(&flood.server).await?;
            succeeded(flood.endpoint.send(register(index), &flow).await?)?;
            flood.clients.push(flow);
        }
        Ok(flood)
    }

    /// Makes one request on a connection that no client has.
    pub(super) async fn ask(&self, request: Request) -> anyhow::Result<()> {
        succeeded(self.endpoint.send(request, &self.server).await?)
    }

    pub(super) async fn run(&self, pace: Pace, duration: Duration) -> anyhow::Result<()> {
        let (start, copies) = (Instant::now(), self.clients.len() as u64 - 1);
        loop {
            let elapsed = start.elapsed().min(duration);
            let due = |rate: f64| (rate * elapsed.as_secs_f64()).ceil() as u64;
            let wanted = {
                let [ordinary, emergency] = &self.record.lock().tallies;
                let done = ordinary.delivered / copies + ordinary.refused + ordinary.failed;
                let total = match pace {
                    Pace::Sustainable => done + WINDOW,
                    Pace::Rate(rate) => due(rate),
                };
                [
                    (false, ordinary.sent..total),
                    (true, emergency.sent..due(EMERGENCIES_PER_SECOND)),
                ]
            };
            for (emergency, turns) in wanted {
                for turn in turns {
                    self.send(emergency, (turn % copies) as usize)?;
                }
            }
            if elapsed == duration {
                return Ok(());
            }
            tokio::time::sleep(TICK).await;
        }
    }

    /// From `member` to all the others or, in an emergency, from the last client to `member`.
    fn send(&self, emergency: bool, member: usize) -> anyhow::Result<()> {
        let last = self.clients.len() - 1;
        let (sender, to, copies) = if emergency {
            let mut info = Info::new(RequestType::OneToOneSds);
            (info.emergency, info.alert) = (Some(true), Some(false));
            let to = Body::new()
                .with(&info)
                .with(&ResourceList::new([user(member)]));
            (last, to, 1)
        } else {
            (member, to_all(), last as u64)
        };
        let number = {
            let mut record = self.record.lock();
            record.tallies[usize::from(emergency)].sent += 1;
            let (sent, reached) = (Instant::now(), vec![0; last / 64 + 1]);
            record.messages.push(Message {
                sent,
                emergency,
                reached,
            });
            record.first + record.messages.len() - 1
        };
        let text = format!("{:x<TEXT_BYTES$}", format!("{MARK}{number:010}"));
        let request = short_data(sender, to, Ids::random(), text.into())?;
        let record = self.record.clone();
        self.endpoint
            .send_with(request, &self.clients[sender], move |answer| {
                let tally = &mut record.lock().tallies[usize::from(emergency)];
                let told_when = |answer: &Response| answer.headers().get("Retry-After").is_some();
                match answer.map(|answer| (answer.status(), told_when(&answer))) {
                    Ok((200..300, _)) => {
                        (tally.accepted, tally.owed) = (tally.accepted + 1, tally.owed + copies)
                    }
                    Ok((500 | 503, true)) => tally.refused += 1,
                    _ => tally.failed += 1,
                }
            });
        Ok(())
    }

    pub(super) fn is_drained(&self) -> bool {
        let done = |tally: &Tally| tally.unanswered() == 0 && tally.delivered >= tally.owed;
        self.record.lock().tallies.iter().all(done)
    }

    /// Ends a phase, and gives its tallies of ordinary messages and of emergencies.
    pub(super) fn take(&self) -> [Tally; 2] {
        let mut record = self.record.lock();
        record.first += std::mem::take(&mut record.messages).len();
        std::mem::take(&mut record.tallies)
    }
}

async fn receive(mut events: Events, record: Arc<Mutex<Record>>) {
    while let Some(event) = events.recv().await {
        if let Event::Request(request) = event {
            count(&request, &mut record.lock());
            request.respond(Response::new(200));
        }
    }
}

fn count(delivery: &Incoming, record: &mut Record) -> Option<()> {
    let body = delivery.body();
    let digits = memchr::memmem::rfind(body, MARK.as_bytes())? + MARK.len();
    let number: usize = str::from_utf8(body.get(digits..digits + 10)?)
        .ok()?
        .parse()
        .ok()?;
    let name = delivery.uri().strip_prefix("sip:user")?.split('@').next()?;
    let client = name.parse::<usize>().ok()?.checked_sub(1)?;
    let message = record.messages.get_mut(number.checked_sub(record.first)?)?;
    let (word, bit) = (message.reached.get_mut(client / 64)?, 1 << (client % 64));
    if std::mem::replace(word, *word | bit) & bit == 0 {
        let tally = &mut record.tallies[usize::from(message.emergency)];
        tally.delivered += 1;
        tally.latencies.record(message.sent.elapsed());
    }
    Some(())
}
