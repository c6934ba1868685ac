use std::sync::LazyLock;

use memchr::memmem::Finder;

use super::{DELIMITER, Error, Flag, Head, MAX_HEAD, TransactionId};

static DELIMITERS: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(DELIMITER));

/// A piece of a frame. Each frame gives one `Head`, any number of `Body` and one `End`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event<'a> {
    /// A frame begins.
    Head(Head<'a>),
    /// The next bytes of its body; never empty.
    Body(&'a [u8]),
    /// The frame ends.
    End(Flag),
}

/// Splits a stream into frames, giving out body bytes before their end-line has come.
#[derive(Debug, Clone, Default)]
pub struct Parser {
    /// The frame whose end-line is awaited.
    open: Option<TransactionId>,
    /// Whether that end-line starts the input, with no body or line break before it.
    bodiless: bool,
}

impl Parser {
    /// A parser at the start of a stream.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads one event from the front of `input`, and says how many bytes it took.
    ///
    /// Without an event nothing was taken: call again with the same bytes and more after them.
    /// The bytes left untaken are a partial head, or a tail that may begin the end-line.
    pub fn parse<'a>(&mut self, input: &'a [u8]) -> Result<(usize, Option<Event<'a>>), Error> {
        let step = match self.open {
            None => self.head(input)?,
            Some(transaction) => self.body(&transaction, input),
        };
        Ok(step.map_or((0, None), |(used, event)| (used, Some(event))))
    }

    fn head<'a>(&mut self, input: &'a [u8]) -> Result<Option<(usize, Event<'a>)>, Error> {
        if !input.iter().zip(b"MSRP ").all(|(a, b)| a == b) {
            return Err(Error::StartLine);
        }
        let window = &input[..input.len().min(MAX_HEAD)];
        let mut at = 0;
        let mut started = None;
        for newline in memchr::memchr_iter(b'\n', window) {
            let line = text(&window[at..newline]);
            let Some((head, transaction)) = &mut started else {
                started = Some(
                    line.and_then(Head::from_start_line)
                        .ok_or(Error::StartLine)?,
                );
                at = newline + 1;
                continue;
            };
            let line = line.ok_or(Error::Header("control character or bad UTF-8"))?;
            let bodiless = line.starts_with('-');
            if !line.is_empty() && !bodiless {
                head.read_header(line)?;
                at = newline + 1;
                continue;
            }
            if head.to_path.is_empty() {
                return Err(Error::Missing("To-Path"));
            } else if head.from_path.is_empty() {
                return Err(Error::Missing("From-Path"));
            } else if !bodiless {
                head.content_type.ok_or(Error::Missing("Content-Type"))?;
                at = newline + 1;
            } else if let Match::Whole(..) = end_line(&DELIMITER[2..], transaction, &window[at..]) {
                head.content_type = None;
            } else {
                return Err(Error::Header("end-line of another transaction"));
            }
            (self.open, self.bodiless) = (Some(*transaction), true);
            return Ok(Some((at, Event::Head(*head))));
        }
        if input.len() >= MAX_HEAD {
            Err(Error::HeadTooLong)
        } else {
            Ok(None)
        }
    }

    fn body<'a>(&mut self, id: &TransactionId, input: &'a [u8]) -> Option<(usize, Event<'a>)> {
        // After an empty line too, since some senders write an empty body without its line break.
        let mut found = match self.bodiless {
            true => end_line(&DELIMITER[2..], id, input),
            false => Match::No,
        };
        let mut length = 0;
        if found == Match::No {
            let tail = input.len().saturating_sub(DELIMITER.len() - 1)..input.len();
            (length, found) = DELIMITERS
                .find_iter(input)
                .chain(tail.filter(|at| input[*at] == b'\r'))
                .map(|at| (at, end_line(DELIMITER, id, &input[at..])))
                .find(|(_, found)| *found != Match::No)
                .unwrap_or((input.len(), Match::No));
        }
        match found {
            _ if length > 0 => {
                self.bodiless = false;
                Some((length, Event::Body(&input[..length])))
            }
            Match::Whole(used, flag) => {
                self.open = None;
                Some((used, Event::End(flag)))
            }
            Match::Partial | Match::No => None,
        }
    }
}

/// A line without its CR, if it is clean text.
fn text(line: &[u8]) -> Option<&str> {
    let line = line.strip_suffix(b"\r")?;
    // A fold has no early exit, so it is vectorised.
    let dirty = line
        .iter()
        .fold(false, |dirty, &b| dirty | ((b < b' ') & (b != b'\t')));
    if dirty {
        None
    } else {
        str::from_utf8(line).ok()
    }
}

#[derive(PartialEq)]
enum Match {
    No,
    Partial,
    Whole(usize, Flag),
}

/// Whether `input` starts with the end-line of `transaction`.
fn end_line(dashes: &[u8], transaction: &TransactionId, input: &[u8]) -> Match {
    let mut rest = input;
    for expected in [dashes, transaction.as_bytes()] {
        rest = match rest.strip_prefix(expected) {
            Some(rest) => rest,
            None if expected.starts_with(rest) => return Match::Partial,
            None => return Match::No,
        };
    }
    let Some((&flag, rest)) = rest.split_first() else {
        return Match::Partial;
    };
    match (Flag::from_byte(flag), rest) {
        (Some(flag), [b'\r', b'\n', after @ ..]) => Match::Whole(input.len() - after.len(), flag),
        (Some(_), [] | [b'\r']) => Match::Partial,
        _ => Match::No,
    }
}

/// One whole frame, as a bearer carries it (TS 24.582 6.5).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Frame<'a> {
    /// The start line and headers.
    pub head: Head<'a>,
    /// The body, which may be empty.
    pub body: &'a [u8],
    /// How the frame ended.
    pub flag: Flag,
}

impl<'a> Frame<'a> {
    /// Reads the frame at the front of `datagram`.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Error> {
        let mut parser = Parser::new();
        let (mut at, Some(Event::Head(head))) = parser.parse(datagram)? else {
            return Err(Error::Incomplete);
        };
        let mut body = &[][..];
        loop {
            match parser.parse(&datagram[at..])? {
                (used, Some(Event::Body(bytes))) => (at, body) = (at + used, bytes),
                (_, Some(Event::End(flag))) => return Ok(Self { head, body, flag }),
                _ => return Err(Error::Incomplete),
            }
        }
    }
}
