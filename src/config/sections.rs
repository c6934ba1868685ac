//! The tables that belong to no one service. `docs/configuration.md` describes each key.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use mbcast_mb2::GcsConfig;
use mbcast_net::TlsFiles;
use mbcast_rx::RxConfig;
use mbcast_xmb::Spelling;
use serde::Deserialize;
use url::Url;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct TlsSettings {
    pub(crate) enabled: bool,
    pub(crate) certificate: Option<PathBuf>,
    pub(crate) key: Option<PathBuf>,
    pub(crate) ca: Option<PathBuf>,
    /// Further names for the certificate that the server makes itself.
    pub(crate) names: Vec<String>,
}

impl TlsSettings {
    pub(crate) fn files(&self) -> TlsFiles {
        crate::tls::files(
            self.ca.as_deref(),
            self.certificate.as_deref(),
            self.key.as_deref(),
        )
    }
}

impl Default for TlsSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            certificate: None,
            key: None,
            ca: None,
            names: Vec::new(),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Tokens {
    pub(crate) key: Option<PathBuf>,
    pub(crate) providers: Vec<Provider>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Provider {
    pub(crate) issuer: String,
    pub(crate) audience: String,
    pub(crate) key_set_url: Option<Url>,
    pub(crate) key_set_file: Option<PathBuf>,
    /// Who signs the certificate at `key_set_url`, if not the operating system's authorities.
    pub(crate) ca: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct AuditSettings {
    #[serde(with = "humantime_serde")]
    pub(crate) keep: Duration,
}

impl Default for AuditSettings {
    fn default() -> Self {
        // A year, and time to review it.
        Self {
            keep: Duration::from_secs(400 * 86_400),
        }
    }
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Admin {
    pub(crate) listen: SocketAddr,
    /// Set only by the demo, whose authority no browser trusts.
    #[serde(skip)]
    pub(crate) in_clear: bool,
}

impl Default for Admin {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8081).into(),
            in_clear: false,
        }
    }
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Msrp {
    pub(crate) listen: SocketAddr,
    pub(crate) tls_listen: SocketAddr,
}

impl Default for Msrp {
    fn default() -> Self {
        // Each shard takes the next port up, so the two ranges start well apart.
        Self {
            listen: (Ipv4Addr::LOCALHOST, 2855).into(),
            tls_listen: (Ipv4Addr::LOCALHOST, 2955).into(),
        }
    }
}

/// The PCRF to ask for unicast resources.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Pcrf {
    pub(crate) rx: RxConfig,
    pub(crate) tls: TlsFiles,
}

/// A BM-SC to use in place of the built-in one. An interface left out is not used.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct ExternalBmsc {
    pub(crate) mb2: Option<GcsConfig>,
    pub(crate) xmb_url: Option<Url>,
    pub(crate) xmb_spelling: Spelling,
    pub(crate) token_file: Option<PathBuf>,
    pub(crate) tls: TlsFiles,
}
