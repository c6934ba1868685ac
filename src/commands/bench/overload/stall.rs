//! Connections that stop in the middle, and come back when the server closes them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Context;
use futures_util::future::try_join_all;
use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::super::lab::{register, user};
use super::flood::Flood;
use crate::deployment::Addresses;

/// What a connection sends of a body that is announced as twice this.
const HALF_BODY: usize = 100_000;
const PAUSE: Duration = Duration::from_millis(500);

pub(super) struct Stalled {
    connections: JoinSet<()>,
    /// The users who are logged on and read nothing.
    members: Vec<usize>,
    reopened: Arc<AtomicUsize>,
}

fn sip_head(method: &str, index: usize, length: usize) -> String {
    let user = user(index);
    format!(
        "{method} sip:lab.example SIP/2.0\r\nVia: SIP/2.0/TCP 127.0.0.1:9;branch=z9hG4bK{index}\r\n\
         From: <{user}>;tag=1\r\nTo: <{user}>\r\nCall-ID: {index}\r\nCSeq: 1 {method}\r\n\
         Contact: <sip:stalled@127.0.0.1:9>\r\nContent-Length: {length}\r\n\r\n"
    )
}

impl Stalled {
    /// A quarter each: members of the group who read nothing, half a SIP message, half an upload,
    /// and half an MSRP head. Their users are counted from `first`.
    pub(super) async fn start(
        server: &Addresses,
        first: usize,
        count: usize,
    ) -> anyhow::Result<Self> {
        let files = url::Url::parse(server.files.as_deref().unwrap_or_default())?;
        let http = files.socket_addrs(|| None)?.into_iter().next();
        let known = server.sip.zip(server.msrp.first().copied()).zip(http);
        let ((sip, msrp), http) = known.context("the server lacks a listener")?;
        let mut stalled = Self {
            connections: JoinSet::new(),
            members: Vec::new(),
            reopened: Arc::default(),
        };
        let (half, length) = ("x".repeat(HALF_BODY), 2 * HALF_BODY);
        for index in first..first + count {
            let (address, start) = match index % 4 {
                0 => {
                    stalled.members.push(index);
                    (sip, sip_head("REGISTER", index, 0))
                }
                1 => (sip, sip_head("MESSAGE", index, length) + &half),
                2 => {
                    let (path, user) = (files.path(), user(index));
                    let head = format!(
                        "POST {path} HTTP/1.1\r\nHost: {http}\r\nAuthorization: Bearer {user}\r\n\
                         Content-Length: {length}\r\n\r\n"
                    );
                    (http, head + &half)
                }
                _ => (
                    msrp,
                    format!("MSRP stalled{index} SEND\r\nTo-Path: msrp://"),
                ),
            };
            let first = open(address, &start)
                .await
                .context("a connection cannot stall")?;
            let reopened = stalled.reopened.clone();
            stalled
                .connections
                .spawn(hold(first, address, start, reopened));
        }
        Ok(stalled)
    }

    /// Closes the connections and logs their users off. Says what became of them.
    pub(super) async fn end(mut self, flood: &Flood) -> anyhow::Result<String> {
        let count = self.connections.len();
        self.connections.shutdown().await;
        try_join_all(self.members.iter().map(|index| {
            let mut request = register(*index).with_header("Contact", "*");
            request.headers_mut().set("Expires", 0);
            flood.ask(request)
        }))
        .await?;
        let reopened = self.reopened.load(Relaxed);
        Ok(format!(
            "{count} connections stalled. The server closed one {reopened} times, and it was opened again."
        ))
    }
}

async fn open(address: SocketAddr, start: &str) -> std::io::Result<TcpStream> {
    let mut stream = TcpStream::connect(address).await?;
    stream.write_all(start.as_bytes()).await.map(|()| stream)
}

async fn hold(first: TcpStream, address: SocketAddr, start: String, reopened: Arc<AtomicUsize>) {
    let mut stream = Ok(first);
    loop {
        tokio::time::sleep(PAUSE).await;
        // Seen without reading, which would give the server room to write.
        let is_open = match &stream {
            Ok(stream) => {
                (stream.ready(Interest::READABLE).await).is_ok_and(|ready| !ready.is_read_closed())
            }
            Err(_) => false,
        };
        if !is_open {
            stream = open(address, &start).await;
            reopened.fetch_add(1, Relaxed);
        }
    }
}
