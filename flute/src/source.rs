//! Bytes that are read at offsets, and their digest.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use md5::{Digest, Md5};

/// Bytes that can be read at any offset. They must not change while they are being sent.
pub trait Source: Send + Sync {
    /// Fills `buf` from `offset`, or fails.
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()>;
}

impl Source for File {
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        FileExt::read_exact_at(self, buf, offset)
    }
}

impl Source for Bytes {
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let rest = usize::try_from(offset).ok().and_then(|at| self.get(at..));
        io::Read::read_exact(&mut rest.unwrap_or_default(), buf)
    }
}

/// The MD5 digest of the first `length` bytes.
pub(crate) fn digest(source: &dyn Source, length: u64) -> io::Result<[u8; 16]> {
    let mut md5 = Md5::new();
    digest_range(&mut md5, source, 0..length)?;
    Ok(md5.finalize().into())
}

pub(crate) fn digest_range(
    md5: &mut Md5,
    source: &dyn Source,
    range: std::ops::Range<u64>,
) -> io::Result<()> {
    const STEP: u64 = 128 << 10;
    let mut buffer = vec![0; (range.end - range.start).min(STEP) as usize];
    for offset in range.clone().step_by(STEP as usize) {
        let piece = &mut buffer[..(range.end - offset).min(STEP) as usize];
        source.read_exact_at(piece, offset)?;
        md5.update(piece);
    }
    Ok(())
}
