//! How a shard travels: as cells, each behind its length and its CRC-32C, and then an end mark.
//!
//! A cell's checksum is computed where the cell is made, stored beside it, and checked wherever it
//! arrives. The end mark is a length of zero and the digest of the cells before it, so a stream that is
//! cut short is never mistaken for a whole one. Numbers are 32-bit little-endian.

use bytes::{Buf, Bytes, BytesMut};
use crc_fast::CrcAlgorithm;
use futures::{Stream, StreamExt};

pub const MAX_CELL_BYTES: usize = 1 << 20;
const HEADER_BYTES: usize = 8;

pub fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::checksum(CrcAlgorithm::Crc32Iscsi, bytes) as u32
}

/// Some bytes of a shard, never none, and their checksum.
#[derive(Clone, Debug)]
pub struct Cell {
    pub bytes: Bytes,
    pub crc: u32,
}

impl Cell {
    pub fn new(bytes: Bytes) -> Self {
        Self { crc: crc32c(&bytes), bytes }
    }
}

/// The checksum of a run of cells: each cell's checksum hashed onto that of the cells before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest(pub u32);

impl Digest {
    pub fn add(&mut self, cell_crc: u32) {
        self.0 = crc32c([self.0.to_le_bytes(), cell_crc.to_le_bytes()].as_flattened());
    }

    pub fn of(cell_crcs: impl IntoIterator<Item = u32>) -> Self {
        let mut digest = Self::default();
        cell_crcs.into_iter().for_each(|crc| digest.add(crc));
        digest
    }
}

#[derive(Clone, Debug)]
pub enum Frame {
    Cell(Cell),
    End(Digest),
}

impl Frame {
    /// The frame's bytes, without copying the cell.
    pub fn into_chunks(self) -> impl Iterator<Item = Bytes> {
        let (checksum, payload) = match self {
            Self::Cell(cell) => (cell.crc, cell.bytes),
            Self::End(digest) => (digest.0, Bytes::new()),
        };
        let header = [(payload.len() as u32).to_le_bytes(), checksum.to_le_bytes()];
        [Bytes::copy_from_slice(header.as_flattened()), payload].into_iter().filter(|chunk| !chunk.is_empty())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("the shard was cut short")]
    CutShort,
    #[error("a cell does not match its checksum")]
    BadCell,
    #[error("the shard does not match its digest")]
    BadDigest,
}

/// Turns chunks of any size back into verified cells.
pub struct CellReader<S> {
    chunks: S,
    chunk: Bytes,
    digest: Digest,
}

impl<S: Stream<Item = Result<Bytes, E>> + Unpin, E> CellReader<S> {
    pub fn new(chunks: S) -> Self {
        Self { chunks, chunk: Bytes::new(), digest: Digest::default() }
    }

    /// The next cell, or `None` at a correct end mark.
    pub async fn next(&mut self) -> Result<Option<Cell>, FrameError> {
        let mut header = self.take(HEADER_BYTES).await?;
        let (length, checksum) = (header.get_u32_le() as usize, header.get_u32_le());
        if length == 0 {
            self.finish().await;
            return if checksum == self.digest.0 { Ok(None) } else { Err(FrameError::BadDigest) };
        }
        if length > MAX_CELL_BYTES {
            return Err(FrameError::BadCell);
        }
        let cell = Cell::new(self.take(length).await?);
        self.digest.add(cell.crc);
        if cell.crc == checksum { Ok(Some(cell)) } else { Err(FrameError::BadCell) }
    }

    /// Reading to the end of the body lets the connection be used again.
    pub async fn finish(&mut self) {
        self.chunks.next().await;
    }

    async fn take(&mut self, length: usize) -> Result<Bytes, FrameError> {
        let mut joined = BytesMut::new();
        loop {
            let needed = length - joined.len();
            if joined.is_empty() && self.chunk.len() >= length {
                return Ok(self.chunk.split_to(length));
            }
            if !self.chunk.is_empty() {
                joined.reserve(needed);
                joined.extend_from_slice(&self.chunk.split_to(needed.min(self.chunk.len())));
            }
            if joined.len() == length {
                return Ok(joined.freeze());
            }
            self.chunk = self.chunks.next().await.and_then(Result::ok).ok_or(FrameError::CutShort)?;
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::{FutureExt, stream};

    use super::*;

    fn read(wire: &[u8], chunk_bytes: usize) -> Result<Vec<Bytes>, FrameError> {
        let chunks = wire.chunks(chunk_bytes).map(|chunk| Ok::<_, ()>(Bytes::copy_from_slice(chunk)));
        let mut reader = CellReader::new(stream::iter(chunks));
        std::iter::from_fn(|| reader.next().now_or_never().unwrap().transpose())
            .map(|cell| Ok(cell?.bytes))
            .collect()
    }

    #[test]
    fn any_chunking_reads_whole_and_any_cut_or_flipped_bit_is_noticed() {
        let cells = ["first cell", "x"].map(|text| Cell::new(text.into()));
        let frames = cells
            .iter()
            .cloned()
            .map(Frame::Cell)
            .chain([Frame::End(Digest::of(cells.iter().map(|c| c.crc)))]);
        let wire = Vec::from_iter(frames.flat_map(Frame::into_chunks)).concat();
        for position in 0..wire.len() {
            assert_eq!(read(&wire, position + 1).unwrap(), ["first cell", "x"]);
            assert_eq!(read(&wire[..position], 3), Err(FrameError::CutShort));
            for bit in 0..8 {
                let mut damaged = wire.clone();
                damaged[position] ^= 1 << bit;
                assert!(read(&damaged, 3).is_err());
            }
        }
    }
}
