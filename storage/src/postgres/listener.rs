//! Wakes the readers of the feed, and trims what they no longer need.

use std::sync::Arc;
use std::time::Duration;

use sqlx::postgres::{PgListener, PgPoolOptions};

use super::{Postgres, Session};
use crate::Statement;

/// Its notifications name a topic.
pub(super) const CHANNEL: &str = "mbcast_feed";
const RETRY: Duration = Duration::from_millis(250);
const TRIM_EVERY: Duration = Duration::from_secs(60);

pub(super) async fn run(postgres: Arc<Postgres>) {
    let listening = async {
        loop {
            if let Err(error) = listen(&postgres).await {
                tracing::debug!(%error, "not listening for changes");
            }
            tokio::time::sleep(RETRY).await;
        }
    };
    tokio::select! {
        () = postgres.closed.cancelled() => {}
        () = listening => {}
        () = trim(&postgres) => {}
    }
}

async fn listen(postgres: &Postgres) -> Result<(), sqlx::Error> {
    let pool = PgPoolOptions::new()
        .max_connections(1)
        .acquire_timeout(Duration::from_secs(3))
        .connect_lazy_with(postgres.server.options.clone());
    let mut listener = PgListener::connect_with(&pool).await?;
    listener.eager_reconnect(false);
    listener.listen(CHANNEL).await?;
    (postgres.bells.lock().values()).for_each(|bell| bell.send_replace(()));
    while let Some(notification) = listener.try_recv().await? {
        if let Some(bell) = postgres.bells.lock().get(notification.payload()) {
            bell.send_replace(());
        }
    }
    Ok(())
}

async fn trim(postgres: &Postgres) {
    let statements = [
        "WITH gone AS (DELETE FROM storage_feed WHERE added < now() - interval '10 minutes' RETURNING position) \
         UPDATE storage_feed_head SET trimmed = (SELECT MAX(position) FROM gone) \
         WHERE trimmed < (SELECT MAX(position) FROM gone)",
        "DELETE FROM storage_writers WHERE used < now() - interval '7 days'",
    ];
    loop {
        tokio::time::sleep(TRIM_EVERY).await;
        let mut session = Session::new(postgres.server.clone());
        for sql in statements {
            if let Err(error) = session.run(&Statement::new(sql), TRIM_EVERY).await {
                tracing::debug!(%error, "the feed was not trimmed");
            }
        }
        session.close().await;
    }
}
