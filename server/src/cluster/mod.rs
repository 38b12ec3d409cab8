//! Which nodes there are, how they are doing, and where new shards should go.
//!
//! A node is up while its heartbeats arrive, suspect after a few are missed or a request to it fails,
//! and dead after `--dead-after` of silence. Only changes are written to the catalog.
//!
//! Every server gets the heartbeats and has its own view of who answers. Deaths and duties are shared through
//! the catalog.

mod liveness;
mod membership;
mod placement;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use fano_protocol::admin::NodeState;
use fano_protocol::node::{NodeAddress, Usage};
use fano_protocol::{ClusterId, NodeId};
use futures::TryStreamExt;
use parking_lot::RwLock;
use tokio::sync::watch;

pub use self::membership::{JoinError, UNHEARD};
pub use self::placement::Domain;
use crate::catalog::records::{Duty, Identity, NodeRecord, Standing};
use crate::catalog::{Catalog, CatalogError, Revision, Span};

/// A node as it stands.
#[derive(Clone, Debug)]
pub struct Node {
    pub address: NodeAddress,
    pub zone: Option<String>,
    pub state: NodeState,
    pub duty: Duty,
    pub usage: Usage,
}

struct Member {
    record: NodeRecord,
    usage: Option<Usage>,
    /// Of the copies of records that it holds.
    highest_stamp: u64,
    /// Since its last heartbeat, not counting time in which this server was stalled or down.
    silent_for: Duration,
    /// The silence that its last heartbeat ended.
    last_gap: Duration,
    /// A request to it has failed since its last heartbeat.
    failing: bool,
    /// Since any server last heard from it.
    missing_for: Duration,
}

impl Member {
    fn new(record: NodeRecord, usage: Option<Usage>) -> Self {
        Self {
            record,
            usage,
            highest_stamp: 0,
            silent_for: Duration::ZERO,
            last_gap: Duration::ZERO,
            failing: false,
            missing_for: Duration::ZERO,
        }
    }
}

pub struct Cluster {
    id: ClusterId,
    stamp_base: u64,
    loaded_at: Revision,
    catalog: Catalog,
    dead_after: Duration,
    heartbeat_interval: Duration,
    members: RwLock<BTreeMap<NodeId, Member>>,
    /// Held while a record is changed, so that the catalog and `members` change in the same order. Holds
    /// the nodes that have been admitted since the start.
    recording: tokio::sync::Mutex<BTreeSet<NodeId>>,
    /// Counts the times that a node joins, dies, returns or changes its duty.
    changes: watch::Sender<u64>,
    is_outdated: AtomicBool,
    /// The cluster of the last foreign node that tried to join, and when it did.
    stranger: RwLock<Option<(ClusterId, Instant)>>,
}

impl Cluster {
    pub async fn load(catalog: Catalog, dead_after: Duration) -> Result<Self, CatalogError> {
        let identity = catalog.get_or_insert(&(), &Identity::new(ClusterId::random())).await?.record;
        if identity.standing == Standing::Unfinished {
            return Err(CatalogError::Unfinished);
        }
        let members = catalog
            .scan(Span::all())
            .map_ok(|row| (row.key, Member::new(row.record, None)))
            .try_collect()
            .await?;
        Ok(Self {
            id: identity.cluster,
            stamp_base: identity.stamp_base,
            loaded_at: catalog.revision().await?,
            catalog,
            dead_after,
            heartbeat_interval: (dead_after / 10).clamp(Duration::from_millis(10), Duration::from_secs(1)),
            members: RwLock::new(members),
            recording: tokio::sync::Mutex::default(),
            changes: watch::Sender::default(),
            is_outdated: (identity.standing == Standing::Outdated).into(),
            stranger: RwLock::default(),
        })
    }

    /// The stamp of a copy that was current at `revision`.
    pub fn stamp(&self, revision: Revision) -> u64 {
        self.stamp_base + revision.0
    }

    /// The node with this id, address or host name. Of several at one address, the one that is alive.
    pub fn find(&self, name: &str) -> Option<NodeId> {
        let (name, nodes) = (name.rsplit("://").next().unwrap_or(name).trim_end_matches('/'), self.nodes());
        let is_it = |node: &&Node| {
            let NodeAddress { id, address, .. } = &node.address;
            id.to_string() == name
                || address == name
                || address.rsplit_once(':').is_some_and(|(host, _)| host == name)
        };
        let named = Vec::from_iter(nodes.iter().filter(is_it));
        let best = named.iter().min_by_key(|node| node.state == NodeState::Dead)?;
        named.iter().all(|node| node.address.address == best.address.address).then_some(best.address.id)
    }

    /// Whether no node is suspect.
    pub fn all_living_answer(&self) -> bool {
        self.members.read().values().all(|member| self.state_of(member) != NodeState::Suspect)
    }

    pub fn changes(&self) -> watch::Receiver<u64> {
        self.changes.subscribe()
    }

    fn note_change(&self) {
        self.changes.send_modify(|count| *count += 1);
    }

    pub fn node(&self, id: NodeId) -> Option<Node> {
        self.members.read().get(&id).map(|member| self.describe(id, member))
    }

    pub fn nodes(&self) -> Vec<Node> {
        self.members.read().iter().map(|(&id, member)| self.describe(id, member)).collect()
    }

    /// A node that is not known counts as dead.
    pub fn state(&self, id: NodeId) -> NodeState {
        self.members.read().get(&id).map_or(NodeState::Dead, |member| self.state_of(member))
    }

    /// Whether enough nodes have been admitted to rule out that the catalog is outdated. One node may hold
    /// newer shards and no newer copy, but every change has at least two copies.
    pub fn is_vouched_for(&self) -> bool {
        self.members.read().values().filter(|member| !member.record.dead && member.usage.is_none()).count()
            < 2
    }

    pub fn any_answers(&self) -> bool {
        self.members.read().values().any(|member| self.state_of(member).answers())
    }

    pub fn all_answer(&self) -> bool {
        self.members.read().values().all(|member| self.state_of(member).answers())
    }

    /// The nodes that are not dead.
    pub fn living(&self) -> BTreeSet<NodeId> {
        self.members.read().iter().filter(|(_, member)| !member.record.dead).map(|(&id, _)| id).collect()
    }

    /// How many nodes the cluster has when all is well. A replaced disk does not count twice.
    pub fn width(&self) -> usize {
        BTreeSet::from_iter(self.members.read().values().map(|member| &member.record.address)).len()
    }

    fn state_of(&self, member: &Member) -> NodeState {
        match member {
            _ if member.record.dead => NodeState::Dead,
            _ if member.failing || member.usage.is_none() || self.is_silent(member) => NodeState::Suspect,
            _ if member.record.duty == Duty::Draining => NodeState::Draining,
            _ => NodeState::Up,
        }
    }

    fn describe(&self, id: NodeId, member: &Member) -> Node {
        Node {
            address: NodeAddress { id, address: member.record.address.clone(), tls: member.record.tls },
            zone: member.record.zone.clone(),
            state: self.state_of(member),
            duty: member.record.duty,
            usage: member.usage.unwrap_or_default(),
        }
    }
}
