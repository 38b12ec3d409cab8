//! The order in which nodes are offered new shards.

use fano_protocol::admin::NodeState;
use fano_protocol::node::NodeAddress;

use super::Cluster;

impl Cluster {
    /// The nodes that might take a shard of `bytes`, best first.
    ///
    /// Those that are up come in a random order, weighted by their free space, so that all fill up
    /// together. Last come suspects that have not gone silent: one failed request proves little, and
    /// just after the server starts no node has been heard from.
    pub fn placement(&self, bytes: u64) -> Vec<NodeAddress> {
        let members = self.members.read();
        let willing = members.iter().filter(|(_, member)| {
            !member.record.dead
                && !self.is_silent(member)
                && member.usage.is_none_or(|usage| usage.free_bytes >= bytes)
        });
        let mut ranked = Vec::from_iter(willing.map(|(&id, member)| {
            let node = self.describe(id, member);
            // Exponential arrival times give a weighted draw without replacement.
            let arrival = -(1.0 - fastrand::f64()).ln() / node.usage.free_bytes.max(1) as f64;
            (node.state != NodeState::Up, arrival, node.address)
        }));
        ranked.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        ranked.into_iter().map(|(.., address)| address).collect()
    }
}
