//! Reads a stored shard's cells back, from its record or from its file.

use std::fs::File;
use std::ops::Range;

use bytes::Bytes;
use fano_daemon::blocking;
use fano_protocol::frames::{Cell, crc32c};
use futures::Stream;
use rustix::buffer::spare_capacity;
use rustix::io::{pread, retry_on_intr};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct CellRecord {
    pub bytes: u32,
    pub crc: u32,
}

pub fn total_bytes(cells: &[CellRecord]) -> u64 {
    cells.iter().map(|cell| u64::from(cell.bytes)).sum()
}

/// The cells that hold a range of a shard, and how many bytes of the first come before it. `None` if it is too short.
pub fn around(cells: &[CellRecord], bytes: Range<u64>) -> Option<(Range<usize>, usize)> {
    let (mut first, mut start) = (None, 0);
    for (index, cell) in cells.iter().enumerate() {
        let end = start + u64::from(cell.bytes);
        if bytes.start < end {
            let (first, skipped) = *first.get_or_insert_with(|| (index, (bytes.start - start) as usize));
            if bytes.end <= end {
                return Some((first..index + 1, skipped));
            }
        }
        start = end;
    }
    None
}

/// Cells as they are stored, with the checksums that they were written with. Whoever receives them
/// compares the two.
pub struct StoredCells {
    source: Source,
    bytes: u64,
    /// Each with its offset.
    unread: std::vec::IntoIter<(u64, CellRecord)>,
    ready: Option<Cell>,
}

pub enum Source {
    Inline(Bytes),
    File(File),
}

impl StoredCells {
    /// Reads the first cell at once, which is all that a small shard needs. Blocks.
    pub fn open(source: Source, cells: Vec<(u64, CellRecord)>) -> Self {
        let bytes = cells.iter().map(|(_, cell)| u64::from(cell.bytes)).sum();
        let mut stored = Self { source, bytes, unread: cells.into_iter(), ready: None };
        stored.ready = stored.next();
        stored
    }

    /// The bytes that match their checksums: `Ok` if that is all of them. Blocks.
    pub fn verify(self) -> Result<u64, u64> {
        let bytes = self.bytes;
        let sound =
            self.take_while(|cell| crc32c(&cell.bytes) == cell.crc).map(|cell| cell.bytes.len() as u64).sum();
        if sound == bytes { Ok(sound) } else { Err(sound) }
    }

    pub fn into_stream(self) -> impl Stream<Item = Cell> {
        futures::stream::unfold(self, |mut stored| async move {
            match stored.next_from_memory() {
                Some(cell) => Some((cell, stored)),
                None if stored.unread.len() == 0 => None,
                None => blocking(move || Some((stored.next()?, stored))).await,
            }
        })
    }

    /// Handing a read to another thread costs about as much as copying a cell out of the page cache.
    fn next_from_memory(&mut self) -> Option<Cell> {
        self.next_by(read_if_cached)
    }

    fn next_by(&mut self, read: fn(&File, u64, usize) -> Option<Bytes>) -> Option<Cell> {
        self.ready.take().or_else(|| {
            let &(offset, CellRecord { bytes: length, crc }) = self.unread.as_slice().first()?;
            let bytes = match &self.source {
                Source::Inline(all) => all.slice_ref(all.get(offset as usize..)?.get(..length as usize)?),
                Source::File(file) => read(file, offset, length as usize)?,
            };
            self.unread.next().map(|_| Cell { bytes, crc })
        })
    }
}

/// Blocks. A cell that cannot be read ends the cells early, which the receiver takes for damage.
impl Iterator for StoredCells {
    type Item = Cell;

    fn next(&mut self) -> Option<Cell> {
        let cell = self.next_by(read);
        if cell.is_none() {
            self.unread = Default::default();
        }
        cell
    }
}

/// Into memory that has not been zeroed first, which would take a twentieth of a GET's time.
pub fn read(file: &File, offset: u64, length: usize) -> Option<Bytes> {
    let mut buffer = Vec::with_capacity(length);
    while buffer.len() < length {
        let position = offset + buffer.len() as u64;
        let read = retry_on_intr(|| pread(file, spare_capacity(&mut buffer), position));
        read.inspect_err(|error| tracing::warn!("cannot read a shard: {error}"))
            .ok()
            .filter(|&bytes| bytes > 0)?;
    }
    Some(Bytes::from(buffer).slice(..length))
}

/// Has the next read of this range go to the disk. An empty range stands for the whole file.
pub fn forget_cached(_file: &File, _range: Range<u64>) {
    #[cfg(target_os = "linux")]
    {
        _ = rustix::fs::fadvise(
            _file,
            _range.start,
            (_range.end - _range.start).try_into().ok(),
            rustix::fs::Advice::DontNeed,
        );
    }
}

#[cfg(target_os = "linux")]
fn read_if_cached(file: &File, offset: u64, length: usize) -> Option<Bytes> {
    use rustix::io::{IoSliceMut, ReadWriteFlags, preadv2};
    let mut buffer = vec![0; length];
    let read = preadv2(file, &mut [IoSliceMut::new(&mut buffer)], offset, ReadWriteFlags::NOWAIT);
    (read == Ok(length)).then(|| buffer.into())
}

#[cfg(not(target_os = "linux"))]
fn read_if_cached(_: &File, _: u64, _: usize) -> Option<Bytes> {
    None
}
