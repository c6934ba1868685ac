//! GRE in UDP among endpoints.

use std::net::IpAddr;
use std::sync::mpsc;

use mbcast_engine::*;

use crate::support::*;

const GROUP: u8 = 255;

fn inner(host: u8) -> [u8; 4] {
    [10, 0, 0, host]
}

/// A tunnel datagram whose IP packet is 28 bytes longer than `text`.
fn gre(from: u8, to: u8, text: &str) -> Vec<u8> {
    let mut datagram = vec![0, 0, 8, 0];
    let packet = etherparse::PacketBuilder::ipv4(inner(from), inner(to), 9).udp(1, 2);
    packet.write(&mut datagram, text.as_bytes()).unwrap();
    datagram
}

struct Host(Endpoint, Sink);

impl Host {
    fn new(relay: &IpRelay, config: EndpointConfig) -> Self {
        let (endpoint, sink) = (relay.endpoint(config).unwrap(), Sink::new());
        endpoint.set_peer(sink.address(), sink.address()).unwrap();
        Self(endpoint, sink)
    }

    fn send(&self, datagram: &[u8]) {
        self.1.0.send_to(datagram, self.0.local_addr()).unwrap();
    }
}

fn at(host: u8) -> EndpointConfig {
    EndpointConfig::new(loopback()).address(IpAddr::from(inner(host)))
}

#[test]
fn two_endpoints_exchange_packets_and_nobody_else_gets_in() {
    on_each_backend(|engine| {
        let relay = engine.ip_relay(IpRelayConfig::new()).unwrap();
        let [a, b] = [at(1), EndpointConfig::new(loopback())].map(|c| Host::new(&relay, c));
        let stranger = Sink::new();
        (stranger.0.send_to(&gre(1, 2, "outer"), a.0.local_addr())).unwrap();
        a.send(&gre(9, 2, "inner"));
        a.send(&gre(1, 2, "keyed")[1..]);
        a.send(&gre(1, 2, "cut")[..25]);
        a.send(&gre(1, 1, "to itself"));
        a.send(&gre(1, 2, "ping"));
        assert_eq!(b.1.0.peek_from(&mut []).unwrap().1, b.0.local_addr());
        assert_eq!(b.1.datagram(), gre(1, 2, "ping"));
        b.send(&gre(2, 1, "pong!"));
        assert_eq!(a.1.datagram(), gre(2, 1, "pong!"));

        let stats = a.0.stats();
        assert_eq!(
            (stats.wrong_source, stats.malformed, stats.dropped),
            (2, 2, 1)
        );
        assert_eq!((stats.uplink_bytes, stats.downlink_bytes), (32, 33));
        assert!(
            a.0.set_peer("224.0.0.1:9".parse().unwrap(), b.1.address())
                .is_err()
        );
        drop(relay);
        eventually(|| engine.status().bearers == 0);
    });
}

#[test]
fn a_groups_packets_go_once_onto_its_bearer_and_by_unicast_to_those_not_listening() {
    let two_shards = |config: &mut Config| config.shards = 2;
    on_each_backend_with(two_shards, |engine| {
        let relay = engine.ip_relay(IpRelayConfig::new()).unwrap();
        let sinks = [Sink::new(), Sink::new()];
        let attach = |sink: &Sink| relay.attach(&engine.bearer(sink.tunnel())?, flow());
        let _attachments = sinks.each_ref().map(|sink| attach(sink).unwrap());
        let [sender, unicast, listener] = [1, 2, 3].map(|host| Host::new(&relay, at(host)));
        listener.0.set_unicast(false);
        relay.set_priority(Priority::Emergency);
        for text in ["one", "two"] {
            sender.send(&gre(1, GROUP, text));
            assert_eq!(unicast.1.datagram(), gre(1, GROUP, text));
            for sink in &sinks {
                assert_eq!(sink.payload(&flow()), gre(1, GROUP, text));
            }
            // Each is the first that its receiver gets since the last, and neither is broadcast.
            unicast.send(&gre(2, 3, text));
            assert_eq!(listener.1.datagram(), gre(2, 3, text));
            listener.send(&gre(3, 1, text));
            assert_eq!(sender.1.datagram(), gre(3, 1, text));
        }
        assert_eq!(listener.0.stats().downlink_packets, 4);
    });
}

#[test]
fn a_volume_limit_lets_its_last_byte_through_and_is_reported_once() {
    on_each_backend(|engine| {
        let (report, events) = mpsc::channel();
        let config = IpRelayConfig::new().on_event(move |event| _ = report.send(event));
        let relay = engine.ip_relay(config).unwrap();
        let configs = [at(1).uplink_limit(90), at(2).downlink_limit(59), at(3)];
        let [sender, capped, free] = configs.map(|config| Host::new(&relay, config));
        (0..5).for_each(|n| sender.send(&gre(1, GROUP, &format!("#{n}"))));
        (0..3).for_each(|n| assert_eq!(free.1.datagram(), gre(1, GROUP, &format!("#{n}"))));
        eventually(|| sender.0.stats().dropped == 2 && engine.status().packets_sent == 4);
        assert_eq!(capped.1.datagram(), gre(1, GROUP, "#0"));
        let (down, up) = (capped.0.id(), sender.0.id());
        let told = Vec::from_iter(events.try_iter());
        let [
            IpEvent::DownlinkLimit {
                endpoint: first, ..
            },
            IpEvent::UplinkLimit {
                endpoint: second, ..
            },
        ] = told[..]
        else {
            panic!("{told:?}");
        };
        assert_eq!((first, second), (down, up));
        free.send(&gre(3, 1, "back"));
        assert_eq!(sender.1.datagram(), gre(3, 1, "back"));
    });
}
