//! IP connectivity. `tests/interop/ipcon` runs ping and iperf3 through the TUN device.
#![allow(clippy::unwrap_used, reason = "test helpers fail by panicking")]

#[path = "common/member.rs"]
mod member;
#[path = "procedures/system.rs"]
mod system;

use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use mbcast_client::signalling::gre;
use mbcast_client::{Barring, Envelope, Error, Event, IpTunnel, Urgency, Via};
use mbcast_control::{Alias, IpLimits, IpUser, Right};
use mbcast_mb2::{UdpFlow, UdpPacket};

use member::{Member, event, soon};
use system::{System, crew, id, to, warning};

const EVERYONE: &str = "239.9.9.9";

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn address(tunnel: &IpTunnel) -> IpAddr {
    tunnel.address().unwrap().addr()
}

fn packet(from: IpAddr, to: IpAddr, text: &str) -> Vec<u8> {
    UdpFlow::new((from, 1).into(), (to, 2).into())
        .unwrap()
        .encapsulate(text.as_bytes())
        .unwrap()
}

async fn say(tunnel: &IpTunnel, to: IpAddr, text: &str) {
    tunnel
        .send(&packet(address(tunnel), to, text))
        .await
        .unwrap();
}

async fn hears(tunnel: &IpTunnel, text: &str) -> Via {
    let (packet, via) = soon(tunnel.recv()).await.unwrap();
    assert_eq!(
        str::from_utf8(UdpPacket::parse(&packet).unwrap().payload),
        Ok(text)
    );
    via
}

async fn gateways<const N: usize>(system: &System, names: [&str; N]) -> [Member; N] {
    let members = system.members(names).await;
    members
        .iter()
        .for_each(|member| member.bar_ip(Barring::Origins(Vec::new())));
    members
}

async fn called(member: &mut Member) -> IpTunnel {
    event!(member, Event::IpTunnel(tunnel) => tunnel)
}

async fn connect(caller: &Member, callee: &mut Member) -> (IpTunnel, IpTunnel) {
    (
        caller
            .open_ip(&Envelope::user(callee.user()), None)
            .await
            .unwrap(),
        called(callee).await,
    )
}

async fn joined(system: &System, tunnels: usize) {
    system
        .until(|status| status.ip.len() == 1 && status.ip[0].tunnels.len() == tunnels)
        .await;
}

#[tokio::test]
async fn any_hosts_behind_two_users_exchange_packets_of_either_version() {
    let system = System::start(|_| ()).await;
    let [ann, mut bob] = gateways(&system, ["ann", "bob"]).await;
    let mut urgent = to("bob");
    (urgent.urgency, urgent.priority) = (Urgency::Emergency, Some(9));
    let (calling, called) = (
        ann.open_ip(&urgent, Some(256)).await.unwrap(),
        called(&mut bob).await,
    );
    assert_eq!(
        (
            &called.origin().sender,
            called.origin().urgency,
            called.bandwidth_kbps()
        ),
        (&id("ann"), Urgency::Emergency, Some(256))
    );
    assert_eq!(
        [&calling, &called].map(|end| end.address().unwrap().to_string()),
        ["100.127.0.1/30", "100.127.0.2/30"]
    );

    say(&calling, address(&called), "ping").await;
    hears(&called, "ping").await;
    called
        .send(&packet(ip("2001:db8::1"), ip("2001:db8::2"), "pong"))
        .await
        .unwrap();
    hears(&calling, "pong").await;
    assert!(matches!(
        calling.send(b"not IP").await,
        Err(Error::Invalid(_))
    ));

    called.close().await;
    assert_eq!(soon(calling.ended()).await, Some("the other party left"));
    system.until(|status| status.ip.is_empty()).await;
}

#[tokio::test]
async fn a_packet_from_the_wrong_source_is_dropped_and_counted() {
    let system = System::start(|_| ()).await;
    let [ann, mut bob] = gateways(&system, ["ann", "bob"]).await;
    let (calling, called) = connect(&ann, &mut bob).await;
    joined(&system, 2).await;
    let stray = packet(address(&calling), address(&called), "stray");
    let datagram = [&gre::header(&stray).unwrap()[..], &stray].concat();
    let stranger = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    for tunnel in &system.server().status().ip[0].tunnels {
        stranger.send_to(&datagram, tunnel.endpoint).unwrap();
    }
    system
        .until(|status| {
            status.ip[0]
                .tunnels
                .iter()
                .all(|tunnel| tunnel.traffic.wrong_source == 1)
        })
        .await;
    say(&calling, address(&called), "real").await;
    hears(&called, "real").await;
}

#[tokio::test]
async fn requests_are_barred_on_demand_by_id_by_alias_and_by_right() {
    let driver = [id("driver")];
    let system = System::start(|config| {
        config.aliases.push(Alias::new(&driver[0], [id("ann")]));
        config.users[3].rights = config.users[3].rights.without(Right::IpConnectivity);
    })
    .await;
    let [mut ann, bob, cy] = gateways(&system, ["ann", "bob", "cy"]).await;
    ann.activate_aliases(&driver, false).await.unwrap();
    let mut as_driver = to("bob");
    as_driver.alias = Some(driver[0].clone());
    for barring in [
        Barring::All,
        Barring::Origins(vec![id("ann")]),
        Barring::Origins(driver.to_vec()),
    ] {
        bob.bar_ip(barring);
        assert_eq!(warning(ann.open_ip(&as_driver, None).await), 230);
    }
    assert_eq!(warning(cy.open_ip(&to("ann"), None).await), 200);
    assert!(matches!(
        ann.open_ip(&to("cy"), None).await,
        Err(Error::Refused { status: 480, .. })
    ));
    system.until(|status| status.ip.is_empty()).await;

    assert_eq!(
        bob.open_ip(&Envelope::alias(&driver[0]), None)
            .await
            .unwrap()
            .origin()
            .sender,
        id("ann")
    );
    assert_eq!(
        called(&mut ann).await.origin().called_alias.as_ref(),
        Some(&driver[0])
    );
}

