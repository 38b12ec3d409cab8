//! Placing a stripe so that it survives the loss of any one zone, where its code allows that.
//!
//! Counting shards in each zone is not enough. A code survives some sets of d or more losses and not
//! others, so what is tested is the very set of shards that a zone holds.

use std::collections::{BTreeMap, HashMap};

use fano_codes::{Code, ShardSet};
use fano_protocol::NodeId;

use super::Codec;
use crate::catalog::records::Stripe;
use crate::cluster::{Domain, Node};

/// A node for each shard that is not `left_out`, taken from `ranked`. The spares stay there, best first.
pub fn assign(codec: &Codec, ranked: &mut Vec<Node>, left_out: &ShardSet) -> Vec<Option<Node>> {
    let n = codec.code().n();
    let domains = if ranked.iter().any(|node| node.zone.is_some()) {
        choose_domains(codec, ranked)
    } else {
        vec![None; n]
    };
    let mut chosen = vec![None; n];
    for (shard, domain) in domains.iter().enumerate().filter(|(shard, _)| !left_out.contains(*shard)) {
        let place =
            ranked.iter().position(|node| domain.as_ref().is_some_and(|domain| node.domain() == *domain));
        chosen[shard] = place.map(|place| ranked.remove(place));
    }
    // What has no safe place goes where the stripe has least.
    for shard in (0..n).filter(|&shard| domains[shard].is_none() && !left_out.contains(shard)) {
        let crowding = |node: &Node| {
            chosen.iter().flatten().filter(|other| node.zone.is_some() && other.zone == node.zone).count()
        };
        let place = (0..ranked.len()).min_by_key(|&place| crowding(&ranked[place]));
        chosen[shard] = place.map(|place| ranked.remove(place));
    }
    chosen
}

/// Tries the best n nodes first, which keeps to their weights, and then all of them.
fn choose_domains(codec: &Codec, ranked: &[Node]) -> Vec<Option<Domain>> {
    let (n, most) = (codec.code().n(), codec.code().n() - codec.code().k());
    let mut layout = Vec::new();
    for limit in [n, usize::MAX] {
        let (mut counts, mut total) = (BTreeMap::<Domain, usize>::new(), 0);
        for node in ranked {
            let count = counts.entry(node.domain()).or_default();
            if *count < most && total < limit {
                (*count, total) = (*count + 1, total + 1);
            }
        }
        // In order of size, so that few shapes need to be worked out, and each only once.
        let mut counts = Vec::from_iter(counts.into_iter().filter(|&(_, count)| count > 0));
        fastrand::shuffle(&mut counts);
        counts.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        let partition = codec.partition(counts.iter().map(|&(_, count)| count).collect());
        layout = partition.iter().map(|domain| domain.map(|domain| counts[domain].0.clone())).collect();
        if layout.iter().all(Option::is_some) {
            break;
        }
    }
    layout
}

/// The zone of each node that has one.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Zones(HashMap<NodeId, String>);

impl Zones {
    pub fn of(nodes: &[Node]) -> Self {
        Self(nodes.iter().filter_map(|node| Some((node.address.id, node.zone.clone()?))).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The shards of a stripe in each zone.
    pub fn split(&self, stripe: &Stripe) -> BTreeMap<&str, ShardSet> {
        let mut zones = BTreeMap::<_, ShardSet>::new();
        for (index, shard) in stripe.shards.iter().enumerate().filter(|_| !self.is_empty()) {
            if let Some(zone) = shard.home.and_then(|home| self.0.get(&home.node)) {
                zones.entry(&**zone).or_default().insert(index);
            }
        }
        zones
    }

    /// Whether shard `index`, were it on `node`, could be rebuilt without anything in that node's zone.
    pub fn is_safe(&self, code: &Code, stripe: &Stripe, index: usize, node: NodeId) -> bool {
        let Some(zone) = self.0.get(&node) else { return true };
        let own = ShardSet::from_iter([index]);
        let others = self.split(stripe).remove(&**zone).unwrap_or_default().difference(&own);
        let rank = |shards: &ShardSet| code.recoverable_losses(shards);
        rank(&others.union(&own)) > rank(&others)
    }
}
