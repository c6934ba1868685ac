//! The thread beside each shard that reads files and computes their FEC, so that neither a slow
//! disk nor a large block ever holds up the shard.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::SystemTime;

use mbcast_flute::{AdmitError, Object, Sender, Transmit, Workspace};
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;

use crate::block::{LARGEST, Packet, Pool};
use crate::mailbox::Mailbox;
use crate::path::Shape;
use crate::shard::{BearerCommand, BearerShared, Command, Home, RUN_BYTES, RUN_PACKETS};
use crate::window::Window;
use crate::{FileEvent, Flow};

/// A session keeps a quarter of a second of packets ready, to ride out the others' turns.
const AHEAD_PER_SECOND: u64 = 4;
const MOST_AHEAD: u64 = 4 << 20;
/// Without pacing nothing is gained by more than stays in the cache.
const UNPACED_AHEAD: usize = 512 << 10;

pub(crate) struct SessionSetup {
    pub(crate) bearer: u64,
    pub(crate) shared: Arc<BearerShared>,
    pub(crate) shape: Shape,
    pub(crate) flow: Flow,
    pub(crate) sender: Sender,
    pub(crate) on_event: Box<dyn FnMut(FileEvent) + Send>,
}

/// A session and its lane have the same number.
pub(crate) enum FileCommand {
    Open(u64, Box<SessionSetup>),
    Push(u64, Box<Object>, oneshot::Sender<Result<u16, AdmitError>>),
    Cancel(u64, u16),
    Finish(u64, oneshot::Sender<()>),
    Close(u64),
    /// The bearer has sent some of the session's packets.
    Wake(u64),
    Stop,
}

struct Session {
    setup: Box<SessionSetup>,
    window: Arc<Window>,
    /// All that has ever been counted against the window.
    produced: u64,
    /// Events, each with how much must have left the window before it is given.
    events: VecDeque<(u64, FileEvent)>,
    finishers: Vec<oneshot::Sender<()>>,
    idle: bool,
    listed: bool,
}

impl Session {
    /// How many bytes to keep queued, and in blocks of what size.
    fn depth(&self) -> (usize, usize) {
        let ahead = match self.setup.shared.rate.load(SeqCst) {
            0 => UNPACED_AHEAD,
            rate => (rate / 8 / AHEAD_PER_SECOND).min(MOST_AHEAD) as usize,
        };
        let block = Pool::size_for((ahead / 4).max(self.setup.shape.mtu)).min(LARGEST);
        (ahead.max(3 * block), block)
    }

    /// Does one slice of work.
    fn produce(&mut self, lane: u64, size: usize, workspace: &mut Workspace, home: &Home) {
        let SessionSetup {
            shape,
            flow,
            sender,
            ..
        } = &mut *self.setup;
        let headroom = shape.inner(flow);
        let block = home.pool.make(size, |block| {
            let (now, out) = (SystemTime::now(), &mut block.bytes[..size.min(RUN_BYTES)]);
            match sender.poll_transmit(now, workspace, out, headroom, RUN_PACKETS) {
                Transmit::Packets { count, len } => {
                    for datagram in out.chunks_exact_mut(headroom + len).take(count) {
                        shape.finish(flow, datagram);
                        block.packets.push(Packet::finished(datagram.len()));
                    }
                    block.label.to = Some(flow.destination());
                    block.label.hold = Some(self.window.hold(size));
                }
                Transmit::Busy => {}
                Transmit::Idle => self.idle = true,
            }
        });
        if !block.packets.is_empty() {
            self.produced += size as u64;
            let enqueue = BearerCommand::Enqueue(lane, block);
            (home.mailbox).post(Command::Bearer(self.setup.bearer, enqueue));
        }
        let sender = &mut self.setup.sender;
        while let Some(event) = sender.poll_event() {
            let event = FileEvent {
                event,
                next_fdt_id: sender.next_fdt_id(),
            };
            self.events.push_back((self.produced, event));
        }
    }

