//! Remembers why nodes were turned away, and puts what is wrong with a node into words for an operator.

use std::collections::BTreeSet;
use std::mem::discriminant;
use std::time::{Duration, Instant};

use fano_protocol::admin::NodeState;
use fano_protocol::node::{Fault, Heartbeat};
use fano_protocol::{ClusterId, NodeId};

use super::{Cluster, Node};
use crate::catalog::CatalogError;
use crate::catalog::records::NodeMode;

/// A node that keeps trying sends several heartbeats in this time. One that has stopped is then forgotten.
const REJECTION_REMEMBERED: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, thiserror::Error)]
pub enum JoinError {
    #[error(
        "a node's folder belongs to cluster {theirs}, and this server's catalog to cluster {ours}; \
         check --join and the server's --dir or --catalog, or see `fano recover` if the catalog is lost"
    )]
    OtherCluster { ours: ClusterId, theirs: ClusterId },
    #[error(
        "the server's catalog is older than what the nodes hold, or has lost records, so it is let near none of \
         them; start the server on its current catalog, or make a new one with `fano recover`"
    )]
    Outdated,
    #[error(
        "its folder has served another copy of this cluster, such as a rehearsal, so it is set aside; \
         start it on the right folder, or on an empty one"
    )]
    Foreign,
    #[error(
        "a copy of its folder runs at {copy} and is turned away, since it runs at {original}; stop one of them"
    )]
    Cloned { original: String, copy: String },
    #[error(
        "it sends heartbeats, but cannot be reached at {address} ({reason}); check its --advertise and the firewall"
    )]
    Unreachable { address: String, reason: String },
    #[error("{}", .0.problem)]
    Faulty(Fault),
    #[error(
        "its folder is empty and not on the disk at {mount_point}, where node {old} had it; mount that disk and \
         restart the node, or if the disk is gone for good, run `fano drain {old}`"
    )]
    Unmounted { old: NodeId, mount_point: String },
    #[error("this server takes no new node until it has heard from one that its catalog knows")]
    TooEarly,
    #[error("this server has heard from no node that serves its catalog; start the nodes")]
    Unheard,
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

/// The latest heartbeat of a node that did not count, and why it did not.
pub(super) struct Rejection {
    heartbeat: Heartbeat,
    error: JoinError,
    at: Instant,
}

impl Cluster {
    pub(super) fn note_rejection(&self, heartbeat: Heartbeat, error: &JoinError) {
        let (id, address) = (heartbeat.node.id, heartbeat.node.address.clone());
        let rejection = Rejection { heartbeat, error: error.clone(), at: Instant::now() };
        let earlier = self.rejections.lock().insert(id, rejection);
        if earlier.is_none_or(|earlier| discriminant(&earlier.error) != discriminant(error)) {
            tracing::warn!("node {address} ({id}) does not count: {error}");
        }
    }

    /// Forgets the rejection of a node that has now been admitted. That of a clone stays, since the clone has the same
    /// id and may still be trying.
    pub(super) fn clear_rejection(&self, id: NodeId) {
        let mut rejections = self.rejections.lock();
        if rejections.get(&id).is_some_and(|rejection| !matches!(rejection.error, JoinError::Cloned { .. })) {
            rejections.remove(&id);
        }
    }

    /// Picks from the rejections of the nodes that are still trying.
    fn pick_rejections<T>(&self, pick: impl Fn(&Heartbeat, &JoinError) -> Option<T>) -> Vec<T> {
        let mut rejections = self.rejections.lock();
        rejections.retain(|_, rejection| rejection.at.elapsed() < REJECTION_REMEMBERED);
        rejections.values().filter_map(|rejection| pick(&rejection.heartbeat, &rejection.error)).collect()
    }

    /// The nodes that are turned away because they have been in an epoch which the catalog does not know.
    pub fn foreign_nodes(&self) -> BTreeSet<NodeId> {
        let foreign = |heartbeat: &Heartbeat, error: &JoinError| {
            matches!(error, JoinError::Foreign).then_some(heartbeat.node.id)
        };
        self.pick_rejections(foreign).into_iter().collect()
    }

    /// The complaint about a node of another cluster, if one is trying to join.
    pub fn node_of_another_cluster(&self) -> Option<JoinError> {
        let complaints = self.pick_rejections(|_, error| {
            matches!(error, JoinError::OtherCluster { .. }).then(|| error.clone())
        });
        complaints.into_iter().next()
    }

    /// The nodes that are turned away and have never been members, each with the reason.
    pub fn applicants(&self) -> Vec<(Heartbeat, String)> {
        let mut rejected = self.pick_rejections(|heartbeat, error| {
            (!matches!(error, JoinError::OtherCluster { .. })).then(|| (heartbeat.clone(), error.to_string()))
        });
        rejected.retain(|(heartbeat, _)| self.node(heartbeat.node.id).is_none());
        rejected
    }

    /// Whether the node's shards can be read. A node whose disk takes no writes counts for nothing else, but may still
    /// hold the only shards that can rebuild a stripe.
    pub fn serves_reads(&self, id: NodeId) -> bool {
        let is_read_only = |rejection: &Rejection| {
            rejection.at.elapsed() < REJECTION_REMEMBERED
                && matches!(&rejection.error, JoinError::Faulty(fault) if fault.serves_reads)
        };
        self.state(id).answers() || self.rejections.lock().get(&id).is_some_and(is_read_only)
    }

    /// What is wrong with a node, and what to do.
    pub fn problem(&self, node: &Node) -> Option<String> {
        let id = node.address.id;
        let complaints = self.pick_rejections(|heartbeat, error| {
            let is_its_disk = matches!(error, JoinError::Unmounted { old, .. } if *old == id);
            (heartbeat.node.id == id || is_its_disk).then(|| error.to_string())
        });
        if let Some(complaint) = complaints.into_iter().next() {
            return Some(complaint);
        }
        let members = self.members.read();
        let member = members.get(&id).filter(|member| member.record.mode != NodeMode::Draining)?;
        match node.state {
            NodeState::Dead if Self::is_replaced(&members, id) => None,
            NodeState::Dead | NodeState::Suspect if node.name.is_some() && (member.record.dead || self.is_silent(member)) => Some(format!(
                "its folder is not in use; see to its disk or its machine and start `fano serve` again, or if it is gone \
                 for good, run `fano drain {id}`"
            )),
            NodeState::Dead => {
                Some(format!("it sends no heartbeats; start it, or if it is gone for good, run `fano drain {id}`"))
            }
            NodeState::Suspect if self.is_silent(member) => {
                Some("it has stopped sending heartbeats; check that it runs, and its --join".into())
            }
            NodeState::Up if node.usage.free_bytes == 0 => Some(
                "it is out of space or inodes, or at its --capacity, and takes no shards; free some, or add a node"
                    .into(),
            ),
            _ => None,
        }
    }
}
