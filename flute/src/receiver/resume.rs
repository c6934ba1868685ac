//! Finds the unfinished objects that an earlier receiver left in the state folder.

use std::fs;
use std::io;
use std::path::Path;

use super::download::Download;
use super::store::{self, Store};
use super::{ObjectId, ReceiverConfig, catalogue};
use crate::FileEntry;
use crate::fdt::Instance;

pub(super) struct Saved {
    pub(super) id: ObjectId,
    pub(super) entry: FileEntry,
    /// As written in the FDT.
    pub(super) expires: u64,
    pub(super) download: Download,
}

/// What cannot be read is removed: the file is then received afresh.
pub(super) fn load_all(config: &ReceiverConfig, state_dir: &Path) -> io::Result<Vec<Saved>> {
    fs::create_dir_all(state_dir)?;
    let mut ids = Vec::new();
    for item in fs::read_dir(state_dir)? {
        ids.extend(object_id(&item?.path()));
    }
    ids.sort_unstable();
    ids.dedup();
    let mut saved = Vec::new();
    for id in ids
        .into_iter()
        .filter(|id| config.tsi.is_none_or(|tsi| tsi == id.tsi))
    {
        let stem = store::stem(state_dir, id);
        match load(config, id, &stem) {
            Some(object) => saved.push(object),
            None => store::remove(&stem),
        }
    }
    Ok(saved)
}

fn object_id(path: &Path) -> Option<ObjectId> {
    let (tsi, toi) = path.file_stem()?.to_str()?.split_once('-')?;
    Some(ObjectId {
        tsi: tsi.parse().ok()?,
        toi: toi.parse().ok()?,
    })
}

fn load(config: &ReceiverConfig, id: ObjectId, stem: &Path) -> Option<Saved> {
    let description = fs::read(stem.with_extension(store::DESCRIPTION)).ok()?;
    let mut instance = Instance::parse(&description, catalogue::MAX_WEIGHT).ok()?;
    let entry = instance.files.pop()?.ok()?;
    let oti = entry.known_oti().filter(|oti| config.admit(oti).is_ok())?;
    let download = Download::resume(oti, Store::resume(stem.to_owned(), &oti).ok()?).ok()?;
    Some(Saved {
        id,
        entry,
        expires: instance.expires,
        download,
    })
}