    /// Whether all but the last `bytes` produced have really been sent. If they have not left
    /// yet, the session is woken when they do.
    fn has_sent_all_but(&self, bytes: u64) -> bool {
        !self.window.exceeds(bytes as usize) && !self.setup.shared.closed.load(SeqCst)
    }

    /// Takes a turn, and says whether it wants another.
    fn turn(&mut self, lane: u64, workspace: &mut Workspace, home: &Home) -> bool {
        let (ahead, block) = self.depth();
        let waits = |window: &Window| window.used() >= ahead && window.exceeds(ahead / 2);
        if !self.idle && !waits(&self.window) {
            self.produce(lane, block, workspace, home);
        }
        while let Some((mark, _)) = self.events.front()
            && self.has_sent_all_but(self.produced - mark)
            && let Some((_, event)) = self.events.pop_front()
        {
            (self.setup.on_event)(event);
        }
        if self.idle && !self.finishers.is_empty() && self.has_sent_all_but(0) {
            // An event that was not due a moment ago comes first, in the next turn.
            if !self.events.is_empty() {
                return true;
            }
            for finisher in self.finishers.drain(..) {
                let _ = finisher.send(());
            }
        }
        !self.idle && !waits(&self.window)
    }
}

pub(crate) struct FileThread {
    home: Arc<Home>,
    mailbox: Arc<Mailbox<FileCommand>>,
    workspace: Workspace,
    sessions: FxHashMap<u64, Session>,
    ready: VecDeque<u64>,
}

impl FileThread {
    pub(crate) fn run(home: Arc<Home>, mailbox: Arc<Mailbox<FileCommand>>) {
        let mut thread = Self {
            home,
            mailbox,
            workspace: Workspace::new(),
            sessions: FxHashMap::default(),
            ready: VecDeque::new(),
        };
        loop {
            while let Some(command) = thread.mailbox.receive() {
                if !thread.obey(command) {
                    return;
                }
            }
            match thread.ready.pop_front() {
                Some(id) => thread.serve(id),
                None => thread.mailbox.wait(),
            }
        }
    }

    fn serve(&mut self, id: u64) {
        let Some(session) = self.sessions.get_mut(&id) else {
            return;
        };
        session.listed = session.turn(id, &mut self.workspace, &self.home);
        if session.setup.shared.closed.load(SeqCst) {
            self.sessions.remove(&id);
        } else if session.listed {
            self.ready.push_back(id);
        }
    }

    /// Gives a session a turn, after `change` has been made to it.
    fn wake(&mut self, id: u64, change: impl FnOnce(&mut Session)) {
        if let Some(session) = self.sessions.get_mut(&id) {
            change(session);
            if !std::mem::replace(&mut session.listed, true) {
                self.ready.push_back(id);
            }
        }
    }

    /// False once the thread is to stop.
    fn obey(&mut self, command: FileCommand) -> bool {
        match command {
            FileCommand::Open(id, setup) => {
                let mailbox = self.mailbox.clone();
                let wake = move || mailbox.post(FileCommand::Wake(id));
                let session = Session {
                    setup,
                    window: Window::with_waker(usize::MAX, wake),
                    produced: 0,
                    events: VecDeque::new(),
                    finishers: Vec::new(),
                    idle: false,
                    listed: true,
                };
                self.sessions.insert(id, session);
                self.ready.push_back(id);
            }
            FileCommand::Push(id, object, answer) => self.wake(id, |session| {
                let _ = answer.send(session.setup.sender.push(SystemTime::now(), *object));
                session.idle = false;
            }),
            FileCommand::Cancel(id, toi) => self.wake(id, |session| {
                session.setup.sender.cancel(toi);
            }),
            FileCommand::Finish(id, finisher) => self.wake(id, |session| {
                session.setup.sender.close();
                session.finishers.push(finisher);
                session.idle = false;
            }),
            FileCommand::Close(id) => drop(self.sessions.remove(&id)),
            FileCommand::Wake(id) => self.wake(id, |_| {}),
            FileCommand::Stop => return false,
        }
        true
    }
}

impl Drop for FileThread {
    fn drop(&mut self) {
        self.mailbox.close();
    }
}
