//! Streams a range of an object's parts.

use std::collections::BTreeSet;
use std::ops::Range;
use std::pin::Pin as StdPin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use fano_protocol::admin::NodeState;
use fano_protocol::node::Purpose;
use fano_protocol::{NodeId, StripeId, Version};
use futures::future::join_all;
use futures::{Stream, TryStreamExt};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::stripe_reader::StripeReader;
use super::{Codec, Error, Pin, Stripes};
use crate::catalog::records::{Object, Part, Retired, Stripe};
use crate::catalog::{Row, Span};

/// The row being fetched, the one being sent, and what the connections' buffers hold.
const ROWS_IN_FLIGHT: u64 = 3;
/// How far ahead a read looks for stripes that are beyond saving, before it starts.
const STRIPES_CHECKED_AHEAD: usize = 4096;

/// The bytes of a read. If they cannot all be had, the stream ends in an error.
pub struct Contents {
    row: std::vec::IntoIter<Bytes>,
    rows: mpsc::Receiver<Result<Vec<Bytes>, Error>>,
    remaining_bytes: u64,
    _producer: AbortOnDropHandle<()>,
}

impl Stripes {
    /// Returns once the first row is in hand, so that most failures come before any byte does.
    pub async fn read(
        self: &Arc<Self>,
        pin: Pin,
        codec: &Codec,
        object: Arc<Object>,
        range: Range<u64>,
        purpose: Purpose,
    ) -> Result<Contents, Error> {
        let (remaining_bytes, stored_bytes) = (range.end - range.start, object.bytes());
        let cell_bytes = object.parts.iter().map(|part| u64::from(part.extent.cell_bytes)).max();
        let row_bytes = cell_bytes.unwrap_or(0) * codec.code().k() as u64;
        let sockets = self.read_sockets.reserve(remaining_bytes, codec.code().k()).await?;
        let memory = self.memory.reserve((ROWS_IN_FLIGHT * row_bytes).min(stored_bytes)).await?;

        let (sender, mut rows) = mpsc::channel(1);
        let stripes = self.clone();
        let producer = AbortOnDropHandle::new(tokio::spawn(async move {
            if let Err(error) = stripes.produce(&object, range, purpose, &sender).await {
                _ = sender.send(Err(error)).await;
            }
            drop((pin, sockets));
            // The last rows take up memory until they have been sent.
            sender.closed().await;
            drop(memory);
        }));
        let first = if remaining_bytes == 0 { None } else { rows.recv().await.transpose()? };
        Ok(Contents {
            row: first.unwrap_or_default().into_iter(),
            rows,
            remaining_bytes,
            _producer: producer,
        })
    }

    /// A stripe as it was at `version`, which a patch may have replaced since.
    pub(super) async fn stripe_at(&self, id: StripeId, version: Version) -> Result<Stripe, Error> {
        let current = self.catalog.get::<Stripe>(&id).await?.ok_or(Error::Collected(id))?.record;
        if current.version() == version {
            return Ok(current);
        }
        let retired = self.catalog.get::<Retired>(&(id, version)).await?.ok_or(Error::Collected(id))?;
        let mut stripe = retired.record.stripe;
        // Only the current record is kept up when the shards that the two share are moved.
        for (index, &shard) in current.shards.iter().enumerate() {
            if current.version_of(index) == stripe.version_of(index) {
                stripe.shards[index] = shard;
            }
        }
        Ok(stripe)
    }

