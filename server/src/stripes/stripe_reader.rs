//! Reads a range of one stripe, a row at a time. It plans again whenever a shard fails, and races a second plan
//! against the first when one is slow.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use fano_codes::{Packing, Plan, ShardSet};
use fano_protocol::StripeId;
use fano_protocol::node::Purpose;
use tokio::time::{Instant, timeout_at};

use super::fetches::{Fetches, Need, Run};
use super::{Codec, Error, Layout, Stripes};
use crate::catalog::records::Stripe;

/// Fewer bytes are not worth leaving out of a request.
const NEGLIGIBLE_BYTES: usize = 4 << 10;

pub struct StripeReader {
    pub(super) stripes: Arc<Stripes>,
    pub(super) codec: Arc<Codec>,
    pub(super) id: StripeId,
    pub(super) stripe: Stripe,
    pub(super) layout: Layout,
    /// What is left to read.
    pub(super) range: Range<u64>,
    /// Shards that failed in the row being read, and those that failed in an earlier one.
    pub(super) failed_here: ShardSet,
    pub(super) failed_earlier: ShardSet,
    purpose: Purpose,
    /// What the last row was read by.
    plan: Option<Plan>,
    runs: Vec<(usize, Run)>,
}

/// A plan, and what it needs of the row being read.
type Racer = (Plan, Vec<Need>);

impl StripeReader {
    pub async fn new(
        stripes: &Arc<Stripes>,
        id: StripeId,
        stripe: Stripe,
        range: Range<u64>,
        purpose: Purpose,
    ) -> Result<Self, Error> {
        let (stripes, codec) = (stripes.clone(), stripes.codecs.get(stripe.code).await?);
        let (layout, (failed_here, failed_earlier, plan, runs)) =
            (Layout::of(&stripe, codec.code()), Default::default());
        Ok(Self {
            stripes,
            codec,
            id,
            stripe,
            layout,
            range,
            failed_here,
            failed_earlier,
            purpose,
            plan,
            runs,
        })
    }

    /// The wanted bytes of the next row, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Vec<Bytes>>, Error> {
        if self.range.is_empty() {
            return Ok(None);
        }
        let row = self.layout.row_of(self.range.start);
        let mut fetches = Fetches::new(self.stripes.clone(), row);
        let plan = self.race(row, &mut fetches).await?;
        let pieces = self.assemble(&plan, row, &fetches);

