//! A `mbcast bmsc` process on free ports.

use std::path::Path;

use mbcast_net::{Dialer, HttpClient};
use mbcast_xmb::Client;

use crate::launch::{self, Server};

pub(crate) fn mbcast() -> std::process::Command {
    let mut command = launch::mbcast();
    command.env("MBCAST_LOG", "error");
    command
}

pub(crate) struct Process {
    pub(crate) server: Server,
    pub(crate) url: String,
}

impl Process {
    pub(crate) fn start(data: &Path, args: &[&str]) -> Self {
        let mut command = mbcast();
        command
            .args(["bmsc", "--lab", "--json", "--data"])
            .arg(data);
        command.args(["--xmb-listen=127.0.0.1:0", "--mb2-listen=127.0.0.1:0"]);
        let server = Server::start(command.args(args));
        let url = server.address("xmb").into();
        Self { server, url }
    }

    pub(crate) fn client(&self) -> Client {
        Client::new(HttpClient::new(Dialer::new()), self.url.parse().unwrap())
    }
}
