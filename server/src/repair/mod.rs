//! The repair daemon: surveys the stripes whenever something has happened, and rebuilds what is missing,
//! nearest to loss first.

mod census;
mod job;
mod journal;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fano_daemon::metrics::Registry;
use fano_protocol::StripeId;
use fano_protocol::admin::Repair;
use futures::{StreamExt, stream};
use prometheus::IntGauge;
use tokio::sync::RwLock;
use tokio::time::sleep;

use self::census::{Census, REST_FACTOR, Survey};
use self::job::{Blocked, Pass};
use self::journal::Journal;
use crate::stripes::Stripes;

const CONCURRENCY: usize = 8;
/// Between passes while some stripe is waiting.
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// Between passes when nothing is known to be wrong.
const IDLE_PAUSE: Duration = Duration::from_secs(300);

pub struct Repairer {
    stripes: Arc<Stripes>,
    pub census: Census,
    journal: Journal,
    /// Shared from a repair's commit until it is in the journal.
    committing: RwLock<()>,
    queued: IntGauge,
}

/// What has been logged already, so that each trouble is named once.
#[derive(Default)]
struct Reported {
    lost: BTreeSet<StripeId>,
    blocked: BTreeSet<Blocked>,
}

impl Repairer {
    pub fn new(stripes: Arc<Stripes>, registry: &Registry) -> Self {
        Self {
            census: Census::new(stripes.clone()),
            stripes,
            journal: Journal::new(registry),
            committing: RwLock::default(),
            queued: registry
                .gauge("fano_repair_queue_stripes", "Stripes that are waiting for repair or under it"),
        }
    }

    /// The latest repairs. Whatever a survey has shown as repaired is among them.
    pub async fn latest(&self) -> Vec<Repair> {
        self.catch_up().await;
        self.journal.latest()
    }

    /// Waits until the journal has every repair that the catalog has.
    pub async fn catch_up(&self) {
        drop(self.committing.write().await);
    }

    /// Never returns.
    pub async fn run(self: Arc<Self>) {
        let (cluster, mut reported) = (&self.stripes.cluster, Reported::default());
        loop {
            cluster.settle().await;
            let mut changes = cluster.changes();
            let (pause, rest) = match self.census.fresh().await {
                Ok(survey) => {
                    let (is_whole, repaired) = self.pass(&survey, &mut reported).await;
                    // Surveys that lead nowhere must not keep the catalog busy.
                    let rest = if repaired > 0 { survey.took } else { survey.took * REST_FACTOR };
                    (if is_whole { IDLE_PAUSE } else { RETRY_PAUSE }, rest)
                }
                Err(error) => {
                    tracing::error!("cannot look for stripes to repair: {error}");
                    (RETRY_PAUSE, RETRY_PAUSE)
                }
            };
            let damage_or_time = async {
                sleep(rest).await;
                _ = tokio::time::timeout(pause, self.stripes.damage.notified()).await;
            };
            tokio::select! {
                _ = changes.changed() => {}
                () = damage_or_time => {}
            }
        }
    }

    /// Works through a survey's queue. Returns whether that left nothing to repair, and how many stripes
    /// were repaired.
    async fn pass(self: &Arc<Self>, survey: &Survey, reported: &mut Reported) -> (bool, u64) {
        for stripe in survey.lost.iter().filter(|stripe| !reported.lost.contains(stripe)) {
            tracing::error!("stripe {stripe} cannot be read or repaired until one of its nodes returns");
        }
        reported.lost = survey.lost.iter().copied().collect();
        self.queued.set((survey.counts.degraded - survey.counts.lost) as i64);

        let (pass, started, mut blocked) = (Pass::default(), Instant::now(), BTreeMap::new());
        let jobs =
            stream::iter(survey.queue.clone()).map(|id| self.repair(id, &pass)).buffer_unordered(CONCURRENCY);
        // A further death changes which stripes are the most urgent, and what their plans should be.
        let mut jobs = std::pin::pin!(jobs.take_until(self.another_death(survey)));
        while let Some(outcome) = jobs.next().await {
            match outcome {
                Ok(()) => self.queued.dec(),
                Err(reason) => *blocked.entry(reason).or_insert(0) += 1,
            }
        }

        let totals = *pass.totals.lock();
        if totals.stripes > 0 {
            let (stripes, read, written) = (totals.stripes, totals.bytes_read, totals.bytes_written);
            tracing::info!(
                "repaired {stripes} stripes in {:.1?}: {read} bytes read, {written} written",
                started.elapsed()
            );
        }
        for (reason, stripes) in blocked.iter().filter(|(reason, _)| !reported.blocked.contains(reason)) {
            tracing::warn!("{stripes} stripes are waiting for repair: {reason}");
        }
        reported.blocked = blocked.into_keys().collect();
        (self.queued.get() == 0, totals.stripes)
    }

    async fn another_death(&self, survey: &Survey) {
        let mut changes = self.stripes.cluster.changes();
        while survey.living.is_subset(&self.stripes.cluster.living()) {
            _ = changes.changed().await;
        }
    }
}