#[tokio::test]
async fn subnets_are_lent_until_the_pool_is_empty_and_come_back() {
    let system =
        System::start(|config| config.ip.pools = vec!["10.9.0.0/29".parse().unwrap()]).await;
    let [ann, mut bob] = gateways(&system, ["ann", "bob"]).await;
    let ((first, _), (second, _)) = (connect(&ann, &mut bob).await, connect(&ann, &mut bob).await);
    assert_eq!(
        [address(&first), address(&second)],
        [ip("10.9.0.1"), ip("10.9.0.5")]
    );
    assert!(
        ann.open_ip(&to("bob"), None)
            .await
            .unwrap_err()
            .to_string()
            .contains("exhausted")
    );
    first.close().await;
    system.until(|status| status.ip.len() == 1).await;
    assert_eq!(address(&connect(&ann, &mut bob).await.0), ip("10.9.0.1"));
}

#[tokio::test]
async fn volume_in_each_direction_is_limited_with_release() {
    for uplink in [true, false] {
        let system = System::start(|config| {
            let limits = &mut config.ip.limits;
            *(if uplink {
                &mut limits.uplink_bytes
            } else {
                &mut limits.downlink_bytes
            }) = Some(2 * (28 + 4));
        })
        .await;
        let [ann, mut bob] = gateways(&system, ["ann", "bob"]).await;
        let (calling, called) = connect(&ann, &mut bob).await;
        for _ in 0..2 {
            say(&calling, address(&called), "fits").await;
            hears(&called, "fits").await;
        }
        say(&calling, address(&called), "over").await;
        assert_eq!(
            (soon(calling.ended()).await, soon(called.ended()).await),
            (Some("data volume limit"), Some("data volume limit"))
        );
        assert_eq!(called.recv().await, None);
    }
}

#[tokio::test]
async fn time_and_hours_are_limited() {
    let hour = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() / 3600;
    let (mut brief, mut off_duty) = (IpLimits::default(), IpLimits::default());
    (brief.time, off_duty.hours) = (
        Some(Duration::from_secs(2)),
        Some(format!("{}:00-{}:00", (hour + 2) % 24, (hour + 3) % 24)),
    );
    let mut cy = IpUser::default();
    (cy.id, cy.limits) = (id("cy"), Some(off_duty));
    let system =
        System::start(|config| (config.ip.limits, config.ip.users) = (brief, vec![cy])).await;
    let [ann, mut bob, cy] = gateways(&system, ["ann", "bob", "cy"]).await;
    assert!(
        cy.open_ip(&to("bob"), None)
            .await
            .unwrap_err()
            .to_string()
            .contains("at this hour")
    );
    assert_eq!(
        soon(connect(&ann, &mut bob).await.1.ended()).await,
        Some("time limit expiry")
    );
}

#[tokio::test]
async fn a_group_is_one_network_that_members_join_and_leave() {
    let mut gateway = IpUser::default();
    (gateway.id, gateway.networks) = (id("ann"), vec!["192.168.7.0/24".parse().unwrap()]);
    let system = System::start(|config| config.ip.users = vec![gateway]).await;
    let [chief, mut ann, mut bob] = gateways(&system, ["chief", "ann", "bob"]).await;
    let (chiefs, anns, bobs) = (
        chief.open_ip(&crew(), None).await.unwrap(),
        called(&mut ann).await,
        called(&mut bob).await,
    );
    let [cy] = system.members(["cy"]).await;
    let cys = cy.open_ip(&crew(), None).await.unwrap();
    assert_eq!(cys.id(), chiefs.id());
    joined(&system, 4).await;

    say(&chiefs, ip("192.168.7.5"), "behind ann").await;
    hears(&anns, "behind ann").await;
    chiefs
        .send(&packet(address(&anns), ip(EVERYONE), "not its address"))
        .await
        .unwrap();
    say(&chiefs, ip(EVERYONE), "all").await;
    for tunnel in [&anns, &bobs, &cys] {
        hears(tunnel, "all").await;
    }

    bob.affiliate(&[]).await.unwrap();
    assert_eq!(soon(bobs.ended()).await, Some("no longer entitled"));
    chiefs.close().await;
    say(&anns, address(&cys), "still there").await;
    hears(&cys, "still there").await;
    cys.close().await;
    soon(anns.ended()).await;
}

#[tokio::test]
async fn a_groups_downlink_uses_a_bearer() {
    let system = System::with_bmsc(|config| config.ip.broadcast = true).await;
    let [chief, mut ann] = gateways(&system, ["chief", "ann"]).await;
    let mut bob = system
        .member("bob", |config| {
            (config.downlink, config.barring) = (None, Barring::Origins(Vec::new()))
        })
        .await;
    system.listening(2).await;
    let (chiefs, anns, bobs) = (
        chief.open_ip(&crew(), None).await.unwrap(),
        called(&mut ann).await,
        called(&mut bob).await,
    );
    joined(&system, 3).await;
    system
        .until(|status| {
            status.ip[0]
                .tunnels
                .iter()
                .filter(|tunnel| tunnel.listening)
                .count()
                == 2
        })
        .await;
    say(&chiefs, ip(EVERYONE), "all").await;
    assert_eq!(
        (hears(&anns, "all").await, hears(&bobs, "all").await),
        (Via::Broadcast, Via::Unicast)
    );
    say(&bobs, ip(EVERYONE), "not the chief's own").await;
    hears(&chiefs, "not the chief's own").await;
}
