//! `mbcast client ip`

use std::convert::Infallible;

use ipnet::IpNet;
use mbcast_client::{Barring, Config, Event, IpTunnel};
use serde_json::json;
use tokio::task::JoinSet;
use tokio_tun::Tun;

use super::envelope::Addressing;
use super::listen::open_downlink;
use super::output::Output;
use super::{Job, Terminal};
use crate::failure::Failure;
use crate::units::parse_rate;

/// Carry IP packets through a TUN device, so that ordinary hosts and programs can use the service
#[derive(clap::Args)]
#[command(
    mut_group("addressee", |group| group.required(false)),
    after_help = "Example:\n  mbcast client ip --user sip:user2@lab.example --accept\n  \
    mbcast client ip --user sip:user1@lab.example --to sip:user2@lab.example"
)]
pub(super) struct Args {
    /// Wait for other users' requests rather than make one. With --group, also for that group's
    #[arg(long, conflicts_with_all = ["to", "to_alias"], required_unless_present = "addressee")]
    accept: bool,
    /// Refuse requests from this user, functional alias or group; may be repeated
    #[arg(long, value_name = "URI", requires = "accept")]
    bar: Vec<String>,
    /// The name of each tunnel's device, in which %d is the first free number
    #[arg(long, value_name = "NAME", default_value = "mcdata%d", value_parser = parse_device)]
    device: String,
    /// The rate to ask the network for, such as 2Mbit
    #[arg(long, value_parser = parse_rate, conflicts_with = "accept")]
    rate: Option<u64>,
    /// Receive a group's packets by broadcast, from tunnel:ADDR or multicast:IFACE
    #[arg(long)]
    downlink: Option<String>,
    #[command(flatten)]
    addressing: Addressing,
}

impl Job for Args {
    const RUNS_UNTIL_STOPPED: bool = true;

    fn configure(&mut self, config: &mut Config) -> Result<(), Failure> {
        self.addressing.configure(config);
        config.downlink = self.downlink.as_deref().map(open_downlink).transpose()?;
        if self.accept {
            config.barring = Barring::Origins(self.bar.clone());
        }
        // Found out now, rather than when somebody calls.
        open_device(&self.device, None).map(drop)
    }

    async fn run(
        self,
        Terminal {
            client,
            events,
            output,
            ..
        }: &mut Terminal,
    ) -> Result<(), Failure> {
        let mut tunnels = JoinSet::new();
        if self.accept {
            output.line(
                &format!("waiting for requests as {}", client.user()),
                json!({"event": "ready", "user": client.user()}),
            )?;
        } else {
            let kbps = self.rate.map(|rate| rate.div_ceil(1000));
            let tunnel = client
                .open_ip(&self.addressing.envelope(client), kbps)
                .await?;
            tunnels.spawn(carry(tunnel, self.device.clone(), *output));
        }
        loop {
            tokio::select! {
                Some(event) = events.recv() => match event {
                    Event::IpTunnel(tunnel) => drop(tunnels.spawn(carry(tunnel, self.device.clone(), *output))),
                    other => output.event(&other)?,
                },
                Some(outcome) = tunnels.join_next() => match (outcome?, self.accept) {
                    (Ok(()), true) => {}
                    (Err(failure), true) => tracing::warn!(%failure, "a tunnel has failed"),
                    (outcome, false) => return outcome.and(Err(Failure::job("the tunnel was closed"))),
                },
                else => return Ok(()),
            }
        }
    }
}

/// Joins a tunnel to a new device, which goes when the tunnel does.
async fn carry(tunnel: IpTunnel, name: String, output: Output) -> Result<(), Failure> {
    let carried = async {
        let device = open_device(&name, tunnel.address())?;
        let (name, origin, address) = (device.name(), tunnel.origin(), tunnel.address());
        let with = origin.group.as_ref().unwrap_or(&origin.sender);
        let shown = address.map_or("no address".into(), |address| address.to_string());
        output.line(
            &format!("{name} is up with {shown}, to {with}"),
            json!({"event": "ip-up", "device": name, "address": address, "with": with, "session": tunnel.id()}),
        )?;
        tokio::select! {
            Err(error) = upward(&device, &tunnel) => return Err(Failure::job(format!("cannot read {name}: {error}"))),
            () = downward(&device, &tunnel) => {}
        }
        let reason = tunnel.ended().await;
        output.line(
            &format!("{name} is down: {}", reason.unwrap_or("the server was lost")),
            json!({"event": "ip-down", "device": name, "reason": reason, "dropped": tunnel.dropped()}),
        )
    };
    let outcome = carried.await;
    tunnel.close().await;
    outcome
}

async fn upward(device: &Tun, tunnel: &IpTunnel) -> std::io::Result<Infallible> {
    let mut buffer = vec![0; usize::from(u16::MAX)];
    loop {
        let length = device.recv(&mut buffer).await?;
        if let Err(error) = tunnel.send(&buffer[..length]).await {
            tracing::debug!(%error, "dropping a packet");
        }
    }
}

async fn downward(device: &Tun, tunnel: &IpTunnel) {
    while let Some((packet, _)) = tunnel.recv().await {
        if let Err(error) = device.send(&packet).await {
            tracing::debug!(%error, "the device refused a packet");
        }
    }
}

fn open_device(name: &str, address: Option<IpNet>) -> Result<Tun, Failure> {
    let mut builder = Tun::builder().name(name).mtu(IpTunnel::MTU.into());
    if let Some(IpNet::V4(address)) = address {
        builder = builder.address(address.addr()).netmask(address.netmask());
    }
    let refused = |cause: String| {
        Failure::job(format!(
            "cannot make the TUN device {name}: {cause}. That needs /dev/net/tun and CAP_NET_ADMIN"
        ))
    };
    builder
        .up()
        .build()
        .map_err(|error| refused(error.to_string()))?
        .pop()
        .ok_or_else(|| refused("it has no queue".into()))
}

fn parse_device(name: &str) -> Result<String, &'static str> {
    let fits = (1..16).contains(&name.len())
        && name
            .chars()
            .all(|c| c.is_ascii_graphic() && !"/:".contains(c));
    fits.then(|| name.to_owned())
        .ok_or("a device's name has 1 to 15 characters, and no space, slash or colon")
}
