//! A partner's files, taken under this system's content server, and ours as a partner is told of them.

use mbcast_content_store::{Description, Error, FileId, NewFile, Partnership, Upload};
use mbcast_signalling::{FdSignalling, Part, Payload, Warning};

use crate::id::Id;
use crate::node::Node;
use crate::procedures::Contents;
use crate::refusal::{Refusal, require};

/// Our own part of an offer: the JSON of a file's `Description`.
const DESCRIPTION: &str = "application/vnd.mbcast.partner-file+json";

pub(crate) fn takes_files(node: &Node, partner: usize) -> bool {
    node.partners.0[partner].files.is_some()
}

fn partnership(node: &Node, partner: usize, or: Warning) -> Result<&Partnership, Refusal> {
    Ok(node.partners.0[partner].files.as_ref().ok_or(or)?)
}

/// Lets a partner retrieve a file, and has it told of the file's removal. Gives the offer's part.
pub(super) async fn share(node: &Node, partner: usize, file: FileId) -> Result<Part, Refusal> {
    let description = partnership(node, partner, Warning::W179)?
        .share(file)
        .await?;
    let description = serde_json::json!(description).to_string();
    Ok(Part::new(DESCRIPTION, description))
}

/// Shares a media-plane file with the partners of its recipients, which may hold a copy by now.
pub(crate) async fn share_with_all(node: &Node, users: &[Id], file: FileId) -> Result<(), Error> {
    for partner in node.read(|state| state.partners_of(users)) {
        if let Some(files) = &node.partners.0[partner].files {
            files.share(file).await?;
        }
    }
    Ok(())
}

/// Begins the copy of a file that a partner is about to send on the media plane.
pub(crate) async fn create_copy(
    node: &Node,
    partner: usize,
    offer: &FdSignalling,
    file: NewFile,
) -> Result<Result<Upload, Error>, Refusal> {
    let url = offer.file_url().ok_or(Warning::W211)?;
    let files = partnership(node, partner, Warning::W180)?;
    Ok(files.create(url, file).await)
}

/// TS 23.282 7.5.2.4.3 step 6: recipients are offered the file under this system's content server.
pub(super) async fn prefix_url(
    node: &Node,
    (partner, user): (usize, &Id),
    contents: &Contents,
    mut offer: FdSignalling,
) -> Result<FdSignalling, Refusal> {
    let files = partnership(node, partner, Warning::W180)?;
    require(offer.payloads.len() == 1, Warning::W210)?;
    let url = offer.file_url().ok_or(Warning::W211)?;
    let part = contents.body.part(DESCRIPTION).ok_or(Warning::W199)?;
    let description: Description = serde_json::from_slice(&part.data).map_err(|_| Warning::W199)?;
    let until = description.available_until;
    let group = contents.info.request_uri.as_deref().and_then(Id::parse);
    let copy = match files
        .receive(url, description, user, group.as_deref())
        .await
    {
        Err(Error::TooLarge { .. }) if group.is_some() => Err(Warning::W208.into()),
        Err(Error::TooLarge { .. }) => Err(Warning::W220.into()),
        Err(Error::WrongHash) => Err(Warning::W212.into()),
        received => received.map_err(Refusal::from),
    }?;
    offer.payloads = vec![Payload::file_url(&copy.url)?];
    let asked = &mut offer.metadata.get_or_insert_default().available_until;
    *asked = Some(asked.map_or(until, |asked| asked.min(until)));
    Ok(offer)
}
