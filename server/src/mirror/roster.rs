//! Copies the nodes' own records ahead of the next refresh. Recovery counts by them how many nodes it has not
//! reached, so a node that holds an acknowledged record must be on the list that the others keep.

use fano_protocol::node::NodeAddress;
use futures::TryStreamExt;

use super::Mirror;
use crate::catalog::Span;
use crate::catalog::records::NodeRecord;

impl Mirror {
    /// Sends `holders` every node's record, if one of them is new to this server. What fails is left to a refresh.
    pub(super) async fn introduce(&self, holders: &[NodeAddress]) {
        let mut introduced = self.introduced.lock().await;
        if holders.iter().all(|node| introduced.contains(&node.id)) {
            return;
        }
        let copies = self.catalog.scan(Span::<NodeRecord>::all()).map_ok(|row| {
            let (key, value) = row.encoded();
            self.copy_at(row.revision, key, Some(value))
        });
        if let Ok(copies) = copies.try_collect::<Vec<_>>().await {
            self.spread(&copies, holders, holders.len()).await;
        }
        introduced.extend(holders.iter().map(|node| node.id));
    }
}
