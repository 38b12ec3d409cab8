//! The sealer turns each pack that its gateway is done with into an ordinary stripe.
//!
//! It closes the pack with one commit, after which no object commits into it. Each node then makes its shard from the
//! copies of lanes that it holds, so no byte crosses the network. A second commit names those shards, and only when
//! that has its replicas are the lanes deleted. A crash at any step leaves the lanes, and the next leader starts over.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fano_client::NodeClient;
use fano_codes::{Code, ShardSet};
use fano_daemon::metrics::Registry;
use fano_protocol::lanes::SealJob;
use fano_protocol::{NodeId, ShardId};
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use prometheus::IntCounter;

use super::deleting::delete_shards;
use super::packs::{may_have_been_missed, retiring};
use crate::catalog::records::{Pack, PackEntry, PackId, PackUsage, Placement, Seal, Shard, Stripe, Unsealed};
use crate::catalog::{Batch, Catalog, CatalogError, Codec, Codecs, Revision, Row, Span};
use crate::cluster::Cluster;
use crate::commit::{
    Activities, Change, CommitError, Committer, DamageTracker, InFlight, Lanes, Margin, Pinned,
};
use crate::replication::Replicator;
use crate::runtime::{Pause, Progress, Worker};

const PAUSE: Duration = Duration::from_millis(250);
/// A pack that is still pinned this long after it was due has a writer that is stuck.
const OVERDUE: Duration = Duration::from_secs(10);
const MIN_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(30);
const CONCURRENCY: usize = 8;

pub struct Sealer {
    catalog: Catalog,
    cluster: Arc<Cluster>,
    activities: Arc<Activities>,
    replicator: Arc<Replicator>,
    sealing: Sealing,
    /// This is `None` until the first step.
    watched: Option<HashMap<PackId, Watch>>,
}

#[derive(Clone, Copy)]
struct Watch {
    /// Packs are aged by this server's own clock, which cannot be set.
    since: Instant,
    /// The pack was there before this server led. If the catalog is a backup, it lacks that pack's later entries, and
    /// sealing would destroy them.
    is_inherited: bool,
    backoff: Duration,
    next_try: Instant,
}

impl Worker for Sealer {
    const NAME: &'static str = "sealer";
    type Error = CommitError;

    async fn step(&mut self, progress: &Progress) -> Result<Pause, CommitError> {
        let rows: Vec<Row<Unsealed>> = self.catalog.scan(Span::all()).try_collect().await?;
        progress.report(format!("{} packs are not sealed yet", rows.len()));
        let (known, now) = (self.watched.as_ref(), Instant::now());
        let new = Watch { since: now, is_inherited: known.is_none(), backoff: MIN_BACKOFF, next_try: now };
        let watch = |id| known.and_then(|known| known.get(&id)).copied().unwrap_or(new);
        let watched = rows.iter().map(|row| (row.key, watch(row.key))).collect();
        self.watched = Some(watched);

        let due = self.close_what_is_due(rows).await?;
        let seals = stream::iter(due).map(|row| self.sealing.seal(row)).buffer_unordered(CONCURRENCY);
        let (outcomes, mut result): (Vec<_>, _) = (seals.collect().await, Ok(Pause::of(PAUSE)));
        for (id, outcome) in outcomes {
            if let Some(watch) = self.watched.as_mut().and_then(|watched| watched.get_mut(&id))
                && !matches!(outcome, Ok(Outcome::Waiting))
            {
                watch.next_try = Instant::now() + watch.backoff;
                watch.backoff = MAX_BACKOFF.min(2 * watch.backoff);
            }
            result = outcome.and(result);
        }
        result
    }
}

impl Sealer {
    pub fn new(
        catalog: Catalog,
        cluster: Arc<Cluster>,
        activities: Arc<Activities>,
        replicator: Arc<Replicator>,
        sealing: Sealing,
    ) -> Self {
        Self { catalog, cluster, activities, replicator, sealing, watched: None }
    }

    /// Returns the packs that are closed, and should be sealed now.
    async fn close_what_is_due(&self, rows: Vec<Row<Unsealed>>) -> Result<Vec<Row<Unsealed>>, CatalogError> {
        let Some(watched) = self.watched.as_ref().filter(|_| !rows.is_empty()) else { return Ok(Vec::new()) };
        // A writer pins its pack before it records it. So one that is seen without a pin after that is done with it.
        let (pinned, mut due) = (self.activities.pinned_anywhere().await?, Vec::new());
        for mut row in rows {
            let watch = watched[&row.key];
            let is_due = row.record.is_closed || self.should_close(&row, watch, pinned.as_ref()).await?;
            if !is_due
                || watch.next_try > Instant::now()
                || !self.may_trust_the_entries(row.key, watch).await?
            {
                continue;
            }
            if !std::mem::replace(&mut row.record.is_closed, true) {
                let Some(revision) = self.catalog.commit(Batch::new().update(&row)).await? else { continue };
                row.revision = revision;
            }
            due.push(row);
        }
        Ok(due)
    }

