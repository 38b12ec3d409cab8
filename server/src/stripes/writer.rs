//! Writes a stream of bytes as a part: a run of stripes, durable but not yet visible.

use std::pin::pin;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use fano_daemon::{joined, uncancellable};
use fano_protocol::node::Purpose;
use fano_protocol::{MAX_DATA_SHARD_BYTES, PartId, StripeId, UploadId};
use futures::{Stream, TryStreamExt};
use tokio_util::task::AbortOnDropHandle;

use super::stripe_writer::{Shape, StripeWriter};
use super::writes::Writing;
use super::{Change, Codec, Error, Pin, Stripes};
use crate::catalog::records::{Extent, Garbage, Stripe};
use crate::catalog::{Batch, Revision};

/// A part that fits one row of such cells travels in batches, with others.
const LONE_CELL_BYTES: usize = 256 << 10;
/// The row being filled, the one being sent, and what the sockets' buffers hold.
const ROWS_IN_FLIGHT: u64 = 3;
const REQUEST_OVERHEAD_BYTES: u64 = 64 << 10;

/// A part whose shards are durable. It becomes real when [`Staged::commit`] succeeds; dropped, it is
/// collected.
#[derive(Clone)]
pub struct Staged {
    pub extent: Extent,
    stripes: Arc<Stripes>,
    id: PartId,
    pin: Pin,
    /// The revision of the garbage mark over the stripes that are recorded already.
    mark: Option<Revision>,
    /// Recorded by the commit itself, which is all that a small object needs.
    last: Option<(StripeId, Stripe)>,
    writing: Writing,
    is_degraded: bool,
}

impl Stripes {
    /// `size_hint` only sizes buffers. The body is not touched until there are nodes to take it.
    pub async fn write<E: From<Error>>(
        self: &Arc<Self>,
        id: PartId,
        codec: &Arc<Codec>,
        purpose: Purpose,
        size_hint: Option<u64>,
        body: impl Stream<Item = Result<Bytes, E>>,
    ) -> Result<Staged, E> {
        self.check_catalog_has_room()?;
        let (n, k) = (codec.code().n(), codec.code().k());
        let cell_bytes = match size_hint {
            Some(bytes) if bytes <= (k * LONE_CELL_BYTES) as u64 => LONE_CELL_BYTES,
            _ if n <= 16 && !self.memory.is_crowded() => 128 << 10,
            _ => 64 << 10,
        };
        let stripe_bytes = (k * MAX_DATA_SHARD_BYTES) as u64;
        let mut expected = size_hint.unwrap_or(u64::MAX);
        let cells_in_flight = expected.div_ceil(k as u64).min(ROWS_IN_FLIGHT * cell_bytes as u64);
        let _sockets = self.write_sockets.reserve(expected, n).await.map_err(Error::from)?;
        let _memory = self
            .memory
            .reserve(n as u64 * cells_in_flight + REQUEST_OVERHEAD_BYTES)
            .await
            .map_err(Error::from)?;

        let mut staged = Staged {
            extent: Extent { serial: id.serial(), bytes: 0, stripe_bytes, cell_bytes: cell_bytes as u32 },
            stripes: self.clone(),
            id,
            pin: self.pins.pin(id.upload()),
            mark: None,
            last: None,
            writing: self.writes.to([]),
            is_degraded: false,
        };
        let mut rows = Rows { chunks: pin!(body), chunk: Bytes::new(), ended: false };
        let mut syncing: Option<AbortOnDropHandle<Result<Staged, Error>>> = None;
        for position in 0.. {
            let shard_bytes = expected.min(stripe_bytes).div_ceil(k as u64);
            let shape =
                Shape { id: id.stripe(position), purpose, cell_bytes, shard_bytes, versions: Vec::new() };
            let mut writer = match StripeWriter::new(self, codec, &staged.writing, shape) {
                Err(_) if expected == 0 && !rows.has_more().await? => break,
                writer => writer?,
            };
            while writer.bytes() < stripe_bytes && rows.has_more().await? {
                let row = rows.next(k * cell_bytes, expected.saturating_add(k as u64)).await?;
                expected = expected.saturating_sub(row.len() as u64);
                let is_last = writer.bytes() + row.len() as u64 == stripe_bytes || !rows.has_more().await?;
                writer.send_row(row, is_last).await?;
            }
            if let Some(previous) = syncing.take() {
                staged = joined(previous).await?;
            }
            if !rows.has_more().await? {
                return Ok(if writer.bytes() == 0 { staged } else { staged.with_stripe(writer).await? });
            }
            // The next stripe streams while this one syncs.
            let so_far = staged.clone();
            syncing = Some(AbortOnDropHandle::new(tokio::spawn(async {
                so_far.with_stripe(writer).await?.record_last().await
            })));
        }
        Ok(staged)
    }
}

