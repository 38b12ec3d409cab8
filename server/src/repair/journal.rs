//! The account of finished repairs: the log, the metrics and the latest few for the admin API.

use std::collections::VecDeque;

use fano_daemon::metrics::Registry;
use fano_protocol::admin::Repair;
use parking_lot::Mutex;
use prometheus::{Histogram, IntCounter};

const KEPT: usize = 1000;
const HELPER_BUCKETS: [f64; 14] =
    [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 10.0, 12.0, 16.0, 24.0, 32.0, 64.0];

pub struct Journal {
    latest: Mutex<VecDeque<Repair>>,
    repairs: IntCounter,
    shards: IntCounter,
    pub failures: IntCounter,
    pub moved_shards: IntCounter,
    read_bytes: IntCounter,
    written_bytes: IntCounter,
    helpers: Histogram,
    seconds: Histogram,
}

impl Journal {
    pub fn new(registry: &Registry) -> Self {
        Self {
            latest: Mutex::default(),
            moved_shards: registry.counter("fano_moved_shards_total", "Sound shards copied to another node"),
            repairs: registry.counter("fano_repairs_total", "Stripes repaired"),
            shards: registry.counter("fano_repaired_shards_total", "Shards rebuilt"),
            failures: registry.counter(
                "fano_repair_failures_total",
                "Attempts at a repair that a helper or a target failed",
            ),
            read_bytes: registry
                .counter("fano_repair_read_bytes_total", "Shard bytes read by finished repairs"),
            written_bytes: registry
                .counter("fano_repair_written_bytes_total", "Shard bytes written by finished repairs"),
            helpers: registry.histogram("fano_repair_helpers", "Nodes read by one repair", &HELPER_BUCKETS),
            seconds: registry.latency("fano_repair_duration_seconds", "Time taken by one repair"),
        }
    }

    pub fn record(&self, repair: Repair) {
        self.repairs.inc();
        self.shards.inc_by(repair.lost.len() as u64);
        self.read_bytes.inc_by(repair.bytes_read);
        self.written_bytes.inc_by(repair.bytes_written);
        self.helpers.observe(repair.helpers.len() as f64);
        self.seconds.observe(repair.seconds);
        let mut latest = self.latest.lock();
        if latest.len() == KEPT {
            latest.pop_front();
        }
        latest.push_back(repair);
    }

    /// Oldest first.
    pub fn latest(&self) -> Vec<Repair> {
        self.latest.lock().iter().cloned().collect()
    }
}
