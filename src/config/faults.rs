//! Checks the settings against each other, before anything starts.

use std::net::SocketAddr;

use mbcast_net::{Tls, TlsFiles};

use super::{Config, Document, Fault, read_text};
use crate::failure::Failure;

/// Faults, each as `key: why`.
#[derive(Default)]
struct Found(Vec<String>);

impl Found {
    /// Each line of an error continues `prefix`.
    fn note<T, E: ToString>(&mut self, prefix: &str, outcome: Result<T, E>) {
        let error = outcome.err().map(|error| error.to_string());
        let lines = error.iter().flat_map(|error| error.lines());
        self.0.extend(lines.map(|line| format!("{prefix}{line}")));
    }

    fn tls(&mut self, table: &str, files: &TlsFiles) {
        if *files != TlsFiles::default() {
            self.note(&format!("{table}: "), Tls::load(files));
        }
    }
}

impl Config {
    /// Fails with every fault that can be seen without starting.
    pub(crate) fn check(&mut self) -> Result<(), Failure> {
        let (file, text) = self.source.take().unzip();
        if self.faults().is_empty() {
            return Ok(());
        }
        let faults = self.faults_in(Document::parse(&text.unwrap_or_default()));
        Err(Fault::list(&faults, file.as_deref()))
    }

    /// The document's own faults, and those of these settings at their lines in it.
    pub(super) fn faults_in(&mut self, mut document: Document<'_>) -> Vec<Fault> {
        for fault in self.faults() {
            document.place(&fault);
        }
        document.into_faults()
    }

    fn faults(&mut self) -> Vec<String> {
        let mut found = Found([self.listener_faults(), self.cluster_faults()].concat());
        found.note("engine.", self.engine.validate());
        found.note("content-store.", self.content_store.validate());
        for fault in self.mcdata.faults() {
            found.0.push(format!("mcdata.{fault}"));
        }
        for (index, partner) in self.mcdata.partners.iter().enumerate() {
            found.tls(&format!("mcdata.partners[{index}].tls"), &partner.tls);
        }
        match &self.external_bmsc {
            None => found.note("", self.bmsc.validate(self.lab)),
            Some(external) => {
                if let Some(mb2) = &external.mb2 {
                    found.note("external-bmsc.mb2.", mb2.validate());
                }
                if let Some(path) = &external.token_file {
                    found.note("external-bmsc.token-file: ", read_text(path));
                }
                found.tls("external-bmsc.tls", &external.tls);
            }
        }
        if let Some(pcrf) = &self.pcrf {
            found.note("pcrf.rx.", pcrf.rx.validate());
            if pcrf.rx.tls {
                found.tls("pcrf.tls", &pcrf.tls);
            }
        }
        if self.secure() {
            found.tls("tls", &self.tls.files());
        }
        for (index, provider) in self.tokens.providers.iter().enumerate() {
            let table = format!("tokens.providers[{index}]");
            found.note(
                &format!("{table}.ca: "),
                crate::tls::trusting(provider.ca.as_deref()),
            );
            match (&provider.key_set_url, &provider.key_set_file) {
                (Some(url), None) if url.scheme() == "https" => {}
                (Some(_), None) => found.0.push(format!("{table}.key-set-url: must be https")),
                (None, Some(path)) => {
                    found.note(&format!("{table}.key-set-file: "), read_text(path))
                }
                _ => found.0.push(format!(
                    "{table}: give either `key-set-url` or `key-set-file`"
                )),
            }
        }
        found.0
    }

    fn listener_faults(&mut self) -> Vec<String> {
        let (lab, has_bmsc) = (self.lab, self.external_bmsc.is_none());
        let mut listeners = self.listeners();
        listeners.retain(|(key, _)| has_bmsc || !key.starts_with("bmsc."));
        let mut faults = Vec::new();
        for (index, (key, address)) in listeners.iter().enumerate() {
            // The BM-SC has this rule itself.
            if lab && !address.ip().is_loopback() && !key.starts_with("bmsc.") {
                faults.push(format!(
                    "{key}: lab mode admits anybody, so it listens only on loopback, not on {address}"
                ));
            }
            let mut earlier = listeners[..index].iter();
            if let Some((other, _)) = earlier.find(|(_, used)| clash(used, address)) {
                faults.push(format!(
                    "{key}: port {} is also that of {other}",
                    address.port()
                ));
            }
        }
        faults
    }
}

/// A listener on every address has its port on each of them.
fn clash(a: &SocketAddr, b: &SocketAddr) -> bool {
    let covers =
        |a: &SocketAddr, b: &SocketAddr| a.ip().is_unspecified() && a.is_ipv4() == b.is_ipv4();
    a.port() != 0 && a.port() == b.port() && (a.ip() == b.ip() || covers(a, b) || covers(b, a))
}
