//! One end's TLS certificate and trust, reloadable while it runs.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use serde::{Deserialize, Serialize};

use crate::pinned::Pinned;
use crate::{Authority, Credential};

/// PEM files that set up one end of TLS.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct TlsFiles {
    /// This end's certificate chain. A server needs one; a client, only for mutual TLS.
    pub certificate: Option<PathBuf>,
    /// The certificate's private key.
    pub key: Option<PathBuf>,
    /// Authorities trusted to vouch for the other end. Without it a client trusts those of the
    /// operating system, and a server accepts no client certificate.
    pub ca: Option<PathBuf>,
}

/// Whether a server asks its clients for a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClientAuth {
    /// It does not ask.
    None,
    /// A certificate is verified if the client gives one.
    Optional,
    /// A client without a valid certificate is refused.
    Required,
}

/// Why TLS could not be set up.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TlsError {
    /// A file could not be read.
    #[error("cannot read {path}: {source}")]
    #[non_exhaustive]
    Read {
        /// The file.
        path: PathBuf,
        /// What the system said.
        source: std::io::Error,
    },
    /// The certificates, key or authorities cannot be used as given.
    #[error("{0}")]
    Invalid(String),
}

/// One end's certificate and trusted authorities. Clones share them, and see each reload.
#[derive(Clone)]
pub struct Tls {
    files: Option<Arc<TlsFiles>>,
    current: Arc<RwLock<Configs>>,
}

#[derive(Clone, PartialEq)]
struct Pem {
    /// The certificate chain and its key.
    own: Option<(Vec<u8>, Vec<u8>)>,
    ca: Option<Vec<u8>>,
    /// Authorities that vouch for clients inside this process.
    insiders: Vec<u8>,
}

struct Configs {
    pem: Pem,
    leaf: Option<CertificateDer<'static>>,
    client: Arc<ClientConfig>,
    server: Option<Arc<ServerConfig>>,
    asking: Option<Arc<ServerConfig>>,
    demanding: Option<Arc<ServerConfig>>,
}

impl Tls {
    /// Reads `files`.
    pub fn load(files: &TlsFiles) -> Result<Self, TlsError> {
        Ok(Self {
            current: Arc::new(RwLock::new(Configs::new(Pem::read(files)?)?)),
            files: Some(Arc::new(files.clone())),
        })
    }

    /// Takes a certificate and trusted authorities that are already in memory, as PEM.
    pub fn from_pem(own: Option<&Credential>, ca: Option<&str>) -> Result<Self, TlsError> {
        let pem = Pem {
            own: own.map(|own| (own.certificate.clone().into(), own.key.clone().into())),
            ca: ca.map(Into::into),
            insiders: Vec::new(),
        };
        Ok(Self {
            files: None,
            current: Arc::new(RwLock::new(Configs::new(pem)?)),
        })
    }

    /// Reads the files again, for new connections. Cheap if they are unchanged. On an error the
    /// old ones stay in use.
    pub fn reload(&self) -> Result<(), TlsError> {
        if let Some(files) = &self.files {
            let mut pem = Pem::read(files)?;
            pem.insiders.clone_from(&self.current.read().pem.insiders);
            if pem != self.current.read().pem {
                let configs = Configs::new(pem)?;
                *self.current.write() = configs;
            }
        }
        Ok(())
    }

    /// A client for this same process to reach its own listeners with, whoever signed their
    /// certificate and whatever it names. They know the client as `names`; it accepts only them.
    pub fn insider(&self, names: &[&str]) -> Result<Self, TlsError> {
        let authority = Authority::generate()?;
        let mut pem = self.current.read().pem.clone();
        pem.insiders.extend(authority.certificate().as_bytes());
        *self.current.write() = Configs::new(pem)?;

        let client = authority.tls(names)?;
        let server = self.clone();
        let pinned = Pinned::new(move |shown| server.current.read().leaf.as_ref() == Some(shown));
        let mut configs = client.current.write();
        Arc::make_mut(&mut configs.client)
            .dangerous()
            .set_certificate_verifier(Arc::new(pinned));
        drop(configs);
        Ok(client)
    }

    /// The settings for the next outgoing connection, for the engine, which drives rustls itself.
    /// Not part of the stable API, as it changes with the version of rustls.
    #[doc(hidden)]
    pub fn client_config(&self) -> Arc<ClientConfig> {
        self.current.read().client.clone()
    }

