//! The JSON of the admin API.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{NodeId, StripeId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub nodes: Vec<NodeStatus>,
    pub stripes: StripeCounts,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    pub id: NodeId,
    pub address: String,
    pub zone: Option<String>,
    pub state: NodeState,
    pub shards: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NodeState {
    Up,
    /// Silent or failing. Reads and writes avoid it, but nothing is rebuilt yet.
    Suspect,
    Dead,
    Draining,
}

impl NodeState {
    pub const ALL: [Self; 4] = [Self::Up, Self::Suspect, Self::Dead, Self::Draining];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Suspect => "suspect",
            Self::Dead => "dead",
            Self::Draining => "draining",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StripeCounts {
    pub total: u64,
    /// With a shard that is missing, damaged or on a dead node. The lost ones are among them.
    pub degraded: u64,
    pub lost: u64,
}

/// Where an object's shards are.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Location {
    pub code: String,
    pub stripes: Vec<StripeLocation>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StripeLocation {
    pub id: StripeId,
    pub shards: Vec<ShardLocation>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShardLocation {
    pub index: usize,
    /// `None` for a shard that has yet to be written.
    pub node: Option<NodeId>,
    pub bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Repairs {
    /// Oldest first.
    pub repairs: Vec<Repair>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Repair {
    pub stripe: StripeId,
    pub code: String,
    /// The shards that were rebuilt.
    pub lost: Vec<usize>,
    pub helpers: Vec<usize>,
    pub helper_nodes: Vec<NodeId>,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub seconds: f64,
}

/// One entry of Prometheus's HTTP service discovery.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TargetGroup {
    pub targets: Vec<String>,
    pub labels: BTreeMap<String, String>,
}
