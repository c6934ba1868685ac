//! Where a running process listens. It is printed at start and kept in the data folder, so that
//! scripts and other commands find a server on whatever ports it has.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::Path;

use mbcast_bmsc::Bmsc;
use serde::{Deserialize, Serialize};

const FILE: &str = "addresses.json";

#[derive(Clone, Default, Deserialize, Serialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Addresses {
    pub(crate) sip: Option<SocketAddr>,
    pub(crate) sip_tls: Option<SocketAddr>,
    pub(crate) msrp: Vec<SocketAddr>,
    pub(crate) files: Option<String>,
    pub(crate) admin: Option<String>,
    pub(crate) xmb: Option<String>,
    pub(crate) mb2: Option<SocketAddr>,
}

impl Addresses {
    pub(crate) fn of_bmsc(bmsc: &Bmsc) -> Self {
        Self {
            xmb: Some(bmsc.xmb_url().into()),
            mb2: Some(bmsc.mb2_address()),
            ..Self::default()
        }
    }

    /// What the process that last ran in `data` announced.
    pub(crate) fn read(data: &Path) -> Option<Self> {
        serde_json::from_slice(&std::fs::read(data.join(FILE)).ok()?).ok()
    }

    /// Says that the process is ready: in `addresses.json`, then on standard output.
    pub(crate) fn announce(&self, data: &Path, json: bool) -> io::Result<()> {
        let text = serde_json::to_string(self)?;
        let draft = data.join(FILE).with_added_extension("new");
        std::fs::write(&draft, &text)?;
        std::fs::rename(draft, data.join(FILE))?;
        let mut out = io::stdout().lock();
        if json {
            return writeln!(out, "{text}");
        }
        let shown = |address: &SocketAddr| address.to_string();
        let lines = [
            ("SIP", self.sip.as_ref().map(shown)),
            ("SIP/TLS", self.sip_tls.as_ref().map(shown)),
            ("MSRP", self.msrp.first().map(shown)),
            ("files", self.files.clone()),
            ("admin", self.admin.clone()),
            ("xMB", self.xmb.clone()),
            ("MB2-C", self.mb2.as_ref().map(shown)),
        ];
        for (name, address) in lines {
            if let Some(address) = address {
                writeln!(out, "{name} {address}")?;
            }
        }
        writeln!(out, "ready")
    }
}
