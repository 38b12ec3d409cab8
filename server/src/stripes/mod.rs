//! Bytes to shards and back. This layer knows parts and stripes, but no object's name.

mod activity;
mod codecs;
mod collector;
mod commit;
mod fetches;
mod health;
mod layout;
mod pace;
mod patch;
mod pins;
mod reader;
mod routes;
mod stripe_reader;
mod stripe_writer;
mod sweep;
mod writer;
mod writes;
mod zones;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use fano_client::NodeClient;
use fano_codes::ShardSet;
use fano_daemon::listener::quarter_of_open_files;
use fano_daemon::metrics::Registry;
use fano_protocol::admin::{NodeState, ShardLocation, StripeLocation};
use fano_protocol::node::ShardAt;
use fano_protocol::{NodeId, PartId, StripeId};
use futures::TryStreamExt;
use parking_lot::Mutex;
use prometheus::IntCounter;

use self::activity::Hearsay;
pub use self::codecs::{Codec, Codecs};
pub use self::collector::Collector;
pub use self::commit::Change;
pub use self::layout::Layout;
use self::pace::Pace;
pub use self::patch::MAX_PATCHED_STRIPES;
pub use self::pins::{Pin, Pins};
pub use self::reader::Contents;
pub use self::writer::Staged;
use self::writes::Writes;
pub use self::zones::Zones;
use crate::alarm::Alarm;
use crate::budget::{Busy, MemoryBudget, SocketBudget};
use crate::catalog::records::{Home, Stripe};
use crate::catalog::{Catalog, CatalogError, Row, Span};
use crate::cluster::Cluster;
use crate::mirror::{Mirror, MirrorError};
use crate::peers::Peers;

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
    #[error(
        "{gone} of the {of} nodes that took a stripe of this upload have failed since, which is too many to keep it \
         safe; send it again"
    )]
    NodesGone { gone: usize, of: usize },
    #[error("the object was replaced and its stripe {0} collected; read it again")]
    Collected(StripeId),
    #[error("the upload was given up on, and what it had written was collected; send it again")]
    Abandoned,
    #[error(
        "a patch may cross at most {MAX_PATCHED_STRIPES} stripes, and every append ends one; send it in pieces"
    )]
    TooManyStripes,
    #[error("the server's catalog is full; reads and deletes still work")]
    CatalogFull,
    #[error(transparent)]
    Mirror(#[from] MirrorError),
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
    pub writes: Writes,
    pub mirror: Arc<Mirror>,
    pub peers: Peers,
    pub hearsay: Mutex<Hearsay>,
    /// Raised when a stripe is known to be short of a shard.
    pub damage: Alarm,
    pub memory: MemoryBudget,
    read_sockets: SocketBudget,
    write_sockets: SocketBudget,
    /// How many the last sweep had to keep.
    pub unexplained_shards: AtomicU64,
    pace: Pace,
    rewritten_stripes: IntCounter,
    degraded_reads: IntCounter,
    degraded_writes: IntCounter,
    damaged_shards: IntCounter,
}

impl Stripes {
    pub fn new(
        catalog: Catalog,
        cluster: Arc<Cluster>,
        peers: Peers,
        nodes: NodeClient,
        memory: MemoryBudget,
        hedge_budget_percent: u8,
        registry: &Registry,
    ) -> Self {
        let mirror = Arc::new(Mirror::new(catalog.clone(), cluster.clone(), nodes.clone()));
        Self {
            codecs: Codecs::new(catalog.clone(), cluster.clone(), mirror.clone()),
            mirror,
            writes: Writes::default(),
            damaged_shards: registry
                .counter("fano_damaged_shards_total", "Shards found missing or corrupt on a living node"),
            catalog,
            cluster,
            nodes,
            pins: Pins::default(),
            peers,
            hearsay: Mutex::default(),
            damage: Alarm::default(),
            memory,
            read_sockets: SocketBudget::new(quarter_of_open_files()),
            write_sockets: SocketBudget::new(quarter_of_open_files()),
            unexplained_shards: AtomicU64::default(),
            pace: Pace::new(hedge_budget_percent, registry),
            rewritten_stripes: registry.counter(
                "fano_patch_rewritten_stripes_total",
                "Stripes that a patch wrote anew, for want of their nodes",
            ),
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
            version: stripe.version_of(index),
        })
    }

    /// The same for every stripe of a part, as the admin API shows it.
    pub async fn locations(&self, part: PartId, codec: &Codec) -> Result<Vec<StripeLocation>, CatalogError> {
        let describe = |row: Row<Stripe>| {
            let layout = Layout::of(&row.record, codec.code());
            let shard =
                |(index, node)| ShardLocation { index, node, bytes: layout.shard_bytes(codec.code(), index) };
            StripeLocation {
                id: row.key,
                shards: row.record.nodes().into_iter().enumerate().map(shard).collect(),
            }
        };
        self.catalog.scan(Span::under(&part)).map_ok(describe).try_collect().await
    }

    /// So that no shard is written for a commit that would be refused.
    fn check_catalog_has_room(&self) -> Result<(), Error> {
        match self.catalog.has_room() {
            true => Ok(()),
            false => Err(self.catalog.failure().map_or(Error::CatalogFull, Error::Catalog)),
        }
    }

    /// Whether the shard can be read now.
    pub fn is_readable(&self, home: Home) -> bool {
        !home.damaged && self.cluster.state(home.node).answers()
    }

    /// Whether the shard has to be rebuilt.
    pub fn is_lost(&self, home: Home) -> bool {
        home.damaged || self.cluster.state(home.node) == NodeState::Dead
    }
}

impl Stripe {
    /// The node of each shard.
    pub fn nodes(&self) -> Vec<Option<NodeId>> {
        self.shards.iter().map(|shard| Some(shard.home?.node)).collect()
    }

    /// How many of its shards are on a node that has an earlier one. Only a recovery leaves any.
    pub fn doubled_up(&self) -> usize {
        let shares_a_node = |&(index, home): &(usize, Home)| {
            self.homes().take_while(|&(earlier, _)| earlier < index).any(|(_, other)| other.node == home.node)
        };
        self.homes().filter(shares_a_node).count()
    }

    /// The shards that are nowhere, or whose home is not `usable`.
    pub fn shards_without(&self, usable: impl Fn(Home) -> bool) -> ShardSet {
        (0..self.shards.len()).filter(|&index| !self.shards[index].home.is_some_and(&usable)).collect()
    }
}
