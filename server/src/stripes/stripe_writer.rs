//! Encodes one stripe a row at a time, and streams each shard to a node of its own.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use fano_client::NodeClient;
use fano_codes::ShardSet;
use fano_daemon::joined;
use fano_protocol::frames::{Cell, Digest, Frame};
use fano_protocol::node::{Purpose, WriteQuery};
use fano_protocol::{NodeId, ShardId, StripeId, Version};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::writes::Writing;
use super::{Codec, Error, Stripes, zones};
use crate::catalog::records::{Home, Shard, Stripe};
use crate::cluster::Node;

/// Nodes that hold no shard of the stripe, best first.
struct Spares {
    nodes: Mutex<Vec<Node>>,
    writing: Writing,
}

impl Spares {
    /// One from the same zone leaves the stripe's layout as it was.
    fn replace(&self, failed: &Node) -> Option<Node> {
        let mut nodes = self.nodes.lock();
        let place = (0..nodes.len()).min_by_key(|&place| nodes[place].zone != failed.zone)?;
        self.writing.add(nodes[place].address.id);
        Some(nodes.remove(place))
    }
}

/// The stripe to be written.
pub struct Shape {
    pub id: StripeId,
    pub purpose: Purpose,
    pub cell_bytes: usize,
    /// Roughly, to find nodes with room.
    pub shard_bytes: u64,
    /// Empty unless a patch writes the stripe anew.
    pub versions: Vec<Version>,
}

pub struct StripeWriter {
    stripes: Arc<Stripes>,
    codec: Arc<Codec>,
    writing: Writing,
    shape: Shape,
    attempt: u64,
    bytes: u64,
    digests: Vec<Digest>,
    /// Empty until the first row. `None` for a shard that has no node, or whose node failed.
    transfers: Vec<Option<Transfer>>,
}

/// One shard on its way.
struct Transfer {
    frames: mpsc::Sender<Frame>,
    /// Where it is going by now.
    node: Arc<Mutex<NodeId>>,
    /// True once the shard is durable there.
    task: AbortOnDropHandle<bool>,
}

