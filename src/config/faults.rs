//! Checks the settings against each other, before anything starts.

use mbcast_net::{Tls, TlsFiles};

use super::Config;
use crate::failure::Failure;

impl Config {
    /// Fails with every fault that can be seen without starting, each by its key.
    pub(crate) fn check(&mut self) -> Result<(), Failure> {
        let mut faults = self.listener_faults();
        faults.extend(self.cluster_faults());
        let mut note = |table: &str, outcome: Result<(), String>| {
            faults.extend(outcome.err().map(|fault| format!("{table}{fault}")));
        };
        note(
            "",
            self.engine.validate().map_err(|fault| fault.to_string()),
        );
        for fault in self.mcdata.faults() {
            note("mcdata.", Err(fault.to_string()));
        }
        match &self.external_bmsc {
            None => note("", self.bmsc.validate(self.lab)),
            Some(external) => {
                note(
                    "external-bmsc.mb2: ",
                    external.mb2.as_ref().map_or(Ok(()), |mb2| mb2.validate()),
                );
                note("external-bmsc.tls: ", loads(&external.tls));
            }
        }
        if let Some(pcrf) = &self.pcrf {
            note("pcrf.rx: ", pcrf.rx.validate());
            if pcrf.rx.tls {
                note("pcrf.tls: ", loads(&pcrf.tls));
            }
        }
        if self.secure() {
            note("tls: ", loads(&self.tls.files()));
        }
        for (index, provider) in self.tokens.providers.iter().enumerate() {
            let source = match (&provider.key_set_url, &provider.key_set_file) {
                (Some(url), None) if url.scheme() != "https" => Err("`key-set-url` must be https"),
                (Some(_), None) | (None, Some(_)) => Ok(()),
                _ => Err("give either `key-set-url` or `key-set-file`"),
            };
            note(
                &format!("tokens.providers[{index}]: "),
                source.map_err(String::from),
            );
        }
        if faults.is_empty() {
            Ok(())
        } else {
            Err(Failure::usage(faults.join("\n       ")))
        }
    }

    fn listener_faults(&mut self) -> Vec<String> {
        let (lab, listeners) = (self.lab, self.listeners());
        let mut faults = Vec::new();
        for (index, (key, address)) in listeners.iter().enumerate() {
            if lab && !address.ip().is_loopback() {
                faults.push(format!(
                    "{key}: lab mode admits anybody, so it listens only on loopback, not on {address}"
                ));
            }
            let mut earlier = listeners[..index].iter();
            if let Some((other, _)) = earlier.find(|(_, used)| used == address && used.port() != 0)
            {
                faults.push(format!("{key}: {address} is also {other}"));
            }
        }
        faults
    }
}

fn loads(files: &TlsFiles) -> Result<(), String> {
    if *files == TlsFiles::default() {
        return Ok(());
    }
    Tls::load(files)
        .map(drop)
        .map_err(|fault| fault.to_string())
}
