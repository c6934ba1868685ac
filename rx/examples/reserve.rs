//! Reserves resources for one MSRP session and prints each change of their state.
//!
//! Each line of input is a new priority, from 0 to 15. The end of input releases them.
//!
//! ```sh
//! cargo run -p mbcast-rx --example reserve -- 127.0.0.1:3868 192.0.2.7 192.0.2.1:2855 rx.pcap
//! ```

use std::error::Error;
use std::fs::File;
use std::time::Duration;

use mbcast_net::{Dialer, Directions, Tap};
use mbcast_rx::{MediaKind, Priority, Protocol, ReservationState, Resources, RxClient, RxConfig};
use tokio::io::{AsyncBufReadExt, BufReader};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let [_, pcrf, device, server, pcap] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: reserve PCRF DEVICE_IP SERVER_ADDRESS PCAP_FILE".into());
    };
    let tap = Tap::default();
    let capture = tap.start(File::create(pcap)?, Directions::Both)?;
    let mut config = RxConfig::default();
    (config.peer, config.retry) = (pcrf.clone(), Duration::from_secs(1));
    let rx = RxClient::start(config, Dialer::new().tap(tap))?;

    let resources = Resources::new(device.parse()?, MediaKind::Message, 64_000, 128_000)
        .flow(Protocol::Tcp, None, server.parse()?)
        .shared_priority(true);
    let mut reservation = rx.reserve(resources.clone());
    let mut input = BufReader::new(tokio::io::stdin()).lines();
    let mut shown = ReservationState::Pending;
    loop {
        let last = shown.clone();
        tokio::select! {
            state = reservation.wait_for(|state| *state != last) => {
                println!("{state:?}");
                shown = state;
            }
            line = input.next_line() => {
                let Some(level) = line? else { break };
                let priority = Priority::new(level.parse()?).ok_or("a priority is 0 to 15")?;
                reservation.modify(resources.clone().priority(priority));
            }
        }
    }
    rx.shutdown().await;
    capture.finish()?;
    Ok(())
}