impl StripeWriter {
    /// Fails at once if there are too few nodes.
    pub fn new(
        stripes: &Arc<Stripes>,
        codec: &Arc<Codec>,
        writing: &Writing,
        shape: Shape,
    ) -> Result<Self, Error> {
        let digests = vec![Digest::default(); codec.code().n()];
        let attempt = if shape.versions.is_empty() { 0 } else { shape.id.fresh_shard(0).attempt() };
        let (stripes, codec, writing) = (stripes.clone(), codec.clone(), writing.clone());
        let writer =
            Self { stripes, codec, writing, shape, attempt, bytes: 0, digests, transfers: Vec::new() };
        writer.choose_nodes()?;
        Ok(writer)
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub async fn send_row(&mut self, row: BytesMut, is_last: bool) -> Result<(), Error> {
        self.bytes += row.len() as u64;
        let cells = self.encode(row);
        let frames = cells.into_iter().zip(&mut self.digests).map(|(cell, digest)| {
            digest.add(cell.crc);
            Vec::from_iter([Frame::Cell(cell)].into_iter().chain(is_last.then_some(Frame::End(*digest))))
        });
        let frames = Vec::from_iter(frames);
        if self.transfers.is_empty() {
            return self.start_transfers(frames);
        }
        let deadline = Instant::now() + NodeClient::STALL_TIMEOUT;
        let cluster = &self.stripes.cluster;
        let sends = self.transfers.iter_mut().zip(frames).map(async |(slot, frames)| {
            for frame in frames {
                let Some(transfer) = slot else { return };
                // A connection that was given up on may hold on to the other end of the channel.
                let is_sent = tokio::select! {
                    biased;
                    sent = timeout_at(deadline, transfer.frames.send(frame)) => matches!(sent, Ok(Ok(()))),
                    _ = &mut transfer.task => false,
                };
                if !is_sent {
                    if !transfer.frames.is_closed() && !transfer.task.is_finished() {
                        cluster.report_failure(*transfer.node.lock());
                    }
                    *slot = None;
                }
            }
        });
        futures::future::join_all(sends).await;
        self.check_safe(&(0..self.transfers.len()).filter(|&index| self.transfers[index].is_none()).collect())
    }

    /// Waits until the shards are durable. The last row must have been sent.
    pub async fn finish(mut self) -> Result<(StripeId, Stripe), Error> {
        let deadline = Instant::now() + NodeClient::SYNC_TIMEOUT;
        let mut shards = Vec::new();
        for (transfer, digest) in self.transfers.drain(..).zip(&self.digests) {
            let mut home = None;
            if let Some(Transfer { node, task, .. }) = transfer {
                match timeout_at(deadline, joined(task)).await {
                    Ok(durable) => {
                        home = durable.then(|| Home {
                            node: *node.lock(),
                            attempt: self.attempt,
                            damaged: false,
                        })
                    }
                    Err(_) => self.stripes.cluster.report_failure(*node.lock()),
                }
            }
            shards.push(Shard { digest: Some(digest.0), home });
        }
        let (cell_bytes, versions) = (self.shape.cell_bytes as u32, std::mem::take(&mut self.shape.versions));
        let stripe = Stripe { code: self.codec.id, bytes: self.bytes, cell_bytes, shards, versions };
        let missing = stripe.shards_without(|_| true);
        self.check_safe(&missing)?;
        self.stripes.degraded_writes.inc_by(u64::from(!missing.is_empty()));
        Ok((self.shape.id, stripe))
    }

    fn encode(&self, mut row: BytesMut) -> Vec<Cell> {
        let k = self.codec.code().k();
        let data_bytes = row.len().div_ceil(k);
        row.resize(k * data_bytes, 0);
        let parity = self.codec.encoder.compute(data_bytes, &Vec::from_iter(row.chunks(data_bytes)));
        let row = row.freeze();
        let data = row.chunks(data_bytes).map(|cell| row.slice_ref(cell));
        data.chain(parity.into_iter().map(Bytes::from)).map(Cell::new).collect()
    }

    /// The nodes to use, best first, and the shards to leave out if there are too few.
    fn choose_nodes(&self) -> Result<(Vec<Node>, ShardSet), Error> {
        let n = self.codec.code().n();
        let nodes = self.stripes.cluster.placement(self.shape.shard_bytes);
        let mut left_out = ShardSet::new();
        for shard in (0..n).rev() {
            let more = left_out.union(&ShardSet::from_iter([shard]));
            if n - left_out.len() > nodes.len() && self.codec.is_safe_without(&more) {
                left_out = more;
            }
        }
        if n - left_out.len() > nodes.len() { Err(self.too_few(nodes.len())) } else { Ok((nodes, left_out)) }
    }

    fn start_transfers(&mut self, first_frames: Vec<Vec<Frame>>) -> Result<(), Error> {
        let (mut nodes, left_out) = self.choose_nodes()?;
        let chosen = zones::assign(&self.codec, &mut nodes, &left_out);
        chosen.iter().flatten().for_each(|node| self.writing.add(node.address.id));
        let spares = Arc::new(Spares { nodes: Mutex::new(nodes), writing: self.writing.clone() });
        for (index, (first, node)) in first_frames.into_iter().zip(chosen).enumerate() {
            let version = self.shape.versions.get(index).copied().unwrap_or_default();
            let (id, query) = (
                self.shape.id.shard(index, self.attempt),
                WriteQuery { purpose: self.shape.purpose, version },
            );
            self.transfers
                .push(node.map(|node| Transfer::start(&self.stripes, id, query, node, &spares, first)));
        }
        Ok(())
    }

    fn check_safe(&self, missing: &ShardSet) -> Result<(), Error> {
        if self.codec.is_safe_without(missing) {
            Ok(())
        } else {
            Err(self.too_few(self.codec.code().n() - missing.len()))
        }
    }

    fn too_few(&self, reached: usize) -> Error {
        Error::TooFewNodes { spec: self.codec.spec.clone(), needed: self.codec.code().n(), reached }
    }
}

impl Transfer {
    /// Sends `first` and then whatever frames follow. While no more than `first` has gone out, a node
    /// that fails is replaced by a spare; that covers one that died since its last heartbeat.
    fn start(
        stripes: &Arc<Stripes>,
        id: ShardId,
        query: WriteQuery,
        mut node: Node,
        spares: &Arc<Spares>,
        first: Vec<Frame>,
    ) -> Self {
        let (frames, rest) = mpsc::channel(1);
        let (stripes, spares, current) =
            (stripes.clone(), spares.clone(), Arc::new(Mutex::new(node.address.id)));
        let reported = current.clone();
        let task = tokio::spawn(async move {
            let mut rest = Some(rest);
            while let Some(untouched) = rest {
                // The body takes the receiver only when it wants more than `first`.
                let offered = Arc::new(Mutex::new(Some(untouched)));
                let write = async {
                    match &first[..] {
                        [Frame::Cell(cell), Frame::End(_)] => {
                            stripes.nodes.write_cell(&node.address, id, query, cell.clone()).await
                        }
                        _ => {
                            let body = stream::iter(first.clone()).chain(later_frames(offered.clone()));
                            stripes.nodes.write(&node.address, id, query, body).await
                        }
                    }
                };
                let written = stripes.unless_frozen(&node.address, write).await;
                let Err(error) = written else { return true };
                tracing::debug!("cannot write shard {id} to {}: {error}", node.address.address);
                stripes.cluster.report(node.address.id, &error);
                let Some(spare) = spares.replace(&node) else { break };
                (*reported.lock(), node, rest) = (spare.address.id, spare, offered.lock().take());
            }
            false
        });
        Self { frames, node: current, task: AbortOnDropHandle::new(task) }
    }
}

fn later_frames(offered: Arc<Mutex<Option<mpsc::Receiver<Frame>>>>) -> impl futures::Stream<Item = Frame> {
    stream::once(async move { offered.lock().take() })
        .flat_map(|receiver| stream::iter(receiver).flat_map(fano_client::until_end))
}
