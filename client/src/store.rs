//! The user's account in the message store (clause 21; OMA Network Message Storage).

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use http::Method;
use mbcast_signalling::{Body, Info, Part, RequestType, Service, StoreControl, mime};
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;
use uuid::Uuid;

use crate::client::Shared;
use crate::{Client, Error, web};

const PAGE: u32 = 100;

/// One part of a stored message.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct StoredPart {
    /// Its media type.
    pub content_type: String,
    /// Its size in bytes.
    pub size: Option<u64>,
    /// Where it is.
    #[serde(rename = "href")]
    pub url: String,
}

/// A message or a file offer in the store.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(from = "Object")]
#[non_exhaustive]
pub struct StoredMessage {
    /// The store's name for it.
    pub id: String,
    /// `From`, `To`, `Date`, `Direction`, `Conversation-ID` and `Message-ID`, each with its first value.
    pub attributes: BTreeMap<String, String>,
    /// Its flags, such as `\Seen`.
    pub flags: Vec<String>,
    /// Its signalling, its payload or its file.
    pub parts: Vec<StoredPart>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Object {
    object_id: Value,
    attributes: Value,
    flags: Value,
    payload_part: Vec<StoredPart>,
}

impl From<Object> for StoredMessage {
    fn from(object: Object) -> Self {
        let items = |list: &Value| list.as_array().cloned().unwrap_or_default();
        let attributes = items(&object.attributes["attribute"]);
        Self {
            id: text(&object.object_id),
            attributes: attributes
                .iter()
                .map(|pair| (text(&pair["name"]), text(&pair["value"][0])))
                .collect(),
            flags: items(&object.flags["flag"]).iter().map(text).collect(),
            parts: object.payload_part,
        }
    }
}

fn text(value: &Value) -> String {
    value
        .as_str()
        .map_or_else(|| value.to_string(), str::to_owned)
}

/// What has happened in an account since a cursor.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct Changes {
    /// The messages that are new, or whose flags have changed.
    #[serde(default, rename = "object")]
    pub messages: Vec<StoredMessage>,
    /// The names of those that were deleted.
    #[serde(default)]
    pub deleted: Vec<String>,
    /// Where to ask from next.
    pub cursor: String,
    /// Whether there is more already.
    #[serde(default)]
    pub more: bool,
}

/// Which stored messages are wanted. By default all.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Search {
    /// Only those from this user.
    pub sender: Option<String>,
    /// Only those to this user or group.
    pub recipient: Option<String>,
    /// Only this conversation.
    pub conversation: Option<Uuid>,
    /// Only those that have, or that lack, this flag.
    pub flag: Option<(String, bool)>,
}

/// The user's account in the message store.
#[derive(Clone)]
pub struct MessageStore {
    shared: Arc<Shared>,
    account: Url,
}

impl Client {
    /// The user's account, which is on the content server's host.
    pub async fn message_store(&self) -> Result<MessageStore, Error> {
        let root = web::parse_url(&self.shared.content_url().await?)?
            .join("nms/v1/mcdata")
            .map_err(Error::invalid)?;
        Ok(MessageStore {
            shared: self.shared.clone(),
            account: below(&root, &[self.user()]),
        })
    }

    /// Has the server keep all one-to-one communications or none, and likewise those in groups (21.3).
    pub async fn store_all(
        &self,
        one_to_one: Option<bool>,
        groups: Option<bool>,
    ) -> Result<(), Error> {
        let mut info = self.shared.info();
        (info.store_all_private, info.store_all_group) = (one_to_one, groups);
        self.control_storage(info, None).await
    }

    /// Has the server start or stop keeping communications with the listed users and groups (21.3).
    pub async fn store_specific(&self, lists: &StoreControl) -> Result<(), Error> {
        let switch = |on: &[String], off: &[String]| {
            (!on.is_empty() || !off.is_empty()).then_some(!on.is_empty())
        };
        let mut info = self.shared.info();
        info.store_specific_private = switch(&lists.enable_users, &lists.disable_users);
        info.store_specific_group = switch(&lists.enable_groups, &lists.disable_groups);
        self.control_storage(info, Some(Part::of(lists))).await
    }

