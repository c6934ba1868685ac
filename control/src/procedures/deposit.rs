//! Copies of a communication for the message store (TS 24.282 21).

use mbcast_content_store::{Deposit, FileId};
use mbcast_signalling::mime;

use crate::id::Id;
use crate::node::Node;
use crate::refusal::Refusal;
use crate::rules::Communication;

/// Puts a communication in message store accounts. A sender's retry adds no second copy.
pub(crate) async fn deposit(
    node: &Node,
    communication: &Communication,
    accounts: &[Id],
    file: Option<FileId>,
) -> Result<(), Refusal> {
    if accounts.is_empty() {
        return Ok(());
    }
    let store = node
        .content
        .as_ref()
        .ok_or_else(|| Refusal::new(500, "the server has no message store"))?;
    // Protected signalling hides its identifiers.
    let ids = communication
        .ids
        .unwrap_or_else(mbcast_signalling::Ids::random);
    let mut deposit = Deposit::new(&*communication.sender, ids.conversation, ids.message);
    if let Some(group) = &communication.group {
        deposit = deposit.group(&**group);
    } else if let Some(user) = communication.recipients.first() {
        deposit = deposit.to(&**user);
    }
    if let Some(file) = file {
        deposit = deposit.file(file);
    }
    for part in communication
        .template
        .body()
        .parts
        .into_iter()
        .filter(|part| !part.is(mime::INFO))
    {
        deposit = deposit.part(&part.content_type, part.data);
    }
    Ok(store.messages().deposit(deposit, accounts).await?)
}
