//! Keeps one bearer up at a BM-SC and prints each change of its state.
//!
//! Each line of input is a service area to move it to. The end of input gives it back.
//!
//! ```sh
//! cargo run -p mbcast-mb2 --example hold_bearer -- 127.0.0.1:3868
//! ```

use std::error::Error;
use std::time::Duration;

use mbcast_mb2::{BearerSpec, BearerState, GcsAs, GcsConfig, Qos, ServiceArea};
use tokio::io::{AsyncBufReadExt, BufReader};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let mut config = GcsConfig::default();
    config.peer = std::env::args()
        .nth(1)
        .ok_or("usage: hold_bearer BMSC [BMSC_NAME]")?;
    config.destination_host = std::env::args().nth(2);
    config.heartbeat = Duration::from_secs(1);
    config.validate()?;
    let gcs = GcsAs::builder(config).start();
    let spec = |area| BearerSpec::new(ServiceArea::single(area), Qos::new(70, 2_000_000));
    gcs.set_bearer("example", spec(1));

    let mut input = BufReader::new(tokio::io::stdin()).lines();
    loop {
        tokio::select! {
            Some((_, state)) = gcs.next_change() => match state {
                BearerState::Up(bearer) => println!("up {} {}", bearer.tmgi, bearer.address),
                BearerState::Down(reason) => println!("down: {reason}"),
            },
            line = input.next_line() => match line? {
                Some(area) => gcs.set_bearer("example", spec(area.parse()?)),
                None => break,
            },
        }
    }
    gcs.shutdown().await;
    Ok(())
}
