//! Changes that a server makes to a message's own bytes, so that elements it does not know survive.

use bytes::Bytes;

use super::element::{self as ie, Elements};
use super::kind;
use crate::Error;

/// The message type, date and time, Conversation ID and Message ID.
const HEAD: usize = 1 + 5 + 16 + 16;

/// Adds Mandatory download to an FD SIGNALLING PAYLOAD (11.2).
pub fn set_mandatory_download(fd: &[u8]) -> Result<Bytes, Error> {
    if fd.first() != Some(&kind::FD) {
        return Err(Error::Missing("the FD signalling payload"));
    }
    let follows = |id| !matches!(id, ie::IN_REPLY_TO | ie::APPLICATION | ie::FD_DISPOSITION);
    replace(fd, HEAD, ie::MANDATORY, &[ie::MANDATORY | 1], follows)
}

/// Sets the Sender MCData user ID of short data, a file offer or a notification.
pub fn set_sender(message: &[u8], uri: &str) -> Result<Bytes, Error> {
    let mandatory = match message.first() {
        Some(&(kind::SDS | kind::FD)) => HEAD,
        Some(&(kind::SDS_NOTIFICATION | kind::FD_NOTIFICATION)) => HEAD + 1,
        _ => return Err(Error::Missing("a message that can name its sender")),
    };
    let mut sender = Vec::new();
    ie::write(&mut sender, ie::SENDER, &[uri.as_bytes()])?;
    replace(message, mandatory, ie::SENDER, &sender, |id| {
        id == ie::APPLICATION_METADATA
    })
}

/// Drops every element `id`, and puts `new` before the first element that `follows` it.
fn replace(
    message: &[u8],
    mandatory: usize,
    id: u8,
    new: &[u8],
    follows: impl Fn(u8) -> bool,
) -> Result<Bytes, Error> {
    let (head, rest) = message
        .split_at_checked(mandatory)
        .ok_or(Error::Truncated("the message ID"))?;
    let Elements { mut list, unread } = Elements::read(rest)?;
    list.retain(|element| element.id != id);
    // Otherwise the server would accept a message that its recipients refuse.
    ie::check_room(&list)?;
    let at = list
        .iter()
        .position(|element| follows(element.id))
        .unwrap_or(list.len());
    let mut pieces: Vec<&[u8]> = list.iter().map(|element| element.whole).collect();
    pieces.insert(at, new);
    pieces.insert(0, head);
    pieces.push(unread);
    Ok(pieces.concat().into())
}