    async fn control_storage(&self, mut info: Info, lists: Option<Part>) -> Result<(), Error> {
        info.request_type = Some(RequestType::StoreControl);
        let mut body = Body::new().with(&info);
        body.parts.extend(lists);
        self.shared
            .send(self.shared.message(Service::Base, &body))
            .await
            .map(drop)
    }
}

impl MessageStore {
    /// One page of changes since `cursor`, or since the account began.
    pub async fn changes(&self, cursor: Option<&str>) -> Result<Changes, Error> {
        let mut url = below(&self.account, &["changes"]);
        if let Some(cursor) = cursor {
            url.query_pairs_mut().append_pair("since", cursor);
        }
        web::parse_json(&self.shared.call(Method::GET, url.as_str(), None).await?)
    }

    /// One page of the messages that match, and the cursor of the next page if there is one.
    pub async fn search(
        &self,
        search: &Search,
        cursor: Option<&str>,
    ) -> Result<(Vec<StoredMessage>, Option<String>), Error> {
        #[derive(Deserialize)]
        struct Page {
            #[serde(default)]
            object: Vec<StoredMessage>,
            cursor: Option<String>,
        }
        let conversation = search.conversation.map(|id| id.to_string());
        let attributes = [
            ("From", &search.sender),
            ("To", &search.recipient),
            ("Conversation-ID", &conversation),
        ];
        let attributes = attributes.into_iter().filter_map(|(name, value)| {
            Some(json!({"type": "Attribute", "name": name, "value": value.as_ref()?}))
        });
        let flag = search
            .flag
            .iter()
            .map(|(name, set)| json!({"type": "Flag", "name": name, "value": set.to_string()}));
        let criteria: Vec<_> = attributes.chain(flag).collect();
        let mut selection = json!({"maxEntries": PAGE, "searchCriteria": {"criterion": criteria}});
        if let Some(cursor) = cursor {
            selection["fromCursor"] = cursor.into();
        }
        let answer = self
            .call(
                Method::POST,
                &["operations", "search"],
                Some(json!({"selectionCriteria": selection})),
            )
            .await?;
        let page = web::parse_json::<BTreeMap<String, Page>>(&answer)?.remove("objectList");
        page.map(|page| (page.object, page.cursor))
            .ok_or(Error::protocol("the search has no result"))
    }

    /// One message.
    pub async fn get(&self, id: &str) -> Result<StoredMessage, Error> {
        let mut answer: Value = web::parse_json(&self.call(Method::GET, &[id], None).await?)?;
        let object = answer.get_mut("object").map(Value::take).unwrap_or(answer);
        serde_json::from_value(object).map_err(Error::protocol)
    }

    /// The MCData parts of a message: its parameters, its signalling and its payload, but not its file.
    pub async fn content(&self, message: &StoredMessage) -> Result<Body, Error> {
        let mut body = Body::new();
        for part in &message.parts {
            if [mime::INFO, mime::SIGNALLING, mime::PAYLOAD]
                .iter()
                .any(|known| mime::is(&part.content_type, known))
            {
                body.parts.push(Part::new(
                    &part.content_type,
                    self.shared.call(Method::GET, &part.url, None).await?,
                ));
            }
        }
        Ok(body)
    }

    /// Sets or clears a flag, such as `\Seen`.
    pub async fn set_flag(&self, id: &str, flag: &str, set: bool) -> Result<(), Error> {
        self.call(
            if set { Method::PUT } else { Method::DELETE },
            &[id, "flags", flag],
            None,
        )
        .await
        .map(drop)
    }

    /// Deletes a message from this account.
    pub async fn delete(&self, id: &str) -> Result<(), Error> {
        self.call(Method::DELETE, &[id], None).await.map(drop)
    }

    async fn call(
        &self,
        method: Method,
        path: &[&str],
        json: Option<Value>,
    ) -> Result<Bytes, Error> {
        self.shared
            .call(
                method,
                below(&self.account, &[&["objects"], path].concat()).as_str(),
                json,
            )
            .await
    }
}

impl std::fmt::Debug for MessageStore {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("MessageStore")
            .field(&self.account.as_str())
            .finish()
    }
}

fn below(base: &Url, segments: &[&str]) -> Url {
    let mut url = base.clone();
    if let Ok(mut path) = url.path_segments_mut() {
        path.extend(segments);
    }
    url
}
