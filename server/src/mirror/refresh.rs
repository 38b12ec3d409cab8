//! Copies every record anew: at the start, after nodes come or go, and now and then to let the nodes
//! forget old deletions.
//!
//! Each record is stamped with the revision at which the refresh began, or its own if that is later. Once
//! all are out, that stamp becomes the nodes' floor, and every copy below it anywhere is obsolete.

use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use fano_client::NodeError;
use fano_protocol::NodeId;
use fano_protocol::admin::NodeState;
use fano_protocol::mirror::{PAGE_BYTES, RecordCopy};
use fano_protocol::node::NodeAddress;
use futures::TryStreamExt;
use futures::future::{join_all, try_join_all};

use super::{EVERYWHERE, MIN_COPIES, Mirror, Refreshed};
use crate::catalog::records::{Bucket, CodeRecord, NodeRecord, Object};
use crate::catalog::{CatalogError, Revision, Span, Table};

/// Nodes tend to come and go in groups.
const SETTLING_TIME: Duration = Duration::from_millis(300);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(30);
const PERIOD: Duration = Duration::from_secs(24 * 3600);

#[derive(Debug, thiserror::Error)]
enum RefreshError {
    #[error("some nodes are not answering, and the rest are too few")]
    TooFewNodes,
    #[error(transparent)]
    Node(#[from] NodeError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

/// Copies on their way, by node.
#[derive(Default)]
struct Outbox {
    copies: HashMap<NodeId, (NodeAddress, Vec<RecordCopy>)>,
    bytes: usize,
}

impl Mirror {
    /// Never returns.
    pub async fn keep_fresh(&self) {
        let (mut changes, mut pause) = (self.cluster.changes(), SETTLING_TIME);
        loop {
            tokio::time::sleep(pause).await;
            changes.mark_unchanged();
            let (started, shortfalls) = (Instant::now(), self.shortfalls.load(Ordering::SeqCst));
            match self.refresh().await {
                Ok(revision) => {
                    self.refreshed.send_replace(Refreshed { shortfalls, revision });
                    tokio::select! {
                        _ = changes.changed() => pause = SETTLING_TIME,
                        () = self.shortfall.notified() => pause = SETTLING_TIME.max(4 * started.elapsed()),
                        () = tokio::time::sleep(PERIOD) => {}
                    }
                }
                Err(error) => {
                    tracing::debug!("cannot refresh the nodes' copies of the catalog: {error}");
                    let wait = (4 * started.elapsed()).clamp(SETTLING_TIME, MAX_RETRY_PAUSE);
                    _ = tokio::time::timeout(wait, changes.changed()).await;
                }
            }
        }
    }

    async fn refresh(&self) -> Result<Revision, RefreshError> {
        let revision = self.catalog.revision().await?;
        let codes = self
            .catalog
            .scan(Span::<CodeRecord>::all())
            .map_ok(|row| (row.key, usize::from(row.record.distance)));
        let distances: HashMap<_, _> = codes.try_collect().await?;
        let strongest = distances.values().copied().max().unwrap_or(0);

        self.copy_table::<NodeRecord>(revision, |_| (EVERYWHERE, strongest)).await?;
        self.copy_table::<CodeRecord>(revision, |_| (EVERYWHERE, strongest)).await?;
        self.copy_table::<Bucket>(revision, |_| (EVERYWHERE, strongest)).await?;
        // A code that is not listed is newer than this refresh, and so are its objects' copies.
        let distance = |object: &Object| distances.get(&object.code).copied().unwrap_or(0).max(MIN_COPIES);
        self.copy_table::<Object>(revision, |object| (distance(object), distance(object))).await?;

        let (floor, nodes) = (self.cluster.stamp(revision), self.cluster.nodes());
        let answering = nodes.iter().filter(|node| matches!(node.state, NodeState::Up | NodeState::Draining));
        // A node that misses the floor keeps its copies, deletions included, which does no harm.
        join_all(answering.map(|node| self.nodes.raise_floor(&node.address, floor))).await;
        Ok(revision)
    }

    /// `copies` says how many copies a record should have, and how many it must.
    async fn copy_table<T: Table>(
        &self,
        revision: Revision,
        copies: impl Fn(&T) -> (usize, usize),
    ) -> Result<(), RefreshError> {
        let (mut rows, mut outbox) = (self.catalog.scan(Span::<T>::all()), Outbox::default());
        while let Some(row) = rows.try_next().await? {
            let ((key, value), (wanted, needed)) = (row.encoded(), copies(&row.record));
            let holders = self.cluster.record_holders(&key);
            // The floor would void the copies on nodes that are only away for a while.
            if holders.len() < needed.max(MIN_COPIES)
                && (holders.is_empty() || !self.cluster.all_living_answer())
            {
                return Err(RefreshError::TooFewNodes);
            }
            let copy = RecordCopy {
                key: key.into(),
                stamp: self.cluster.stamp(revision.max(row.revision)),
                value: Some(value.into()),
            };
            outbox.bytes += copy.bytes();
            for node in holders.into_iter().take(wanted) {
                outbox.copies.entry(node.id).or_insert((node, Vec::new())).1.push(copy.clone());
            }
            if outbox.bytes >= PAGE_BYTES {
                self.deliver(std::mem::take(&mut outbox)).await?;
            }
        }
        Ok(self.deliver(outbox).await?)
    }

    async fn deliver(&self, outbox: Outbox) -> Result<(), NodeError> {
        try_join_all(outbox.copies.values().map(|(node, copies)| self.send(node, copies))).await.map(drop)
    }
}