        self.range.start = self.layout.row_start(row + 1);
        self.failed_earlier = self.failed_earlier.union(&std::mem::take(&mut self.failed_here));
        self.runs = std::mem::take(&mut fetches.runs);
        self.runs.retain(|(shard, run)| plan.helpers.contains(shard) && !run.rows.is_empty());
        self.plan = Some(plan);
        fetches.leave();
        Ok(Some(pieces))
    }

    /// Returns the first plan that has all that it needs.
    async fn race(&mut self, row: usize, fetches: &mut Fetches) -> Result<Plan, Error> {
        let (stripes, started) = (self.stripes.clone(), Instant::now());
        let (pace, mut racers) = (&stripes.pace, Vec::<Racer>::new());
        let mut hedge_at = started + pace.delay();
        loop {
            while racers.is_empty() {
                let plan = match self.plan.take() {
                    Some(plan) => plan,
                    None => self.route().await?,
                };
                racers.extend(self.enter(plan, row, fetches));
            }
            let is_complete = |(_, needs): &Racer| needs.iter().all(|need| fetches.has(need));
            if let Some(winner) = racers.iter().position(is_complete) {
                pace.hedges_won.inc_by(u64::from(winner > 0));
                pace.record(started.elapsed(), racers[0].1.len());
                return Ok(racers.swap_remove(winner).0);
            }
            match timeout_at(hedge_at, fetches.next()).await {
                Ok(Ok(())) => {}
                Ok(Err((shard, error))) => {
                    stripes.report(shard.node.id, shard.id, &error).await;
                    self.failed_here.insert(shard.id.index());
                    racers.retain(|(plan, _)| !plan.helpers.contains(&shard.id.index()));
                }
                Err(_) => {
                    if let Some((plan, is_free)) = self.detour(&fetches.awaited()).await
                        && racers.iter().all(|(racing, _)| racing.helpers != plan.helpers)
                        && let extra =
                            self.needs(&plan, row).iter().filter(|need| !fetches.has_asked(need)).count()
                        && (is_free || pace.afford(extra))
                    {
                        pace.hedges.inc();
                        racers.extend(self.enter(plan, row, fetches));
                    }
                    hedge_at = Instant::now() + pace.delay();
                }
            }
        }
    }

    /// Asks for what the plan needs, unless another has. `None` if a helper's node has left the cluster.
    fn enter(&mut self, plan: Plan, row: usize, fetches: &mut Fetches) -> Option<Racer> {
        let (needs, last_row) = (self.needs(&plan, row), self.layout.row_of(self.range.end - 1));
        for need in &needs {
            if fetches.has_asked(need) {
                continue;
            }
            let Some(shard) = self.stripes.locate(self.id, &self.stripe, need.shard) else {
                self.failed_here.insert(need.shard);
                return None;
            };
            let run = (*need == self.whole(need.shard, row)).then(|| {
                match self.runs.iter().position(|(shard, run)| *shard == need.shard && run.rows.start == row)
                {
                    Some(place) => self.runs.swap_remove(place).1,
                    None => {
                        // Every helper is needed in full in the rows between the first and the last.
                        let ends_whole =
                            self.needs(&plan, last_row).contains(&self.whole(need.shard, last_row));
                        let rows = row..last_row + usize::from(ends_whole);
                        Run { cells: self.stripes.nodes.read(&shard, rows.clone(), self.purpose), rows }
                    }
                }
            });
            fetches.ask(need.clone(), shard, run, self.purpose);
        }
        Some((plan, needs))
    }

    /// A helper gives its own wanted bytes, and the blocks that match those to be rebuilt.
    fn needs(&self, plan: &Plan, row: usize) -> Vec<Need> {
        let (decoded, mut needs) = (self.decoded(plan, row), Vec::new());
        for &shard in &plan.helpers {
            let (own, matching) = (self.wanted(shard, row), self.matching(shard, decoded.clone()).bytes);
            let (both, whole) = (hull(own.clone(), matching.clone()), self.whole(shard, row));
            match () {
                () if both.is_empty() => {}
                () if both.len() > own.len() + matching.len() + NEGLIGIBLE_BYTES => {
                    needs.extend([own, matching].map(|bytes| Need { shard, bytes }))
                }
                () if both.len() + NEGLIGIBLE_BYTES > whole.bytes.len() => needs.push(whole),
                () => needs.push(Need { shard, bytes: both }),
            }
        }
        needs
    }

    fn assemble(&self, plan: &Plan, row: usize, fetches: &Fetches) -> Vec<Bytes> {
        let (decoded, transform) = (self.decoded(plan, row), &plan.transform);
        let mut rebuilt = Vec::new();
        if !decoded.is_empty() {
            let matching = |&shard: &usize| fetches.get(&self.matching(shard, decoded.clone()));
            let inputs = Vec::from_iter(transform.inputs().iter().map(matching));
            rebuilt =
                transform.compute(decoded.len(), &Vec::from_iter(inputs.iter().map(|bytes| &bytes[..])));
        }
        let wanted = (0..self.codec.code().k()).map(|shard| Need { shard, bytes: self.wanted(shard, row) });
        let piece = |need: Need| match transform.outputs().iter().position(|&output| output == need.shard) {
            Some(output) => Bytes::from(std::mem::take(&mut rebuilt[output]))
                .slice(need.bytes.start - decoded.start..need.bytes.end - decoded.start),
            None => fetches.get(&need),
        };
        wanted.filter(|need| !need.bytes.is_empty()).map(piece).collect()
    }

    /// The blocks of the row's data cells that the plan has to rebuild.
    fn decoded(&self, plan: &Plan, row: usize) -> Range<usize> {
        match plan.transform.outputs().iter().map(|&shard| self.wanted(shard, row)).fold(0..0, hull) {
            none if none.is_empty() => 0..0,
            bytes => {
                Packing::blocks_around(self.codec.code().field(), self.layout.data_cell_bytes(row), bytes)
            }
        }
    }

    fn wanted(&self, shard: usize, row: usize) -> Range<usize> {
        if shard < self.codec.code().k() { self.layout.overlap(row, shard, &self.range) } else { 0..0 }
    }

    /// Where some blocks of the data cells are in this shard's.
    fn matching(&self, shard: usize, blocks: Range<usize>) -> Need {
        let code = self.codec.code();
        Need {
            shard,
            bytes: if shard < code.k() { blocks } else { Packing::parity_blocks(code.field(), blocks) },
        }
    }

    fn whole(&self, shard: usize, row: usize) -> Need {
        self.matching(shard, 0..self.layout.data_cell_bytes(row))
    }
}

fn hull(a: Range<usize>, b: Range<usize>) -> Range<usize> {
    match (a.is_empty(), b.is_empty()) {
        (true, _) => b,
        (_, true) => a,
        _ => a.start.min(b.start)..a.end.max(b.end),
    }
}
