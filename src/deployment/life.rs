//! How long a server runs, and in a cluster, when it starts afresh.

use std::time::Duration;

use mbcast_cluster::Cluster;
use sd_notify::NotifyState;

use crate::failure::Failure;
use crate::runtime;

/// The pause between attempts to join again.
const RETRY: Duration = Duration::from_secs(1);

/// Runs what `start` starts until a signal comes or the node is drained. A node whose lease was
/// ended stops everything, and starts again as a new member.
///
/// `start` gives the cluster that was joined, if any, and what shuts the services down.
pub(crate) async fn run<S: Future<Output = ()>>(
    mut start: impl AsyncFnMut() -> Result<(Option<Cluster>, S), Failure>,
) -> Result<(), Failure> {
    let mut stop = std::pin::pin!(runtime::stop_signal()?);
    let (mut cluster, mut shutdown) = start().await?;
    tell_systemd(NotifyState::Ready);
    loop {
        let was_ended = tokio::select! {
            () = &mut stop => false,
            Some(()) = drained(cluster.as_ref()) => false,
            Some(()) = ended(cluster.as_ref()) => true,
        };
        tracing::info!("stopping");
        if !was_ended {
            tell_systemd(NotifyState::Stopping);
        }
        shutdown.await;
        if !was_ended {
            return Ok(());
        }
        (cluster, shutdown) = loop {
            match start().await {
                Ok(started) => break started,
                Err(failure) => tracing::warn!("cannot join the cluster again yet: {failure}"),
            }
            if tokio::time::timeout(RETRY, &mut stop).await.is_ok() {
                return Ok(());
            }
        };
    }
}

/// Does nothing unless the process is a service of `Type=notify`.
fn tell_systemd(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot reach systemd at NOTIFY_SOCKET");
    }
}

async fn ended(cluster: Option<&Cluster>) -> Option<()> {
    cluster?.ended().await;
    Some(())
}

async fn drained(cluster: Option<&Cluster>) -> Option<()> {
    let (id, mut views) = (cluster?.id(), cluster?.watch());
    let told = views.wait_for(|view| view.node(id).is_some_and(|node| node.draining));
    told.await.ok().map(drop)
}
