//! The files on disk behind one unfinished object.
//!
//! The *content* file has the object's layout and takes decoded blocks. The *symbols* file starts
//! with a record for each block, followed by a sparse region for each: the ids of the symbols held,
//! then their data. A record is written after what it counts, so a killed process leaves a state
//! that is old but not wrong.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use mbcast_fec::{Block, Oti};

use super::symbols::{SPARE_REPAIR, damaged};
use super::{ObjectId, ReceiverConfig};

/// The extensions of an object's files in the state folder. A new layout needs new ones.
pub(super) const DESCRIPTION: &str = "fdt";
const CONTENT: &str = "content";
const SYMBOLS: &str = "symbols";

const RECORD_LEN: usize = 12;
const PAGE: u64 = 4096;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct BlockRecord {
    /// How many are stored, or [`Self::DECODED`].
    pub(super) symbols: u32,
    pub(super) broadcast_bytes: u32,
    pub(super) repair_bytes: u32,
}

impl BlockRecord {
    pub(super) const DECODED: u32 = u32::MAX;
}

enum Place {
    /// Files without a name in this folder.
    Anonymous(PathBuf),
    /// Files with this stem, and the description to write beside the first of them.
    Named {
        stem: PathBuf,
        description: Option<String>,
    },
}

pub(super) struct Store {
    place: Place,
    content: Option<File>,
    symbols: Option<File>,
    /// The most symbols that a block can have: all its source symbols, and repair symbols.
    capacity: u64,
    symbol_size: u64,
    table_bytes: u64,
}

/// The path, less its extension, of the files of an object in the state folder.
pub(super) fn stem(state_dir: &Path, id: ObjectId) -> PathBuf {
    state_dir.join(format!("{}-{}", id.tsi, id.toi))
}

/// Removes the files of an object from the state folder, the one that makes them count first.
pub(super) fn remove(stem: &Path) {
    for extension in [DESCRIPTION, SYMBOLS, CONTENT] {
        // Usually some are absent. One that stays is truncated before it is used again.
        let _ = fs::remove_file(stem.with_extension(extension));
    }
}

impl Store {
    /// No file is made until there is something to write. With a `description` and a state folder, the files last.
    pub(super) fn new(
        config: &ReceiverConfig,
        id: ObjectId,
        oti: &Oti,
        description: Option<String>,
    ) -> Self {
        let place = match &config.state_dir {
            Some(dir) if description.is_some() => Place::Named {
                stem: stem(dir, id),
                description,
            },
            _ => Place::Anonymous(config.out_dir.clone()),
        };
        Self::at(place, oti)
    }

    fn at(place: Place, oti: &Oti) -> Self {
        Self {
            place,
            content: None,
            symbols: None,
            capacity: 2 * u64::from(oti.block(0).map_or(0, |b| b.symbols())) + SPARE_REPAIR as u64,
            symbol_size: oti.symbol_size().into(),
            table_bytes: (u64::from(oti.block_count()) * RECORD_LEN as u64).next_multiple_of(PAGE),
        }
    }

    /// Opens what an earlier receiver left.
    pub(super) fn resume(stem: PathBuf, oti: &Oti) -> io::Result<Self> {
        let open = |extension| {
            OpenOptions::new()
                .read(true)
                .write(true)
                .open(stem.with_extension(extension))
        };
        let (content, symbols) = (Some(open(CONTENT)?), Some(open(SYMBOLS)?));
        Ok(Self {
            content,
            symbols,
            ..Self::at(
                Place::Named {
                    stem,
                    description: None,
                },
                oti,
            )
        })
    }

    pub(super) fn is_lasting(&self) -> bool {
        matches!(self.place, Place::Named { .. })
    }

    pub(super) fn has_files(&self) -> bool {
        self.content.is_some()
    }

    fn create(&self, extension: &str) -> io::Result<File> {
        match &self.place {
            Place::Anonymous(dir) => tempfile::tempfile_in(dir),
            Place::Named { stem, .. } => OpenOptions::new()
                .read(true)
                .write(true)
                .create(true)
                .truncate(true)
                .open(stem.with_extension(extension)),
        }
    }

    pub(super) fn content(&mut self) -> io::Result<&File> {
        let file = match self.content.take() {
            Some(file) => file,
            None => self.create(CONTENT)?,
        };
        Ok(self.content.insert(file))
    }

    /// The path of the content file, if it has one.
    pub(super) fn content_path(&self) -> Option<PathBuf> {
        match &self.place {
            Place::Anonymous(_) => None,
            Place::Named { stem, .. } => Some(stem.with_extension(CONTENT)),
        }
    }

