//! Waiting for the UDP ports of an earlier run.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

const PAUSE: Duration = Duration::from_millis(10);
/// Two seconds for all the ports together, as the engine waits for its own.
const PAUSES: u32 = 200;

/// Returns once `addresses` are free, or it is clear that some are in other use.
///
/// The kernel tears down a dead process's io_uring in the background, and until then the ring's
/// receives hold their sockets. A BM-SC that is restarted at once would give those ports up.
pub(crate) async fn wait_for_ports(addresses: Vec<SocketAddr>) {
    let is_held =
        |address| UdpSocket::bind(address).is_err_and(|error| error.kind() == ErrorKind::AddrInUse);
    let mut pauses = 0..PAUSES;
    for address in addresses {
        while is_held(address) {
            if pauses.next().is_none() {
                return;
            }
            tokio::time::sleep(PAUSE).await;
        }
    }
}
