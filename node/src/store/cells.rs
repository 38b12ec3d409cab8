//! Reads a stored shard's cells back, from its record or from its file.

use std::fs::File;

use bytes::Bytes;
use fano_daemon::blocking;
use fano_protocol::frames::{Cell, crc32c};
use futures::Stream;
use rustix::buffer::spare_capacity;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct CellRecord {
    pub bytes: u32,
    pub crc: u32,
}

pub fn total_bytes(cells: &[CellRecord]) -> u64 {
    cells.iter().map(|cell| u64::from(cell.bytes)).sum()
}

/// Cells as they are stored, with the checksums that they were written with. Whoever receives them
/// compares the two.
pub struct StoredCells {
    source: Source,
    bytes: u64,
    unread: std::vec::IntoIter<CellRecord>,
    ready: Option<Cell>,
}

pub enum Source {
    Inline(Bytes),
    File(File),
}

impl StoredCells {
    /// Reads the first cell at once, which is all that a small shard needs. Blocks.
    pub fn open(source: Source, cells: &[CellRecord]) -> Self {
        let mut stored =
            Self { source, bytes: total_bytes(cells), unread: Vec::from(cells).into_iter(), ready: None };
        stored.ready = stored.read_cell();
        stored
    }

    pub fn into_first(self) -> Option<Cell> {
        self.ready
    }

    /// The bytes that match their checksums: `Ok` if that is all of them. Blocks.
    pub fn verify(mut self) -> Result<u64, u64> {
        let cells = self.ready.take().into_iter().chain(std::iter::from_fn(|| self.read_cell()));
        let sound = cells
            .take_while(|cell| crc32c(&cell.bytes) == cell.crc)
            .map(|cell| cell.bytes.len() as u64)
            .sum();
        if sound == self.bytes { Ok(sound) } else { Err(sound) }
    }

    pub fn into_stream(self) -> impl Stream<Item = Cell> {
        futures::stream::unfold(self, |mut stored| async move {
            match (stored.ready.take(), &stored.source) {
                (Some(cell), _) => Some((cell, stored)),
                (None, Source::File(_)) if stored.unread.len() > 0 => {
                    blocking(move || Some((stored.read_cell()?, stored))).await
                }
                (None, _) => Some((stored.read_cell()?, stored)),
            }
        })
    }

    /// A cell that cannot be read ends the cells early, which the receiver takes for damage.
    fn read_cell(&mut self) -> Option<Cell> {
        let CellRecord { bytes: length, crc } = self.unread.next()?;
        let bytes = match &mut self.source {
            Source::Inline(rest) => rest.split_to(rest.len().min(length as usize)),
            Source::File(file) => {
                let mut buffer = Vec::with_capacity(length as usize);
                while buffer.len() < length as usize {
                    match rustix::io::retry_on_intr(|| rustix::io::read(&*file, spare_capacity(&mut buffer)))
                    {
                        Ok(0) => break,
                        Ok(_) => {}
                        Err(error) => {
                            tracing::warn!("cannot read a shard: {error}");
                            break;
                        }
                    }
                }
                buffer.into()
            }
        };
        if bytes.len() != length as usize {
            self.unread = Default::default();
            return None;
        }
        Some(Cell { bytes, crc })
    }
}
