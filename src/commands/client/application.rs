//! Handing payloads to local programs (TS 23.282 7.4.2.5.2, step 5).

use std::io;
use std::path::PathBuf;
use std::process::Stdio;

use mbcast_client::signalling::{Application, ExtendedId};
use mbcast_client::{Client, ReceivedSds};
use tokio::io::AsyncWriteExt;
use tokio::process::Command;
use tokio::sync::mpsc;

/// Messages that may wait for their programs. Beyond that the server is asked to resend later.
const QUEUE: usize = 256;

/// An application, and the program that stands for it.
#[derive(Clone)]
pub(super) struct Program {
    pub(super) application: Application,
    path: PathBuf,
}

pub(super) fn parse_id(text: &str) -> Result<Application, String> {
    let mut application = Application::default();
    if text.bytes().all(|byte| byte.is_ascii_digit()) {
        application.id = Some(
            text.parse()
                .map_err(|_| format!("`{text}` is not a number from 0 to 255"))?,
        );
    } else {
        application.extended = Some(if text.contains(':') {
            ExtendedId::Uri(text.into())
        } else {
            ExtendedId::Text(text.into())
        });
    }
    Ok(application)
}

pub(super) fn parse_program(text: &str) -> Result<Program, String> {
    let (id, path) = text
        .rsplit_once('=')
        .filter(|(_, path)| !path.is_empty())
        .ok_or("write it as ID=PROGRAM, like 7=./on-telemetry")?;
    Ok(Program {
        application: parse_id(id)?,
        path: path.into(),
    })
}

/// Runs the programs, one message at a time and in order.
pub(super) struct Runner {
    client: Client,
    queue: mpsc::Sender<ReceivedSds>,
    worker: tokio::task::JoinHandle<()>,
}

impl Runner {
    pub(super) fn start(client: &Client, programs: Vec<Program>) -> Self {
        let (queue, mut messages) = mpsc::channel::<ReceivedSds>(QUEUE);
        let reporter = client.clone();
        let worker = tokio::spawn(async move {
            while let Some(sds) = messages.recv().await {
                let wanted = &sds.signalling.application;
                let Some(program) = programs
                    .iter()
                    .find(|program| program.application.matches(wanted))
                else {
                    continue;
                };
                match program.run(&sds).await {
                    Ok(()) => reporter.mark_read(&sds),
                    Err(error) => {
                        tracing::warn!(%error, program = %program.path.display(), "an application did not take its data");
                        reporter.mark_undelivered(&sds);
                    }
                }
            }
        });
        Self {
            client: client.clone(),
            queue,
            worker,
        }
    }

    pub(super) fn hand_over(&self, sds: ReceivedSds) {
        if let Err(full) = self.queue.try_send(sds) {
            self.client.mark_undelivered(&full.into_inner());
        }
    }

    /// Waits for room, for when the server can no longer be asked to resend.
    pub(super) async fn hand_over_in_turn(&self, sds: ReceivedSds) {
        // The worker ends only once the queue is dropped.
        let _ = self.queue.send(sds).await;
    }

    /// Waits until the programs have had all that was handed over.
    pub(super) async fn finish(self) {
        drop(self.queue);
        let _ = self.worker.await;
    }
}

impl Program {
    /// The sender's words reach the program only as data: no shell sees them.
    async fn run(&self, sds: &ReceivedSds) -> io::Result<()> {
        let signalling = &sds.signalling;
        let types: Vec<_> = sds
            .payloads
            .iter()
            .map(|payload| format!("{}:{}", payload.kind(), payload.data().len()))
            .collect();
        let variables = [
            ("MBCAST_SENDER", sds.origin.sender.clone()),
            ("MBCAST_GROUP", sds.origin.group.clone().unwrap_or_default()),
            (
                "MBCAST_CONVERSATION",
                signalling.ids.conversation.to_string(),
            ),
            ("MBCAST_MESSAGE", signalling.ids.message.to_string()),
            (
                "MBCAST_METADATA",
                signalling.application_metadata.clone().unwrap_or_default(),
            ),
            ("MBCAST_PAYLOADS", types.join(" ")),
        ];
        let mut child = Command::new(&self.path)
            .envs(variables.map(|(name, value)| (name, value.replace('\0', ""))))
            .env_remove("MBCAST_TOKEN")
            .stdin(Stdio::piped())
            .stdout(io::stderr())
            .spawn()?;
        if let Some(mut input) = child.stdin.take() {
            for payload in &sds.payloads {
                // A program need not read its input.
                let _ = input.write_all(payload.data()).await;
            }
        }
        match child.wait().await? {
            status if status.success() => Ok(()),
            status => Err(io::Error::other(status.to_string())),
        }
    }
}
