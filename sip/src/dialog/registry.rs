use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::DialogState;
use crate::stack::Stack;
use crate::{Error, Headers, Request};

/// The live dialogs, by `Call-ID` and local tag. The remote tag may not be known yet.
#[derive(Default)]
pub(crate) struct Dialogs(Mutex<HashMap<String, Arc<DialogState>>>);

pub(super) fn key(call_id: &str, local_tag: &str) -> String {
    format!("{local_tag}\n{call_id}")
}

impl Dialogs {
    pub(crate) fn len(&self) -> usize {
        self.0.lock().len()
    }

    /// The dialog that a received request names.
    pub(crate) fn find(&self, request: &Headers) -> Option<Arc<DialogState>> {
        let key = key(request.call_id()?, request.tag("To")?);
        self.0.lock().get(&key).cloned()
    }

    pub(super) fn insert(
        &self,
        stack: &Stack,
        request: &Request,
        key: &str,
        dialog: &Arc<DialogState>,
    ) -> Result<(), Error> {
        let mut dialogs = self.0.lock();
        if stack.stop.is_cancelled() {
            return Err(Error::Closed);
        }
        if !(stack.reserve).admits(request, dialogs.len(), stack.limits.max_dialogs) {
            stack.counters.fault("too_many_dialogs");
            return Err(Error::Overloaded);
        }
        dialogs.insert(key.to_owned(), dialog.clone());
        Ok(())
    }

    pub(super) fn remove(&self, key: &str) {
        self.0.lock().remove(key);
    }

    pub(crate) fn end_all(&self) {
        let dialogs = std::mem::take(&mut *self.0.lock());
        dialogs.into_values().for_each(|dialog| dialog.end());
    }
}
