//! The keys that make a process one node of a cluster: `database`, `store` and `[s3]`.

use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use url::Url;

use super::{Config, read_text};

#[derive(Clone, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct S3 {
    pub(crate) endpoint: Option<Url>,
    pub(crate) region: Option<String>,
    pub(crate) access_key_id: Option<String>,
    pub(crate) secret_access_key_file: Option<PathBuf>,
    /// Whether the platform, such as a cloud's metadata service, may be asked for credentials.
    pub(crate) instance_credentials: bool,
    pub(crate) ca: Option<PathBuf>,
    #[serde(with = "humantime_serde")]
    pub(crate) timeout: Duration,
}

impl Default for S3 {
    fn default() -> Self {
        Self {
            endpoint: None,
            region: None,
            access_key_id: None,
            secret_access_key_file: None,
            instance_credentials: false,
            ca: None,
            timeout: Duration::from_secs(10),
        }
    }
}

impl Config {
    /// Whether the state is in PostgreSQL and S3 rather than in the data folder.
    pub(crate) fn is_cluster(&self) -> bool {
        self.database.is_some()
    }

    /// The URL to connect with. It may hold the password, which no error repeats.
    pub(crate) fn database_url(&self) -> Result<Url, String> {
        let parsed = Url::parse(self.database.as_deref().unwrap_or_default()).ok();
        let mut url = parsed
            .filter(|url| matches!(url.scheme(), "postgres" | "postgresql"))
            .ok_or("database: write it as postgres://USER@HOST:PORT/NAME")?;
        if let Some(path) = &self.database_password_file {
            let password = secret("database-password-file", path)?;
            url.query_pairs_mut().append_pair("password", &password);
        }
        Ok(url)
    }

    /// The bucket, and the prefix within it.
    pub(crate) fn bucket(&self) -> Result<(String, String), String> {
        let url = Url::parse(self.store.as_deref().unwrap_or_default()).ok();
        let url = url.filter(|url| url.scheme() == "s3" && url.query().is_none());
        url.filter(|url| url.host_str() == Some(url.authority()))
            .map(|url| (url.authority().into(), url.path().trim_matches('/').into()))
            .ok_or_else(|| "store: write it as s3://BUCKET or s3://BUCKET/PREFIX".into())
    }

    pub(super) fn cluster_faults(&self) -> Vec<String> {
        if self.database.is_none() && self.store.is_none() {
            let stray = [
                ("cluster", self.cluster != Default::default()),
                ("s3", self.s3 != S3::default()),
                (
                    "database-password-file",
                    self.database_password_file.is_some(),
                ),
            ];
            let stray = stray.into_iter().filter(|(_, set)| *set);
            return stray
                .map(|(key, _)| format!("{key}: it needs `database` and `store`"))
                .collect();
        }
        if self.database.is_none() || self.store.is_none() {
            return vec![
                "database, store: a cluster needs both, so that every node has every file".into(),
            ];
        }
        let host = &self.cluster.host;
        let local = host == "localhost"
            || host
                .parse()
                .is_ok_and(|ip: std::net::IpAddr| ip.is_loopback());
        let web =
            |url: &Url| matches!(url.scheme(), "http" | "https") && !url.authority().contains('@');
        let faults = [
            self.database_url().err(),
            self.bucket().err(),
            self.s3.credentials().err(),
            (!self.s3.endpoint.as_ref().is_none_or(web))
                .then(|| "s3.endpoint: it must be an http or https URL without a user".into()),
            self.s3
                .timeout
                .is_zero()
                .then(|| "s3.timeout: it must be above 0".into()),
            (self.lab && !local).then(|| "cluster.host: lab mode listens only on loopback".into()),
        ];
        let own = self.cluster.check().err().unwrap_or_default();
        let own = own.lines().map(|fault| format!("cluster.{fault}"));
        faults.into_iter().flatten().chain(own).collect()
    }
}

impl S3 {
    /// The key's identifier and its secret; none if the platform is to supply them.
    pub(crate) fn credentials(&self) -> Result<Option<(String, String)>, String> {
        let given = (&self.access_key_id, &self.secret_access_key_file);
        if self.instance_credentials {
            return match given {
                (None, None) => Ok(None),
                _ => Err("s3.instance-credentials: it excludes an access key".into()),
            };
        }
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        let id = given.0.clone().or_else(|| variable("AWS_ACCESS_KEY_ID"));
        let key = match given.1 {
            Some(path) => Some(secret("s3.secret-access-key-file", path)?),
            None => variable("AWS_SECRET_ACCESS_KEY"),
        };
        id.zip(key).map(Some).ok_or_else(|| {
            "s3: there are no credentials: set access-key-id and secret-access-key-file, or \
             AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or instance-credentials = true"
                .into()
        })
    }
}

fn secret(key: &str, path: &std::path::Path) -> Result<String, String> {
    let text =
        read_text(path).map_err(|_| format!("{key}: cannot read {} as text", path.display()))?;
    Ok(text.trim_end_matches('\n').into())
}

/// Blanks what may be a secret in a message that quotes lines of a configuration.
pub(crate) fn without_secrets(message: &str) -> String {
    let blank = |line: &str| {
        let url = line
            .find("postgres://")
            .or_else(|| line.find("postgresql://"));
        let (key, _) = line.split_once('=').unwrap_or_default();
        let lower = key.to_ascii_lowercase();
        let named =
            (lower.contains("secret") || lower.contains("password")) && !lower.contains("file");
        match url.or(named.then_some(key.len() + 1)) {
            Some(start) => format!("{}(not shown)", &line[..start]),
            None => line.into(),
        }
    };
    message.lines().map(blank).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn faults(text: &str) -> String {
        toml::from_str::<Config>(text)
            .unwrap()
            .cluster_faults()
            .join("\n")
    }

    #[test]
    fn faults_name_their_key_and_never_a_password() {
        assert_eq!(faults(""), "");
        assert!(faults("cluster.node = 'a'").starts_with("cluster: it needs"));
        assert!(faults("database = 'postgres://h/d'").contains("needs both"));
        let wrong = faults("database = 'mysql://u:hunter2@h/d'\nstore = 's3://u:hunter2@b'");
        assert!(
            wrong.starts_with("database: ") && wrong.contains("\nstore: "),
            "{wrong}"
        );
        assert!(!wrong.contains("hunter2"), "{wrong}");
        let sound =
            "database = 'postgres://h/d'\nstore = 's3://b/p/'\ns3.instance-credentials = true";
        assert_eq!(faults(sound), "");
    }

    #[test]
    fn a_quoted_line_loses_its_secret() {
        for line in [
            "databse = 'postgres://u:hunter2@h/d'",
            "s3.secret-access-key = 'hunter2'",
        ] {
            let error = toml::from_str::<Config>(line).err().unwrap().to_string();
            assert!(error.contains("hunter2") && !without_secrets(&error).contains("hunter2"));
        }
    }
}