    fn symbols(&mut self) -> io::Result<&File> {
        let file = match self.symbols.take() {
            Some(file) => file,
            None => {
                self.content()?;
                let file = self.create(SYMBOLS)?;
                file.set_len(self.table_bytes)?;
                if let Place::Named {
                    stem,
                    description: Some(text),
                } = &self.place
                {
                    fs::write(stem.with_extension(DESCRIPTION), text)?;
                }
                file
            }
        };
        Ok(self.symbols.insert(file))
    }

    fn region_bytes(&self) -> u64 {
        (self.capacity * (4 + self.symbol_size)).next_multiple_of(PAGE)
    }

    fn region(&self, block: &Block) -> u64 {
        self.table_bytes + u64::from(block.sbn()) * self.region_bytes()
    }

    fn symbol_offset(&self, block: &Block, index: usize) -> u64 {
        self.region(block) + 4 * self.capacity + index as u64 * self.symbol_size
    }

    pub(super) fn read_record(&self, sbn: u32) -> io::Result<BlockRecord> {
        let mut fields = [[0; 4]; 3];
        if let Some(file) = &self.symbols {
            file.read_exact_at(
                fields.as_flattened_mut(),
                u64::from(sbn) * RECORD_LEN as u64,
            )?;
        }
        let [symbols, broadcast_bytes, repair_bytes] = fields.map(u32::from_le_bytes);
        Ok(BlockRecord {
            symbols,
            broadcast_bytes,
            repair_bytes,
        })
    }

    pub(super) fn write_record(&mut self, sbn: u32, record: BlockRecord) -> io::Result<()> {
        let fields =
            [record.symbols, record.broadcast_bytes, record.repair_bytes].map(u32::to_le_bytes);
        self.symbols()?
            .write_all_at(fields.as_flattened(), u64::from(sbn) * RECORD_LEN as u64)
    }

    pub(super) fn read_ids(&self, block: &Block) -> io::Result<Vec<u32>> {
        let count = self.read_record(block.sbn())?.symbols;
        if u64::from(count) > self.capacity {
            return Err(damaged());
        }
        let mut ids = vec![[0; 4]; count as usize];
        if let Some(file) = &self.symbols {
            file.read_exact_at(ids.as_flattened_mut(), self.region(block))?;
        }
        Ok(ids.into_iter().map(u32::from_le_bytes).collect())
    }

    pub(super) fn read_symbols(
        &self,
        block: &Block,
        first: usize,
        out: &mut [u8],
    ) -> io::Result<()> {
        self.symbols
            .as_ref()
            .ok_or_else(damaged)?
            .read_exact_at(out, self.symbol_offset(block, first))
    }

    /// Writes symbols after the `stored` that the block has.
    pub(super) fn append_symbols(
        &mut self,
        block: &Block,
        stored: usize,
        ids: &[u32],
        chunks: &[Vec<u8>],
    ) -> io::Result<()> {
        let ids_at = self.region(block) + 4 * stored as u64;
        let mut data_at = self.symbol_offset(block, stored);
        let file = self.symbols()?;
        for chunk in chunks {
            file.write_all_at(chunk, data_at)?;
            data_at += chunk.len() as u64;
        }
        let ids: Vec<u8> = ids.iter().flat_map(|id| id.to_le_bytes()).collect();
        file.write_all_at(&ids, ids_at)
    }

    /// Stores a decoded block and frees the space of its symbols.
    pub(super) fn write_block(
        &mut self,
        block: &Block,
        data: &[u8],
        record: BlockRecord,
    ) -> io::Result<()> {
        self.content()?.write_all_at(data, block.range().start)?;
        if self.is_lasting() {
            self.write_record(
                block.sbn(),
                BlockRecord {
                    symbols: BlockRecord::DECODED,
                    ..record
                },
            )?;
        }
        #[cfg(target_os = "linux")]
        if let Some(file) = &self.symbols {
            use rustix::fs::{FallocateFlags as Flags, fallocate};
            // Where holes cannot be punched, the space comes back when the object is finished.
            let _ = fallocate(
                file,
                Flags::PUNCH_HOLE | Flags::KEEP_SIZE,
                self.region(block),
                self.region_bytes(),
            );
        }
        Ok(())
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.content
            .iter()
            .chain(&self.symbols)
            .try_for_each(File::sync_data)
    }

    pub(super) fn discard(self) {
        if let Place::Named { stem, .. } = &self.place {
            remove(stem);
        }
    }
}