impl Staged {
    pub fn upload(&self) -> UploadId {
        self.id.upload()
    }

    /// Whether every shard was stored, on a node that still answers.
    pub fn is_whole(&self) -> bool {
        !self.is_degraded
            && self.writing.nodes().iter().all(|&node| self.stripes.cluster.state(node).answers())
    }

    /// Commits `change` together with this part's stripes. False if one of its checks failed, in which
    /// case the caller may try another.
    pub async fn commit(&self, change: Change) -> Result<bool, Error> {
        let unmark = |batch: Batch| {
            if self.mark.is_some() { batch.delete::<Garbage>(&self.mark_key()) } else { batch }
        };
        let mut change = change.and(|batch| unmark(self.with_last(batch)));
        change.pins.push(self.pin.clone());
        change.writings.push(self.writing.clone());
        change.stripes.extend(self.last.clone());
        change.parts.extend(self.mark.map(|_| self.id));
        let committed = self.stripes.publish(change).await?;
        let catalog = &self.stripes.catalog;
        if !committed
            && catalog.get::<Garbage>(&self.mark_key()).await?.map(|mark| mark.revision) != self.mark
        {
            return Err(Error::Abandoned);
        }
        Ok(committed)
    }

    async fn with_stripe(mut self, writer: StripeWriter) -> Result<Self, Error> {
        let (id, stripe) = writer.finish().await?;
        self.extent.bytes += stripe.bytes;
        self.is_degraded |= stripe.shards.iter().any(|shard| shard.home.is_none());
        self.last = Some((id, stripe));
        Ok(self)
    }

    /// Records the latest stripe under the garbage mark, so that the final commit stays small.
    async fn record_last(mut self) -> Result<Self, Error> {
        let batch = self.with_last(Batch::new()).put(&self.mark_key(), &Garbage::whole());
        uncancellable(async move {
            self.mark = Some(self.stripes.catalog.commit(batch).await?.ok_or(Error::Abandoned)?);
            let recorded = self.last.take().into_iter().collect();
            self.stripes.recheck_after_restarts(recorded, self.writing.began()).await;
            Ok(self)
        })
        .await
    }

    fn with_last(&self, batch: Batch) -> Batch {
        let batch = batch.expect::<Garbage>(&self.mark_key(), self.mark);
        self.last.iter().fold(batch, |batch, (id, stripe)| batch.put(id, stripe))
    }

    fn mark_key(&self) -> (UploadId, Option<u64>) {
        (self.pin.upload(), Some(self.id.serial()))
    }
}

/// Cuts a stream of chunks into rows.
struct Rows<S> {
    chunks: S,
    chunk: Bytes,
    ended: bool,
}

impl<S: Stream<Item = Result<Bytes, E>> + Unpin, E> Rows<S> {
    async fn has_more(&mut self) -> Result<bool, E> {
        while self.chunk.is_empty() && !self.ended {
            match self.chunks.try_next().await? {
                Some(chunk) => self.chunk = chunk,
                None => self.ended = true,
            }
        }
        Ok(!self.chunk.is_empty())
    }

    /// Shorter than `row_bytes` only at the end.
    async fn next(&mut self, row_bytes: usize, likely_at_most: u64) -> Result<BytesMut, E> {
        let mut row = BytesMut::with_capacity(likely_at_most.min(row_bytes as u64) as usize);
        while row.len() < row_bytes && self.has_more().await? {
            row.extend_from_slice(&self.chunk.split_to(self.chunk.len().min(row_bytes - row.len())));
        }
        Ok(row)
    }
}
