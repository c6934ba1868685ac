//! The configuration file of `serve` and `bmsc`.

mod document;
mod faults;
mod schema;
mod sections;
mod shared_state;
mod text;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::failure::Failure;
use document::Document;
pub(crate) use document::Fault;
pub(crate) use sections::{Admin, ExternalBmsc, Msrp, Pcrf, Provider, TlsSettings, Tokens};
pub(crate) use text::read_text;

/// The data folder when neither a flag nor the configuration names one.
pub(crate) const DEFAULT_DATA: &str = "mbcast-data";

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Config {
    pub(crate) data: Option<PathBuf>,
    /// It may hold a password.
    pub(crate) database: Option<String>,
    pub(crate) database_password_file: Option<PathBuf>,
    pub(crate) store: Option<String>,
    pub(crate) s3: shared_state::S3,
    pub(crate) cluster: mbcast_cluster::Config,
    pub(crate) tls: TlsSettings,
    pub(crate) tokens: Tokens,
    pub(crate) admin: Admin,
    pub(crate) audit: sections::AuditSettings,
    pub(crate) msrp: Msrp,
    pub(crate) engine: mbcast_engine::Config,
    pub(crate) mcdata: mbcast_control::Config,
    pub(crate) content_store: mbcast_content_store::Config,
    pub(crate) bmsc: mbcast_bmsc::Config,
    pub(crate) external_bmsc: Option<ExternalBmsc>,
    pub(crate) pcrf: Option<Pcrf>,
    /// Set only by `--lab`, so that no file can open a server by itself.
    #[serde(skip)]
    pub(crate) lab: bool,
    /// The file and its text, kept until [`check`](Self::check) for the lines of faults.
    #[serde(skip)]
    pub(crate) source: Option<(PathBuf, String)>,
}

/// The flags that find a deployment.
#[derive(clap::Args)]
pub(crate) struct Location {
    /// The configuration file
    #[arg(long, global = true, value_name = "FILE", env = "MBCAST_CONFIG")]
    pub(crate) config: Option<PathBuf>,
    /// The data folder [default: mbcast-data; with --lab, a temporary one]
    #[arg(long, global = true, value_name = "DIR")]
    pub(crate) data: Option<PathBuf>,
}

impl Location {
    pub(crate) fn load(&self) -> Result<Config, Failure> {
        let mut config = match &self.config {
            Some(path) => Config::read(path)?,
            None => Config::default(),
        };
        config.data = self.data.clone().or(config.data);
        Ok(config)
    }
}

impl Config {
    /// Reads a file. An error has every key that is unknown or cannot be read.
    pub(crate) fn read(path: &Path) -> Result<Self, Failure> {
        let text = read_text(path)?;
        let Ok(mut config) = toml::from_str::<Self>(&text) else {
            let mut document = Document::parse(&text);
            document.salvage();
            return Err(Fault::list(&document.into_faults(), Some(path)));
        };
        config.anchor(path);
        config.source = Some((path.into(), text));
        Ok(config)
    }

    /// What can be read of a file, and its faults of every kind.
    pub(crate) fn inspect(path: &Path, lab: bool) -> Result<(Self, Vec<Fault>), Failure> {
        let text = read_text(path)?;
        let mut document = Document::parse(&text);
        let mut config = document.salvage();
        config.anchor(path);
        config.lab = lab;
        let faults = config.faults_in(document);
        Ok((config, faults))
    }

    /// Has relative paths start from the folder of `file`.
    fn anchor(&mut self, file: &Path) {
        let folder = file.parent().unwrap_or(Path::new(""));
        for path in self.paths() {
            *path = folder.join(&*path);
        }
    }

    pub(crate) fn data_folder(&self) -> &Path {
        self.data.as_deref().unwrap_or(Path::new(DEFAULT_DATA))
    }

    pub(crate) fn token_key(&self) -> PathBuf {
        (self.tokens.key.clone()).unwrap_or_else(|| self.data_folder().join("token.key"))
    }

    /// Whether the interfaces use TLS.
    pub(crate) fn secure(&self) -> bool {
        self.tls.enabled && !self.lab
    }

    /// Moves every listener to a free loopback port.
    pub(crate) fn use_free_ports(&mut self) {
        for (_, address) in self.listeners() {
            *address = (Ipv4Addr::LOCALHOST, 0).into();
        }
    }

    /// Every listener's address, by its key.
    pub(crate) fn listeners(&mut self) -> Vec<(String, &mut SocketAddr)> {
        let own = [
            ("admin.listen", &mut self.admin.listen),
            ("msrp.listen", &mut self.msrp.listen),
            ("msrp.tls-listen", &mut self.msrp.tls_listen),
            ("mcdata.listen", &mut self.mcdata.listen),
            ("mcdata.tls-listen", &mut self.mcdata.tls_listen),
            ("content-store.listen", &mut self.content_store.listen),
            ("bmsc.xmb.listen", &mut self.bmsc.xmb.listen),
            ("bmsc.mb2.listen", &mut self.bmsc.mb2.listen),
        ];
        let mut listeners = Vec::from(own.map(|(key, address)| (key.to_owned(), address)));
        let for_ues = self.bmsc.xmb.ue_listen.as_mut();
        listeners.extend(for_ues.map(|address| ("bmsc.xmb.ue-listen".into(), address)));
        for (index, partner) in self.mcdata.partners.iter_mut().enumerate() {
            let key = |name| format!("mcdata.partners[{index}].{name}");
            listeners.push((key("listen"), &mut partner.listen));
            if partner.files.is_some() {
                listeners.push((key("files-listen"), &mut partner.files_listen));
            }
        }
        listeners
    }

    fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let (tls, tokens) = (&mut self.tls, &mut self.tokens);
        let own = [
            &mut self.data,
            &mut self.database_password_file,
            &mut self.s3.secret_access_key_file,
            &mut self.s3.ca,
            &mut tls.certificate,
            &mut tls.key,
            &mut tls.ca,
            &mut tokens.key,
        ];
        let providers = (tokens.providers.iter_mut())
            .flat_map(|provider| [&mut provider.key_set_file, &mut provider.ca]);
        let external = self.external_bmsc.iter_mut().flat_map(|bmsc| {
            let tls = &mut bmsc.tls;
            [
                &mut bmsc.token_file,
                &mut tls.certificate,
                &mut tls.key,
                &mut tls.ca,
            ]
        });
        let pcrf = self
            .pcrf
            .iter_mut()
            .flat_map(|Pcrf { tls, .. }| [&mut tls.certificate, &mut tls.key, &mut tls.ca]);
        let partners = self.mcdata.partners.iter_mut().flat_map(|partner| {
            let tls = &mut partner.tls;
            [&mut tls.certificate, &mut tls.key, &mut tls.ca]
        });
        own.into_iter()
            .chain(providers)
            .chain(external)
            .chain(pcrf)
            .chain(partners)
            .flatten()
    }
}
