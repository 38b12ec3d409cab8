//! Deletes shards that no record names any longer.

use std::collections::HashMap;

use fano_protocol::node::MAX_PAGE;
use fano_protocol::{NodeId, ShardId};
use futures::future::join_all;

use crate::cluster::Cluster;

/// A node that is away or fails keeps its shards, until the sweeper finds them.
pub async fn delete_shards(cluster: &Cluster, shards: Vec<(NodeId, ShardId)>) {
    let mut by_node = HashMap::<NodeId, Vec<ShardId>>::new();
    for (node, shard) in shards {
        by_node.entry(node).or_default().push(shard);
    }
    let deletions = by_node.into_iter().map(async |(node, shards)| {
        let Some(node) = cluster.node(node).filter(|node| node.state.answers()) else { return };
        for page in shards.chunks(MAX_PAGE) {
            if cluster.delete_shards(&node.address, page).await.is_err() {
                return cluster.report_failure(node.address.id);
            }
        }
    });
    join_all(deletions).await;
}
