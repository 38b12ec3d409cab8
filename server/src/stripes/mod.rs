//! Bytes to shards and back. This layer knows parts and stripes, but no object's name.

mod codecs;
mod collector;
mod layout;
mod pins;
mod reader;
mod stripe_reader;
mod stripe_writer;
mod writer;

use std::sync::Arc;

use fano_client::{NodeClient, NodeError};
use fano_codes::ShardSet;
use fano_daemon::metrics::Registry;
use fano_protocol::node::ShardAt;
use fano_protocol::{NodeId, ShardId, StripeId};
use prometheus::IntCounter;
use tokio::sync::Notify;

pub use self::codecs::{Codec, Codecs};
pub use self::collector::Collector;
pub use self::layout::Layout;
pub use self::pins::{Pin, Pins};
pub use self::reader::Contents;
pub use self::writer::Staged;
use crate::budget::{Budget, Busy};
use crate::catalog::records::{Home, Stripe};
use crate::catalog::{Batch, Catalog, CatalogError};
use crate::cluster::Cluster;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the code {spec} needs {needed} nodes, and the cluster has {nodes}; add nodes or choose a narrower code"
    )]
    TooWide { spec: String, needed: usize, nodes: usize },
    #[error(
        "only {reached} of the {needed} nodes that {spec} needs can take a shard, which is too few to keep the \
         data safe; the others are down or full"
    )]
    TooFewNodes { spec: String, needed: usize, reached: usize },
    #[error(
        "stripe {stripe} cannot be read: its shards {unavailable:?} are unavailable, which is more than {spec} can bear"
    )]
    Unreadable { stripe: StripeId, spec: String, unavailable: Vec<usize> },
    #[error("the object was replaced and its stripe {0} collected; read it again")]
    Collected(StripeId),
    #[error("the upload was given up on, and what it had written was collected; send it again")]
    Abandoned,
    #[error(transparent)]
    Busy(#[from] Busy),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

pub struct Stripes {
    pub catalog: Catalog,
    pub cluster: Arc<Cluster>,
    pub nodes: NodeClient,
    pub codecs: Codecs,
    pub pins: Pins,
    /// Signalled when a stripe is known to be short of a shard.
    pub damage: Notify,
    memory: Budget,
    degraded_reads: IntCounter,
    degraded_writes: IntCounter,
}

impl Stripes {
    pub fn new(
        catalog: Catalog,
        cluster: Arc<Cluster>,
        nodes: NodeClient,
        memory: Budget,
        registry: &Registry,
    ) -> Self {
        Self {
            codecs: Codecs::new(catalog.clone(), cluster.clone()),
            catalog,
            cluster,
            nodes,
            pins: Pins::default(),
            damage: Notify::new(),
            memory,
            degraded_reads: registry
                .counter("fano_degraded_reads_total", "Reads of a stripe that had to decode"),
            degraded_writes: registry
                .counter("fano_degraded_writes_total", "Stripes written with a shard missing"),
        }
    }

    /// Where a shard is, if it is anywhere.
    pub fn locate(&self, id: StripeId, stripe: &Stripe, index: usize) -> Option<ShardAt> {
        let (digest, home) = (stripe.shards[index].digest, stripe.shards[index].home?);
        Some(ShardAt {
            id: id.shard(index, home.attempt),
            node: self.cluster.node(home.node)?.address,
            digest,
        })
    }

    /// Draws the consequence of a failed request: the node is avoided, or the shard is to be rebuilt.
    pub async fn report(&self, node: NodeId, shard: ShardId, error: &NodeError) {
        match error {
            NodeError::Unavailable(_) => self.cluster.report_failure(node),
            NodeError::Full(_) => {}
            NodeError::Damaged(reason) => match self.mark_damaged(node, shard).await {
                Ok(false) => {}
                Ok(true) => tracing::warn!(
                    "shard {} of stripe {} on node {node}: {reason}",
                    shard.index(),
                    shard.stripe()
                ),
                Err(error) => tracing::warn!("cannot record that shard {shard} is damaged: {error}"),
            },
        }
    }

    /// False if it is marked already, or has been replaced.
    async fn mark_damaged(&self, node: NodeId, shard: ShardId) -> Result<bool, CatalogError> {
        let sound = Home { node, attempt: shard.attempt(), damaged: false };
        while let Some(mut row) = self.catalog.get::<Stripe>(&shard.stripe()).await? {
            let Some(home) = row.record.shards[shard.index()].home.as_mut().filter(|home| **home == sound)
            else {
                break;
            };
            home.damaged = true;
            if self.catalog.commit(Batch::new().update(&row)).await?.is_some() {
                self.damage.notify_one();
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Stripe {
    /// The shards that are nowhere, or whose home is not `usable`.
    pub fn shards_without(&self, usable: impl Fn(Home) -> bool) -> ShardSet {
        (0..self.shards.len()).filter(|&index| !self.shards[index].home.is_some_and(&usable)).collect()
    }
}
