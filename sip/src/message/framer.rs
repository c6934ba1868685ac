//! Finds messages in a stream or a datagram (RFC 3261 §18.3).

use bytes::Bytes;
use memchr::memmem;

use super::{Head, ParseError};

const BLANK_LINE: &[u8] = b"\r\n\r\n";

/// What a stream holds next.
#[derive(Debug)]
pub(crate) enum Frame {
    /// A message, which is to be refused if its head has a fault.
    Message(Head, Bytes),
    /// The keep-alive of RFC 5626 §3.5.1.
    Ping,
    /// The next message cannot be found, so the stream must be closed.
    Lost(ParseError, Option<Head>),
}

#[derive(Debug)]
enum State {
    /// Looking for the empty line, which is not within the bytes already searched.
    Head {
        searched: usize,
    },
    Body {
        head: Head,
        length: usize,
    },
    /// Passing over the body of a message that was too large.
    Skip {
        left: usize,
    },
}

/// Splits a stream into messages. The caller keeps the bytes not yet consumed.
#[derive(Debug)]
pub(crate) struct Framer {
    max_bytes: usize,
    max_headers: usize,
    state: State,
    line_feeds: u8,
}

impl Framer {
    pub(crate) fn new(max_bytes: usize, max_headers: usize) -> Self {
        Self {
            max_bytes,
            max_headers,
            state: State::Head { searched: 0 },
            line_feeds: 0,
        }
    }

    /// Whether part of a message has been seen.
    pub(crate) fn is_within_message(&self) -> bool {
        !matches!(self.state, State::Head { searched: 0 })
    }

    /// The size of the head that is waiting for its body.
    pub(crate) fn held_bytes(&self) -> usize {
        match &self.state {
            State::Body { head, .. } => head.headers.wire_len(),
            _ => 0,
        }
    }

    /// Takes the next frame off the front of `input`. After `None`, call again with what is left
    /// of `input` followed by more.
    pub(crate) fn next(&mut self, input: &mut &[u8]) -> Option<Frame> {
        loop {
            match std::mem::replace(&mut self.state, State::Head { searched: 0 }) {
                State::Head { searched } => {
                    while let [byte @ (b'\r' | b'\n'), rest @ ..] = *input {
                        *input = rest;
                        self.line_feeds += u8::from(*byte == b'\n');
                        if self.line_feeds == 2 {
                            self.line_feeds = 0;
                            return Some(Frame::Ping);
                        }
                    }
                    let from = searched.saturating_sub(BLANK_LINE.len() - 1);
                    let window = &input[from..input.len().min(self.max_bytes)];
                    let Some(found) = memmem::find(window, BLANK_LINE) else {
                        self.state = State::Head {
                            searched: input.len().min(self.max_bytes),
                        };
                        return (input.len() >= self.max_bytes)
                            .then_some(Frame::Lost(ParseError::TooLarge, None));
                    };
                    let head = &input[..from + found];
                    *input = &input[head.len() + BLANK_LINE.len()..];
                    self.line_feeds = 0;
                    if let Some(refused) = self.begin(head) {
                        return Some(refused);
                    }
                }
                State::Body { head, length } => {
                    let Some((body, rest)) = input.split_at_checked(length) else {
                        self.state = State::Body { head, length };
                        return None;
                    };
                    *input = rest;
                    return Some(Frame::Message(head, Bytes::copy_from_slice(body)));
                }
                State::Skip { left } => {
                    let skipped = left.min(input.len());
                    *input = &input[skipped..];
                    if skipped < left {
                        self.state = State::Skip {
                            left: left - skipped,
                        };
                        return None;
                    }
                }
            }
        }
    }

    /// Moves on to the body, or gives the frame that refuses the message.
    fn begin(&mut self, bytes: &[u8]) -> Option<Frame> {
        let mut head = match Head::parse(bytes, self.max_headers) {
            Ok(head) => head,
            Err(error) => return Some(Frame::Lost(error, None)),
        };
        let Ok(Some(length)) = head.content_length() else {
            let error = head.fault.unwrap_or(ParseError::Header("Content-Length"));
            return Some(Frame::Lost(error, Some(head)));
        };
        if length > self.max_bytes - bytes.len() - BLANK_LINE.len() {
            self.state = State::Skip { left: length };
            head.fault = Some(ParseError::TooLarge);
            return Some(Frame::Message(head, Bytes::new()));
        }
        self.state = State::Body { head, length };
        None
    }
}

