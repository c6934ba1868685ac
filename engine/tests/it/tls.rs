//! MSRP over TLS.

use std::net::{TcpListener, TcpStream};

use mbcast_engine::*;
use mbcast_net::{Authority, ClientAuth, Tls};
use rustls::pki_types::ServerName;
use rustls::{ClientConnection, ServerConnection, StreamOwned};

use crate::member::*;
use crate::support::*;

fn new_identity() -> Tls {
    Authority::generate().unwrap().tls(&["localhost"]).unwrap()
}

fn on_each_secure_backend(test: impl Fn(&Engine, &Tls)) {
    for backend in [BackendChoice::Auto, BackendChoice::Sockets] {
        let (mut config, tls) = (Config::unpinned(), new_identity());
        config.backend = backend;
        let builder = Engine::builder(config).msrp(loopback());
        test(
            &builder.msrp_tls(loopback(), tls.clone()).start().unwrap(),
            &tls,
        );
    }
}

fn secure_leg(relay: &Relay) -> Leg {
    let config = LegConfig::new(Direction::SendRecv).tls(true);
    relay.leg(config.host("localhost")).unwrap()
}

fn join(leg: &Leg, tls: &Tls) -> Member<StreamOwned<ClientConnection, TcpStream>> {
    let name = ServerName::try_from("localhost").unwrap();
    let client = ClientConnection::new(tls.client_config(), name).unwrap();
    let stream = StreamOwned::new(client, connect(leg.local_addr()));
    let mut member = Member::over(stream, leg.path());
    assert_eq!(member.bind(), "200");
    member
}

#[test]
fn messages_cross_between_tls_legs_and_the_close_is_announced() {
    on_each_secure_backend(|engine, tls| {
        let relay = engine.relay(RelayConfig::new()).unwrap();
        let legs = [secure_leg(&relay), secure_leg(&relay)];
        assert!(legs[0].path().starts_with("msrps://localhost:"));
        let [mut sender, mut receiver] = legs.each_ref().map(|leg| join(leg, tls));
        for body in [5, 1_000_000].map(pattern) {
            assert_eq!(sender.send("m", &body), "200");
            assert!(receiver.message() == body);
        }
        drop(legs);
        assert!(receiver.is_closed());
    });
}

#[test]
fn a_secure_leg_cannot_be_bound_in_clear() {
    on_each_secure_backend(|engine, tls| {
        let relay = engine.relay(RelayConfig::new()).unwrap();
        let leg = secure_leg(&relay);
        let mut on_the_plain_port = Member::over(connect(engine.msrp_addrs()[0]), leg.path());
        assert_eq!(on_the_plain_port.bind(), "481");
        let mut on_the_tls_port = Member::unbound(&leg);
        on_the_tls_port.bodiless("SEND", "");
        eventually(|| engine.status().refused["tls"] == 1);
        join(&leg, tls);
    });
}

#[test]
fn the_engine_connects_only_to_a_passive_member_that_it_trusts() {
    on_each_secure_backend(|engine, tls| {
        let (relay, events) = watched_relay(engine, RelayConfig::new());
        let listener = TcpListener::bind(loopback()).unwrap();
        let call = |identity: &Tls| {
            let (leg, to) = (secure_leg(&relay), listener.local_addr().unwrap());
            leg.connect_tls(to, OWN_PATH, tls, "localhost").unwrap();
            let server = ServerConnection::new(identity.server_config(ClientAuth::None).unwrap());
            (
                leg,
                StreamOwned::new(server.unwrap(), listener.accept().unwrap().0),
            )
        };
        let (leg, stream) = call(tls);
        let mut member = Member::over(stream, leg.path());
        assert_eq!(member.frame().header("From-Path"), leg.path());

        let (leg, mut stream) = call(&new_identity());
        assert!(stream.conn.complete_io(&mut stream.sock).is_err());
        assert_eq!(events.closed(), (leg.id(), CloseReason::Malformed));
    });
}
