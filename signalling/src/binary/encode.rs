use uuid::Uuid;

use super::element as ie;
use super::values::Coded;
use super::{
    Application, DeferredFile, ExtendedId, FdSignalling, Ids, Message, Notification, Payload,
    Release, SdsSignalling, Termination, decode, kind,
};
use crate::{Error, FileMetadata, Format, mime};

impl Format for Message {
    const MIME: &'static str = mime::SIGNALLING;

    fn decode(data: &[u8]) -> Result<Self, Error> {
        decode::message(data)
    }

    /// Leaves out what its field cannot hold; [`Message::try_encode`] refuses it instead.
    fn encode(&self) -> Vec<u8> {
        Writer::of(self).out
    }
}

impl Message {
    /// Writes the message, unless an element exceeds 65,535 bytes or a list 255 entries.
    pub fn try_encode(&self) -> Result<Vec<u8>, Error> {
        let writer = Writer::of(self);
        writer.overflow.map_or(Ok(writer.out), Err)
    }
}

/// Writes elements in the order of the tables of 15.1.
#[derive(Default)]
struct Writer {
    out: Vec<u8>,
    overflow: Option<Error>,
}

impl Writer {
    fn of(message: &Message) -> Self {
        let mut w = Self {
            out: Vec::with_capacity(96),
            overflow: None,
        };
        match message {
            Message::Sds(m) => w.sds(m),
            Message::Fd(m) => w.fd(m),
            Message::SdsNotification(m) => w.notification(kind::SDS_NOTIFICATION, m),
            Message::FdNotification(m) => w.notification(kind::FD_NOTIFICATION, m),
            Message::FdNetworkNotification(m) => w.notification(kind::FD_NETWORK_NOTIFICATION, m),
            Message::Release(m) => w.release(m),
            Message::DeferredRequest => w.out.push(kind::DEFERRED_REQUEST),
            Message::DeferredResponse(files) => w.deferred(files),
            Message::Termination(m) => w.termination(m),
            Message::Protected(bytes) => w.out.extend_from_slice(bytes),
        }
        w
    }

    fn sds(&mut self, m: &SdsSignalling) {
        self.head(&[kind::SDS], m.time, m.ids);
        self.in_reply_to(m.in_reply_to);
        self.application(&m.application);
        self.half(ie::SDS_DISPOSITION, m.disposition.map(Coded::code));
        self.extended_application(&m.application);
        self.optional(ie::USER_LOCATION, &m.user_location);
        self.optional(ie::SENDER, &m.sender);
        self.optional(ie::APPLICATION_METADATA, &m.application_metadata);
    }

    fn fd(&mut self, m: &FdSignalling) {
        self.head(&[kind::FD], m.time, m.ids);
        self.in_reply_to(m.in_reply_to);
        self.application(&m.application);
        self.half(ie::FD_DISPOSITION, m.report_completion.then_some(1));
        self.half(ie::MANDATORY, m.mandatory.then_some(1));
        m.payloads
            .iter()
            .for_each(|payload| payload.write(&mut self.out));
        self.optional(
            ie::METADATA,
            &m.metadata.as_ref().map(FileMetadata::to_text),
        );
        self.extended_application(&m.application);
        self.optional(ie::USER_LOCATION, &m.user_location);
        self.optional(ie::SENDER, &m.sender);
        self.optional(ie::APPLICATION_METADATA, &m.application_metadata);
    }

    fn notification<K: Coded>(&mut self, kind: u8, m: &Notification<K>) {
        self.head(&[kind, m.kind.code()], m.time, m.ids);
        self.application(&m.application);
        self.extended_application(&m.application);
        self.optional(ie::SENDER, &m.sender);
    }

    fn release(&mut self, m: &Release) {
        self.out.extend([kind::RELEASE, m.kind.code()]);
        self.half(ie::DATA_QUERY, m.query_remaining.then_some(1));
        self.answer(ie::EXTENSION_RESPONSE, m.extension_accepted);
    }

    fn termination(&mut self, m: &Termination) {
        self.out.push(kind::TERMINATION);
        self.ids(m.ids);
        self.out.push(m.kind.code());
        self.application(&m.application);
        self.answer(ie::EXTENSION_RESPONSE, m.extension_accepted);
        self.answer(ie::RELEASE_RESPONSE, m.released);
        match m.file_url.as_deref().map(Payload::file_url) {
            Some(Ok(payload)) => payload.write(&mut self.out),
            Some(Err(error)) => self.overflow = Some(error),
            None => {}
        }
        self.extended_application(&m.application);
    }

    fn deferred(&mut self, files: &[DeferredFile]) {
        let count = u8::try_from(files.len()).unwrap_or_else(|_| {
            self.overflow = Some(Error::Limit {
                what: "the deferred list",
                limit: u8::MAX.into(),
            });
            u8::MAX
        });
        self.out.extend([kind::DEFERRED_RESPONSE, count]);
        for file in &files[..count.into()] {
            let mut offer = Self::default();
            offer.fd(&file.offer);
            self.overflow = self.overflow.take().or(offer.overflow);
            self.optional(ie::GROUP, &file.group);
            self.element(ie::DEFERRED_FD, &[&offer.out]);
        }
    }

    fn head(&mut self, kind: &[u8], time: u64, ids: Ids) {
        self.out.extend_from_slice(kind);
        self.out.extend_from_slice(&time.to_be_bytes()[3..]);
        self.ids(ids);
    }

    fn ids(&mut self, ids: Ids) {
        self.out.extend(ids.conversation.into_bytes());
        self.out.extend(ids.message.into_bytes());
    }

    fn in_reply_to(&mut self, message: Option<Uuid>) {
        if let Some(message) = message {
            self.out.push(ie::IN_REPLY_TO);
            self.out.extend(message.into_bytes());
        }
    }

    fn application(&mut self, application: &Application) {
        self.out.extend(
            application
                .id
                .into_iter()
                .flat_map(|id| [ie::APPLICATION, id]),
        );
    }

    fn extended_application(&mut self, application: &Application) {
        let (kind, text) = match &application.extended {
            Some(ExtendedId::Text(text)) => (1, text),
            Some(ExtendedId::Uri(uri)) => (2, uri),
            None => return,
        };
        self.element(ie::EXTENDED_APPLICATION, &[&[kind], text.as_bytes()]);
    }

    fn half(&mut self, id: u8, value: Option<u8>) {
        self.out.extend(value.map(|value| id | value));
    }

    fn answer(&mut self, id: u8, yes: Option<bool>) {
        self.half(id, yes.map(|yes| if yes { 1 } else { 2 }));
    }

    fn optional(&mut self, id: u8, value: &Option<impl AsRef<[u8]>>) {
        if let Some(value) = value {
            self.element(id, &[value.as_ref()]);
        }
    }

    fn element(&mut self, id: u8, pieces: &[&[u8]]) {
        if let Err(error) = ie::write(&mut self.out, id, pieces) {
            self.overflow = Some(error);
        }
    }
}