    async fn should_close(
        &self,
        row: &Row<Unsealed>,
        watch: Watch,
        pinned: Option<&Pinned>,
    ) -> Result<bool, CatalogError> {
        let is_let_go = pinned.is_some_and(|pinned| !pinned.contains_key(&row.key.0));
        if is_let_go || watch.since.elapsed() > Duration::from_millis(row.record.open_for_ms) + OVERDUE {
            return Ok(true);
        }
        // Repair and drains wait for the seal, so they do not also wait for the writer.
        let stripe = self.catalog.get::<Stripe>(&row.key.stripe()).await?;
        Ok(stripe.is_some_and(|stripe| self.cluster.needs_new_homes(&stripe.record)))
    }

    async fn may_trust_the_entries(&self, pack: PackId, watch: Watch) -> Result<bool, CatalogError> {
        if !watch.is_inherited {
            return self.cluster.is_catalog_current().await;
        }
        // The nodes that a forced recovery missed may be back. Anti-entropy reads their replicas before its first round.
        let is_cross_checked = self.replicator.has_synced_since(Revision::default());
        Ok((is_cross_checked || !may_have_been_missed(&self.catalog, pack).await?)
            && self.cluster.is_catalog_confirmed().await?)
    }
}

/// Seals one closed pack at a time.
pub struct Sealing {
    catalog: Catalog,
    cluster: Arc<Cluster>,
    client: NodeClient,
    codecs: Arc<Codecs>,
    in_flight: Arc<InFlight>,
    committer: Arc<Committer>,
    damage: Arc<DamageTracker>,
    sealed_packs: IntCounter,
}

enum Outcome {
    Done,
    /// Too many nodes are away, so none was asked.
    Waiting,
    Failed,
}

impl Sealing {
    pub fn new(
        catalog: Catalog,
        cluster: Arc<Cluster>,
        client: NodeClient,
        codecs: Arc<Codecs>,
        in_flight: Arc<InFlight>,
        (committer, damage): (Arc<Committer>, Arc<DamageTracker>),
        registry: &Registry,
    ) -> Self {
        let sealed_packs =
            registry.counter("fano_sealed_packs_total", "Packs that have become ordinary stripes");
        Self { catalog, cluster, client, codecs, in_flight, committer, damage, sealed_packs }
    }

    async fn seal(&self, closed: Row<Unsealed>) -> (PackId, Result<Outcome, CommitError>) {
        (closed.key, self.try_to_seal(&closed).await)
    }

    async fn try_to_seal(&self, closed: &Row<Unsealed>) -> Result<Outcome, CommitError> {
        let id = closed.key;
        let (Some(pack), Some(open)) =
            (self.catalog.get::<Pack>(&id).await?, self.catalog.get::<Stripe>(&id.stripe()).await?)
        else {
            return Ok(Outcome::Failed);
        };
        let (codec, pin, write) =
            (self.codecs.get(pack.record.code).await?, self.in_flight.pin(id.0), self.in_flight.open_write());
        if self.catalog.cursor(Span::<PackEntry>::under(&id)).next().await?.is_none() {
            self.catalog.commit(retiring(&pack).expect_unchanged(closed)).await?;
            return Ok(Outcome::Done);
        }
        let unreachable = open.record.unusable_shards(|placement| self.cluster.is_readable(placement));
        if !may_seal(codec.code(), &unreachable, &self.lost(&open.record)) {
            return Ok(Outcome::Waiting);
        }

        let lanes = Lanes::read(&self.catalog, id, &codec).await?;
        let seal = Seal::new(lanes.all().iter().map(|lane| lane.bytes()).max().unwrap_or(0));
        let mut sealed = seal.stripe(codec.id, codec.code());
        open.record.placements().for_each(|(_, placement)| write.add(placement.node));
        let make =
            async |index| self.make_shard(&open, &codec, &lanes, seal, index).await.unwrap_or_default();
        sealed.shards = join_all((0..codec.code().n()).map(make)).await;

        // A node that found its copies damaged has been marked so by now.
        let lost = self
            .catalog
            .get::<Stripe>(&open.key)
            .await?
            .map(|row| self.lost(&row.record))
            .unwrap_or_default();
        if !may_seal(codec.code(), &sealed.unplaced_shards(), &lost) {
            delete_shards(&self.cluster, sealed.held_shards(open.key).collect()).await;
            return Ok(Outcome::Failed);
        }
        let record = Pack { seal: Some(seal), usage: usage_of(&lanes), ..pack.record.clone() };
        let batch = Batch::new()
            .expect_unchanged(closed)
            .delete::<Unsealed>(&id)
            .put(&id, &record)
            .put(&open.key, &sealed);
        let change = Change::new(batch).at_distance(codec.distance).holding(pin).ending(write.clone());
        let committed = self.committer.commit(change).await;
        if committed.as_ref().map_or_else(CommitError::wrote_nothing, |landed| !landed) {
            delete_shards(&self.cluster, sealed.held_shards(open.key).collect()).await;
        }
        if !committed? {
            return Ok(Outcome::Failed);
        }

        self.sealed_packs.inc();
        if !self.lost(&sealed).is_empty() {
            self.damage.signal().raise();
        }
        self.damage.recheck_after_restarts(vec![(open.key, sealed)], write.began()).await;
        if !may_have_been_missed(&self.catalog, id).await? {
            delete_shards(&self.cluster, copies_of_lanes(&open, &codec)).await;
        }
        Ok(Outcome::Done)
    }

