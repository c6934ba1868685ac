use bytes::Bytes;
use uuid::Uuid;

use super::element::{self as ie, Elements};
use super::message::first_file_url;
use super::values::Coded;
use super::{
    Application, DeferredFile, DispositionRequest, ExtendedId, FdSignalling, Ids, Message,
    Notification, Payload, Release, SdsSignalling, Termination, kind,
};
use crate::{Error, FileMetadata};

pub(super) fn message(data: &[u8]) -> Result<Message, Error> {
    let mut fields = Fields(data);
    let [first] = fields.take("the message type")?;
    Ok(match first {
        _ if first & kind::SECURED != 0 => Message::Protected(Bytes::copy_from_slice(data)),
        kind::SDS => sds(fields)?.into(),
        kind::FD => fd(fields)?.into(),
        kind::SDS_NOTIFICATION => Message::SdsNotification(notification(fields)?),
        kind::FD_NOTIFICATION => Message::FdNotification(notification(fields)?),
        kind::FD_NETWORK_NOTIFICATION => Message::FdNetworkNotification(notification(fields)?),
        kind::RELEASE => release(fields)?.into(),
        kind::DEFERRED_REQUEST => Message::DeferredRequest,
        kind::DEFERRED_RESPONSE => Message::DeferredResponse(deferred(fields)?),
        kind::TERMINATION => termination(fields)?.into(),
        value => {
            return Err(Error::Reserved {
                field: "the message type",
                value,
            });
        }
    })
}

/// The mandatory fields that are still to be read.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn take<const N: usize>(&mut self, name: &'static str) -> Result<[u8; N], Error> {
        let (field, rest) = self.0.split_first_chunk().ok_or(Error::Truncated(name))?;
        self.0 = rest;
        Ok(*field)
    }

    fn coded<K: Coded>(&mut self) -> Result<K, Error> {
        let [code] = self.take("the information type")?;
        K::from_code(code)
    }

    fn time(&mut self) -> Result<u64, Error> {
        let [a, b, c, d, e] = self.take("the date and time")?;
        Ok(u64::from_be_bytes([0, 0, 0, a, b, c, d, e]))
    }

    fn ids(&mut self) -> Result<Ids, Error> {
        Ok(Ids {
            conversation: Uuid::from_bytes(self.take("the conversation ID")?),
            message: Uuid::from_bytes(self.take("the message ID")?),
        })
    }

    fn elements(self) -> Result<Elements<'a>, Error> {
        Elements::read(self.0)
    }
}

fn sds(mut fields: Fields) -> Result<SdsSignalling, Error> {
    let (time, ids, elements) = (fields.time()?, fields.ids()?, fields.elements()?);
    let disposition = elements.first(ie::SDS_DISPOSITION);
    Ok(SdsSignalling {
        time,
        ids,
        in_reply_to: elements.in_reply_to(),
        application: elements.application()?,
        disposition: disposition
            .map(|e| DispositionRequest::from_code(e.nibble()))
            .transpose()?,
        user_location: elements.user_location(),
        sender: elements.sender()?,
        application_metadata: elements.application_metadata(),
    })
}

fn fd(mut fields: Fields) -> Result<FdSignalling, Error> {
    let (time, ids, elements) = (fields.time()?, fields.ids()?, fields.elements()?);
    let metadata = elements.first(ie::METADATA);
    Ok(FdSignalling {
        time,
        ids,
        in_reply_to: elements.in_reply_to(),
        application: elements.application()?,
        report_completion: elements.flag(ie::FD_DISPOSITION, "the FD disposition request type")?,
        mandatory: elements.flag(ie::MANDATORY, "the mandatory download element")?,
        payloads: elements.payloads()?,
        metadata: metadata.map(|e| FileMetadata::parse(&String::from_utf8_lossy(e.value))),
        user_location: elements.user_location(),
        sender: elements.sender()?,
        application_metadata: elements.application_metadata(),
    })
}

fn notification<K: Coded>(mut fields: Fields) -> Result<Notification<K>, Error> {
    let (kind, time, ids) = (fields.coded()?, fields.time()?, fields.ids()?);
    let elements = fields.elements()?;
    Ok(Notification {
        kind,
        time,
        ids,
        application: elements.application()?,
        sender: elements.sender()?,
    })
}

