//! Counts the stripes that are short of a shard, and ranks them by how near they are to loss.
//!
//! Nothing is remembered about repairs that are due: the catalog and the set of dead nodes say it all,
//! so the answer is as true after a restart as before.

use std::collections::{BTreeSet, BinaryHeap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fano_codes::ShardSet;
use fano_protocol::admin::StripeCounts;
use fano_protocol::{CodeId, NodeId, StripeId};
use futures::TryStreamExt;
use tokio::sync::Mutex;

use crate::catalog::records::{Garbage, Stripe};
use crate::catalog::{CatalogError, Revision, Span};
use crate::stripes::Stripes;

/// More are found by the next survey.
const MAX_QUEUED: usize = 200_000;
const MAX_LOST_NAMED: usize = 1000;
/// A survey that takes longer is not repeated for every change to the catalog.
const QUICK: Duration = Duration::from_millis(500);
/// The catalog is left alone this many times as long as a survey took.
pub const REST_FACTOR: u32 = 10;

pub struct Survey {
    pub counts: StripeCounts,
    /// Stripes that can be repaired, nearest to loss first.
    pub queue: Vec<StripeId>,
    /// Some of those that cannot.
    pub lost: Vec<StripeId>,
    pub living: BTreeSet<NodeId>,
    pub took: Duration,
    revision: Revision,
    finished: Instant,
}

pub struct Census {
    stripes: Arc<Stripes>,
    latest: Mutex<Option<Arc<Survey>>>,
}

impl Census {
    pub fn new(stripes: Arc<Stripes>) -> Self {
        Self { stripes, latest: Mutex::default() }
    }

    /// A survey of the catalog as it is now.
    pub async fn fresh(&self) -> Result<Arc<Survey>, CatalogError> {
        self.reuse_or_take(|_| false).await
    }

    /// A survey that knows of every death, but in a large catalog may lag behind recent writes.
    pub async fn recent(&self) -> Result<Arc<Survey>, CatalogError> {
        self.reuse_or_take(|survey| {
            survey.took > QUICK && survey.finished.elapsed() < survey.took * REST_FACTOR
        })
        .await
    }

    async fn reuse_or_take(&self, may_lag: impl Fn(&Survey) -> bool) -> Result<Arc<Survey>, CatalogError> {
        let mut latest = self.latest.lock().await;
        let (living, revision) = (self.stripes.cluster.living(), self.stripes.catalog.revision().await?);
        match latest
            .as_ref()
            .filter(|survey| survey.living == living && (survey.revision == revision || may_lag(survey)))
        {
            Some(survey) => Ok(survey.clone()),
            None => Ok(latest.insert(Arc::new(self.take(living, revision).await?)).clone()),
        }
    }

    async fn take(&self, living: BTreeSet<NodeId>, revision: Revision) -> Result<Survey, CatalogError> {
        let (started, catalog) = (Instant::now(), &self.stripes.catalog);
        let (mut counts, mut queue, mut lost) = (StripeCounts::default(), BinaryHeap::new(), Vec::new());
        let mut margins = HashMap::new();

        // Stripes and marks both sort by upload, so one pass over each pairs them up.
        let (mut stripes, mut marks) =
            (catalog.scan(Span::<Stripe>::all()), catalog.scan(Span::<Garbage>::all()));
        let (mut next_mark, mut own_marks) = (marks.try_next().await?, Vec::new());
        while let Some(row) = stripes.try_next().await? {
            while let Some(mark) = next_mark.take_if(|mark| mark.key.0 <= row.key.upload()) {
                own_marks.extend((mark.key.0 == row.key.upload()).then_some(mark));
                next_mark = marks.try_next().await?;
            }
            own_marks.retain(|mark| mark.key.0 == row.key.upload());
            if own_marks.iter().any(|mark| mark.record.covers(&mark.key, row.key)) {
                continue;
            }

            counts.total += 1;
            let missing = row.record.shards_without(|home| !home.damaged && living.contains(&home.node));
            if missing.is_empty() {
                continue;
            }
            counts.degraded += 1;
            match self.margin(&mut margins, row.record.code, missing).await? {
                Some(margin) => queue.push((margin, row.key)),
                None => {
                    counts.lost += 1;
                    lost.extend((lost.len() < MAX_LOST_NAMED).then_some(row.key));
                }
            }
            if queue.len() > MAX_QUEUED {
                queue.pop();
            }
        }
        let queue = queue.into_sorted_vec().into_iter().map(|(_, id)| id).collect();
        Ok(Survey {
            counts,
            queue,
            lost,
            living,
            took: started.elapsed(),
            revision,
            finished: Instant::now(),
        })
    }

    /// How many more losses a stripe is sure to survive. `None` if it is lost.
    async fn margin(
        &self,
        known: &mut HashMap<(CodeId, ShardSet), Option<usize>>,
        code: CodeId,
        missing: ShardSet,
    ) -> Result<Option<usize>, CatalogError> {
        let key = (code, missing);
        if let Some(&margin) = known.get(&key) {
            return Ok(margin);
        }
        let (codec, missing) = (self.stripes.codecs.get(code).await?, &key.1);
        let by_distance = codec.distance.saturating_sub(missing.len() + 1);
        let margin = codec
            .code()
            .survives(missing)
            .then(|| by_distance.max(codec.code().survives_one_more(missing).into()));
        if known.len() < MAX_QUEUED {
            known.insert(key, margin);
        }
        Ok(margin)
    }
}
