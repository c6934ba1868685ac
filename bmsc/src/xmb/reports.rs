//! Report resources (TS 29.116 5.2.3), made from the reception reports that UEs post.

use std::sync::atomic::{AtomicU64, Ordering};

use mbcast_storage::{Database, Statement, StorageError};
use mbcast_xmb::{Report, ServiceId, SessionId};

use super::store::{documents, to_json};
use super::unix_now;

/// The most that one answer lists: the newest.
const LIST_LIMIT: u32 = 1000;

/// Whose reports are wanted.
#[derive(Clone, Copy, Default)]
pub(super) struct Scope {
    pub(super) service: Option<ServiceId>,
    pub(super) session: Option<u32>,
    pub(super) report: Option<u64>,
}

pub(super) struct Reports {
    database: Database,
    last_id: AtomicU64,
    keep: u32,
}

impl Reports {
    pub(super) async fn open(database: Database, keep: u32) -> Result<Self, StorageError> {
        let rows = database
            .query(Statement::new("SELECT MAX(id) FROM xmb_reports"))
            .await?;
        let stored: Option<u64> = rows.first().map_or(Ok(None), |row| row.get(0))?;
        // The newest may have been deleted with their session; the clock is past their numbers too.
        let last_id = AtomicU64::new(stored.unwrap_or(0).max(unix_now().as_millis() as u64));
        Ok(Self {
            database,
            last_id,
            keep,
        })
    }

    /// The statements that add a report, which covers the time from `since` to now.
    pub(super) fn add(
        &self,
        provider: &str,
        id: SessionId,
        since: u64,
        xml: String,
    ) -> Vec<Statement> {
        let number = self.last_id.fetch_add(1, Ordering::Relaxed) + 1;
        let now = unix_now().as_secs();
        let date = |seconds: u64| {
            jiff::Timestamp::from_second(seconds as i64)
                .ok()
                .map(|time| time.to_string())
        };
        let mut report = Report::default();
        report.id = Some(number.to_string());
        report.report_type = Some("file-reception".to_owned());
        report.report_starttime = date(since.min(now));
        report.report_endtime = date(now);
        report.report = Some(xml);
        let insert = Statement::new("INSERT INTO xmb_reports VALUES ($1, $2, $3, $4, $5)");
        let prune = Statement::new(
            "DELETE FROM xmb_reports WHERE service = $1 AND session = $2 AND id <= \
             (SELECT id FROM xmb_reports WHERE service = $1 AND session = $2 ORDER BY id DESC LIMIT 1 OFFSET $3)",
        );
        vec![
            insert
                .bind(number)
                .bind(provider)
                .bind(id.service.0)
                .bind(id.session)
                .bind(to_json(&report)),
            prune.bind(id.service.0).bind(id.session).bind(self.keep),
        ]
    }

    /// A content provider's reports, oldest first.
    pub(super) async fn list(
        &self,
        provider: &str,
        scope: Scope,
    ) -> Result<Vec<Report>, StorageError> {
        let select = Statement::new(
            "SELECT body FROM xmb_reports WHERE provider = $1 AND ($2 IS NULL OR service = $2) \
             AND ($3 IS NULL OR session = $3) AND ($4 IS NULL OR id = $4) ORDER BY id DESC LIMIT $5",
        );
        let select = select
            .bind(provider)
            .bind(scope.service.map(|id| id.0))
            .bind(scope.session)
            .bind(scope.report);
        let mut reports = documents(&self.database, select.bind(LIST_LIMIT)).await?;
        reports.reverse();
        Ok(reports)
    }
}

/// The statement that removes a session's reports.
pub(super) fn delete(id: SessionId) -> Statement {
    Statement::new("DELETE FROM xmb_reports WHERE service = $1 AND session = $2")
        .bind(id.service.0)
        .bind(id.session)
}