/// Reads a message that is all of `bytes`. Whatever follows the declared body is dropped.
pub(crate) fn datagram(bytes: &[u8], max_headers: usize) -> Result<(Head, &[u8]), ParseError> {
    let bytes = bytes.trim_ascii_start();
    let end = memmem::find(bytes, BLANK_LINE).ok_or(ParseError::Truncated)?;
    let mut head = Head::parse(&bytes[..end], max_headers)?;
    let rest = &bytes[end + BLANK_LINE.len()..];
    let body = head.content_length().and_then(|length| {
        rest.get(..length.unwrap_or(rest.len()))
            .ok_or(ParseError::Truncated)
    });
    head.fault = head.fault.or(body.err());
    Ok((head, body.unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn message(body: &[u8]) -> Vec<u8> {
        let head = format!(
            "MESSAGE sip:a@x SIP/2.0\r\nl : {}\r\nSubject: a\r\n\tb\r\n\r\n",
            body.len()
        );
        [head.as_bytes(), body].concat()
    }

    /// Feeds `stream` in pieces, and checks that the caller never has to keep more than the limit.
    fn frames(stream: &[u8], piece: usize, max_bytes: usize) -> Vec<Frame> {
        let mut framer = Framer::new(max_bytes, 8);
        let (mut kept, mut frames) = (Vec::new(), Vec::new());
        for piece in stream.chunks(piece) {
            kept.extend_from_slice(piece);
            let mut input = &kept[..];
            while let Some(frame) = framer.next(&mut input) {
                frames.push(frame);
                if matches!(frames.last(), Some(Frame::Lost(..))) {
                    return frames;
                }
            }
            kept = input.to_vec();
            assert!(kept.len() <= max_bytes);
        }
        frames
    }

    proptest! {
        #[test]
        fn binary_bodies_survive_any_split(bodies in vec(vec(any::<u8>(), 0..200), 1..5), piece in 1..300usize) {
            let stream: Vec<u8> = bodies.iter().flat_map(|body| message(body)).collect();
            let frames = frames(&stream, piece, 1000);
            prop_assert_eq!(frames.len(), bodies.len());
            for (frame, sent) in frames.iter().zip(&bodies) {
                let Frame::Message(head, body) = frame else { panic!("{frame:?}") };
                prop_assert_eq!((head.fault, head.headers.get("s")), (None, Some("a b")));
                prop_assert_eq!(body, sent);
            }
        }

        #[test]
        fn damaged_streams_stay_within_the_limit(edits in vec((0..240usize, any::<u8>()), 1..12), piece in 1..90usize) {
            let mut stream = message(b"\r\n\r\n\0").repeat(5);
            for (at, byte) in edits {
                stream[at] = byte;
            }
            frames(&stream, piece, 100);
        }
    }

    #[test]
    fn a_message_at_the_limit_passes_and_one_over_is_skipped() {
        let limit = message(&[0; 20]).len();
        let stream = [
            message(&[0; 20]),
            message(&[0; 21]),
            b"\r\n\r\n".to_vec(),
            message(b""),
        ]
        .concat();
        let seen: Vec<_> = frames(&stream, 7, limit)
            .iter()
            .map(|frame| match frame {
                Frame::Message(head, body) => format!("{:?} {}", head.fault, body.len()),
                other => format!("{other:?}"),
            })
            .collect();
        assert_eq!(seen, ["None 20", "Some(TooLarge) 0", "Ping", "None 0"]);
    }

    #[test]
    fn an_unusable_length_loses_the_stream() {
        for length in [
            "l: -1",
            "l: +1",
            "l: 1\r\nl: 2",
            "l: 99999999999999999999999",
            "X: 1",
        ] {
            let stream = format!("MESSAGE sip:a@x SIP/2.0\r\n{length}\r\n\r\nab");
            let frames = frames(stream.as_bytes(), 100, 1000);
            assert!(
                matches!(
                    frames[..],
                    [Frame::Lost(ParseError::Header("Content-Length"), Some(_))]
                ),
                "{length}"
            );
        }
    }

    #[test]
    fn an_endless_head_loses_the_stream() {
        assert!(matches!(
            frames(&[b'a'; 5000], 64, 1000)[..],
            [Frame::Lost(ParseError::TooLarge, None)]
        ));
    }
}
