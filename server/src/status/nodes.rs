//! Lists the nodes for status, and for Prometheus's service discovery.

use fano_protocol::admin::{NodeState, NodeStatus, TargetGroup};
use fano_protocol::node::{NodeAddress, Usage};

use crate::cluster::{Cluster, Node};

/// The members, and the nodes that would be members if they could prove themselves.
pub fn describe_nodes(cluster: &Cluster) -> Vec<NodeStatus> {
    let describe = |NodeAddress { id, address, .. }, zone, state, usage: Usage, problem, name| NodeStatus {
        id,
        address,
        zone,
        state,
        shards: usage.shards,
        bytes: usage.bytes,
        free_bytes: usage.free_bytes,
        problem,
        name,
    };
    let members = cluster.nodes().into_iter().map(|node| {
        let problem = cluster.problem(&node);
        describe(node.address, node.zone, node.state, node.usage, problem, node.name)
    });
    let applicants = cluster.applicants().into_iter().map(|(heartbeat, problem)| {
        describe(heartbeat.node, heartbeat.zone, NodeState::Suspect, heartbeat.usage, Some(problem), None)
    });
    let mut nodes = Vec::from_iter(members.chain(applicants));
    // Sorting by length first puts node2 before node10.
    nodes.sort_by(|a, b| (a.label().len(), a.label()).cmp(&(b.label().len(), b.label())));
    nodes
}

pub fn scrape_targets(cluster: &Cluster) -> Vec<TargetGroup> {
    let mut nodes = cluster.nodes();
    // A replaced disk leaves a dead node at the address of a live one, and that address must not be scraped twice.
    nodes.sort_by_cached_key(|node| (node.address.address.clone(), node.state == NodeState::Dead));
    nodes.dedup_by(|a, b| a.address.address == b.address.address);
    let group = |Node { address, zone, .. }| {
        let labels = [
            ("node", Some(address.id.to_string())),
            ("zone", zone),
            ("__scheme__", Some(address.scheme().into())),
        ];
        let labels = labels.into_iter().filter_map(|(name, value)| Some((name.into(), value?))).collect();
        TargetGroup { targets: vec![address.address], labels }
    };
    nodes.into_iter().map(group).collect()
}