    /// Has one node make its shard. Returns `None` if the node is away or fails.
    async fn make_shard(
        &self,
        open: &Row<Stripe>,
        codec: &Codec,
        lanes: &Lanes,
        seal: Seal,
        index: usize,
    ) -> Option<Shard> {
        open.record.shards[index].placement.filter(|&placement| self.cluster.is_readable(placement))?;
        let (holder, code) = (self.cluster.locate(open.key, &open.record, index)?, codec.code());
        let job = SealJob {
            id: open.key.fresh_shard(index),
            version: seal.0,
            field_order: code.field().order(),
            data_shards: code.k(),
            lane_bytes: seal.lane_bytes(),
            cell_bytes: open.record.cell_bytes,
            lanes: lanes.feeding(codec, index),
            coefficients: codec.lanes_feeding(index).map(|lane| code.generator()[(lane, index)]).collect(),
        };
        match self.cluster.unless_frozen(&holder.node, self.client.seal(&holder.node, &job)).await {
            Ok(digest) => {
                Some(Shard { digest: Some(digest), placement: Some(Placement::of(holder.node.id, job.id)) })
            }
            Err(error) => {
                tracing::warn!(
                    "node {} cannot seal its shard of pack {}: {error}",
                    holder.node.address,
                    open.key
                );
                self.damage.report(&holder, &error).await;
                None
            }
        }
    }

    fn lost(&self, stripe: &Stripe) -> ShardSet {
        stripe.unusable_shards(|placement| !self.cluster.is_lost(placement))
    }
}

fn usage_of(lanes: &Lanes) -> PackUsage {
    let entries = lanes.all().iter().flat_map(|lane| &lane.entries);
    PackUsage {
        filled_bytes: lanes.all().iter().map(|lane| lane.bytes()).sum(),
        live_bytes: entries.clone().map(|entry| u64::from(entry.bytes)).sum(),
        entries: entries.count() as u64,
    }
}

fn copies_of_lanes(open: &Row<Stripe>, codec: &Codec) -> Vec<(NodeId, ShardId)> {
    let on_one_node = |(index, placement): (usize, Placement)| {
        codec.lanes_feeding(index).map(move |lane| (placement.node, open.key.lane(lane)))
    };
    open.record.placements().flat_map(on_one_node).collect()
}

/// Whether a pack should be sealed without the `missing` shards, of which some are `lost` for good.
///
/// A node that is only away keeps its copies, which sealing would make worthless. So it is waited for, unless repair is
/// waiting for the seal too, and the stripe can spare that node.
fn may_seal(code: &Code, missing: &ShardSet, lost: &ShardSet) -> bool {
    let away = missing.difference(lost);
    match (away.is_empty(), away == *missing) {
        (true, _) => Margin::Readable.is_met(code, missing),
        (false, true) => false,
        (false, false) => Margin::OneMoreLoss.is_met(code, missing),
    }
}

#[test]
fn a_seal_waits_for_a_node_that_is_away_unless_repair_needs_it_and_the_stripe_can_spare_that_node() {
    for (spec, lost, away, may) in [
        ("rs:2,2", &[][..], &[][..], true),
        ("rs:2,2", &[], &[3], false),
        ("rs:2,2", &[0], &[], true),
        ("rs:2,2", &[0, 1], &[], true),
        ("rs:2,2", &[0, 1, 2], &[], false),
        ("rs:2,2", &[0], &[3], false),
        ("rs:2,3", &[0], &[3], true),
    ] {
        let (missing, lost) = (lost.iter().chain(away).copied().collect(), lost.iter().copied().collect());
        let codec = crate::catalog::fixtures::codec(spec);
        assert_eq!(may_seal(codec.code(), &missing, &lost), may, "{spec} without {missing:?}");
    }
}
