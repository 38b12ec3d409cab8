//! Frees shards that nothing refers to, once `--gc-grace` has passed.
//!
//! Garbage marks say which stripes are no longer wanted, and retired stripes which shards patches have replaced.
//! A sweep of each node's inventory finds the rest:
//! shards of writes that never committed, of repairs that lost a race, and of a node that was away.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use fano_client::NodeError;
use fano_protocol::node::{ListedShard, MAX_PAGE, NodeAddress};
use fano_protocol::{NodeId, ShardId, UploadId, Version, now_ms};
use futures::{StreamExt, TryStreamExt, future};

use super::Stripes;
use crate::catalog::records::{Garbage, Home, Retired, Shard, Stripe, UploadedPart};
use crate::catalog::{Batch, CatalogError, Row, Span};

const MARKS_AT_ONCE: usize = 64;
/// A sweep is followed by this much rest for each shard and stripe that it looked at, which is some ten times what
/// looking takes with etcd. Its own duration is no guide: a busy moment would put the next sweep off for long.
const REST_PER_ENTRY: Duration = Duration::from_micros(200);
const MIN_PAUSE: Duration = Duration::from_millis(250);
const MAX_MARK_PAUSE: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
enum SweepError {
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error(transparent)]
    Node(#[from] NodeError),
}

pub struct Collector {
    stripes: Arc<Stripes>,
    grace: Duration,
}

/// Shards whose stripes are gone, by node.
type Freed = HashMap<NodeId, Vec<ShardId>>;

impl Collector {
    pub fn new(stripes: Arc<Stripes>, grace: Duration) -> Self {
        Self { stripes, grace }
    }

    /// Never returns.
    pub async fn run(&self) {
        tokio::join!(self.follow_marks(), self.sweep_nodes());
    }

    async fn follow_marks(&self) {
        loop {
            tokio::time::sleep((self.grace / 4).clamp(MIN_PAUSE, MAX_MARK_PAUSE)).await;
            if let Err(error) = self.collect_due_marks().await.and(self.collect_retired().await) {
                tracing::warn!("cannot collect garbage: {error}");
            }
        }
    }

    async fn collect_due_marks(&self) -> Result<(), CatalogError> {
        let marks = self.stripes.catalog.scan(Span::<Garbage>::all());
        let mut due =
            marks.try_filter(|mark| future::ready(self.is_due(mark.record.since_ms))).chunks(MARKS_AT_ONCE);
        while let Some(marks) = due.next().await {
            let mut marks = marks.into_iter().collect::<Result<Vec<_>, _>>()?;
            let Some(pins) = self.pins().await? else { break };
            marks.retain(|mark| !pins.contains_key(&mark.key.0));
            let freed = future::try_join_all(marks.into_iter().map(|mark| self.collect(mark))).await?;
            let mut merged = Freed::new();
            freed
                .into_iter()
                .flatten()
                .for_each(|(node, shards)| merged.entry(node).or_default().extend(shards));
            self.delete(merged).await;
        }
        Ok(())
    }

    /// Frees the shards that patches have replaced, once no read from before them is left.
    async fn collect_retired(&self) -> Result<(), CatalogError> {
        let (catalog, is_due) =
            (&self.stripes.catalog, |row: &Row<Retired>| self.is_due(row.record.since_ms));
        let due = catalog.scan(Span::all()).try_filter(|row| future::ready(is_due(row)));
        let mut pages = due.chunks(Batch::MAX_OPERATIONS);
        while let Some(page) = pages.next().await {
            let mut page = page.into_iter().collect::<Result<Vec<_>, _>>()?;
            let Some(pins) = self.pins().await? else { break };
            page.retain(|row| pins.get(&row.key.0.upload()).is_none_or(|&oldest| oldest >= row.record.by));
            if !page.is_empty() {
                catalog
                    .commit(page.iter().fold(Batch::new(), |batch, row| batch.delete::<Retired>(&row.key)))
                    .await?;
            }
            let mut freed = Freed::new();
            for (node, shard) in page.iter().flat_map(|row| row.record.shards(row.key.0)) {
                freed.entry(node).or_default().push(shard);
            }
            self.delete(freed).await;
        }
        Ok(())
    }

    fn is_due(&self, since_ms: u64) -> bool {
        Duration::from_millis(now_ms().saturating_sub(since_ms)) >= self.grace
    }

    /// What is in use, or `None` while nothing that a record once named may be freed.
    async fn pins(&self) -> Result<Option<BTreeMap<UploadId, Version>>, CatalogError> {
        Ok(self.stripes.pinned().await?.filter(|_| self.stripes.mirror.is_current()))
    }

    /// Removes the stripes under one mark, and then the mark. Returns shards still to be deleted.
    async fn collect(&self, mark: Row<Garbage>) -> Result<Freed, CatalogError> {
        let (catalog, upload) = (&self.stripes.catalog, mark.key.0);
        let mut freed = Freed::new();
        // Writing the mark anew shuts out an upload that would still commit under it. Each later step
        // checks the mark too, since the one that was read may be long gone.
        let Some(revision) = catalog.commit(Batch::new().update(&mark)).await? else { return Ok(freed) };
        let guarded = || Batch::new().expect::<Garbage>(&mark.key, Some(revision));

        let covered = |row: &Row<Stripe>| future::ready(mark.record.covers(&mark.key, row.key));
        let mut pages =
            catalog.scan(Span::under(&mark.key)).try_filter(covered).chunks(Batch::MAX_OPERATIONS);
        while let Some(page) = pages.next().await {
            self.delete(std::mem::take(&mut freed)).await;
            let page = page.into_iter().collect::<Result<Vec<_>, _>>()?;
            if catalog
                .commit(page.iter().fold(guarded(), |batch, row| batch.delete::<Stripe>(&row.key)))
                .await?
                .is_none()
            {
                return Ok(freed);
            }
            for row in &page {
                for (index, home) in row.record.homes() {
                    freed.entry(home.node).or_default().push(row.key.shard(index, home.attempt));
                }
            }
        }
        if mark.key.1.is_none() {
            let mut pages = catalog.scan(Span::<UploadedPart>::under(&upload)).chunks(Batch::MAX_OPERATIONS);
            while let Some(page) = pages.next().await {
                let batch = page.into_iter().try_fold(Batch::new(), |batch, row| {
                    row.map(|row| batch.delete::<UploadedPart>(&row.key))
                });
                catalog.commit(batch?).await?;
            }
        }
        catalog.commit(guarded().delete::<Garbage>(&mark.key)).await?;
        Ok(freed)
    }

