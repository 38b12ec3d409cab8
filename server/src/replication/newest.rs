//! Reads the replicas of several nodes as one list, which has the newest replica of each key, in key order.

use std::collections::VecDeque;

use bytes::Bytes;
use fano_client::{NodeClient, NodeError};
use fano_protocol::node::{Heartbeat, NodeAddress};
use futures::future::try_join_all;

use super::replica::Replica;

/// Which node failed, and how.
pub type NodeFailure = (NodeAddress, NodeError);

pub struct NewestReplicas<'a> {
    client: &'a NodeClient,
    /// The highest low watermark of any node. A record that was not replicated anew at it had been deleted by then.
    watermark: u64,
    /// What is left of each node's page. A page is empty only at the end of its node's list.
    pages: Vec<(&'a NodeAddress, VecDeque<Replica>)>,
}

impl<'a> NewestReplicas<'a> {
    /// The list starts after the key `after`.
    pub async fn of(
        client: &'a NodeClient,
        nodes: &'a [Heartbeat],
        after: &[u8],
    ) -> Result<Self, NodeFailure> {
        let first_page = async |Heartbeat { node, .. }: &'a Heartbeat| {
            Ok((node, page(client, node, Bytes::copy_from_slice(after)).await?))
        };
        let watermark = nodes.iter().map(|node| node.stamps.floor).max().unwrap_or(0);
        Ok(Self { client, watermark, pages: try_join_all(nodes.iter().map(first_page)).await? })
    }

    /// The next key that is neither deleted nor obsolete, and its value.
    pub async fn next(&mut self) -> Result<Option<(Bytes, Bytes)>, NodeFailure> {
        while let Some(key) = self.pages.iter().filter_map(|(_, page)| Some(page.front()?.key.clone())).min()
        {
            let mut replicas = Vec::new();
            for (node, rest) in &mut self.pages {
                let Some(replica) = rest.pop_front_if(|replica| replica.key == key) else { continue };
                replicas.push(replica);
                if rest.is_empty() {
                    *rest = page(self.client, node, key.clone()).await?;
                }
            }
            if let Some(value) = live_value(replicas, self.watermark) {
                return Ok(Some((key, value)));
            }
        }
        Ok(None)
    }
}

/// What the replicas of one key say that its value is. The newest decides, unless it is below the watermark: its
/// tombstone may then have been forgotten, and believing it would bring a deleted object back.
fn live_value(replicas: Vec<Replica>, watermark: u64) -> Option<Bytes> {
    let newest = replicas.into_iter().max_by_key(|replica| replica.stamp)?;
    newest.value.filter(|_| newest.stamp >= watermark)
}

async fn page(
    client: &NodeClient,
    node: &NodeAddress,
    after: Bytes,
) -> Result<VecDeque<Replica>, NodeFailure> {
    client.list_copies(node, after).await.map(Into::into).map_err(|error| (node.clone(), error))
}

#[test]
fn the_newest_replica_decides_unless_it_is_below_the_watermark() {
    for (case, replicas, watermark, value) in [
        ("an overwrite", vec![(2, Some("new")), (1, Some("old"))], 0, Some("new")),
        ("a deletion", vec![(1, Some("old")), (2, None)], 0, None),
        ("written again after a deletion", vec![(3, Some("new")), (2, None)], 0, Some("new")),
        ("replicated anew at the watermark", vec![(1, Some("old")), (5, Some("old"))], 5, Some("old")),
        ("kept by a node that slept through a deletion", vec![(1, Some("old"))], 5, None),
    ] {
        let replica = |(stamp, value): (u64, Option<&'static str>)| Replica {
            key: "key".into(),
            stamp,
            value: value.map(Into::into),
        };
        assert_eq!(
            live_value(replicas.into_iter().map(replica).collect(), watermark),
            value.map(Into::into),
            "{case}"
        );
    }
}
