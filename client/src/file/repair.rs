use std::ops::DerefMut;
use std::sync::Arc;

use futures_util::TryStreamExt;
use http::header::RANGE;
use http::{HeaderMap, HeaderValue, Method};
use mbcast_flute::{MAX_RANGES_PER_REQUEST, ObjectId, RangeBody, Receiver, range_header};
use mbcast_net::{Body, HttpClient};
use parking_lot::Mutex;

use crate::client::blocking;
use crate::{Error, web};

/// A FLUTE receiver whose files can be repaired while it goes on taking packets. Clones share it.
#[derive(Clone)]
pub struct SharedReceiver(Arc<Mutex<Receiver>>);

impl SharedReceiver {
    /// Shares `receiver`.
    pub fn new(receiver: Receiver) -> Self {
        Self(Arc::new(Mutex::new(receiver)))
    }

    /// Blocks until nobody else uses the receiver.
    pub fn lock(&self) -> impl DerefMut<Target = Receiver> {
        self.0.lock()
    }

    /// Fetches from `url` the byte ranges of a file that FEC cannot recover (TS 26.346 9.3.6.2).
    ///
    /// Afterwards the receiver's next events say that the file is complete. `headers` go with each request.
    pub async fn repair(
        &self,
        id: ObjectId,
        http: &HttpClient,
        url: &str,
        headers: &HeaderMap,
    ) -> Result<(), Error> {
        let mut asked = Vec::new();
        loop {
            let (missing, length) = self
                .with(move |receiver| {
                    let length = receiver.progress(id).map_or(0, |progress| progress.length);
                    Ok((
                        receiver
                            .missing(id, MAX_RANGES_PER_REQUEST)
                            .map_err(Error::protocol)?,
                        length,
                    ))
                })
                .await?;
            if missing.is_empty() {
                return Ok(());
            } else if missing == asked {
                return Err(Error::protocol(
                    "the repair server does not send the ranges that are asked for",
                ));
            }
            let mut headers = headers.clone();
            headers.insert(
                RANGE,
                HeaderValue::try_from(range_header(&missing)).map_err(Error::invalid)?,
            );
            asked = missing;

            let response = web::fetch(
                http,
                web::request(Method::GET, url, headers, Body::empty())?,
            )
            .await?;
            let (content_type, content_range) = (
                web::header(&response, "content-type"),
                web::header(&response, "content-range"),
            );
            let mut decoder = RangeBody::new(
                response.status().as_u16(),
                content_type,
                content_range,
                length,
            )
            .map_err(Error::protocol)?;
            let mut batches = response.into_body().into_data_stream().try_ready_chunks(16);
            while let Some(batch) = batches
                .try_next()
                .await
                .map_err(|error| Error::connection(error.1))?
            {
                decoder = self
                    .with(move |receiver| {
                        batch
                            .iter()
                            .try_for_each(|data| decoder.feed(data, receiver, id))
                            .map_err(Error::protocol)?;
                        Ok(decoder)
                    })
                    .await?;
            }
            decoder.finish().map_err(Error::protocol)?;
        }
    }

    /// Uses the receiver away from the threads that serve sockets.
    pub(super) async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Receiver) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let receiver = self.clone();
        blocking(move || work(&mut receiver.lock())).await
    }
}

impl std::fmt::Debug for SharedReceiver {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SharedReceiver").finish_non_exhaustive()
    }
}
