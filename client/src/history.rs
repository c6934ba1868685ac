use http::Method;
use uuid::Uuid;

use crate::{Client, Error, web};

/// Which part of the server's history of messages, files and their reports is wanted.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HistoryQuery {
    /// One message, with what each recipient reported. The other fields are then not used.
    pub message: Option<Uuid>,
    /// Only what this user sent.
    pub sender: Option<String>,
    /// Only what went to this group.
    pub group: Option<String>,
    /// Only this conversation.
    pub conversation: Option<Uuid>,
    /// At most this many, newest first.
    pub limit: Option<u32>,
}

impl Client {
    /// Queries the history, and gives the admin API's answer as it is.
    /// A user sees their own messages, or all if they have the right.
    pub async fn history(&self, query: &HistoryQuery) -> Result<serde_json::Value, Error> {
        let config = &self.shared.config;
        let scheme = if config.is_secure() { "https" } else { "http" };
        let usual = format!("{scheme}://{}:8081", self.shared.host());
        let base = config
            .admin_url
            .as_ref()
            .unwrap_or(&usual)
            .trim_end_matches('/');
        let one = query.message.map(|message| format!("/{message}"));
        let mut url = web::parse_url(&format!(
            "{base}/api/v1/history{}",
            one.as_deref().unwrap_or_default()
        ))?;
        let filters = [
            ("sender", query.sender.clone()),
            ("group", query.group.clone()),
            ("conversation", query.conversation.map(|id| id.to_string())),
            ("limit", query.limit.map(|limit| limit.to_string())),
        ];
        for (name, value) in filters {
            if let (Some(value), None) = (value, &one) {
                url.query_pairs_mut().append_pair(name, &value);
            }
        }
        web::parse_json(&self.shared.call(Method::GET, url.as_str(), None).await?)
    }
}
