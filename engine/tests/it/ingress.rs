//! MB2-U into a downlink.

use std::net::UdpSocket;

use mbcast_engine::*;

use crate::support::*;

fn packet(payload: &[u8]) -> Vec<u8> {
    let builder = etherparse::PacketBuilder::ipv4([192, 0, 2, 1], [232, 1, 1, 1], 9);
    let mut packet = Vec::new();
    builder.udp(4000, 5000).write(&mut packet, payload).unwrap();
    packet
}

#[test]
fn packets_of_the_allowed_source_pass_unchanged_and_the_rest_are_counted() {
    on_each_backend(|engine| {
        let sink = Sink::new();
        let bearer = engine.bearer(sink.tunnel()).unwrap();
        let config = IngressConfig::new(loopback()).allow(loopback().ip());
        let ingress = bearer.ingress(config).unwrap();
        let [own, other] = ["127.0.0.1:0", "127.0.0.2:0"].map(|at| UdpSocket::bind(at).unwrap());
        let send =
            |from: &UdpSocket, bytes: &[u8]| from.send_to(bytes, ingress.local_addr()).unwrap();
        send(&other, &packet(b"stranger"));
        send(&own, b"");
        send(&own, &packet(b"cut short")[..30]);
        // The last is above the bearer's MTU, and is still the sender's to decide.
        for payload in [0, 100, 100, 3000].map(pattern) {
            send(&own, &packet(&payload));
            assert_eq!(sink.datagram(), packet(&payload));
        }
        ingress.set_open(false);
        block_on(bearer.flush());
        send(&own, &packet(b"too early"));
        eventually(|| ingress.stats().closed == 1);
        let stats = ingress.stats();
        assert_eq!(
            (stats.packets, stats.wrong_source, stats.malformed),
            (4, 1, 2)
        );

        let address = ingress.local_addr();
        drop(ingress);
        eventually(|| UdpSocket::bind(address).is_ok());
    });
}

#[test]
fn the_policer_passes_the_burst_and_drops_the_excess() {
    on_each_backend(|engine| {
        let sink = Sink::new();
        let bearer = engine.bearer(sink.tunnel()).unwrap();
        let config = IngressConfig::new(loopback()).police(8);
        let ingress = bearer.ingress(config).unwrap();
        // The burst is 65,535 bytes.
        for _ in 0..9 {
            (sink.0.send_to(&packet(&[0; 9972]), ingress.local_addr())).unwrap();
        }
        eventually(|| ingress.stats().over_rate == 3);
        assert_eq!(ingress.stats().bytes, 60_000);
    });
}

#[test]
fn runs_from_another_bearer_are_taken_apart_and_wrapped_one_by_one() {
    on_each_backend(|engine| {
        let sink = Sink::new();
        let downlink = engine.bearer(sink.tunnel()).unwrap();
        let ingress = downlink.ingress(IngressConfig::new(loopback()).opaque(flow_v6()));
        let ingress = ingress.unwrap();
        let uplink = BearerConfig::new(Destination::Udp(ingress.local_addr())).mtu(1400);
        let relay = engine.relay(RelayConfig::new()).unwrap();
        let _attachment = relay.attach(&engine.bearer(uplink).unwrap(), Subchannel::new(flow()));
        block_on(relay.send(Chunk::whole("m", "text/plain", pattern(50_000)), None)).unwrap();
        assert!(crate::member::broadcast_message(&sink, &flow_v6()) == pattern(50_000));
        eventually(|| engine.status().packets_sent == 2 * ingress.stats().packets);
        assert!(engine.status().sends < 10);
    });
}
