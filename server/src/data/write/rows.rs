//! Cuts a stream of chunks of any size into rows.

use bytes::{Bytes, BytesMut};
use futures::{Stream, StreamExt, TryStreamExt, stream};

pub struct Rows<S> {
    chunks: S,
    /// What is left of the latest chunk.
    chunk: Bytes,
    has_ended: bool,
}

impl<S: Stream<Item = Result<Bytes, E>> + Unpin, E> Rows<S> {
    pub fn new(chunks: S) -> Self {
        Self { chunks, chunk: Bytes::new(), has_ended: false }
    }

    /// Waits for the next byte or for the end. A body's checksums are checked at its end, so this may fail there.
    pub async fn has_more(&mut self) -> Result<bool, E> {
        while self.chunk.is_empty() && !self.has_ended {
            match self.chunks.try_next().await? {
                Some(chunk) => self.chunk = chunk,
                None => self.has_ended = true,
            }
        }
        Ok(!self.chunk.is_empty())
    }

    /// The chunks that no row has taken.
    pub fn into_rest(self) -> impl Stream<Item = Result<Bytes, E>> {
        stream::iter([Ok(self.chunk)]).chain(stream::iter((!self.has_ended).then_some(self.chunks)).flatten())
    }

    /// The row is shorter than `row_bytes` only at the end of the stream. `likely_at_most` only sizes its buffer.
    pub async fn next(&mut self, row_bytes: usize, likely_at_most: u64) -> Result<BytesMut, E> {
        let mut row = BytesMut::with_capacity(likely_at_most.min(row_bytes as u64) as usize);
        while row.len() < row_bytes && self.has_more().await? {
            row.extend_from_slice(&self.chunk.split_to(self.chunk.len().min(row_bytes - row.len())));
        }
        Ok(row)
    }
}
