//! A content provider's web server, scripted down to the bytes.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

#[derive(Default)]
struct Script {
    answers: HashMap<String, Vec<u8>>,
    /// Each request whole, with its head in lower case.
    requests: Vec<String>,
}

pub(super) struct Origin {
    pub(super) port: u16,
    host: &'static str,
    script: Arc<Mutex<Script>>,
    _task: AbortOnDropHandle<()>,
}

impl Origin {
    pub(super) async fn new() -> Self {
        Self::on("127.0.0.1").await
    }

    pub(super) async fn on(host: &'static str) -> Self {
        let listener = TcpListener::bind((host, 0)).await.unwrap();
        let (port, script) = (
            listener.local_addr().unwrap().port(),
            Arc::<Mutex<Script>>::default(),
        );
        let shared = script.clone();
        let task = tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let (mut stream, mut head) = (BufReader::new(stream), String::new());
                while !head.ends_with("\r\n\r\n")
                    && stream.read_line(&mut head).await.is_ok_and(|read| read > 0)
                {
                }
                let head = head.to_lowercase();
                let length = head
                    .lines()
                    .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
                let mut body = vec![0; length.unwrap_or(0)];
                let _ = stream.read_exact(&mut body).await;
                let answer = {
                    let mut script = shared.lock();
                    script
                        .requests
                        .push(format!("{head}{}", String::from_utf8_lossy(&body)));
                    script
                        .answers
                        .get(head.split(' ').nth(1).unwrap_or(""))
                        .cloned()
                };
                let _ = stream
                    .write_all(&answer.unwrap_or_else(|| response("404 Not Found", "", b"")))
                    .await;
            }
        });
        Self {
            port,
            host,
            script,
            _task: AbortOnDropHandle::new(task),
        }
    }

    pub(super) fn url(&self, path: &str) -> String {
        format!("http://{}:{}{path}", self.host, self.port)
    }

    /// Answers `path` with these bytes and then closes; returns its URL.
    pub(super) fn answer(&self, path: &str, bytes: Vec<u8>) -> String {
        self.script.lock().answers.insert(path.to_owned(), bytes);
        self.url(path)
    }

    pub(super) fn serve(&self, path: &str, body: &[u8]) -> String {
        self.answer(path, response("200 OK", "", body))
    }

    pub(super) fn redirect(&self, path: &str, to: &str) -> String {
        self.answer(
            path,
            response(
                "307 Temporary Redirect",
                &format!("Location: {to}\r\n"),
                b"",
            ),
        )
    }

    pub(super) fn requests(&self) -> Vec<String> {
        self.script.lock().requests.clone()
    }
}

pub(super) fn response(status: &str, headers: &str, body: &[u8]) -> Vec<u8> {
    let head = format!(
        "HTTP/1.1 {status}\r\n{headers}Connection: close\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    [head.as_bytes(), body].concat()
}
