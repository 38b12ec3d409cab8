//! How quickly the nodes are answering reads, and whether a read may go around one of them.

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
/// The estimate rises by this factor at a slower read, and falls by its nineteenth root at a quicker one. So it
/// settles where one read in twenty is slower.
const STEP: f64 = 1.1;
/// Extra reads that can be saved up, and those that come with time alone, for when every read is waiting.
const BURST: f64 = 256.0;
const TRICKLE_PER_SECOND: f64 = 10.0;
const MIN_STALL: Duration = Duration::from_millis(100);
/// With more stalled at once, it is the cluster that is slow, and going around them would only add to its load.
const MAX_STALLED: usize = 2;
/// Readers of one node from which on others may be asked in its place.
const HOT_READERS: u64 = 4;

pub struct Pace {
    /// Extra reads that each ordinary one pays for. With zero, nothing is routed around.
    share: f64,
    state: Arc<Mutex<State>>,
    pub hedges: IntCounter,
    pub hedges_won: IntCounter,
    pub spread: IntCounter,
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
    /// Since its last answer, or since it was last idle.
    silent_since: Instant,
}

/// One read of a node, until it is dropped.
pub struct Reading {
    state: Arc<Mutex<State>>,
    node: NodeId,
}

impl Pace {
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
            spread: registry.counter(
                "fano_spread_reads_total",
                "Reads sent around a busy or stalled node from the start",
            ),
        }
    }

    pub fn begin(&self, node: NodeId) -> Reading {
        let mut state = self.state.lock();
        state
            .nodes
            .entry(node)
            .or_insert_with(|| Load { readers: 0, silent_since: Instant::now() })
            .readers += 1;
        Reading { state: self.state.clone(), node }
    }

    /// Learns from a row that took so long, and so many reads.
    pub fn record(&self, took: Duration, reads: usize) {
        let mut state = self.state.lock();
        let factor = if took.as_secs_f64() > state.p95_seconds { STEP } else { STEP.powf(-1.0 / 19.0) };
        state.p95_seconds = (state.p95_seconds * factor).clamp(1e-3, MAX_DELAY.as_secs_f64());
        state.savings = BURST.min(state.savings + self.share * reads as f64);
    }

    /// How long a row may take before it is hedged.
    pub fn delay(&self) -> Duration {
        self.state.lock().delay()
    }

    /// Pays for so many extra reads, if the budget allows.
    pub fn afford(&self, reads: usize) -> bool {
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
        Some(Vec::from_iter(stalled.map(|(&node, _)| node)))
            .filter(|stalled| self.share > 0.0 && stalled.len() <= MAX_STALLED)
            .unwrap_or_default()
    }

    /// How many are reading each of these nodes.
    pub fn readers(&self, nodes: impl Iterator<Item = Option<NodeId>>) -> Vec<u64> {
        let state = self.state.lock();
        nodes
            .map(|node| node.and_then(|node| state.nodes.get(&node)).map_or(0, |load| load.readers))
            .collect()
    }

    /// Whether a node with so many readers should be spared, at the cost of a group whose busiest has `others`.
    pub fn is_hot(&self, readers: u64, others: u64) -> bool {
        self.share > 0.0 && readers >= HOT_READERS + 2 * others
    }
}

impl State {
    fn delay(&self) -> Duration {
        Duration::from_secs_f64(2.0 * self.p95_seconds).clamp(MIN_DELAY, MAX_DELAY)
    }
}

impl Reading {
    pub fn answered(self) {
        self.state.lock().nodes.entry(self.node).and_modify(|load| load.silent_since = Instant::now());
    }
}

impl Drop for Reading {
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

    fn pace(budget_percent: u8) -> Pace {
        Pace::new(budget_percent, &Registry::default())
    }

    #[tokio::test(start_paused = true)]
    async fn the_delay_follows_recent_latencies() {
        let (pace, mut rng) = (pace(5), fastrand::Rng::with_seed(1));
        for slowest_ms in [40, 150, 20] {
            (0..3000).for_each(|_| pace.record(Duration::from_micros(rng.u64(..slowest_ms * 1000)), 1));
            let delay_ms = pace.delay().as_millis() as u64;
            assert!(
                (slowest_ms * 3 / 2..slowest_ms * 5 / 2).contains(&delay_ms),
                "{delay_ms} for {slowest_ms}"
            );
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_cluster_in_which_every_read_is_slow_gets_only_its_budget_of_extra_ones() {
        for (percent, allowed) in [(0, 0), (5, 5000 + BURST as usize)] {
            let pace = pace(percent);
            let hedged = (0..100_000).filter(|_| {
                pace.record(MAX_DELAY, 1);
                pace.afford(3)
            });
            assert!((allowed * 9 / 10..=allowed).contains(&(3 * hedged.count())));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_node_is_stalled_until_it_answers_unless_most_are() {
        let (pace, nodes) = (pace(5), [(); 3].map(|()| NodeId::random()));
        let (_stuck, answering) = (pace.begin(nodes[0]), pace.begin(nodes[0]));
        tokio::time::sleep(3 * MAX_DELAY).await;
        assert_eq!(pace.stalled(), [nodes[0]]);
        answering.answered();
        assert_eq!(pace.stalled(), []);
        let _all = nodes.map(|node| pace.begin(node));
        tokio::time::sleep(3 * MAX_DELAY).await;
        assert_eq!(pace.stalled(), []);
    }
}
