//! An MSRP endpoint, written from RFC 4975 and sharing no code with the engine.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use mbcast_engine::{Flow, Leg};

use crate::support::{DEADLINE, Sink};

pub(crate) const OWN_PATH: &str = "msrp://member.invalid:9/abcd;tcp";

#[derive(Debug)]
pub(crate) struct Frame {
    pub(crate) transaction: String,
    /// The method or status code.
    pub(crate) what: String,
    headers: Vec<String>,
    pub(crate) body: Vec<u8>,
    pub(crate) flag: char,
}

impl Frame {
    pub(crate) fn read(input: &mut impl BufRead) -> Self {
        let mut line = || {
            let mut line = Vec::new();
            assert!(input.read_until(b'\n', &mut line).unwrap() > 0, "closed");
            line
        };
        let text = |line: Vec<u8>| String::from_utf8(line).unwrap().trim_end().to_owned();
        let start = text(line());
        let words: Vec<_> = start.split(' ').collect();
        assert_eq!(words[0], "MSRP");
        let end = format!("-------{}", words[1]);
        let (mut headers, mut body, mut in_body) = (Vec::new(), Vec::new(), false);
        loop {
            let line = line();
            if let Some([flag, b'\r', b'\n']) = line.strip_prefix(end.as_bytes()) {
                assert!(!in_body || body.ends_with(b"\r\n"));
                body.truncate(body.len().saturating_sub(2));
                return Self {
                    transaction: words[1].into(),
                    what: words[2].into(),
                    headers,
                    body,
                    flag: *flag as char,
                };
            } else if in_body {
                body.extend(line);
            } else if line == b"\r\n" {
                in_body = true;
            } else {
                headers.push(text(line));
            }
        }
    }

    /// The one frame in an RTP packet, and that packet's sequence number.
    pub(crate) fn from_rtp(packet: &[u8]) -> (u16, Self) {
        let (header, mut rest) = packet.split_at(12);
        assert_eq!(header[..2], [0x80, 96]);
        let frame = Self::read(&mut rest);
        assert!(rest.is_empty());
        (u16::from_be_bytes([header[2], header[3]]), frame)
    }

    pub(crate) fn header(&self, name: &str) -> &str {
        let mut headers = self.headers.iter();
        let value = headers.find_map(|header| header.strip_prefix(name)?.strip_prefix(": "));
        value.unwrap_or_else(|| panic!("no {name} in {:?}", self.headers))
    }

    /// Adds the body to the message so far, with which its Byte-Range must agree.
    pub(crate) fn append_to(&self, message: &mut Vec<u8>) {
        let range: Vec<_> = self.header("Byte-Range").split(['-', '/']).collect();
        assert_eq!(range[0], (message.len() + 1).to_string());
        message.extend_from_slice(&self.body);
        assert!(range[1] == message.len().to_string() || range[1] == "*");
    }
}

/// Reads frames up to the end of a message.
pub(crate) fn assemble(mut next: impl FnMut() -> Frame) -> Vec<u8> {
    let mut message = Vec::new();
    loop {
        let frame = next();
        frame.append_to(&mut message);
        match frame.flag {
            '$' => return message,
            flag => assert_eq!(flag, '+'),
        }
    }
}

pub(crate) fn broadcast_message(sink: &Sink, flow: &Flow) -> Vec<u8> {
    assemble(|| Frame::from_rtp(&sink.payload(flow)).1)
}

pub(crate) fn connect(address: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

pub(crate) struct Member<S = TcpStream> {
    pub(crate) stream: BufReader<S>,
    pub(crate) path: String,
}

impl Member {
    pub(crate) fn unbound(leg: &Leg) -> Self {
        Self::over(connect(leg.local_addr()), leg.path())
    }

    pub(crate) fn join(leg: &Leg) -> Self {
        let mut member = Self::unbound(leg);
        assert_eq!(member.bind(), "200");
        member
    }
}

impl<S: Read + Write> Member<S> {
    pub(crate) fn over(stream: S, path: &str) -> Self {
        let (stream, path) = (BufReader::new(stream), path.into());
        Self { stream, path }
    }

    pub(crate) fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.stream.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    pub(crate) fn frame(&mut self) -> Frame {
        Frame::read(&mut self.stream)
    }

    pub(crate) fn status(&mut self) -> String {
        self.frame().what
    }

    pub(crate) fn message(&mut self) -> Vec<u8> {
        assemble(|| self.frame())
    }

    pub(crate) fn is_closed(&mut self) -> bool {
        match self.stream.fill_buf() {
            Ok(rest) => rest.is_empty(),
            Err(error) => error.kind() == std::io::ErrorKind::ConnectionReset,
        }
    }

    /// A start line and the paths, then `headers`.
    pub(crate) fn head(&self, what: &str, headers: &str) -> String {
        let to = &self.path;
        format!("MSRP tx12 {what}\r\nTo-Path: {to}\r\nFrom-Path: {OWN_PATH}\r\n{headers}")
    }

    pub(crate) fn bodiless(&mut self, what: &str, headers: &str) {
        self.write(self.head(what, headers) + "-------tx12$\r\n");
    }

    pub(crate) fn bind(&mut self) -> String {
        self.bodiless("SEND", "Message-ID: bind\r\nByte-Range: 1-0/0\r\n");
        self.status()
    }

    /// A SEND; `more` holds any further headers.
    pub(crate) fn encode(
        &self,
        id: &str,
        range: &str,
        more: &str,
        body: &[u8],
        flag: char,
    ) -> Vec<u8> {
        let headers = format!(
            "Message-ID: {id}\r\nByte-Range: {range}\r\n{more}Content-Type: text/plain\r\n\r\n"
        );
        let end = format!("\r\n-------tx12{flag}\r\n");
        [self.head("SEND", &headers).as_bytes(), body, end.as_bytes()].concat()
    }

    /// Sends a chunk, and gives the status of its response.
    pub(crate) fn chunk(&mut self, id: &str, range: &str, body: &[u8], flag: char) -> String {
        self.write(self.encode(id, range, "", body, flag));
        self.status()
    }

    pub(crate) fn send(&mut self, id: &str, body: &[u8]) -> String {
        self.chunk(id, &format!("1-*/{}", body.len()), body, '$')
    }

    pub(crate) fn answer(&mut self, request: &Frame, status: &str) {
        let response = self.head(status, "") + "-------tx12$\r\n";
        self.write(response.replace("tx12", &request.transaction));
    }
}
