//! Chooses the shards that a read of one stripe goes to, around those that are lost, slow or busy.

use std::ops::Range;
use std::sync::Arc;

use fano_codes::{Plan, ShardSet};
use fano_daemon::metrics::Registry;
use fano_protocol::StripeId;
use fano_protocol::admin::NodeState;
use fano_protocol::node::ShardAt;
use prometheus::IntCounter;

use super::hedging::HedgePolicy;
use crate::catalog::records::{Generation, Pack, PackId, Retired, Slot, Stripe};
use crate::catalog::{Catalog, Codec};
use crate::cluster::Cluster;
use crate::data::error::DataError;
use crate::data::layout::Layout;
use crate::runtime::MAX_ATTEMPTS;

/// How far the read of one stripe has got, and what it has run into.
pub struct StripeRead {
    pub codec: Arc<Codec>,
    pub layout: Layout,
    /// The bytes of the stripe that are left to read.
    pub range: Range<u64>,
    pub is_pack: bool,
    id: StripeId,
    stripe: Stripe,
    /// The shards that failed in the row being read. No plan for this row uses them.
    failed_here: ShardSet,
    /// The shards that failed in an earlier row. Their other cells may be sound, so they are a last resort.
    failed_earlier: ShardSet,
}

impl StripeRead {
    pub fn new(codec: Arc<Codec>, id: StripeId, stripe: Stripe, range: Range<u64>) -> Self {
        let layout = Layout::of(&stripe, codec.code());
        Self {
            codec,
            layout,
            range,
            is_pack: false,
            id,
            stripe,
            failed_here: ShardSet::new(),
            failed_earlier: ShardSet::new(),
        }
    }

    /// The read of one object from a sealed pack.
    pub fn of_slot(codec: Arc<Codec>, stripe: Stripe, slot: Slot) -> Self {
        let layout = Layout::of_pack(&stripe, codec.code());
        let (lane, within) = (layout.cell_start(0, slot.lane.into()), slot.in_lane());
        Self {
            layout,
            is_pack: true,
            ..Self::new(codec, slot.pack.stripe(), stripe, lane + within.start..lane + within.end)
        }
    }

    pub fn note_failure(&mut self, shard: usize) {
        self.failed_here.insert(shard);
    }

    pub fn finish_row(&mut self, row: usize) {
        self.range.start = self.layout.row_start(row + 1);
        self.failed_earlier = self.failed_earlier.union(&std::mem::take(&mut self.failed_here));
    }

    /// The data shards that hold some of what is left to read.
    fn wanted(&self) -> ShardSet {
        (0..self.codec.code().k())
            .filter(|&shard| !self.layout.rows_touching(shard, &self.range).is_empty())
            .collect()
    }
}

/// A second plan for a row that is taking long.
pub struct Detour {
    pub plan: Plan,
    /// The plan goes around nodes that are known to have stopped, so it adds no load, and the budget need not pay.
    pub is_free: bool,
}

pub struct Router {
    catalog: Catalog,
    cluster: Arc<Cluster>,
    hedging: Arc<HedgePolicy>,
    degraded_reads: IntCounter,
    spread_reads: IntCounter,
}

impl Router {
    pub fn new(
        catalog: Catalog,
        cluster: Arc<Cluster>,
        hedging: Arc<HedgePolicy>,
        registry: &Registry,
    ) -> Self {
        Self {
            catalog,
            cluster,
            hedging,
            degraded_reads: registry
                .counter("fano_degraded_reads_total", "Reads of a stripe that had to decode"),
            spread_reads: registry.counter(
                "fano_spread_reads_total",
                "Reads sent around a busy or stalled node from the start",
            ),
        }
    }

    pub(super) async fn stripe(&self, id: StripeId) -> Result<Stripe, DataError> {
        Ok(self.catalog.get::<Stripe>(&id).await?.ok_or(DataError::Collected(id))?.record)
    }

    pub(super) async fn pack(&self, id: PackId) -> Result<Option<Pack>, DataError> {
        Ok(self.catalog.get::<Pack>(&id).await?.map(|row| row.record))
    }

    /// The holders of a slot's lane in an unsealed pack, best first.
    pub(super) fn holders(&self, codec: &Codec, stripe: &Stripe, slot: Slot) -> Vec<ShardAt> {
        let (in_doubt, stalled) =
            (stripe.unusable_shards(|placement| self.cluster.is_readable(placement)), self.hedging.stalled());
        let holders = codec.holders_of(slot.lane.into());
        let mut holders = Vec::from_iter(
            holders.filter_map(|shard| self.cluster.locate(slot.pack.stripe(), stripe, shard)),
        );
        holders
            .sort_by_key(|holder| (in_doubt.contains(holder.id.index()), stalled.contains(&holder.node.id)));
        holders
    }

    /// The record of a stripe as it was at `generation`, which a patch may have replaced since.
    pub(super) async fn stripe_at(&self, id: StripeId, generation: Generation) -> Result<Stripe, DataError> {
        let current = self.stripe(id).await?;
        if current.generation() == generation {
            return Ok(current);
        }
        let retired =
            self.catalog.get::<Retired>(&(id, generation)).await?.ok_or(DataError::Collected(id))?;
        let mut stripe = retired.record.stripe;
        // When a shard that the two records share is moved or rebuilt, only the current record is told.
        for (index, &shard) in current.shards.iter().enumerate() {
            if current.generation_of(index) == stripe.generation_of(index) {
                stripe.shards[index] = shard;
            }
        }
        Ok(stripe)
    }