    /// A node that misses this is caught up by a sweep.
    async fn delete(&self, freed: Freed) {
        let deletions = freed.into_iter().map(async |(node, shards)| {
            let Some(node) = self.stripes.cluster.node(node).filter(|node| node.state.answers()) else {
                return;
            };
            for page in shards.chunks(MAX_PAGE) {
                if self.stripes.nodes.delete(&node.address, page, self.stripes.peers.fence()).await.is_err() {
                    return self.stripes.cluster.report_failure(node.address.id);
                }
            }
        });
        future::join_all(deletions).await;
    }

    async fn sweep_nodes(&self) {
        let mut rest = Duration::ZERO;
        loop {
            tokio::time::sleep((self.grace / 2).max(MIN_PAUSE).max(rest)).await;
            rest = Duration::ZERO;
            if !self.stripes.cluster.is_vouched_for() {
                continue;
            }
            for node in self.stripes.cluster.nodes().into_iter().filter(|node| node.state.answers()) {
                match self.sweep(&node.address).await {
                    Ok(entries) => rest += REST_PER_ENTRY.mul_f64(entries as f64),
                    Err(error) => tracing::warn!("cannot sweep node {}: {error}", node.address.address),
                }
            }
        }
    }

    /// Returns how many shards and stripes it looked at.
    async fn sweep(&self, node: &NodeAddress) -> Result<usize, SweepError> {
        let Stripes { catalog, nodes, .. } = &*self.stripes;
        let (mut after, mut entries) = (None, 0);
        loop {
            let page = nodes.list(node, after, self.stripes.peers.fence()).await?;
            let Some(last) = page.last() else { return Ok(entries) };
            (after, entries) = (Some(last.id), entries + page.len());
            // The order matters. Whoever wrote a listed shard held a pin from before it was listed until
            // after its commit. So once the pin is seen to be gone, the catalog has the final word.
            let settled = page.iter().filter(|shard| Duration::from_millis(shard.age_ms) >= self.grace);
            let mut orphans = BTreeSet::from_iter(settled.map(|shard| shard.id));
            let Some(pins) = self.stripes.pinned().await? else { return Ok(entries) };
            orphans.retain(|shard| !pins.contains_key(&shard.stripe().upload()));
            let (Some(first), Some(last)) = (orphans.first(), orphans.last()) else { continue };
            let (first, last) = (first.stripe(), last.stripe());

            let mut rows = catalog.scan(Span::<Stripe>::all().starting_at(&first).through(&last));
            while let Some(row) = rows.try_next().await? {
                entries += 1;
                for (index, home) in row.record.homes().filter(|(_, home)| home.node == node.id) {
                    orphans.remove(&row.key.shard(index, home.attempt));
                }
                if row.record.shards.iter().any(|shard| self.is_wanting(shard)) {
                    for listed in page.iter().filter(|listed| listed.id.stripe() == row.key) {
                        if orphans.contains(&listed.id) && self.adopt(row.clone(), node.id, listed).await? {
                            orphans.remove(&listed.id);
                        }
                    }
                }
            }
            // After the stripes, since a patch moves a shard from there to here.
            let mut rows = catalog.scan(Span::<Retired>::all().starting_at(&first).through(&last));
            while let Some(row) = rows.try_next().await? {
                row.record.shards(row.key.0).for_each(|(_, shard)| _ = orphans.remove(&shard));
            }
            if !orphans.is_empty() && self.stripes.cluster.is_current().await? {
                tracing::info!("freeing {} unreferenced shards on node {}", orphans.len(), node.address);
                nodes.delete(node, &Vec::from_iter(orphans), self.stripes.peers.fence()).await?;
            }
        }
    }

    fn is_wanting(&self, shard: &Shard) -> bool {
        shard.home.is_none_or(|home| self.stripes.is_lost(home))
    }

    /// Gives a stripe a shard that it lacks, as when its node has returned and the replacement has died.
    /// True if the shard may be wanted, even if that could not be recorded this time.
    async fn adopt(
        &self,
        mut row: Row<Stripe>,
        node: NodeId,
        listed: &ListedShard,
    ) -> Result<bool, CatalogError> {
        let holds_another =
            row.record.homes().any(|(index, home)| home.node == node && index != listed.id.index());
        let is_current = listed.version == row.record.version_of(listed.id.index());
        let fits = |shard: &&mut Shard| {
            self.is_wanting(shard)
                && is_current
                && listed.digest.is_some()
                && shard.digest.or(listed.digest) == listed.digest
        };
        let Some(shard) = row.record.shards.get_mut(listed.id.index()).filter(fits) else { return Ok(false) };
        *shard = Shard { digest: listed.digest, home: Some(Home::of(node, listed.id)) };
        if !holds_another && self.stripes.catalog.commit(Batch::new().update(&row)).await?.is_some() {
            self.stripes.damage.raise();
        }
        Ok(true)
    }
}
