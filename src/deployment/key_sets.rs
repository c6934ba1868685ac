//! Keeps an OpenID provider's public keys current.

use std::time::Duration;

use anyhow::{Context, ensure};
use mbcast_access::Provider;
use mbcast_net::{Body, HttpClient};

use crate::{config, tls};

const REFRESH: Duration = Duration::from_secs(300);
const RETRY: Duration = Duration::from_secs(5);
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_BYTES: usize = 1 << 20;

/// A provider and where its keys come from.
pub(super) struct KeySet {
    pub(super) provider: Provider,
    source: config::Provider,
    http: HttpClient,
    fresh: bool,
}

impl KeySet {
    /// Loads the keys. A bad file is an error; a provider that is down is tried again later.
    pub(super) async fn open(source: &config::Provider) -> anyhow::Result<Self> {
        let dialer = tls::trusting(source.ca.as_deref())?;
        let provider = Provider::new(&source.issuer, &source.audience);
        let mut keys = Self {
            provider,
            source: source.clone(),
            http: HttpClient::new(dialer),
            fresh: true,
        };
        if source.key_set_file.is_some() {
            keys.load().await?;
        } else {
            keys.refresh().await;
        }
        Ok(keys)
    }

    pub(super) async fn follow(mut self) {
        loop {
            tokio::time::sleep(if self.fresh { REFRESH } else { RETRY }).await;
            self.refresh().await;
        }
    }

    async fn refresh(&mut self) {
        let outcome = self.load().await;
        if let (Err(error), true) = (&outcome, self.fresh) {
            tracing::warn!(
                issuer = self.source.issuer,
                "cannot load the key set: {error:#}"
            );
        }
        self.fresh = outcome.is_ok();
    }

    async fn load(&self) -> anyhow::Result<()> {
        if let Some(path) = &self.source.key_set_file {
            let json = tokio::fs::read(path)
                .await
                .with_context(|| path.display().to_string())?;
            self.provider.set_keys(&json)?;
        }
        if let Some(url) = &self.source.key_set_url {
            let fetch = async {
                let request = http::Request::get(url.as_str()).body(Body::empty())?;
                let response = self.http.request(request).await?;
                ensure!(
                    response.status().is_success(),
                    "the answer was {}",
                    response.status()
                );
                Ok(axum::body::to_bytes(response.into_body(), MAX_BYTES).await?)
            };
            self.provider
                .set_keys(&tokio::time::timeout(FETCH_TIMEOUT, fetch).await??)?;
        }
        Ok(())
    }
}
