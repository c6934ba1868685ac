//! The content server (10.2.1 to 10.2.3).

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderValue, Method};
use mbcast_signalling::{Body, FileMetadata, Info, Part, RequestType, Service, mime};
use tokio::io::AsyncReadExt;
use tokio::sync::oneshot;
use tokio_util::io::ReaderStream;

use crate::addressing::Kind;
use crate::client::Shared;
use crate::{Client, Envelope, Error, OutgoingFile, StoredPart, Urgency, web};

/// A file on the content server, ready to be offered.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Uploaded {
    /// Its URL.
    pub url: String,
    /// What it is.
    pub metadata: FileMetadata,
}

impl Uploaded {
    /// A file that is on the content server already.
    pub fn new(url: impl Into<String>, metadata: FileMetadata) -> Self {
        Self {
            url: url.into(),
            metadata,
        }
    }
}

/// What our content server says of an upload. Another may say nothing.
#[derive(Default, serde::Deserialize)]
struct Receipt {
    size: Option<u64>,
    sha256: Option<String>,
}

impl Receipt {
    fn sha256(&self) -> Option<[u8; 32]> {
        hex::decode(self.sha256.as_ref()?).ok()?.try_into().ok()
    }
}

impl Client {
    /// Uploads a file that is meant for `to`, whose size limit applies (10.2.2).
    pub async fn upload(&self, to: &Envelope, file: &OutgoingFile) -> Result<Uploaded, Error> {
        let metadata = file.describe().await?;
        let mut others = self.shared.config.fallback_content_urls.len();
        loop {
            let attempt = self.shared.content_turn.attempt();
            match attempt.served(self.upload_once(to, file, metadata.clone()).await) {
                Err(error) if error.is_transient() && others > 0 => others -= 1,
                outcome => return outcome,
            }
        }
    }

    async fn upload_once(
        &self,
        to: &Envelope,
        file: &OutgoingFile,
        metadata: FileMetadata,
    ) -> Result<Uploaded, Error> {
        let size = metadata.size.unwrap_or_default();
        let content = self.open_counted(file).await?.take(size);

        // The part is written empty, and the file is streamed in before the closing delimiter.
        let part = Part::new(mime::OCTET_STREAM, Bytes::new())
            .with_header("Content-Length", size.to_string());
        let (content_type, head, tail) = self.shared.upload_body(to, part).encode_around_last();
        let length = head.len() as u64 + size + tail.len() as u64;
        let body = stream::iter([Ok(head)])
            .chain(ReaderStream::with_capacity(content, 128 * 1024))
            .chain(stream::iter([Ok(tail)]));
        self.shared
            .post(
                to,
                metadata,
                &content_type,
                length,
                mbcast_net::Body::from_stream(body),
            )
            .await
    }

    /// Has the content server take a file from the user's message store, without sending it again.
    pub async fn upload_stored(
        &self,
        to: &Envelope,
        stored: &StoredPart,
        metadata: FileMetadata,
    ) -> Result<Uploaded, Error> {
        let reference = format!(
            "message/external-body;access-type=URL;URL=\"{}\"",
            web::parse_url(&stored.url)?
        );
        let (content_type, data) = self
            .shared
            .upload_body(to, Part::new(reference, Bytes::new()))
            .encode();
        self.shared
            .post(to, metadata, &content_type, data.len() as u64, data.into())
            .await
    }

    /// Removes a file from the content server, which tells its recipients (TS 23.282 7.5.2.8).
    pub async fn remove_file(&self, url: &str) -> Result<(), Error> {
        let url = self.shared.relocate(url);
        self.shared.call(Method::DELETE, &url, None).await.map(drop)
    }
}

impl Shared {
    /// Where files are uploaded. If that is not configured, the server is asked (10.2.1.3).
    pub(crate) async fn content_url(&self) -> Result<String, Error> {
        if let Some(url) = self.content_server() {
            return Ok(url.to_owned());
        }
        let (tell, answer) = oneshot::channel();
        {
            let mut state = self.state.lock();
            if let Some(url) = &state.content_url {
                return Ok(url.clone());
            }
            state.awaiting_discovery.retain(|other| !other.is_closed());
            state.awaiting_discovery.push(tell);
        }
        let mut info = self.info();
        info.request_type = Some(RequestType::DiscoveryRequest);
        let url = self
            .ask(self.message(Service::Fd, &Body::new().with(&info)), answer)
            .await?;
        Ok(self.state.lock().content_url.insert(url).clone())
    }

    fn upload_body(&self, to: &Envelope, file: Part) -> Body {
        let mut info = Info::new(Kind::File.request_type(to.group_id().is_some()));
        (info.calling_user, info.request_uri) =
            (Some(self.config.user.clone()), to.group_id().cloned());
        Body::new().with(&info).with_part(file)
    }

    async fn post(
        &self,
        to: &Envelope,
        mut metadata: FileMetadata,
        content_type: &str,
        length: u64,
        body: mbcast_net::Body,
    ) -> Result<Uploaded, Error> {
        let mut url = web::parse_url(&self.content_url().await?)?;
        if let Some(name) = &metadata.name {
            url.query_pairs_mut().append_pair("name", name);
        }
        let mut headers = self.credentials(url.as_str(), to.urgency == Urgency::Emergency)?;
        headers.insert(
            CONTENT_TYPE,
            HeaderValue::try_from(content_type).map_err(Error::invalid)?,
        );
        headers.insert(CONTENT_LENGTH, length.into());
        let response = web::send(
            self.http(),
            web::request(Method::POST, url.as_str(), headers, body)?,
        )
        .await?;
        let location =
            web::header(&response, "location").and_then(|location| url.join(location).ok());
        let location = location.ok_or(Error::protocol(
            "the content server did not say where the file is",
        ))?;
        let receipt: Receipt = web::parse_json(&web::read_all(response).await?).unwrap_or_default();
        if receipt
            .sha256()
            .zip(metadata.sha256)
            .is_some_and(|(stored, sent)| stored != sent)
        {
            return Err(Error::Corrupt);
        }
        (metadata.size, metadata.sha256) = (
            metadata.size.or(receipt.size),
            metadata.sha256.or(receipt.sha256()),
        );
        Ok(Uploaded::new(location, metadata))
    }
}
