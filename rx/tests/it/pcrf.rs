use std::net::SocketAddr;
use std::time::Duration;

use mbcast_diameter::{
    Application, Avps, Endpoint, Identity, Incoming, Message, Node, ResultCode, Timers, base,
};
use mbcast_net::{Dialer, Listener};
use mbcast_rx::{RxClient, RxConfig};
use tokio::sync::mpsc;

pub(crate) const AA: u32 = 265;
pub(crate) const TERMINATION: u32 = 275;

mbcast_diameter::attributes! {
    pub(crate) PRIORITY: u32 = ("Reservation-Priority", 458, 13019, false);
    pub(crate) ABORT_CAUSE: u32 = ("Abort-Cause", 500, 10415, true);
    pub(crate) FLOW_STATUS: u32 = ("Flow-Status", 511, 10415, true);
    pub(crate) SPECIFIC_ACTION: u32 = ("Specific-Action", 513, 10415, true);
    pub(crate) COMPONENT: Avps = ("Media-Component-Description", 517, 10415, true);
    pub(crate) SUB_COMPONENT: Avps = ("Media-Sub-Component", 519, 10415, true);
    pub(crate) REQUEST_TYPE: u32 = ("Rx-Request-Type", 533, 10415, false);
    pub(crate) SHARING: u32 = ("Priority-Sharing-Indicator", 550, 10415, false);
}

pub(crate) struct Pcrf {
    pub(crate) endpoint: Endpoint,
    pub(crate) address: SocketAddr,
    requests: mpsc::Receiver<Incoming>,
}

impl Pcrf {
    pub(crate) fn start() -> Self {
        Self::start_at("127.0.0.1:0".parse().unwrap())
    }

    pub(crate) fn start_at(address: SocketAddr) -> Self {
        let rx = Application::new(10415, 16_777_236);
        let (endpoint, requests) =
            Endpoint::new(Node::new(Identity::new("pcrf", "example"), rx, timers()));
        let listener = Listener::bind(address).unwrap();
        let address = listener.local_addr();
        endpoint.listen(listener, |_, _| true);
        Self {
            endpoint,
            address,
            requests,
        }
    }

    pub(crate) fn client(&self, change: impl FnOnce(&mut RxConfig)) -> RxClient {
        let mut config = RxConfig::default();
        (config.peer, config.timers) = (self.address.to_string(), timers());
        config.retry = Duration::from_millis(20);
        change(&mut config);
        RxClient::start(config, Dialer::new()).unwrap()
    }

    /// The next request, which must be a `command`.
    pub(crate) async fn expect(&mut self, command: u32) -> Incoming {
        let next = tokio::time::timeout(Duration::from_secs(60), self.requests.recv());
        let incoming = next.await.unwrap().unwrap();
        assert_eq!(incoming.request().header.command, command);
        incoming
    }

    /// Answers the next request with `result`, and returns its AVPs.
    pub(crate) async fn answer(&mut self, command: u32, result: u32) -> Avps {
        let incoming = self.expect(command).await;
        self.reply(incoming, result)
    }

    pub(crate) fn reply(&self, incoming: Incoming, result: u32) -> Avps {
        let Message { avps, .. } = incoming.request().clone();
        let answer =
            self.endpoint
                .node()
                .answer(incoming.request(), ResultCode(result), Avps::new());
        incoming.answer(answer);
        avps
    }

    /// Sends a request in the session of `about`, and returns its result.
    pub(crate) async fn tell(&self, command: u32, about: &Avps, body: Avps) -> u32 {
        let request =
            self.endpoint
                .node()
                .request(command, &session(about), "lab.example", None, body);
        let answer = self.endpoint.connections()[0]
            .request(request)
            .await
            .unwrap();
        answer.avps.required(base::RESULT_CODE).unwrap().0
    }
}

pub(crate) fn session(avps: &Avps) -> String {
    avps.required(base::SESSION_ID).unwrap()
}

fn timers() -> Timers {
    let mut timers = Timers::default();
    (timers.request_timeout, timers.max_redial) =
        (Duration::from_secs(60), Duration::from_millis(50));
    timers
}