fn release(mut fields: Fields) -> Result<Release, Error> {
    let (kind, elements) = (fields.coded()?, fields.elements()?);
    Ok(Release {
        kind,
        query_remaining: elements.flag(ie::DATA_QUERY, "the data query type")?,
        extension_accepted: elements
            .answer(ie::EXTENSION_RESPONSE, "the extension response type")?,
    })
}

fn termination(mut fields: Fields) -> Result<Termination, Error> {
    let (ids, kind, elements) = (fields.ids()?, fields.coded()?, fields.elements()?);
    Ok(Termination {
        ids,
        kind,
        application: elements.application()?,
        extension_accepted: elements
            .answer(ie::EXTENSION_RESPONSE, "the extension response type")?,
        released: elements.answer(ie::RELEASE_RESPONSE, "the release response type")?,
        file_url: first_file_url(&elements.payloads()?).map(str::to_owned),
    })
}

/// The specification does not say how groups pair with offers. A group right before an offer is
/// taken to be that offer's, unless there are as many of each, and they then pair by index.
fn deferred(mut fields: Fields) -> Result<Vec<DeferredFile>, Error> {
    let [_count] = fields.take("the number of payloads")?;
    let (mut files, mut groups, mut adjacent) = (Vec::new(), Vec::new(), None);
    for element in fields.elements()?.list {
        let offer = match (element.id, element.value) {
            (ie::GROUP, value) => {
                groups.push(utf8(value, "a group ID")?);
                adjacent = groups.last().cloned();
                continue;
            }
            (ie::DEFERRED_FD, [kind::FD, rest @ ..]) => fd(Fields(rest))?,
            (ie::DEFERRED_FD, _) => return Err(Error::Malformed("a deferred offer")),
            (ie::PAYLOAD, value) => FdSignalling {
                payloads: vec![Payload::read(value)?],
                ..Default::default()
            },
            _ => continue,
        };
        files.push(DeferredFile::new(adjacent.take(), offer));
    }
    if groups.len() == files.len() {
        files
            .iter_mut()
            .zip(groups)
            .for_each(|(file, group)| file.group = Some(group));
    }
    Ok(files)
}

fn utf8(value: &[u8], name: &'static str) -> Result<String, Error> {
    str::from_utf8(value)
        .map(str::to_owned)
        .map_err(|_| Error::Malformed(name))
}

impl Elements<'_> {
    fn in_reply_to(&self) -> Option<Uuid> {
        Uuid::from_slice(self.first(ie::IN_REPLY_TO)?.value).ok()
    }

    fn application(&self) -> Result<Application, Error> {
        let field = "the extended application ID";
        let extended = match self
            .first(ie::EXTENDED_APPLICATION)
            .map(|element| element.value)
        {
            None => None,
            Some([]) => return Err(Error::Truncated(field)),
            Some([1, text @ ..]) => Some(ExtendedId::Text(utf8(text, field)?)),
            Some([2, uri @ ..]) => Some(ExtendedId::Uri(utf8(uri, field)?)),
            Some(&[value, ..]) => return Err(Error::Reserved { field, value }),
        };
        Ok(Application {
            id: self.first(ie::APPLICATION).map(|element| element.value[0]),
            extended,
        })
    }

    fn user_location(&self) -> Option<Bytes> {
        Some(Bytes::copy_from_slice(self.first(ie::USER_LOCATION)?.value))
    }

    fn sender(&self) -> Result<Option<String>, Error> {
        self.first(ie::SENDER)
            .map(|element| utf8(element.value, "the sender's ID"))
            .transpose()
    }

    fn application_metadata(&self) -> Option<String> {
        Some(String::from_utf8_lossy(self.first(ie::APPLICATION_METADATA)?.value).into_owned())
    }

    /// A half-octet element whose only value is 1.
    fn flag(&self, id: u8, field: &'static str) -> Result<bool, Error> {
        match self.answer(id, field)? {
            Some(false) => Err(Error::Reserved { field, value: 2 }),
            answer => Ok(answer.is_some()),
        }
    }

    /// A half-octet element where 1 is yes and 2 is no.
    fn answer(&self, id: u8, field: &'static str) -> Result<Option<bool>, Error> {
        match self.first(id).map(|element| element.nibble()) {
            None => Ok(None),
            Some(value @ (1 | 2)) => Ok(Some(value == 1)),
            Some(value) => Err(Error::Reserved { field, value }),
        }
    }
}
