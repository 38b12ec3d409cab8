//! Which nodes there are, how they are doing, and where new shards should go.
//!
//! A node is up while its heartbeats arrive, suspect after a few are missed or a request to it fails,
//! and dead after `--dead-after` of silence. Only changes are written to the catalog.

mod placement;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use fano_client::NodeError;
use fano_protocol::admin::NodeState;
use fano_protocol::node::{Heartbeat, HeartbeatReply, NodeAddress, Usage};
use fano_protocol::{ClusterId, NodeId};
use futures::TryStreamExt;
use parking_lot::RwLock;
use tokio::sync::watch;

pub use self::placement::Domain;
use crate::catalog::records::{Duty, Identity, NodeRecord};
use crate::catalog::{Batch, Catalog, CatalogError, Revision, Span};

const MISSED_HEARTBEATS_UNTIL_SUSPECT: u32 = 4;

#[derive(Debug, thiserror::Error)]
pub enum JoinError {
    #[error(
        "this node's folder belongs to cluster {theirs}, and this server's catalog to cluster {ours}; \
         check --join and the server's --dir"
    )]
    OtherCluster { ours: ClusterId, theirs: ClusterId },
    #[error(
        "the server's catalog is older than what the nodes hold, so it is let near none of them; start the server \
         on its current folder, or make a new one with `fano recover`"
    )]
    Outdated,
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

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
    /// Since its last heartbeat, not counting time in which this server was stalled or down.
    silent_for: Duration,
    /// A request to it has failed since its last heartbeat.
    failing: bool,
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
    /// Signalled when a node joins, dies, returns or changes its duty.
    changes: watch::Sender<()>,
}

impl Cluster {
    pub async fn load(catalog: Catalog, dead_after: Duration) -> Result<Self, CatalogError> {
        let fresh = Identity {
            cluster: ClusterId::random(),
            stamp_base: 0,
            recovered_from: Vec::new(),
            is_outdated: false,
        };
        let Identity { cluster: id, stamp_base, .. } = catalog.get_or_insert(&(), &fresh).await?.record;
        let member = |record| Member { record, usage: None, silent_for: Duration::ZERO, failing: false };
        let members =
            catalog.scan(Span::all()).map_ok(|row| (row.key, member(row.record))).try_collect().await?;
        Ok(Self {
            id,
            stamp_base,
            loaded_at: catalog.revision().await?,
            catalog,
            dead_after,
            heartbeat_interval: (dead_after / 10).clamp(Duration::from_millis(10), Duration::from_secs(1)),
            members: RwLock::new(members),
            recording: tokio::sync::Mutex::default(),
            changes: watch::Sender::default(),
        })
    }

    pub async fn heartbeat(&self, heartbeat: Heartbeat) -> Result<HeartbeatReply, JoinError> {
        let reply = HeartbeatReply {
            cluster: self.id,
            interval_ms: self.heartbeat_interval.as_millis() as u64,
            servers: Vec::new(),
        };
        match heartbeat.cluster {
            // It gets no shards until it has bound itself to this cluster.
            None => return Ok(reply),
            Some(theirs) if theirs != self.id => {
                return Err(JoinError::OtherCluster { ours: self.id, theirs });
            }
            Some(_) => {}
        }
        let NodeAddress { id, address, tls } = heartbeat.node;
        let mut record = NodeRecord { address, tls, zone: heartbeat.zone, dead: false, duty: Duty::Serving };
        let heard = |record| Member {
            record,
            usage: Some(heartbeat.usage),
            silent_for: Duration::ZERO,
            failing: false,
        };
        if let Some(member) = self.members.write().get_mut(&id).filter(|member| member.usage.is_some()) {
            record.duty = member.record.duty;
            if member.record == record {
                *member = heard(record);
                return Ok(reply);
            }
        }

        let mut recording = self.recording.lock().await;
        self.admit(id, heartbeat.stamps.highest, &mut recording).await?;
        let known = self.members.read().get(&id).map(|member| member.record.clone());
        let holds_data =
            self.members.read().values().any(|member| member.usage.is_none_or(|usage| usage.shards > 0));
        record.duty =
            known.as_ref().map_or(if holds_data { Duty::Filling } else { Duty::Serving }, |known| known.duty);
        if known.as_ref() != Some(&record) {
            match self.catalog.commit(Batch::new().put(&id, &record)).await {
                // A catalog that takes no writes must not keep a returning node's shards from readers.
                Err(error) if known.is_none() => return Err(error.into()),
                _ => tracing::info!(
                    "node {} ({id}) {}",
                    record.address,
                    if known.is_some() { "is back" } else { "joined" }
                ),
            }
        }
        let mut members = self.members.write();
        // A new node at another's address is a wiped or replaced disk. There is no point in waiting for it.
        for replaced in
            members.values_mut().filter(|member| known.is_none() && member.record.address == record.address)
        {
            replaced.silent_for = self.dead_after;
        }
        members.insert(id, heard(record));
        self.changes.send_replace(());
        Ok(reply)
    }

