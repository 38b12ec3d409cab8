//! The hedge policy: when a read has waited long enough to be sent to other nodes as well, and whether the cluster can
//! afford that.
//!
//! A hedge helps against one slow node, and harms a cluster that is slow as a whole. So hedges are paid for from a
//! budget that ordinary reads fill.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use fano_daemon::metrics::Registry;
use fano_protocol::NodeId;
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::time::Instant;

const MIN_DELAY: Duration = Duration::from_millis(20);
const MAX_DELAY: Duration = Duration::from_millis(400);
/// The estimate of the 95th percentile rises by this factor at a slower read, and falls by its nineteenth root at a
/// quicker one. So it settles where one read in twenty is slower.
const STEP: f64 = 1.1;
/// The budget can save up this many extra reads.
const BURST: f64 = 256.0;
/// The budget also grows with time, so that it does not stay empty while every read is waiting for one node.
const TRICKLE_PER_SECOND: f64 = 10.0;
const MIN_STALL: Duration = Duration::from_millis(100);
/// If more nodes than this have stalled, it is the cluster that is slow, and going around them would add to its load.
const MAX_STALLED: usize = 2;
/// Once a node has this many readers, others may be asked in its place.
const HOT_READERS: u64 = 4;

pub struct HedgePolicy {
    /// Each ordinary read pays for this many extra ones. With zero, no node is ever gone around.
    share: f64,
    state: Arc<Mutex<State>>,
    hedges: IntCounter,
    hedges_won: IntCounter,
}

struct State {
    p95_seconds: f64,
    savings: f64,
    saved_until: Instant,
    /// The nodes that are being read.
    nodes: HashMap<NodeId, Load>,
}

struct Load {
    readers: u64,
    /// The time of the node's last answer, or of the first read since it was idle.
    silent_since: Instant,
}

/// Counts as one reader of a node until it is dropped.
pub struct PendingRead {
    state: Arc<Mutex<State>>,
    node: NodeId,
}

impl HedgePolicy {
    pub fn new(budget_percent: u8, registry: &Registry) -> Self {
        let state = State {
            p95_seconds: MAX_DELAY.as_secs_f64(),
            savings: BURST,
            saved_until: Instant::now(),
            nodes: HashMap::new(),
        };
        Self {
            share: f64::from(budget_percent) / 100.0,
            state: Arc::new(Mutex::new(state)),
            hedges: registry
                .counter("fano_hedged_reads_total", "Slow reads that were also sent to other nodes"),
            hedges_won: registry
                .counter("fano_hedged_reads_won_total", "Hedged reads that the other nodes won"),
        }
    }

    pub fn begin(&self, node: NodeId) -> PendingRead {
        let mut state = self.state.lock();
        state
            .nodes
            .entry(node)
            .or_insert_with(|| Load { readers: 0, silent_since: Instant::now() })
            .readers += 1;
        PendingRead { state: self.state.clone(), node }
    }

    /// Learns from a row that has been read, and credits the budget for the `reads` of its first plan.
    pub fn note_row(&self, took: Duration, reads: usize, hedge_won: bool) {
        self.hedges_won.inc_by(hedge_won.into());
        let mut state = self.state.lock();
        let factor = if took.as_secs_f64() > state.p95_seconds { STEP } else { STEP.powf(-1.0 / 19.0) };
        state.p95_seconds = (state.p95_seconds * factor).clamp(1e-3, MAX_DELAY.as_secs_f64());
        state.savings = BURST.min(state.savings + self.share * reads as f64);
    }

    /// How long a row may take before it is hedged.
    pub fn delay(&self) -> Duration {
        self.state.lock().delay()
    }

    /// Whether a hedge may go ahead. If so it is counted, and unless it `is_free` the budget has paid for it.
    pub fn allow_hedge(&self, extra_reads: usize, is_free: bool) -> bool {
        let is_allowed = is_free || self.pay_for(extra_reads);
        self.hedges.inc_by(is_allowed.into());
        is_allowed
    }

