//! Chooses the shards that a read of one stripe goes to: around those that are lost, slow or busy.

use fano_codes::{Plan, ShardSet};
use fano_protocol::admin::NodeState;

use super::Error;
use super::stripe_reader::StripeReader;
use crate::catalog::records::Stripe;

impl StripeReader {
    /// Plans for the rest of the range. Shards that are in doubt are used only where nothing else will do.
    pub(super) async fn route(&mut self) -> Result<Plan, Error> {
        loop {
            let (cluster, stripe) = (&self.stripes.cluster, &self.stripe);
            if let Some(plan) = self.avoiding(&self.in_doubt()).await {
                self.stripes.degraded_reads.inc_by(u64::from(!plan.transform.outputs().is_empty()));
                return Ok(self.spread(plan).await);
            }
            let not_alive = stripe.shards_without(|home| cluster.state(home.node) != NodeState::Dead);
            let nowhere = stripe.shards_without(|home| cluster.node(home.node).is_some());
            for avoided in [&not_alive, &nowhere] {
                if let Some(plan) = self.avoiding(avoided).await {
                    self.stripes.degraded_reads.inc_by(u64::from(!plan.transform.outputs().is_empty()));
                    return Ok(plan);
                }
            }
            // A repair may have moved shards since the record was read.
            let latest = self.stripes.stripe_at(self.id, stripe.version()).await?;
            let place = |stripe: &Stripe, shard: usize| {
                stripe.shards[shard].home.map(|home| (home.node, home.attempt))
            };
            let moved =
                (0..stripe.shards.len()).filter(|&shard| place(stripe, shard) != place(&latest, shard));
            let moved = ShardSet::from_iter(moved);
            if moved.is_empty() {
                let unavailable = nowhere.union(&self.failed_here).to_vec();
                return Err(Error::Unreadable {
                    stripe: self.id,
                    spec: self.codec.spec.clone(),
                    unavailable,
                });
            }
            (self.stripe, self.failed_here) = (latest, self.failed_here.difference(&moved));
        }
    }

    /// A plan without the shards that are `late`, and whether it comes free because their nodes are known to
    /// have stopped answering.
    pub(super) async fn detour(&self, late: &ShardSet) -> Option<(Plan, bool)> {
        let known = self.in_doubt().union(&self.stalled());
        let is_free = !late.is_disjoint(&known);
        Some((self.avoiding(&if is_free { known } else { known.union(late) }).await?, is_free))
    }

    /// Goes around a node that has stalled. The readers of one busy shard also spread over its repair groups,
    /// unless each of those is a full decode.
    async fn spread(&self, plan: Plan) -> Plan {
        let (pace, stalled) = (&self.stripes.pace, self.stalled());
        let other = match plan.helpers[..] {
            _ if plan.helpers.iter().any(|&shard| stalled.contains(shard)) => {
                self.avoiding(&self.in_doubt().union(&stalled)).await
            }
            [only] if pace.is_hot(self.readers()[only], 0) => {
                let (avoided, readers) = (self.in_doubt().union(&stalled), self.readers());
                self.avoiding(&avoided.union(&ShardSet::from_iter([only]))).await.filter(|group| {
                    group.helpers.len() < self.codec.code().k().max(2)
                        && group.helpers.iter().all(|&helper| pace.is_hot(readers[only], readers[helper]))
                })
            }
            _ => None,
        };
        other.inspect(|_| pace.spread.inc()).unwrap_or(plan)
    }

    async fn avoiding(&self, avoided: &ShardSet) -> Option<Plan> {
        let is_wanted = |&shard: &usize| !self.layout.rows_touching(shard, &self.range).is_empty();
        let wanted = (0..self.codec.code().k()).filter(is_wanted).collect();
        // Idle helpers first, and chance among equals.
        let costs = Vec::from_iter(self.readers().iter().map(|readers| readers << 10 | fastrand::u64(..64)));
        self.codec.plan(&wanted, &avoided.union(&self.failed_here), &costs).await.ok()
    }

    fn in_doubt(&self) -> ShardSet {
        self.stripe.shards_without(|home| self.stripes.is_readable(home)).union(&self.failed_earlier)
    }

    fn stalled(&self) -> ShardSet {
        let nodes = self.stripes.pace.stalled();
        self.stripe.homes().filter(|(_, home)| nodes.contains(&home.node)).map(|(shard, _)| shard).collect()
    }

    fn readers(&self) -> Vec<u64> {
        self.stripes.pace.readers(self.stripe.shards.iter().map(|shard| shard.home.map(|home| home.node)))
    }
}
