//! Many small writes, or many small reads, in one request to a node.
//!
//! A message is a cell that holds its list, in postcard, and then a cell for each entry that has one.

use std::ops::Range;

use bytes::{Bytes, BytesMut};
use futures::Stream;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::ShardId;
use crate::frames::{Cell, CellReader, Frame, FrameError};
use crate::mirror::{self, RecordCopy};
use crate::node::{ReadQuery, WriteQuery};

/// The most that one entry may carry.
pub const MAX_ENTRY_BYTES: usize = 288 << 10;
/// A batch stops growing at either, so its list always fits a cell.
pub const FULL_BYTES: usize = 704 << 10;
pub const MAX_ENTRIES: usize = 256;
/// Smaller pieces are cheaper to copy together than to send apart.
const OWN_CHUNK_BYTES: usize = 16 << 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Write {
    /// A shard of one cell, which follows.
    Shard(ShardId, WriteQuery),
    Copy(RecordCopy),
}

/// Of one cell, or of just some bytes of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Read(pub ShardId, pub ReadQuery, pub Option<Range<usize>>);

/// The answer has one for each entry. A cell follows for each read that succeeded.
pub type Outcome = Result<(), Refusal>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Refusal {
    /// What a request of its own would have got.
    pub status: u16,
    pub message: String,
}

pub fn encode<T: Serialize>(list: &[T], cells: impl IntoIterator<Item = Cell>) -> Vec<Bytes> {
    coalesce([Cell::new(mirror::encode(list).into())].into_iter().chain(cells).map(Frame::Cell))
}

/// The frames' bytes, in few chunks.
pub fn coalesce(frames: impl Iterator<Item = Frame>) -> Vec<Bytes> {
    let (mut chunks, mut small) = (Vec::new(), BytesMut::new());
    for piece in frames.flat_map(Frame::into_chunks) {
        match piece.len() < OWN_CHUNK_BYTES {
            true => small.extend_from_slice(&piece),
            false => chunks.extend([small.split().freeze(), piece]),
        }
    }
    chunks.extend((!small.is_empty()).then(|| small.freeze()));
    chunks
}

impl<S: Stream<Item = Result<Bytes, E>> + Unpin, E> CellReader<S> {
    /// The list that a message starts with.
    pub async fn list<T: DeserializeOwned>(&mut self) -> Result<Vec<T>, FrameError> {
        let list = mirror::decode::<Vec<T>>(&self.cell().await?.bytes);
        list.filter(|list| list.len() <= MAX_ENTRIES).ok_or(FrameError::BadCell)
    }

    /// After one that does not match its checksum, the next can still be read.
    pub async fn cell(&mut self) -> Result<Cell, FrameError> {
        self.next().await?.ok_or(FrameError::CutShort)
    }
}
