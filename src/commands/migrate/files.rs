//! Copies a folder of stored files to the object store.

use std::collections::{BTreeMap, HashSet};
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::buffered::BufWriter;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio_util::io::InspectReader;

use crate::progress::Bar;

/// The smallest part that S3 takes.
const PART_BYTES: usize = 5 << 20;
const FILES_AT_ONCE: usize = 8;

/// A folder, and its place in the bucket.
pub(super) struct Shelf {
    folder: PathBuf,
    objects: Arc<dyn ObjectStore>,
    /// The size of each file, by name.
    sizes: BTreeMap<String, u64>,
    /// Those of which the bucket has something of the right size.
    present: HashSet<String>,
}

impl Shelf {
    /// Fails if the bucket holds anything there that is not one of the folder's files.
    pub(super) async fn survey(
        folder: PathBuf,
        objects: Arc<dyn ObjectStore>,
    ) -> anyhow::Result<Self> {
        let list = || -> std::io::Result<_> {
            let mut sizes = BTreeMap::new();
            for entry in std::fs::read_dir(&folder)? {
                let entry = entry?;
                let name = entry.file_name().to_string_lossy().into_owned();
                // Anything else is an upload that a crash cut short, or not ours.
                if name.bytes().all(|byte| byte.is_ascii_hexdigit()) {
                    sizes.insert(name, std::fs::metadata(entry.path())?.len());
                }
            }
            Ok(sizes)
        };
        let sizes = match list() {
            Err(error) if error.kind() == ErrorKind::NotFound && !folder.exists() => {
                BTreeMap::new()
            }
            sizes => sizes.with_context(|| format!("cannot read {}", folder.display()))?,
        };
        let (mut present, mut stored) = (HashSet::new(), objects.list(None));
        while let Some(object) = stored.try_next().await? {
            let name = String::from(object.location);
            let size = sizes.get(&name).with_context(|| {
                format!("the store is not empty: it holds {name}, which is not from this folder; name a new prefix")
            })?;
            present.extend((*size == object.size).then_some(name));
        }
        Ok(Self {
            folder,
            objects,
            sizes,
            present,
        })
    }

    pub(super) fn files(&self) -> usize {
        self.sizes.len()
    }

    pub(super) fn bytes(&self) -> u64 {
        self.sizes.values().sum()
    }

    /// Leaves every file in the bucket, compared byte for byte. Says how many were not there yet.
    pub(super) async fn copy(&self, bar: &Bar) -> anyhow::Result<usize> {
        let copies = stream::iter(&self.sizes).map(async |(name, &size)| {
            let copied = self.copy_one(name, size, bar).await;
            copied.with_context(|| format!("cannot copy {}", self.folder.join(name).display()))
        });
        let count = async |count, uploaded| Ok(count + usize::from(uploaded));
        copies
            .buffer_unordered(FILES_AT_ONCE)
            .try_fold(0, count)
            .await
    }

    async fn copy_one(&self, name: &str, size: u64, bar: &Bar) -> anyhow::Result<bool> {
        if self.present.contains(name) && self.is_same(name, size).await? {
            bar.advance(size);
            return Ok(false);
        }
        let file = File::open(self.folder.join(name)).await?;
        let file = InspectReader::new(file, |bytes| bar.advance(bytes.len() as u64));
        let mut object = BufWriter::with_capacity(self.objects.clone(), name.into(), PART_BYTES)
            .with_max_concurrency(2);
        let mut file = BufReader::with_capacity(256 << 10, file);
        if let Err(error) = tokio::io::copy_buf(&mut file, &mut object).await {
            let _ = object.abort().await;
            return Err(error.into());
        }
        object.shutdown().await?;
        ensure!(
            self.is_same(name, size).await?,
            "the store gives back something else"
        );
        Ok(true)
    }

    async fn is_same(&self, name: &str, size: u64) -> anyhow::Result<bool> {
        let (mut file, key) = (File::open(self.folder.join(name)).await?, name.into());
        for start in (0..size).step_by(PART_BYTES) {
            let mut own = vec![0; (size - start).min(PART_BYTES as u64) as usize];
            file.read_exact(&mut own).await?;
            if self
                .objects
                .get_range(&key, start..start + own.len() as u64)
                .await?
                != own
            {
                return Ok(false);
            }
        }
        Ok(self.objects.head(&key).await?.size == size)
    }
}
