//! `mbcast client store`

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use mbcast_client::signalling::{DataPayload, Message, StoreControl};
use mbcast_client::{MessageStore, Search, StoredMessage};
use serde_json::json;
use uuid::Uuid;

use super::events::describe_payloads;
use super::output::Output;
use super::{Job, Terminal};
use crate::failure::Failure;

const SEEN: &str = "\\Seen";

/// Use your account in the message store
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mbcast client store sync --user sip:user2@lab.example --cursor user2.cursor"
)]
pub(super) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show the stored messages
    #[command(
        after_help = "Example:\n  mbcast client store list --user sip:user2@lab.example --unseen"
    )]
    List {
        /// Only those from this user
        #[arg(long, value_name = "URI")]
        sender: Option<String>,
        /// Only those to this group
        #[arg(long, value_name = "URI")]
        group: Option<String>,
        /// Only this conversation
        #[arg(long, value_name = "UUID")]
        conversation: Option<Uuid>,
        /// Only those not marked as seen
        #[arg(long)]
        unseen: bool,
    },
    /// Show what has changed since the last time
    #[command(
        after_help = "Example:\n  mbcast client store sync --user sip:user2@lab.example --cursor user2.cursor"
    )]
    Sync {
        /// The file that remembers how far you have come
        #[arg(long, value_name = "FILE")]
        cursor: PathBuf,
    },
    /// Set or clear a message's flag
    #[command(after_help = "Example:\n  mbcast client store flag --user sip:user2@lab.example 17")]
    Flag {
        /// The message, as `list` names it
        id: String,
        /// The flag
        #[arg(default_value = SEEN)]
        flag: String,
        /// Clear it
        #[arg(long)]
        clear: bool,
    },
    /// Delete a message
    #[command(
        after_help = "Example:\n  mbcast client store delete --user sip:user2@lab.example 17"
    )]
    Delete {
        /// The message, as `list` names it
        id: String,
    },
    /// Have the server keep your communications: all, or those that are named
    #[command(
        after_help = "Example:\n  mbcast client store keep --user sip:user2@lab.example --group sip:all@lab.example"
    )]
    Keep {
        /// Those in this group; may be repeated
        #[arg(long, value_name = "URI")]
        group: Vec<String>,
        /// Those with this user; may be repeated
        #[arg(long, value_name = "URI")]
        with: Vec<String>,
        /// Stop keeping them
        #[arg(long)]
        off: bool,
    },
}

impl Job for Args {
    async fn run(self, Terminal { client, output, .. }: &mut Terminal) -> Result<(), Failure> {
        let store = client.message_store();
        match self.action {
            Action::List {
                sender,
                group,
                conversation,
                unseen,
            } => {
                let mut search = Search::default();
                (search.sender, search.recipient, search.conversation) =
                    (sender, group, conversation);
                search.flag = unseen.then(|| (SEEN.into(), false));
                list(&store.await?, &search, *output).await
            }
            Action::Sync { cursor } => synchronise(&store.await?, &cursor, *output).await,
            Action::Flag { id, flag, clear } => {
                store.await?.set_flag(&id, &flag, !clear).await?;
                output.line(
                    &format!("{id} {flag} {}", if clear { "cleared" } else { "set" }),
                    json!({"event": "flagged", "id": id, "flag": flag, "set": !clear}),
                )
            }
            Action::Delete { id } => {
                store.await?.delete(&id).await?;
                deleted(&id, *output)
            }
            Action::Keep { group, with, off } => {
                let fields =
                    json!({"event": "keeping", "keep": !off, "groups": group, "with": with});
                let mut named = [&group[..], &with[..]].concat().join(", ");
                if named.is_empty() {
                    client.store_all(Some(!off), Some(!off)).await?;
                    named = "all communications".into();
                } else {
                    let mut lists = StoreControl::default();
                    match off {
                        true => (lists.disable_groups, lists.disable_users) = (group, with),
                        false => (lists.enable_groups, lists.enable_users) = (group, with),
                    }
                    client.store_specific(&lists).await?;
                }
                let not = if off { "not " } else { "" };
                output.line(&format!("{not}keeping {named}"), fields)
            }
        }
    }
}

async fn list(store: &MessageStore, search: &Search, output: Output) -> Result<(), Failure> {
    let mut cursor = None;
    loop {
        let (messages, next) = store.search(search, cursor.as_deref()).await?;
        for message in &messages {
            show(store, message, output).await?;
        }
        if messages.is_empty() || next.is_none() {
            return Ok(());
        }
        cursor = next;
    }
}

async fn synchronise(store: &MessageStore, path: &Path, output: Output) -> Result<(), Failure> {
    let unusable = |error| Failure::job(format!("{}: {error}", path.display()));
    let mut cursor = match std::fs::read_to_string(path) {
        Ok(text) => Some(text.trim().to_owned()).filter(|cursor| !cursor.is_empty()),
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        Err(error) => return Err(unusable(error)),
    };
    loop {
        let changes = store.changes(cursor.as_deref()).await?;
        for message in &changes.messages {
            show(store, message, output).await?;
        }
        for id in &changes.deleted {
            deleted(id, output)?;
        }
        std::fs::write(path, cursor.insert(changes.cursor)).map_err(unusable)?;
        if !changes.more {
            return Ok(());
        }
    }
}

fn deleted(id: &str, output: Output) -> Result<(), Failure> {
    output.line(
        &format!("{id} deleted"),
        json!({"event": "deleted", "id": id}),
    )
}

async fn show(
    store: &MessageStore,
    message: &StoredMessage,
    output: Output,
) -> Result<(), Failure> {
    let body = store.content(message).await?;
    // One message that cannot be read must not hide the rest.
    let (mut text, payloads) = match (body.get::<DataPayload>(), body.get()) {
        (Ok(Some(content)), _) => describe_payloads(&content.payloads),
        (_, Ok(Some(Message::Fd(offer)))) => describe_payloads(&offer.payloads),
        _ => describe_payloads(&[]),
    };
    if matches!(body.get(), Ok(Some(Message::Sds(sds))) if sds.application.is_set()) {
        text = "(data for an application)".into();
    }
    let attribute = |name| message.attributes.get(name).map_or("?", String::as_str);
    let StoredMessage {
        id,
        attributes,
        flags,
        ..
    } = message;
    output.line(
        &format!("{id} {} {} to {} [{}]: {text}", attribute("Date"), attribute("From"), attribute("To"), flags.join(" ")),
        json!({"event": "stored", "id": id, "attributes": attributes, "flags": flags, "payloads": payloads}),
    )
}
