//! Which partner systems were offered a file, and which have yet to hear that it is removed
//! (TS 23.282 7.5.2.4.3 step 13, 7.5.2.8.3 step 4).

use std::sync::Arc;

use mbcast_storage::Statement;

use super::{Description, File, Files, gone, records};
use crate::locks::uninterrupted;
use crate::{Cause, Error, FileId};

/// What becomes of a file's shares when it goes. A copy expires without being told.
pub(super) fn end(url: &str, cause: &Cause) -> Statement {
    Statement::new(match cause {
        Cause::Expired => "DELETE FROM content_shares WHERE url = $1 AND removed = 0",
        Cause::Removed { .. } => "UPDATE content_shares SET removed = 1 WHERE url = $1",
    })
    .bind(url)
}

impl Files {
    pub(crate) async fn share(
        self: &Arc<Self>,
        id: FileId,
        partner: &str,
    ) -> Result<Description, Error> {
        let (files, partner) = (self.clone(), partner.to_owned());
        uninterrupted(async move {
            let _lock = files.locks.lock(id).await;
            let file = files.load(id).await?;
            let insert = Statement::new(
                "INSERT INTO content_shares (url, partner, removed) VALUES ($1, $2, 0) \
                 ON CONFLICT (url, partner) DO UPDATE SET removed = 0",
            );
            files
                .database
                .write([
                    records::pin(&file),
                    insert.bind(&file.info.url).bind(partner),
                ])
                .await
                .map_err(gone)?;
            Ok(Description::of(&file))
        })
        .await
    }

    /// The file at `url`, if `partner` was offered it.
    pub(crate) async fn shared(&self, partner: &str, url: &str) -> Result<Arc<File>, Error> {
        let select = Statement::new(
            "SELECT url FROM content_shares WHERE url = $1 AND partner = $2 AND removed = 0",
        );
        let rows = self.database.query(select.bind(url).bind(partner)).await?;
        rows.first().ok_or(Error::NotFound)?;
        self.at(url).await
    }

    /// The URLs of some of the removed files that `partner` may still hold.
    pub(crate) async fn untold(&self, partner: &str) -> Result<Vec<String>, Error> {
        let select = Statement::new(
            "SELECT url FROM content_shares WHERE partner = $1 AND removed = 1 LIMIT 64",
        );
        let rows = self.database.query(select.bind(partner)).await?;
        rows.iter().map(|row| Ok(row.get(0)?)).collect()
    }

    pub(crate) async fn note_told(&self, partner: &str, url: &str) -> Result<(), Error> {
        let delete = Statement::new(
            "DELETE FROM content_shares WHERE url = $1 AND partner = $2 AND removed = 1",
        );
        self.database
            .write([delete.bind(url).bind(partner)])
            .await?;
        Ok(())
    }
}
