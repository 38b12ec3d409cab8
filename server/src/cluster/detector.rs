//! Decides who is up, who is suspect and who is dead, from how long each node has been silent. It does no I/O and
//! reads no clock: `liveness.rs` feeds it.

use std::time::Duration;

use fano_protocol::admin::NodeState;

use crate::catalog::records::{NodeMode, NodeRecord};

const MISSED_HEARTBEATS_UNTIL_SUSPECT: u32 = 4;
/// A node is overdue once its heartbeat is this many times as late as those of the others.
const DELAY_FACTOR: u32 = 4;

/// What one server knows of one node's signs of life. Time in which the server was stalled or down does not count.
#[derive(Clone, Copy, Debug, Default)]
pub struct Liveness {
    /// The time since this server had a heartbeat of the node.
    pub silent_for: Duration,
    /// The time since any server had one. A death goes by this, since a node that only one server cannot hear lives.
    pub missing_for: Duration,
    /// The silence that the last heartbeat ended.
    pub last_gap: Duration,
    /// A request to the node has failed since its last heartbeat.
    pub has_failed: bool,
}

impl Liveness {
    pub fn hear(&mut self) {
        *self = Self { last_gap: self.silent_for, ..Self::default() };
    }

    pub fn age(&mut self, elapsed: Duration) {
        self.silent_for += elapsed;
        self.missing_for += elapsed;
    }
}

#[derive(Clone, Copy)]
pub struct FailureDetector {
    pub dead_after: Duration,
    pub heartbeat_interval: Duration,
}

impl FailureDetector {
    pub fn new(dead_after: Duration) -> Self {
        let heartbeat_interval = (dead_after / 10).clamp(Duration::from_millis(10), Duration::from_secs(1));
        Self { dead_after, heartbeat_interval }
    }

    /// Suspicion is cheap, since it only makes requests go elsewhere, so any one sign causes it. Death starts a
    /// rebuild, so only the catalog's record says that a node is dead, and all servers agree on it.
    pub fn state(&self, record: &NodeRecord, is_admitted: bool, liveness: &Liveness) -> NodeState {
        if record.dead {
            NodeState::Dead
        } else if !is_admitted || liveness.has_failed || self.is_silent(liveness) {
            NodeState::Suspect
        } else if record.mode == NodeMode::Draining {
            NodeState::Draining
        } else {
            NodeState::Up
        }
    }

    pub fn is_silent(&self, liveness: &Liveness) -> bool {
        liveness.silent_for > MISSED_HEARTBEATS_UNTIL_SUSPECT * self.heartbeat_interval
    }

    /// Whether the leader should record the node as dead. Failed requests never kill a node: it may only be busy.
    pub fn is_gone(&self, liveness: &Liveness) -> bool {
        liveness.missing_for >= self.dead_after
    }

    /// Whether the node will be declared dead within `window`, unless it speaks.
    pub fn is_about_to_die(&self, liveness: &Liveness, window: Duration) -> bool {
        self.is_silent(liveness) && liveness.missing_for + window >= self.dead_after
    }

    /// Whether the node has missed a heartbeat, and by far more than the nodes in `all` usually do. If all are late,
    /// it is this server or the network that is overloaded, and giving up on one of them would not help.
    pub fn is_overdue<'a>(&self, liveness: &Liveness, all: impl Iterator<Item = &'a Liveness>) -> bool {
        let Some(lateness) = liveness.silent_for.checked_sub(self.heartbeat_interval * 3 / 2) else {
            return false;
        };
        let speaking = all.filter(|other| !self.is_silent(other));
        let mut gaps = Vec::from_iter(speaking.map(|other| other.silent_for.max(other.last_gap)));
        gaps.sort_unstable();
        let median_gap = gaps.get(gaps.len().saturating_sub(1) / 2).copied().unwrap_or_default();
        lateness > DELAY_FACTOR * median_gap.saturating_sub(self.heartbeat_interval)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Heartbeats come every second.
    fn detector() -> FailureDetector {
        FailureDetector::new(Duration::from_secs(60))
    }

    fn silence(here: u64, everywhere: u64) -> Liveness {
        let [silent_for, missing_for] = [here, everywhere].map(Duration::from_secs);
        Liveness { silent_for, missing_for, ..Liveness::default() }
    }

    #[test]
    fn any_one_sign_makes_a_node_suspect_and_only_its_record_makes_it_dead() {
        use NodeState::*;
        let serving = NodeRecord {
            address: String::new(),
            tls: false,
            zone: None,
            dead: false,
            mode: NodeMode::Serving,
        };
        let draining = NodeRecord { mode: NodeMode::Draining, ..serving.clone() };
        let dead = NodeRecord { dead: true, ..serving.clone() };
        let failed = Liveness { has_failed: true, ..silence(0, 0) };
        for (case, record, is_admitted, liveness, state) in [
            ("just heard", &serving, true, silence(0, 0), Up),
            ("four heartbeats late", &serving, true, silence(4, 4), Up),
            ("five heartbeats late", &serving, true, silence(5, 5), Suspect),
            ("heard only by others", &serving, true, silence(5, 0), Suspect),
            ("a request failed", &serving, true, failed, Suspect),
            ("not heard since the server started", &serving, false, silence(0, 0), Suspect),
            ("gone, but not yet recorded", &serving, true, silence(99, 99), Suspect),
            ("draining", &draining, true, silence(0, 0), Draining),
            ("draining and silent", &draining, true, silence(5, 5), Suspect),
            ("recorded as dead", &dead, true, silence(0, 0), Dead),
        ] {
            assert_eq!(detector().state(record, is_admitted, &liveness), state, "{case}");
        }
    }

    #[test]
    fn a_node_dies_only_when_no_server_has_heard_it_for_dead_after() {
        for (case, liveness, is_about_to_die, is_gone) in [
            ("briefly away", silence(30, 30), false, false),
            ("nearly out of time", silence(58, 58), true, false),
            ("out of time", silence(60, 60), true, true),
            ("cut off from this server alone", silence(600, 1), false, false),
            ("failing requests, and beating", Liveness { has_failed: true, ..silence(0, 0) }, false, false),
        ] {
            let window = Duration::from_secs(3);
            let found = (detector().is_about_to_die(&liveness, window), detector().is_gone(&liveness));
            assert_eq!(found, (is_about_to_die, is_gone), "{case}");
        }
    }

    #[test]
    fn a_late_node_is_overdue_only_while_the_others_are_on_time() {
        for (silences, last_gap, is_overdue) in [
            ([3, 3, 1, 0, 0], 1, true),
            ([3, 3, 2, 2, 0], 1, false),
            ([3, 0, 0, 0, 0], 2, false),
            ([1, 0, 0, 0, 0], 1, false),
        ] {
            let last_gap = Duration::from_secs(last_gap);
            let all = silences.map(|seconds| Liveness { last_gap, ..silence(seconds, seconds) });
            assert_eq!(detector().is_overdue(&all[0], all.iter()), is_overdue, "{silences:?}");
        }
    }
}
