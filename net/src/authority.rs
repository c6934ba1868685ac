//! A private certificate authority, for deployments that bring none of their own.

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, IsCa, KeyPair, KeyUsagePurpose,
};

use crate::tls::invalid;
use crate::{Tls, TlsError};

/// A certificate and its private key, as PEM.
#[derive(Clone)]
#[non_exhaustive]
pub struct Credential {
    /// The certificate.
    pub certificate: String,
    /// The private key.
    pub key: String,
}

impl Credential {
    /// A certificate chain and the private key of its first certificate, both as PEM.
    pub fn new(certificate: impl Into<String>, key: impl Into<String>) -> Self {
        Self {
            certificate: certificate.into(),
            key: key.into(),
        }
    }
}

/// Signs certificates that serve for both ends of a connection.
pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    /// Makes an authority with a new key.
    pub fn generate() -> Result<Self, TlsError> {
        Self::with(new_key()?)
    }

    /// Restores an authority from its [`key`](Self::key). What it signs is trusted by those who
    /// hold its first certificate.
    pub fn from_key(pem: &str) -> Result<Self, TlsError> {
        Self::with(KeyPair::from_pem(pem).map_err(invalid)?)
    }

    fn with(key: KeyPair) -> Result<Self, TlsError> {
        let mut params = CertificateParams::default();
        params.distinguished_name = common_name("mbcast private authority");
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        CertifiedIssuer::self_signed(params, key)
            .map(Self)
            .map_err(invalid)
    }

    /// The authority's private key as PEM.
    pub fn key(&self) -> String {
        self.0.key().serialize_pem()
    }

    /// The authority's certificate as PEM: what the other end must trust.
    pub fn certificate(&self) -> String {
        self.0.pem()
    }

    /// Signs a certificate for host names or IP addresses. The first is also the common name.
    pub fn issue(&self, names: &[&str]) -> Result<Credential, TlsError> {
        let first = names
            .first()
            .ok_or_else(|| invalid("a certificate needs a name"))?;
        let names: Vec<String> = names.iter().map(|&name| name.into()).collect();
        let mut params = CertificateParams::new(names).map_err(invalid)?;
        params.distinguished_name = common_name(first);
        params.use_authority_key_identifier_extension = true;
        params.extended_key_usages = vec![
            ExtendedKeyUsagePurpose::ServerAuth,
            ExtendedKeyUsagePurpose::ClientAuth,
        ];
        let key = new_key()?;
        let certificate = params.signed_by(&key, &self.0).map_err(invalid)?;
        Ok(Credential::new(certificate.pem(), key.serialize_pem()))
    }

    /// An end that trusts this authority and, unless `names` is empty, has a certificate from it.
    pub fn tls(&self, names: &[&str]) -> Result<Tls, TlsError> {
        let own = (!names.is_empty()).then(|| self.issue(names)).transpose()?;
        Tls::from_pem(own.as_ref(), Some(&self.certificate()))
    }
}

fn common_name(name: &str) -> DistinguishedName {
    let mut subject = DistinguishedName::new();
    subject.push(DnType::CommonName, name);
    subject
}

fn new_key() -> Result<KeyPair, TlsError> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(invalid)
}