    async fn produce(
        self: &Arc<Self>,
        object: &Object,
        range: Range<u64>,
        purpose: Purpose,
        sender: &mpsc::Sender<Result<Vec<Bytes>, Error>>,
    ) -> Result<(), Error> {
        let mut ahead =
            Some(pieces(object, range.clone()).skip(1).map(|piece| piece.id).take(STRIPES_CHECKED_AHEAD));
        for Piece { id, version, range } in pieces(object, range) {
            let mut reader =
                StripeReader::new(self, id, self.stripe_at(id, version).await?, range, purpose).await?;
            while let Some(row) = reader.next().await? {
                if let Some(ahead) = ahead.take().filter(|_| !self.cluster.all_answer()) {
                    self.check_readable(ahead.collect()).await?;
                }
                // The next row is not fetched until this one is being sent.
                if sender.send(Ok(row)).await.is_err() || sender.reserve().await.is_err() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Finds a stripe that cannot be read while a clear error can still be sent instead of half a body.
    async fn check_readable(&self, ids: BTreeSet<StripeId>) -> Result<(), Error> {
        let (Some(first), Some(last)) = (ids.first(), ids.last()) else { return Ok(()) };
        let rows = self.catalog.scan(Span::<Stripe>::all().starting_at(first).through(last));
        let rows: Vec<Row<Stripe>> =
            rows.try_filter(|row| std::future::ready(ids.contains(&row.key))).try_collect().await?;
        let nodes = BTreeSet::from_iter(
            rows.iter().flat_map(|row| &row.record.shards).filter_map(|shard| Some(shard.home?.node)),
        );
        let state = |node: &NodeId| self.cluster.state(*node);

        // A node in trouble may have company that has yet to miss a heartbeat, so ask those that seem well.
        let seem_well = Vec::from_iter(nodes.iter().copied().filter(|node| state(node).answers()));
        let mut answering = match nodes.iter().any(|node| state(node) == NodeState::Suspect) {
            true => self.probe(seem_well).await,
            false => seem_well.into_iter().collect(),
        };
        let mut asked_everyone = false;
        for row in &rows {
            let codec = self.codecs.get(row.record.code).await?;
            let unavailable = |answering: &BTreeSet<NodeId>| {
                row.record.shards_without(|home| answering.contains(&home.node))
            };
            if !asked_everyone && !codec.code().survives(&unavailable(&answering)) {
                answering.extend(self.probe(nodes.difference(&answering).copied().collect()).await);
                asked_everyone = true;
            }
            if !codec.code().survives(&unavailable(&answering)) {
                return Err(Error::Unreadable {
                    stripe: row.key,
                    spec: codec.spec.clone(),
                    unavailable: unavailable(&answering).to_vec(),
                });
            }
        }
        Ok(())
    }

    /// Those of `nodes` that answer.
    pub(super) async fn probe(&self, nodes: Vec<NodeId>) -> BTreeSet<NodeId> {
        let probes = nodes
            .into_iter()
            .map(async |id| self.nodes.probe(&self.cluster.node(id)?.address).await.ok().map(|()| id));
        join_all(probes).await.into_iter().flatten().collect()
    }
}

/// A range of one version of a stripe.
pub(super) struct Piece {
    pub id: StripeId,
    pub version: Version,
    pub range: Range<u64>,
}

/// What makes up `range` of the object.
pub(super) fn pieces(object: &Object, range: Range<u64>) -> impl Iterator<Item = Piece> {
    let clip = |range: &Range<u64>, start: u64, bytes: u64| {
        range.start.saturating_sub(start).min(bytes)..range.end.saturating_sub(start).min(bytes)
    };
    let mut start = 0;
    let within_extents = object.parts.iter().map(move |&Part { extent, .. }| {
        start += extent.bytes;
        (extent, clip(&range, start - extent.bytes, extent.bytes))
    });
    within_extents.filter(|(_, range)| !range.is_empty()).flat_map(move |(extent, range)| {
        let (part, size) = (object.upload.part(extent.serial), extent.stripe_bytes);
        let positions = range.start / size..range.end.div_ceil(size);
        positions.map(move |position| {
            let id = part.stripe(position as u32);
            let version = object.data_versions(id).and_then(|data| data.values().copied().max());
            Piece { id, version: version.unwrap_or_default(), range: clip(&range, position * size, size) }
        })
    })
}

impl Stream for Contents {
    type Item = Result<Bytes, Error>;

    fn poll_next(mut self: StdPin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        while self.remaining_bytes > 0 {
            if let Some(bytes) = self.row.next() {
                self.remaining_bytes -= bytes.len() as u64;
                return Poll::Ready(Some(Ok(bytes)));
            }
            match ready!(self.rows.poll_recv(context)).expect("the producer sends every byte or an error") {
                Ok(row) => self.row = row.into_iter(),
                Err(error) => {
                    tracing::warn!("a read was cut short: {error}");
                    self.remaining_bytes = 0;
                    return Poll::Ready(Some(Err(error)));
                }
            }
        }
        Poll::Ready(None)
    }
}
