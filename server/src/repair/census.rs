//! Counts the stripes that are short of a shard, and ranks them by how near they are to loss.
//!
//! Nothing is remembered about repairs that are due: the catalog and the set of dead nodes say it all,
//! so the answer is as true after a restart as before.

use std::collections::{BTreeSet, BinaryHeap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fano_codes::{Code, ShardSet};
use fano_protocol::admin::{StripeCounts, Tolerance};
use fano_protocol::{CodeId, NodeId, StripeId};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::Mutex;

use crate::catalog::records::{Garbage, Stripe};
use crate::catalog::{Catalog, CatalogError, Revision, Row, Span};
use crate::stripes::{Codec, Stripes, Zones};

/// More are found by the next survey.
const MAX_QUEUED: usize = 200_000;
const MAX_LOST_NAMED: usize = 1000;
/// Garbage is never repaired, and passes for live if it is collected between the scans of the stripes and of the marks.
/// So that it raises no alarm, the first few stripes that are degraded or lost are read again.
const CONFIRMED: u64 = 32;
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
    pub tolerance: Tolerance,
    /// Of each node that some stripe names.
    pub loads: HashMap<NodeId, Load>,
    pub living: BTreeSet<NodeId>,
    pub took: Duration,
    revision: Revision,
    finished: Instant,
}

#[derive(Clone, Copy, Default)]
pub struct Load {
    pub shards: u64,
    /// Roughly the bytes that they take up.
    pub weight: u64,
}

impl Load {
    pub fn of_shard(stripe: &Stripe, code: &Code) -> Self {
        const RECORD_BYTES: u64 = 128;
        Self { shards: 1, weight: stripe.bytes / code.k() as u64 + RECORD_BYTES }
    }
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
        self.stripes.cluster.catch_up().await?;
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
        let (started, zones) = (Instant::now(), Zones::of(&self.stripes.cluster.nodes()));
        let (mut counts, mut tolerance) = (StripeCounts::default(), Tolerance::default());
        let (mut queue, mut lost, mut loads) = (BinaryHeap::new(), Vec::new(), HashMap::<_, Load>::new());
        let (mut stripes, mut margins) = (live_stripes(&self.stripes.catalog), Margins::default());
        while let Some(Row { key: id, record: stripe, .. }) = stripes.try_next().await? {
            let codec = self.stripes.codecs.get(stripe.code).await?;
            let weight = Load::of_shard(&stripe, codec.code()).weight;
            for (_, home) in stripe.homes() {
                let load = loads.entry(home.node).or_default();
                *load = Load { shards: load.shards + 1, weight: load.weight + weight };
            }
            let missing = stripe.shards_without(|home| !home.damaged && living.contains(&home.node));
            let margin = margins.of(&codec, missing.clone());
            let is_rare = counts.degraded < CONFIRMED || (counts.lost < CONFIRMED && margin.is_none());
            if !missing.is_empty() && is_rare && self.stripes.catalog.get::<Stripe>(&id).await?.is_none() {
                continue;
            }
            counts.total += 1;
            counts.degraded += u64::from(!missing.is_empty());
            let Some(margin) = margin else {
                counts.lost += 1;
                lost.extend((lost.len() < MAX_LOST_NAMED).then_some(id));
                continue;
            };
            tolerance.nodes = Some(margin.min(tolerance.nodes.unwrap_or(usize::MAX)));
            let is_exposed =
                zones.split(&stripe).values().any(|zone| margins.of(&codec, zone.union(&missing)).is_none());
            tolerance.stripes_exposed_to_a_zone += u64::from(is_exposed);
            queue.extend((!missing.is_empty()).then_some((margin, id)));
            if queue.len() > MAX_QUEUED {
                queue.pop();
            }
        }
        tolerance.zone = (!zones.is_empty()).then_some(tolerance.stripes_exposed_to_a_zone == 0);
        let queue = queue.into_sorted_vec().into_iter().map(|(_, id)| id).collect();
        Ok(Survey {
            counts,
            queue,
            lost,
            tolerance,
            loads,
            living,
            took: started.elapsed(),
            revision,
            finished: Instant::now(),
        })
    }
}

/// Every stripe that is not under a garbage mark. Both sort by upload, so one pass over each pairs them up.
pub fn live_stripes(catalog: &Catalog) -> BoxStream<'static, Result<Row<Stripe>, CatalogError>> {
    let scans = (
        catalog.scan(Span::<Stripe>::all()),
        catalog.scan(Span::<Garbage>::all()).fuse(),
        Vec::<Row<Garbage>>::new(),
    );
    let next = |(mut stripes, mut marks, mut near): (
        BoxStream<'static, _>,
        stream::Fuse<BoxStream<'static, _>>,
        Vec<Row<Garbage>>,
    )| async move {
        while let Some(row) = stripes.try_next().await? {
            let Row::<Stripe> { key: id, .. } = row;
            // Holds the marks of this upload, and the first one after them.
            near.retain(|mark| mark.key.0 >= id.upload());
            while near.last().is_none_or(|mark| mark.key.0 == id.upload()) {
                let Some(mark) = marks.try_next().await? else { break };
                near.extend(Some(mark).filter(|mark: &Row<Garbage>| mark.key.0 >= id.upload()));
            }
            if !near.iter().any(|mark| mark.record.covers(&mark.key, id)) {
                return Ok::<_, CatalogError>(Some((row, (stripes, marks, near))));
            }
        }
        Ok(None)
    };
    stream::try_unfold(scans, next).boxed()
}

#[derive(Default)]
struct Margins(HashMap<(CodeId, ShardSet), Option<usize>>);

impl Margins {
    /// How many more losses a stripe is sure to survive. `None` if it is lost.
    fn of(&mut self, codec: &Codec, missing: ShardSet) -> Option<usize> {
        if self.0.len() > MAX_QUEUED {
            self.0.clear();
        }
        *self.0.entry((codec.id, missing)).or_insert_with_key(|(_, missing)| {
            let by_distance = codec.distance.saturating_sub(missing.len() + 1);
            codec
                .code()
                .survives(missing)
                .then(|| by_distance.max(codec.code().survives_one_more(missing).into()))
        })
    }
}