    /// A catalog from a backup knows nothing of newer objects, and would have their shards collected.
    async fn admit(
        &self,
        id: NodeId,
        highest_stamp: u64,
        admitted: &mut BTreeSet<NodeId>,
    ) -> Result<(), JoinError> {
        let Some(mut identity) = self.catalog.get::<Identity>(&()).await? else { return Ok(()) };
        // This run of the server sends a node no copy before it is admitted.
        let is_from_later = !admitted.contains(&id) && highest_stamp > self.stamp(self.loaded_at);
        let moved_on_since_recovery = |&(node, seen): &(NodeId, u64)| {
            node == id && (seen + 1..self.stamp_base).contains(&highest_stamp)
        };
        if !identity.record.is_outdated
            && (is_from_later || identity.record.recovered_from.iter().any(moved_on_since_recovery))
        {
            tracing::error!("{}", JoinError::Outdated);
            identity.record.is_outdated = true;
            self.members.write().values_mut().for_each(|member| member.usage = None);
            self.catalog.commit(Batch::new().update(&identity)).await?;
        }
        if identity.record.is_outdated {
            return Err(JoinError::Outdated);
        }
        admitted.insert(id);
        Ok(())
    }

    /// The stamp of a copy that was current at `revision`.
    pub fn stamp(&self, revision: Revision) -> u64 {
        self.stamp_base + revision.0
    }

    pub async fn change_duty(&self, id: NodeId, change: impl Fn(Duty) -> Duty) -> Result<(), CatalogError> {
        let _recording = self.recording.lock().await;
        let Some(mut row) = self.catalog.get::<NodeRecord>(&id).await? else { return Ok(()) };
        let duty = change(row.record.duty);
        if std::mem::replace(&mut row.record.duty, duty) != duty {
            // In memory first, so that whatever happens at or after the record's revision has seen the change.
            self.members.write().entry(id).and_modify(|member| member.record.duty = duty);
            self.catalog.commit(Batch::new().put(&id, &row.record)).await?;
            self.changes.send_replace(());
        }
        Ok(())
    }

    /// Drops a node that is dead. If it ever returns, it joins as a new one.
    pub async fn forget(&self, id: NodeId) -> Result<(), CatalogError> {
        let _recording = self.recording.lock().await;
        if self.state(id) == NodeState::Dead {
            self.catalog.commit(Batch::new().delete::<NodeRecord>(&id)).await?;
            self.members.write().remove(&id);
            tracing::info!("node {id} has left the cluster");
        }
        Ok(())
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

    /// Counts silence, and declares nodes dead. Never returns.
    pub async fn keep_time(&self) {
        let tick = self.heartbeat_interval / 2;
        loop {
            let before = Instant::now();
            tokio::time::sleep(tick).await;
            // If this process was frozen, the silence was its own.
            let elapsed = before.elapsed().min(2 * tick);
            let _recording = self.recording.lock().await;
            let mut died = Vec::new();
            for (&id, member) in self.members.write().iter_mut().filter(|(_, member)| !member.record.dead) {
                member.silent_for += elapsed;
                if member.silent_for >= self.dead_after {
                    member.record.dead = true;
                    died.push((id, member.record.clone()));
                }
            }
            for (id, record) in died {
                tracing::warn!(
                    "node {} ({id}) is dead: no heartbeat for {:?}",
                    record.address,
                    self.dead_after
                );
                self.changes.send_replace(());
                if let Err(error) = self.catalog.commit(Batch::new().put(&id, &record)).await {
                    tracing::warn!("cannot record that node {id} is dead: {error}");
                }
            }
        }
    }

    /// Waits for nodes that are about to be declared dead, so that those that failed together are
    /// repaired together although their last heartbeats were not at the same instant.
    pub async fn settle(&self) {
        let window = 2 * self.heartbeat_interval + Duration::from_secs(1);
        let is_dying = |member: &Member| {
            !member.record.dead && self.is_silent(member) && member.silent_for + window >= self.dead_after
        };
        let deadline = Instant::now() + 2 * window;
        while Instant::now() < deadline && self.members.read().values().any(is_dying) {
            tokio::time::sleep(self.heartbeat_interval / 4).await;
        }
    }

    /// Makes the node suspect until its next heartbeat.
    pub fn report_failure(&self, id: NodeId) {
        self.members.write().entry(id).and_modify(|member| member.failing = true);
    }

    /// The same, if the error is the node's and not one shard's.
    pub fn report(&self, id: NodeId, error: &NodeError) {
        if let NodeError::Unavailable(_) = error {
            self.report_failure(id);
        }
    }

    /// Whether the node has missed a heartbeat.
    pub fn is_overdue(&self, id: NodeId) -> bool {
        self.members.read().get(&id).is_none_or(|member| member.silent_for > self.heartbeat_interval * 3 / 2)
    }

    /// Whether no node is suspect.
    pub fn all_living_answer(&self) -> bool {
        self.members.read().values().all(|member| self.state_of(member) != NodeState::Suspect)
    }

    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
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

    fn is_silent(&self, member: &Member) -> bool {
        member.silent_for > MISSED_HEARTBEATS_UNTIL_SUSPECT * self.heartbeat_interval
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
