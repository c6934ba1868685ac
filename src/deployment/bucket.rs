//! The object store that holds a cluster's files.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::prefix::PrefixStore;
use object_store::{Certificate, ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig};

use crate::config::{Config, read_text};
use crate::failure::Failure;

/// Long enough for the store to copy the largest file within itself.
const LONGEST_REQUEST: Duration = Duration::from_secs(900);

/// The part of a bucket that is this deployment's.
#[derive(Clone)]
pub(crate) struct Bucket(Arc<dyn ObjectStore>);

impl Bucket {
    /// Connects, and makes sure that objects can be written, read and deleted.
    pub(crate) async fn open(config: &Config) -> Result<Self, Failure> {
        let ((name, prefix), s3) = (config.bucket().map_err(Failure::usage)?, &config.s3);
        let mut client = ClientOptions::new()
            .with_allow_http(
                s3.endpoint
                    .as_ref()
                    .is_some_and(|url| url.scheme() == "http"),
            )
            .with_connect_timeout(s3.timeout.min(Duration::from_secs(3)))
            .with_read_timeout(s3.timeout)
            .with_timeout(LONGEST_REQUEST);
        if let Some(path) = &s3.ca {
            let authorities = Certificate::from_pem_bundle(read_text(path)?.as_bytes());
            let authorities =
                authorities.map_err(|error| Failure::usage(format!("s3.ca: {error}")))?;
            client = authorities
                .into_iter()
                .fold(client, ClientOptions::with_root_certificate);
        }
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        // Without a key, the client would ask the metadata service of a cloud by itself.
        let mut builder = match s3.credentials().map_err(Failure::usage)? {
            None => AmazonS3Builder::from_env(),
            Some((id, secret)) => {
                let keyed = AmazonS3Builder::new()
                    .with_access_key_id(id)
                    .with_secret_access_key(secret);
                let token = variable("AWS_SESSION_TOKEN").filter(|_| s3.access_key_id.is_none());
                token.into_iter().fold(keyed, AmazonS3Builder::with_token)
            }
        };
        if let Some(region) = s3.region.clone().or_else(|| variable("AWS_REGION")) {
            builder = builder.with_region(region);
        }
        if let Some(endpoint) = &s3.endpoint {
            builder = builder.with_endpoint(endpoint.as_str());
        }
        // A client is better told to come back than kept waiting.
        let retry = RetryConfig {
            max_retries: 3,
            retry_timeout: Duration::from_secs(3),
            ..RetryConfig::default()
        };
        let store = builder
            .with_bucket_name(&name)
            .with_client_options(client)
            .with_retry(retry);
        let store = store
            .build()
            .map_err(|error| Failure::usage(format!("s3: {error}")))?;
        let bucket = Self(Arc::new(PrefixStore::new(store, prefix)));
        (bucket.probe().await)
            .map_err(|error| Failure::job(format!("cannot use the bucket {name}: {error}")))?;
        Ok(bucket)
    }

    async fn probe(&self) -> object_store::Result<()> {
        let path = format!("probes/{}", uuid::Uuid::new_v4()).into();
        self.0.put(&path, "probe".into()).await?;
        self.0.get_range(&path, 1..2).await?;
        self.0.delete(&path).await
    }

    /// Where the content store keeps its files.
    pub(crate) fn content(&self) -> Arc<dyn ObjectStore> {
        Arc::new(PrefixStore::new(self.0.clone(), "content"))
    }

    /// Where the BM-SC keeps the files that it has ingested.
    pub(crate) fn bmsc(&self) -> Arc<dyn ObjectStore> {
        Arc::new(PrefixStore::new(self.0.clone(), "bmsc"))
    }
}
