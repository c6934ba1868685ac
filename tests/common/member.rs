//! A user who has logged on, and waiting for what happens to them.

use std::ops::Deref;
use std::time::Duration;

use mbcast_client::{Client, Config, Event, Events};

pub(crate) const PATIENCE: Duration = Duration::from_secs(90);

pub(crate) async fn soon<T>(work: impl Future<Output = T>) -> T {
    let outcome = tokio::time::timeout(PATIENCE, work).await;
    outcome.expect("nothing happened in time")
}

/// A member's next event that matches, passing over any others.
macro_rules! event {
    ($member:expr, $pattern:pat $(if $guard:expr)?) => {
        while !matches!($member.next().await, $pattern $(if $guard)?) {}
    };
    ($member:expr, $pattern:pat $(if $guard:expr)? => $value:expr) => {
        loop {
            match $member.next().await {
                $pattern $(if $guard)? => break $value,
                _ => {}
            }
        }
    };
}
pub(crate) use event;

pub(crate) struct Member {
    client: Client,
    events: Events,
}

impl Deref for Member {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Member {
    pub(crate) async fn connect(config: Config) -> Self {
        let (client, events) = Client::connect(config).await.unwrap();
        Self { client, events }
    }

    pub(crate) async fn next(&mut self) -> Event {
        let event = soon(self.events.recv()).await.unwrap();
        // Shown when a test fails.
        println!("{}: {:.400}", self.user(), format!("{event:?}"));
        event
    }
}
