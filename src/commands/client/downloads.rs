//! A progress bar for each download.

use std::collections::HashMap;

use mbcast_client::Event;
use uuid::Uuid;

use crate::progress::Bar;

#[derive(Default)]
pub(super) struct Downloads(HashMap<Uuid, Bar>);

impl Downloads {
    pub(super) fn note(&mut self, event: &Event) {
        let ended = match event {
            Event::FileProgress {
                ids,
                received,
                size,
                ..
            } => {
                let bar = self.0.entry(ids.message).or_insert_with(|| match size {
                    Some(size) => Bar::bytes("receiving", *size),
                    None => Bar::busy("receiving"),
                });
                return bar.set(*received);
            }
            Event::FileReceived(file) => &file.offer,
            Event::FileFailed { offer, .. } => offer,
            _ => return,
        };
        self.0.remove(&ended.signalling.ids.message);
    }
}
