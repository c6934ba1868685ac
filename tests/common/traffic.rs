//! Messages and files to send, and the checks that they arrive.

use std::path::Path;

use mbcast_client::signalling::{Aggregate, DispositionRequest};
use mbcast_client::{
    Emergency, Event, FileOffer, OutgoingFile, ReceivedFile, ReceivedSds, Sds, Session,
};

use crate::member::{Member, event};

pub(crate) fn text(words: &str) -> Sds {
    Sds::text(words).unwrap()
}

pub(crate) fn confirmed(words: &str) -> Sds {
    let mut sds = text(words);
    sds.disposition = Some(DispositionRequest::Delivery);
    sds
}

/// A new file of random bytes.
pub(crate) fn random_file(folder: &Path, size: usize) -> OutgoingFile {
    let path = folder.join(format!("{}.bin", uuid::Uuid::new_v4()));
    let mut content = vec![0; size];
    rand::fill(&mut content[..]);
    std::fs::write(&path, content).unwrap();
    OutgoingFile::new(path)
}

impl Member {
    pub(crate) async fn sds(&mut self) -> ReceivedSds {
        event!(self, Event::Sds(sds) => sds)
    }

    /// Checks that the next message says `words`.
    pub(crate) async fn reads(&mut self, words: &str) -> ReceivedSds {
        let sds = self.sds().await;
        assert_eq!(sds.text(), Some(words));
        sds
    }

    pub(crate) async fn invited(&mut self) -> Session {
        event!(self, Event::SessionStarted(session) => session)
    }

    pub(crate) async fn hears_of_emergency(&mut self) -> Emergency {
        event!(self, Event::Emergency(change) if !change.confirmation => change)
    }

    pub(crate) async fn offered(&mut self) -> FileOffer {
        event!(self, Event::FileOffered(offer) => offer)
    }

    /// Waits for a file, and checks that it is a copy of `original`.
    pub(crate) async fn receives(&mut self, original: &OutgoingFile) -> ReceivedFile {
        let file = loop {
            match self.next().await {
                Event::FileReceived(file) => break file,
                Event::FileFailed { error, .. } => panic!("{error}"),
                _ => {}
            }
        };
        assert!(file.verified, "{file:?}");
        assert!(std::fs::read(&file.path).unwrap() == std::fs::read(&original.path).unwrap());
        file
    }

    /// Waits until `total` recipients have given their final report.
    pub(crate) async fn reports(&mut self, total: u32) -> Aggregate {
        event!(self, Event::Report(report) if report.aggregate.total == total => report.aggregate)
    }
}
