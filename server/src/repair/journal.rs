//! The account of finished repairs: the log, the metrics and the latest few for the admin API.

use std::collections::VecDeque;
use std::time::Instant;

use fano_daemon::metrics::Registry;
use fano_protocol::admin::{Repair, RepairRound};
use parking_lot::Mutex;
use prometheus::{Histogram, IntCounter, IntGauge};

const KEPT: usize = 1000;
const HELPER_BUCKETS: [f64; 14] =
    [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 10.0, 12.0, 16.0, 24.0, 32.0, 64.0];

pub struct Journal {
    latest: Mutex<VecDeque<Repair>>,
    round: Mutex<Option<Round>>,
    pub queued: IntGauge,
    repairs: IntCounter,
    shards: IntCounter,
    pub failures: IntCounter,
    pub moved_shards: IntCounter,
    read_bytes: IntCounter,
    written_bytes: IntCounter,
    helpers: Histogram,
    seconds: Histogram,
}

struct Round {
    totals: RepairRound,
    started: Instant,
    /// The start of its latest pass, and the stripes that were done by then. Time spent waiting sets no pace.
    pass: (Instant, u64),
}

impl Journal {
    pub fn new(registry: &Registry) -> Self {
        Self {
            latest: Mutex::default(),
            round: Mutex::default(),
            queued: registry
                .gauge("fano_repair_queue_stripes", "Stripes that are waiting for repair or under it"),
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

    /// It goes on with the round of the last pass, unless that left nothing to repair.
    pub fn begin_pass(&self, stripes: u64) {
        let (mut round, now) = (self.round.lock(), Instant::now());
        match &mut *round {
            Some(round) if self.queued.get() > 0 => round.pass = (now, round.totals.stripes_done),
            _ if stripes > 0 => {
                *round = Some(Round { totals: RepairRound::default(), started: now, pass: (now, 0) })
            }
            _ => {}
        }
        self.queued.set(stripes as i64);
    }

    /// It is whole, or gone. That may have taken several repairs, or none.
    pub fn finish_stripe(&self) {
        let mut round = self.round.lock();
        round.iter_mut().for_each(|round| round.totals.stripes_done += 1);
        self.queued.dec();
    }

    pub fn round(&self) -> Option<RepairRound> {
        self.round.lock().as_ref().map(|Round { totals, pass: (since, before), .. }| {
            let (stripes_left, done) = (self.queued.get() as u64, totals.stripes_done - before);
            let seconds_left =
                (done > 0).then(|| since.elapsed().as_secs_f64() * stripes_left as f64 / done as f64);
            RepairRound { stripes_left, seconds_left, ..totals.clone() }
        })
    }

    pub fn record(&self, repair: Repair) {
        if let Some(Round { totals, started, .. }) = &mut *self.round.lock() {
            totals.bytes_read += repair.bytes_read;
            totals.bytes_written += repair.bytes_written;
            totals.reed_solomon_bytes += repair.reed_solomon_bytes;
            (totals.seconds, totals.latest) = (started.elapsed().as_secs_f64(), Some(repair.clone()));
        }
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