    pub(super) fn locate(&self, read: &StripeRead, shard: usize) -> Option<ShardAt> {
        self.cluster.locate(read.id, &read.stripe, shard)
    }

    /// Plans the rest of the read. Shards that are in doubt are used only if nothing else will do.
    pub(super) async fn route(&self, read: &mut StripeRead) -> Result<Plan, DataError> {
        for _ in 0..MAX_ATTEMPTS {
            if let Some(plan) = self.plan_avoiding(read, &self.in_doubt(read)).await {
                self.count_if_degraded(&plan);
                return Ok(self.spread(read, plan).await);
            }
            // Suspect nodes are tried next, and then even dead ones, which may have just come back.
            let dead = read
                .stripe
                .unusable_shards(|placement| self.cluster.state(placement.node) != NodeState::Dead);
            for avoided in [dead, self.nowhere(read)] {
                if let Some(plan) = self.plan_avoiding(read, &avoided).await {
                    self.count_if_degraded(&plan);
                    return Ok(plan);
                }
            }
            if !self.follow_moves(read).await? {
                break;
            }
        }
        let unavailable = self.nowhere(read).union(&read.failed_here).to_vec();
        Err(DataError::Unreadable { stripe: read.id, spec: read.codec.spec.clone(), unavailable })
    }

    /// A plan that does without the shards which are `late`.
    pub(super) async fn detour(&self, read: &StripeRead, late: &ShardSet) -> Option<Detour> {
        let known_bad = self.in_doubt(read).union(&self.stalled(read));
        let is_free = !late.is_disjoint(&known_bad);
        let avoided = if is_free { known_bad } else { known_bad.union(late) };
        Some(Detour { plan: self.plan_avoiding(read, &avoided).await?, is_free })
    }

    /// Reads the stripe's record again, since repair or the rebalancer may have moved shards. Returns whether they have.
    async fn follow_moves(&self, read: &mut StripeRead) -> Result<bool, DataError> {
        let latest = self.stripe_at(read.id, read.stripe.generation()).await?;
        let place = |stripe: &Stripe, shard: usize| {
            stripe.shards[shard].placement.map(|placement| (placement.node, placement.attempt))
        };
        let moved = ShardSet::from_iter(
            (0..latest.shards.len()).filter(|&shard| place(&read.stripe, shard) != place(&latest, shard)),
        );
        (read.stripe, read.failed_here) = (latest, read.failed_here.difference(&moved));
        Ok(!moved.is_empty())
    }

    /// Swaps the best plan for another if that spares a node which has stalled, or one that many are reading.
    async fn spread(&self, read: &StripeRead, plan: Plan) -> Plan {
        let stalled = self.stalled(read);
        let other = match plan.helpers[..] {
            _ if plan.helpers.iter().any(|&shard| stalled.contains(shard)) => {
                self.plan_avoiding(read, &self.in_doubt(read).union(&stalled)).await
            }
            [only] => self.around_hot_shard(read, only, &stalled).await,
            _ => None,
        };
        other.inspect(|_| self.spread_reads.inc()).unwrap_or(plan)
    }

    /// A repair group that can stand in for a shard with many readers. A full decode would cost more than it spares.
    async fn around_hot_shard(&self, read: &StripeRead, shard: usize, stalled: &ShardSet) -> Option<Plan> {
        let readers = self.readers(read);
        if !self.hedging.is_hot(readers[shard], 0) {
            return None;
        }
        let avoided = self.in_doubt(read).union(stalled).union(&ShardSet::from_iter([shard]));
        let group = self.plan_avoiding(read, &avoided).await?;
        let is_small = group.helpers.len() < read.codec.code().k().max(2);
        let is_less_busy =
            group.helpers.iter().all(|&helper| self.hedging.is_hot(readers[shard], readers[helper]));
        (is_small && is_less_busy).then_some(group)
    }

    async fn plan_avoiding(&self, read: &StripeRead, avoided: &ShardSet) -> Option<Plan> {
        // Idle helpers are preferred, and the low bits let chance decide among equals.
        let costs =
            Vec::from_iter(self.readers(read).iter().map(|readers| readers << 10 | fastrand::u64(..64)));
        read.codec.plan(&read.wanted(), &avoided.union(&read.failed_here), &costs).await.ok()
    }

    fn count_if_degraded(&self, plan: &Plan) {
        if !plan.transform.outputs().is_empty() {
            self.degraded_reads.inc();
        }
    }

    fn in_doubt(&self, read: &StripeRead) -> ShardSet {
        read.stripe
            .unusable_shards(|placement| self.cluster.is_readable(placement))
            .union(&read.failed_earlier)
    }

    /// The shards that are on no node which the cluster knows, so that they cannot even be asked for.
    fn nowhere(&self, read: &StripeRead) -> ShardSet {
        read.stripe.unusable_shards(|placement| self.cluster.node(placement.node).is_some())
    }

    fn stalled(&self, read: &StripeRead) -> ShardSet {
        let nodes = self.hedging.stalled();
        read.stripe
            .placements()
            .filter(|(_, placement)| nodes.contains(&placement.node))
            .map(|(shard, _)| shard)
            .collect()
    }

    /// How many reads each shard's node has in flight.
    fn readers(&self, read: &StripeRead) -> Vec<u64> {
        self.hedging.readers(read.stripe.shards.iter().map(|shard| Some(shard.placement?.node)))
    }
}