    fn pay_for(&self, reads: usize) -> bool {
        let (mut state, now) = (self.state.lock(), Instant::now());
        let waited = now - std::mem::replace(&mut state.saved_until, now);
        state.savings = BURST.min(state.savings + TRICKLE_PER_SECOND * waited.as_secs_f64());
        let can_pay = self.share > 0.0 && state.savings >= reads as f64;
        if can_pay {
            state.savings -= reads as f64;
        }
        can_pay
    }

    /// The few nodes that are being asked, and have answered nobody for a while.
    pub fn stalled(&self) -> Vec<NodeId> {
        let (state, now) = (self.state.lock(), Instant::now());
        let limit = MIN_STALL.max(2 * state.delay());
        let stalled = state.nodes.iter().filter(|(_, load)| now - load.silent_since > limit);
        let stalled = Vec::from_iter(stalled.map(|(&node, _)| node));
        if self.share > 0.0 && stalled.len() <= MAX_STALLED { stalled } else { Vec::new() }
    }

    /// How many are reading each of these nodes.
    pub fn readers(&self, nodes: impl Iterator<Item = Option<NodeId>>) -> Vec<u64> {
        let state = self.state.lock();
        nodes
            .map(|node| node.and_then(|node| state.nodes.get(&node)).map_or(0, |load| load.readers))
            .collect()
    }

    /// Whether a node with this many `readers` should be spared, at the cost of a node that has `others`.
    pub fn is_hot(&self, readers: u64, others: u64) -> bool {
        self.share > 0.0 && readers >= HOT_READERS + 2 * others
    }
}

impl State {
    fn delay(&self) -> Duration {
        Duration::from_secs_f64(2.0 * self.p95_seconds).clamp(MIN_DELAY, MAX_DELAY)
    }
}

impl PendingRead {
    pub fn answered(self) {
        self.state.lock().nodes.entry(self.node).and_modify(|load| load.silent_since = Instant::now());
    }
}

impl Drop for PendingRead {
    fn drop(&mut self) {
        let mut state = self.state.lock();
        match state.nodes.get_mut(&self.node) {
            Some(load) if load.readers > 1 => load.readers -= 1,
            _ => _ = state.nodes.remove(&self.node),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn policy(budget_percent: u8) -> HedgePolicy {
        HedgePolicy::new(budget_percent, &Registry::default())
    }

    #[tokio::test(start_paused = true)]
    async fn the_delay_follows_recent_latencies() {
        let (policy, mut rng) = (policy(5), fastrand::Rng::with_seed(1));
        for slowest_ms in [40, 150, 20] {
            (0..3000)
                .for_each(|_| policy.note_row(Duration::from_micros(rng.u64(..slowest_ms * 1000)), 1, false));
            let delay_ms = policy.delay().as_millis() as u64;
            assert!(
                (slowest_ms * 3 / 2..slowest_ms * 5 / 2).contains(&delay_ms),
                "{delay_ms} for {slowest_ms}"
            );
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_cluster_in_which_every_read_is_slow_gets_only_its_budget_of_extra_ones() {
        for (percent, allowed) in [(0, 0), (5, 5000 + BURST as usize)] {
            let policy = policy(percent);
            let hedged = (0..100_000).filter(|_| {
                policy.note_row(MAX_DELAY, 1, false);
                policy.allow_hedge(3, false)
            });
            assert!((allowed * 9 / 10..=allowed).contains(&(3 * hedged.count())));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_node_is_stalled_until_it_answers_unless_most_are() {
        let (policy, nodes) = (policy(5), [(); 3].map(|()| NodeId::random()));
        let (_stuck, answering) = (policy.begin(nodes[0]), policy.begin(nodes[0]));
        tokio::time::sleep(3 * MAX_DELAY).await;
        assert_eq!(policy.stalled(), [nodes[0]]);
        answering.answered();
        assert_eq!(policy.stalled(), []);
        let _all = nodes.map(|node| policy.begin(node));
        tokio::time::sleep(3 * MAX_DELAY).await;
        assert_eq!(policy.stalled(), []);
    }
}
