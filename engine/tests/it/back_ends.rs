//! Choosing a back end, and what is particular to io_uring.

use std::net::TcpListener;
use std::sync::mpsc;

use mbcast_engine::*;
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::support::*;

/// Runs `test` on a thread where, as on those it starts, `io_uring_setup` fails with `error`.
/// A seccomp filter on that thread stands in for a container's.
fn with_uring_failing(error: i32, test: impl FnOnce() + Send) {
    let filter = SeccompFilter::new(
        [(libc::SYS_io_uring_setup, Vec::new())].into(),
        SeccompAction::Allow,
        SeccompAction::Errno(error.unsigned_abs()),
        std::env::consts::ARCH.try_into().unwrap(),
    );
    let program: BpfProgram = filter.unwrap().try_into().unwrap();
    let restricted = move || {
        seccompiler::apply_filter(&program).unwrap();
        test();
    };
    std::thread::scope(|scope| drop(scope.spawn(restricted)));
}

#[test]
fn where_io_uring_fails_the_engine_says_why_and_runs_on_sockets() {
    for (error, remedy) in [(libc::EPERM, "seccomp"), (libc::ENOMEM, "memory")] {
        with_uring_failing(error, || {
            let engine = Engine::start(Config::unpinned()).unwrap();
            assert_eq!(engine.backend().kind, BackendChoice::Sockets);
            assert!(engine.backend().reason.contains(remedy), "{engine:?}");
            let sink = Sink::new();
            let bearer = engine.bearer(sink.tunnel()).unwrap();
            bearer.try_send(&flow(), Priority::Normal, b"on").unwrap();
            assert_eq!(sink.payload(&flow()), b"on");

            let mut config = Config::unpinned();
            config.backend = BackendChoice::Uring;
            let refusal = Engine::start(config).unwrap_err().to_string();
            assert!(refusal.contains(remedy) && refusal.contains("`sockets`"));
        });
    }
}

#[test]
fn a_receive_that_runs_out_of_buffers_is_renewed() {
    on_each_backend(|engine| {
        let sink = Sink::new();
        let bearer = engine.bearer(sink.tunnel()).unwrap();
        let ingress = bearer.ingress(IngressConfig::new(loopback()).opaque(flow()));
        let ingress = ingress.unwrap();
        // The shard is held in a callback while more datagrams come than it has buffers.
        let ((entered, is_held), (release, released)) = (mpsc::channel(), mpsc::channel());
        let hold = move |_| {
            entered
                .send(())
                .map_or((), |()| released.recv().unwrap_or(()))
        };
        let relay = engine.relay(RelayConfig::new().on_event(hold)).unwrap();
        let leg = leg(&relay, Direction::SendRecv);
        let mut member = crate::member::Member::unbound(&leg);
        member.bodiless("SEND", "");
        is_held.recv_timeout(DEADLINE).unwrap();
        for n in 0..200 {
            sink.0.send_to(&[n], ingress.local_addr()).unwrap();
        }
        release.send(()).unwrap();
        drop(release);
        (0..200).for_each(|n| assert_eq!(sink.payload(&flow()), [n]));
        let multishot = engine.backend().kind == BackendChoice::Uring;
        let renewals = engine.status().receive_renewals;
        assert_eq!((1..10).contains(&renewals), multishot, "{renewals}");
    });
}

#[test]
fn a_taken_port_is_named_and_shutdown_frees_ours() {
    let taken = TcpListener::bind(loopback()).unwrap();
    let address = taken.local_addr().unwrap();
    let refusal = Engine::builder(Config::unpinned()).msrp(address).start();
    assert!(
        refusal
            .unwrap_err()
            .to_string()
            .contains(&address.to_string())
    );
    on_each_backend(|engine| {
        settle(&engine.relay(RelayConfig::new()).unwrap());
        engine.shutdown();
        TcpListener::bind(engine.msrp_addrs()[0]).unwrap();
    });
}

#[test]
fn a_pinned_busy_polling_shard_runs_on_one_cpu() {
    let pinned = |config: &mut Config| (config.pin, config.busy_poll) = (true, true);
    on_each_backend_with(pinned, |engine| {
        let (report, cpus) = mpsc::channel();
        let config = RelayConfig::new().forward_if(move |_, _, _| {
            let mask = rustix::thread::sched_getaffinity(None).unwrap();
            report.send(mask.count()).is_ok()
        });
        let relay = engine.relay(config).unwrap();
        let leg = leg(&relay, Direction::SendOnly);
        assert_eq!(crate::member::Member::join(&leg).send("m", b"hi"), "200");
        assert_eq!(cpus.recv().unwrap(), 1);
    });
}
