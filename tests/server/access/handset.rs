//! SIP spelled out as text, so that a test can claim to be anybody.

use std::net::SocketAddr;

use mbcast_client::signalling::{Body, Service, Warning};
use mbcast_net::{Dialer, Stream, Tls};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use super::world::{ANN, SERVICE};
use crate::site::soon;

/// A request, by default in Ann's name.
#[derive(Clone)]
pub(super) struct Ask {
    pub(super) method: &'static str,
    from: String,
    headers: String,
    body: Body,
    call: u64,
    branch: u64,
    sequence: u32,
    to_tag: String,
}

impl Ask {
    pub(super) fn new(method: &'static str, service: Service, body: Body) -> Self {
        Self {
            method,
            from: ANN.into(),
            headers: format!("P-Preferred-Service: {}\r\n", service.icsi()),
            body,
            call: rand::random(),
            branch: rand::random(),
            sequence: 1,
            to_tag: String::new(),
        }
    }

    pub(super) fn from(mut self, user: &str) -> Self {
        self.from = user.into();
        self
    }

    pub(super) fn header(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.headers += &format!("{name}: {value}\r\n");
        self
    }

    pub(super) fn token(self, token: &str) -> Self {
        self.header("Authorization", format_args!("Bearer {token}"))
    }

    /// The same request as a new transaction in a new call.
    pub(super) fn anew(&self) -> Self {
        Self {
            call: rand::random(),
            branch: rand::random(),
            ..self.clone()
        }
    }

    /// This request as the `sequence`th in the dialog that `first` began and the server tagged.
    pub(super) fn within(mut self, first: &Self, tag: &str, sequence: u32) -> Self {
        (self.call, self.sequence, self.to_tag) = (first.call, sequence, format!(";tag={tag}"));
        self
    }

    /// The CANCEL of this INVITE.
    pub(super) fn cancel(&self) -> Self {
        Self {
            method: "CANCEL",
            body: Body::default(),
            ..self.clone()
        }
    }

    fn encode(&self, transport: &str) -> Vec<u8> {
        let Self {
            method,
            from,
            headers,
            call,
            branch,
            sequence,
            to_tag,
            ..
        } = self;
        let (kind, body) = match self.body.parts.is_empty() {
            true => ("text/plain".into(), Default::default()),
            false => self.body.encode(),
        };
        let head = format!(
            "{method} {SERVICE} SIP/2.0\r\nVia: SIP/2.0/{transport} handset.invalid;branch=z9hG4bK{branch}\r\n\
             From: <{from}>;tag=1\r\nTo: <{from}>{to_tag}\r\nP-Asserted-Identity: <{from}>\r\n\
             Call-ID: {call}\r\nCSeq: {sequence} {method}\r\nContact: <sip:handset.invalid>\r\n{headers}"
        );
        let typed = if body.is_empty() {
            String::new()
        } else {
            format!("Content-Type: {kind}\r\n")
        };
        [
            format!("{head}{typed}Content-Length: {}\r\n\r\n", body.len()).as_bytes(),
            &body,
        ]
        .concat()
    }
}

/// A final response. Its status is 0 if the connection ended instead.
#[derive(Debug, Default)]
pub(super) struct Answer {
    pub(super) status: u16,
    head: String,
    pub(super) body: String,
}

impl Answer {
    pub(super) fn header(&self, name: &str) -> &str {
        let value = |line| str::strip_prefix(line, name)?.strip_prefix(": ");
        self.head.lines().find_map(value).unwrap_or_default()
    }

    pub(super) fn tag(&self) -> &str {
        self.header("To").rsplit("tag=").next().unwrap()
    }

    /// The code of a refusal's warning if it has one, and otherwise the status.
    pub(super) fn verdict(&self) -> u16 {
        let warning = Warning::code_in(self.header("Warning"));
        warning
            .filter(|_| self.status >= 300)
            .unwrap_or(self.status)
    }
}

pub(super) struct Handset(BufReader<Stream>);

impl Handset {
    pub(super) async fn connect(to: SocketAddr, tls: Option<Tls>) -> std::io::Result<Self> {
        let name = tls.as_ref().map(|_| "127.0.0.1");
        let dialer = tls.into_iter().fold(Dialer::new(), Dialer::tls);
        let stream = dialer.connect_as(to, name).await?;
        Ok(Self(BufReader::new(stream)))
    }

    pub(super) async fn send(&mut self, ask: &Ask) {
        let transport = if self.0.get_ref().peer().secure {
            "TLS"
        } else {
            "TCP"
        };
        // A failure shows as the lack of an answer.
        let _ = self.0.write_all(&ask.encode(transport)).await;
        let _ = self.0.flush().await;
    }

    /// Sends a request and waits for its final response. The server's own requests get 200.
    pub(super) async fn ask(&mut self, ask: &Ask) -> Answer {
        self.send(ask).await;
        while let Some(message) = soon(self.read()).await {
            if message.status == 0 {
                let echoed = ["Via", "From", "To", "Call-ID", "CSeq"];
                let echoed = echoed.map(|name| format!("{name}: {}\r\n", message.header(name)));
                let response = format!(
                    "SIP/2.0 200 OK\r\n{}Content-Length: 0\r\n\r\n",
                    echoed.concat()
                );
                self.0.write_all(response.as_bytes()).await.unwrap();
                self.0.flush().await.unwrap();
            } else if message.status >= 200
                && message.header("Call-ID") == ask.call.to_string()
                && message.header("CSeq") == format!("{} {}", ask.sequence, ask.method)
            {
                return message;
            }
        }
        Answer::default()
    }

    async fn read(&mut self) -> Option<Answer> {
        let mut message = Answer::default();
        while !message.head.ends_with("\r\n\r\n") {
            self.0
                .read_line(&mut message.head)
                .await
                .ok()
                .filter(|&count| count > 0)?;
        }
        let mut body = vec![0; message.header("Content-Length").parse().unwrap()];
        self.0.read_exact(&mut body).await.ok()?;
        message.body = String::from_utf8_lossy(&body).into();
        let status = message.head.strip_prefix("SIP/2.0 ");
        message.status = status.map_or(0, |rest| rest[..3].parse().unwrap());
        Some(message)
    }
}