    /// Fails unless this end has what a server that treats its `clients` so needs.
    pub fn check_server(&self, clients: ClientAuth) -> Result<(), TlsError> {
        self.server_config(clients).map(drop)
    }

    /// The settings for the next incoming connection. Like `client_config`, not part of the stable API.
    #[doc(hidden)]
    pub fn server_config(&self, clients: ClientAuth) -> Result<Arc<ServerConfig>, TlsError> {
        let current = self.current.read();
        let Some(plain) = &current.server else {
            return Err(invalid("a TLS server needs `certificate` and `key`"));
        };
        match clients {
            ClientAuth::None => Ok(plain.clone()),
            ClientAuth::Optional => Ok(current.asking.as_ref().unwrap_or(plain).clone()),
            ClientAuth::Required => (current.demanding.clone())
                .ok_or_else(|| invalid("verifying client certificates needs `ca`")),
        }
    }
}

impl std::fmt::Debug for Tls {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Tls").field(&self.files).finish()
    }
}

impl Pem {
    fn read(files: &TlsFiles) -> Result<Self, TlsError> {
        let read = |path: &Path| {
            std::fs::read(path).map_err(|source| TlsError::Read {
                path: path.into(),
                source,
            })
        };
        let own = match (&files.certificate, &files.key) {
            (Some(certificate), Some(key)) => Some((read(certificate)?, read(key)?)),
            (None, None) => None,
            _ => return Err(invalid("`certificate` and `key` must be given together")),
        };
        let ca = files.ca.as_deref().map(read).transpose()?;
        Ok(Self {
            own,
            ca,
            insiders: Vec::new(),
        })
    }
}

impl Configs {
    fn new(pem: Pem) -> Result<Self, TlsError> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(invalid)?
            .with_root_certificates(roots(pem.ca.as_deref())?);
        let Some((chain, key)) = &pem.own else {
            return Ok(Self {
                client: Arc::new(client.with_no_client_auth()),
                leaf: None,
                server: None,
                asking: None,
                demanding: None,
                pem,
            });
        };
        let chain = certificates(chain, "certificate")?;
        let key = PrivateKeyDer::from_pem_slice(key)
            .map_err(|_| invalid("`key` holds no private key in PEM form"))?;
        let unusable = |e| invalid(format!("`certificate` and `key` cannot be used: {e}"));
        let server = |verifier| {
            ServerConfig::builder_with_provider(provider.clone())
                .with_safe_default_protocol_versions()
                .map_err(invalid)?
                .with_client_cert_verifier(verifier)
                .with_single_cert(chain.clone(), key.clone_key())
                .map(Arc::new)
                .map_err(unusable)
        };
        let (mut asking, mut demanding) = (None, None);
        let client_cas = [pem.ca.as_deref().unwrap_or_default(), &pem.insiders].join(&b'\n');
        if !client_cas.trim_ascii().is_empty() {
            let roots = Arc::new(roots(Some(&client_cas))?);
            let verifier = WebPkiClientVerifier::builder_with_provider(roots, provider.clone());
            let lenient = verifier.clone().allow_unauthenticated();
            asking = Some(server(lenient.build().map_err(invalid)?)?);
            demanding = Some(server(verifier.build().map_err(invalid)?)?);
        }
        Ok(Self {
            leaf: chain.first().cloned(),
            server: Some(server(WebPkiClientVerifier::no_client_auth())?),
            client: Arc::new(client.with_client_auth_cert(chain, key).map_err(unusable)?),
            asking,
            demanding,
            pem,
        })
    }
}

fn roots(ca: Option<&[u8]>) -> Result<RootCertStore, TlsError> {
    let mut roots = RootCertStore::empty();
    match ca {
        Some(pem) => {
            for certificate in certificates(pem, "ca")? {
                (roots.add(certificate)).map_err(|e| invalid(format!("`ca` is unusable: {e}")))?;
            }
        }
        None => {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
    }
    Ok(roots)
}

fn certificates(pem: &[u8], setting: &str) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(found) if !found.is_empty() => Ok(found),
        _ => Err(invalid(format!(
            "`{setting}` holds no certificate in PEM form"
        ))),
    }
}

pub(crate) fn invalid(cause: impl ToString) -> TlsError {
    TlsError::Invalid(cause.to_string())
}
