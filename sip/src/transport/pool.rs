//! Opens, finds and retires connections.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use mbcast_net::{Listener, Stream};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::driver::{Driver, Role};
use super::{Connection, Link};
use crate::flow::OpenConnection;
use crate::stack::Stack;
use crate::{ConnectionId, Error, Flow, Transport};

/// How long large requests go straight to UDP after a peer took no TCP.
const UDP_ONLY_TIME: Duration = Duration::from_secs(60);

type Destination = (Transport, SocketAddr, Option<Arc<str>>);

#[derive(Default)]
pub(crate) struct Connections(Mutex<Table>);

#[derive(Default)]
struct Table {
    last_id: u64,
    open: HashMap<ConnectionId, (Arc<Connection>, Option<Destination>)>,
    /// The connections that are dialled on demand.
    shared: HashMap<Destination, Arc<Connection>>,
    udp_only: HashMap<SocketAddr, Instant>,
}

impl Table {
    fn add(
        &mut self,
        stack: &Stack,
        transport: Transport,
        shared_as: Option<Destination>,
    ) -> Result<Arc<Connection>, Error> {
        if stack.stop.is_cancelled() {
            return Err(Error::Closed);
        }
        self.last_id += 1;
        let connection = Arc::new(Connection::new(
            ConnectionId(self.last_id),
            transport,
            stack.budget.clone(),
        ));
        self.shared.extend(
            shared_as
                .clone()
                .map(|destination| (destination, connection.clone())),
        );
        self.open
            .insert(connection.id, (connection.clone(), shared_as));
        Ok(connection)
    }
}

impl Connections {
    /// The link for `flow`. A connection that is still being dialled queues what it is given.
    pub(crate) fn link(&self, stack: &Arc<Stack>, flow: &Flow) -> Result<Link, Error> {
        if flow.transport == Transport::Udp {
            let udp = stack.udp.clone().ok_or_else(|| {
                Error::connect(io::Error::other("the endpoint has no UDP socket"))
            })?;
            return Ok(Link::Datagram(udp, flow.remote));
        }
        if let Some(open) = &flow.open {
            match open.connection.upgrade() {
                Some(connection) if open.tied || connection.is_open() => {
                    return Ok(Link::Stream(connection));
                }
                _ if open.tied => return Err(Error::Closed),
                _ => {}
            }
        }
        let destination = (flow.transport, flow.remote, flow.server_name.clone());
        let mut table = self.0.lock();
        if let Some(connection) = table.shared.get(&destination) {
            return Ok(Link::Stream(connection.clone()));
        }
        if table.shared.len() >= stack.limits.max_connections {
            return Err(Error::Overloaded);
        }
        let connection = table.add(stack, flow.transport, Some(destination))?;
        drop(table);
        stack.spawn(dial_shared(stack.clone(), connection.clone(), flow.clone()));
        Ok(Link::Stream(connection))
    }

    /// Whether a dial to `remote` has failed lately.
    pub(crate) fn is_udp_only(&self, remote: SocketAddr) -> bool {
        self.0
            .lock()
            .udp_only
            .get(&remote)
            .is_some_and(|since| since.elapsed() < UDP_ONLY_TIME)
    }

    fn note_failed_dial(&self, remote: SocketAddr, limit: usize) {
        let udp_only = &mut self.0.lock().udp_only;
        if udp_only.len() >= limit {
            udp_only.clear();
        }
        udp_only.insert(remote, Instant::now());
    }

    pub(crate) fn close(&self, id: ConnectionId) {
        let mut table = self.0.lock();
        if let Some((connection, shared_as)) = table.open.remove(&id) {
            if let Some(destination) = shared_as {
                table.shared.remove(&destination);
            }
            connection.begin_close();
        }
    }

    pub(crate) fn close_shared(&self, flow: &Flow) {
        let destination = (flow.transport, flow.remote, flow.server_name.clone());
        let id = self.0.lock().shared.get(&destination).map(|found| found.id);
        id.into_iter().for_each(|id| self.close(id));
    }

    pub(crate) fn close_all(&self) {
        let mut table = self.0.lock();
        table.shared.clear();
        table
            .open
            .drain()
            .for_each(|(_, (connection, _))| connection.begin_close());
    }
}

async fn dial(stack: &Stack, flow: &Flow) -> Result<Stream, Error> {
    let host = flow.remote.ip().to_string();
    let name = flow.server_name.as_deref().unwrap_or(&host);
    let dialling = stack.dialer.connect_as(
        flow.remote,
        (flow.transport == Transport::Tls).then_some(name),
    );
    let dialled = stack
        .stop
        .run_until_cancelled(dialling)
        .await
        .ok_or(Error::Closed)?;
    dialled.map_err(|error| {
        stack.counters.fault("dial_failed");
        Error::connect(error)
    })
}

async fn dial_shared(stack: Arc<Stack>, connection: Arc<Connection>, flow: Flow) {
    match Box::pin(dial(&stack, &flow)).await {
        Ok(stream) => {
            Driver::new(stack, connection, stream, Role::Dialled)
                .run()
                .await
        }
        Err(error) => {
            stack
                .connections
                .note_failed_dial(flow.remote, stack.limits.max_connections);
            stack.connections.close(connection.id);
            connection.finish_close();
            stack.clients.handle_close(&stack, connection.id, &error);
        }
    }
}

/// Dials a connection that no other flow shares.
pub(crate) async fn connect(stack: &Arc<Stack>, flow: &Flow) -> Result<Flow, Error> {
    let stream = dial(stack, flow).await?;
    let connection = stack
        .connections
        .0
        .lock()
        .add(stack, flow.transport, None)?;
    let (id, weak) = (connection.id, Arc::downgrade(&connection));
    let driver = Driver::new(stack.clone(), connection, stream, Role::Dialled);
    let open = OpenConnection {
        id,
        connection: weak,
        local: driver.local(),
        tied: true,
    };
    stack.spawn(driver.run());
    Ok(Flow {
        open: Some(open),
        ..flow.clone()
    })
}

/// Accepts connections until the endpoint stops.
pub(crate) async fn accept(stack: Arc<Stack>, listener: Listener) {
    let transport = if listener.is_secure() {
        Transport::Tls
    } else {
        Transport::Tcp
    };
    while let Some(incoming) = stack.stop.run_until_cancelled(listener.accept()).await {
        stack.spawn(serve(stack.clone(), incoming, transport));
    }
}

async fn serve(stack: Arc<Stack>, incoming: mbcast_net::Incoming, transport: Transport) {
    let role = if incoming.is_over_limit() {
        Role::Surplus
    } else {
        Role::Accepted
    };
    let stream = match Box::pin(stack.stop.run_until_cancelled(incoming.establish())).await {
        Some(Ok(stream)) => stream,
        Some(Err(error)) => {
            tracing::debug!(%error, "SIP connection not established");
            return stack.counters.fault("handshake_failed");
        }
        None => return,
    };
    let added = stack.connections.0.lock().add(&stack, transport, None);
    if let Ok(connection) = added {
        Driver::new(stack, connection, stream, role).run().await;
    }
}
