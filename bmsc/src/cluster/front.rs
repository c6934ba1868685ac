//! Passes each connection on to the node that is the BM-SC, and ends it when that changes.

use std::sync::Arc;
use std::time::Duration;

use mbcast_cluster::{NodeId, View};
use mbcast_net::{Dialer, Incoming, Listener, Stream};
use tokio::io::AsyncWriteExt;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::{LEASE, MB2, Shared};

const RETRY: Duration = Duration::from_millis(50);
/// How long a refused caller has to read the answer.
const LINGER: Duration = Duration::from_secs(2);
const UNAVAILABLE: &str = r#"{"code":503,"message":"no node can serve this now"}"#;

pub(super) async fn run(shared: Arc<Shared>, listener: Listener, key: &'static str) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            incoming = listener.accept() => {
                connections.spawn(pass_on(shared.clone(), incoming, key));
            }
            Some(_) = connections.join_next() => {}
        }
    }
}

async fn pass_on(shared: Arc<Shared>, incoming: Incoming, key: &'static str) {
    let (addr, full) = (incoming.peer_addr(), incoming.is_over_limit());
    let stream = match incoming.establish().await {
        Ok(stream) => stream,
        Err(error) => return tracing::debug!(%addr, %error, "connection not established"),
    };
    // Only the holder can tell who else has credentials.
    if !stream.peer().names.is_empty() {
        stream.peer().keep();
    }
    // Long enough to see a takeover through.
    let patience = 2 * shared.cluster.lease();
    let onward = match full {
        true => None,
        false => timeout(patience, reach(&shared, key)).await.ok(),
    };
    let Some((holder, onward)) = onward else {
        shared.site.xmb_metrics.count_unserved();
        if key != MB2 {
            let _ = timeout(LINGER, refuse(stream)).await;
        }
        return;
    };
    tokio::select! {
        _ = stream.relay(onward, &shared.secret) => {}
        () = replaced(&shared, holder) => {}
    }
}

/// Connects to the holder of the lease, however long that takes.
async fn reach(shared: &Shared, key: &str) -> (NodeId, Stream) {
    let dialer = shared.tls.iter().cloned().fold(Dialer::new(), Dialer::tls);
    let mut complained = false;
    loop {
        if let Some((holder, host, port)) = address(&shared.cluster.view(), key) {
            tokio::select! {
                onward = dialer.connect(&host, port, shared.tls.is_some()) => match onward {
                    Ok(onward) => return (holder, onward),
                    // A node that has gone refuses; anything else is for the operator to mend.
                    Err(error) if error.kind() == std::io::ErrorKind::ConnectionRefused || complained => {}
                    Err(error) => {
                        tracing::warn!(%error, "cannot reach the node that is the BM-SC");
                        complained = true;
                    }
                },
                () = replaced(shared, holder) => {}
            }
        }
        sleep(RETRY).await;
    }
}

fn address(view: &View, key: &str) -> Option<(NodeId, String, u16)> {
    let holder = view.owner(LEASE)?;
    let (host, port) = holder.addresses.get(key)?.rsplit_once(':')?;
    Some((holder.id, host.into(), port.parse().ok()?))
}

async fn replaced(shared: &Shared, holder: NodeId) {
    let another = |view: &Arc<View>| view.owner(LEASE).is_none_or(|node| node.id != holder);
    let _ = shared.cluster.watch().wait_for(another).await;
}

async fn refuse(mut stream: Stream) -> std::io::Result<u64> {
    let answer = format!(
        "HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\nConnection: close\r\n\
         Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{UNAVAILABLE}",
        UNAVAILABLE.len()
    );
    stream.write_all(answer.as_bytes()).await?;
    stream.shutdown().await?;
    // Closing with the request unread would reset the connection, and lose the answer.
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
}
