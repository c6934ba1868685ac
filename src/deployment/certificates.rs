//! The certificates that a deployment makes for itself, in `tls/` of its data folder.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use mbcast_net::{Authority, Credential, TlsFiles};

use crate::config::Config;

/// The private authority of a data folder.
pub(crate) struct OwnCertificates(PathBuf);

impl OwnCertificates {
    pub(crate) fn of(data: &Path) -> Self {
        Self(data.join("tls"))
    }

    /// The authority's certificate, which clients must trust.
    pub(crate) fn ca(&self) -> PathBuf {
        self.0.join("ca.pem")
    }

    /// Opens the authority, making it first if there is none.
    pub(crate) fn authority(&self) -> anyhow::Result<Authority> {
        let key = self.0.join("ca.key");
        let open = || {
            if self.ca().exists() {
                return anyhow::Ok(Authority::from_key(&fs::read_to_string(&key)?)?);
            }
            let authority = Authority::generate()?;
            fs::create_dir_all(&self.0)?;
            replace(&key, &authority.key(), PRIVATE)?;
            replace(&self.ca(), &authority.certificate(), PUBLIC)?;
            Ok(authority)
        };
        open().with_context(|| format!("cannot use the authority in {}", self.0.display()))
    }

    /// Signs a certificate for `names` and stores it as `NAME.pem` and `NAME.key`.
    pub(crate) fn issue(&self, name: &str, names: &[&str]) -> anyhow::Result<TlsFiles> {
        let credential = self.authority()?.issue(names)?;
        let mut files = store(&credential, &self.0, name)
            .with_context(|| format!("cannot write to {}", self.0.display()))?;
        files.ca = Some(self.ca());
        Ok(files)
    }
}

/// The server's TLS files: the operator's, or else a fresh certificate from its own authority,
/// which names every address it is known to have.
pub(crate) fn server_files(config: &mut Config) -> anyhow::Result<TlsFiles> {
    let mut files = config.tls.files();
    if files.certificate.is_none() && files.key.is_none() {
        let listening = config
            .listeners()
            .into_iter()
            .map(|(_, address)| address.ip());
        let listening = listening
            .filter(|ip| !ip.is_unspecified())
            .map(|ip| ip.to_string());
        let mut names: Vec<String> = listening.collect();
        let public = [
            &config.content_store.public_url,
            &config.bmsc.xmb.public_url,
        ];
        let hosts = public
            .into_iter()
            .flatten()
            .filter_map(|url| url.host_str());
        names.extend(hosts.map(|host| host.trim_matches(['[', ']']).to_owned()));
        names.extend(config.mcdata.msrp_host.clone());
        names.push(config.cluster.host.clone());
        names.extend(config.tls.names.iter().cloned());
        names.extend(["localhost", "127.0.0.1", "::1"].map(String::from));
        names.sort();
        names.dedup();
        let names: Vec<&str> = names.iter().map(String::as_str).collect();
        files = OwnCertificates::of(config.data_folder()).issue("server", &names)?;
    }
    files.ca = config.tls.ca.clone().or(files.ca);
    Ok(files)
}

const PRIVATE: u32 = 0o600;
const PUBLIC: u32 = 0o644;

/// Writes `NAME.pem` and `NAME.key` into `folder`.
pub(crate) fn store(credential: &Credential, folder: &Path, name: &str) -> io::Result<TlsFiles> {
    let [certificate, key] = ["pem", "key"].map(|end| folder.join(format!("{name}.{end}")));
    replace(&key, &credential.key, PRIVATE)?;
    replace(&certificate, &credential.certificate, PUBLIC)?;
    Ok(crate::tls::files(None, Some(&certificate), Some(&key)))
}

/// Replaces a file whole or not at all.
fn replace(path: &Path, text: &str, mode: u32) -> io::Result<()> {
    let draft = path.with_added_extension("new");
    let mut file = File::options()
        .write(true)
        .create(true)
        .truncate(true)
        .mode(mode)
        .open(&draft)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    fs::rename(draft, path)
}
