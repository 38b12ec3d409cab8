//! Reads a range of one stripe, a row at a time. It plans again whenever a shard fails, and races a second plan
//! against the first when that one is slow.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use fano_codes::{Packing, Plan};
use fano_protocol::node::{Purpose, ShardAt};
use tokio::time::{Instant, timeout_at};

use super::fetches::{Fetcher, Fetches, Need, Request, Run};
use super::routes::{Detour, Router, StripeRead};
use crate::data::error::DataError;

/// Leaving fewer bytes than this out of a request is not worth a request of another kind.
const NEGLIGIBLE_BYTES: usize = 4 << 10;

pub struct StripeReader {
    router: Arc<Router>,
    fetcher: Arc<Fetcher>,
    read: StripeRead,
    purpose: Purpose,
    /// The plan that the last row was read by. The next row starts with it, and so goes on with its runs.
    last_plan: Option<Plan>,
    runs: Vec<(usize, Run)>,
}

/// A plan in the race for one row, and what it needs of that row.
struct Racer {
    plan: Plan,
    needs: Vec<Need>,
}

impl StripeReader {
    pub(super) fn new(
        router: Arc<Router>,
        fetcher: Arc<Fetcher>,
        read: StripeRead,
        purpose: Purpose,
    ) -> Self {
        Self { router, fetcher, read, purpose, last_plan: None, runs: Vec::new() }
    }

    /// The wanted bytes of the next row, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Vec<Bytes>>, DataError> {
        if self.read.range.is_empty() {
            return Ok(None);
        }
        let row = self.read.layout.row_of(self.read.range.start);
        let mut fetches = Fetches::new(self.fetcher.clone(), row);
        let plan = self.race(row, &mut fetches).await?;
        let pieces = self.assemble(&plan, row, &fetches);

        self.read.finish_row(row);
        self.runs = fetches.finish();
        self.runs.retain(|(shard, run)| plan.helpers.contains(shard) && !run.rows.is_empty());
        self.last_plan = Some(plan);
        Ok(Some(pieces))
    }

    /// Returns the first plan that has all that it needs. The race ends because every request has a time limit, and
    /// every failure rules a shard out, until the router has no plan left.
    async fn race(&mut self, row: usize, fetches: &mut Fetches) -> Result<Plan, DataError> {
        let (fetcher, started) = (self.fetcher.clone(), Instant::now());
        let (hedging, mut racers) = (fetcher.hedging(), Vec::<Racer>::new());
        let mut hedge_at = started + hedging.delay();
        loop {
            while racers.is_empty() {
                let plan = match self.last_plan.take() {
                    Some(plan) => plan,
                    None => self.router.route(&mut self.read).await?,
                };
                racers.extend(self.start(plan, row, fetches));
            }
            if let Some(winner) =
                racers.iter().position(|racer| racer.needs.iter().all(|need| fetches.has(need)))
            {
                hedging.note_row(started.elapsed(), racers[0].needs.len(), winner > 0);
                return Ok(racers.swap_remove(winner).plan);
            }
            match timeout_at(hedge_at, fetches.next()).await {
                Ok(Ok(())) => {}
                Ok(Err((shard, error))) => {
                    fetches.report(&shard, &error).await;
                    self.read.note_failure(shard.id.index());
                    racers.retain(|racer| !racer.plan.helpers.contains(&shard.id.index()));
                }
                Err(_slow) => {
                    let hedge = self.hedge(&racers, row, fetches).await;
                    racers.extend(hedge);
                    hedge_at = Instant::now() + hedging.delay();
                }
            }
        }
    }

    /// Starts a plan without the shards that are late, if there is a new one and the policy allows it.
    async fn hedge(&mut self, racers: &[Racer], row: usize, fetches: &mut Fetches) -> Option<Racer> {
        let Detour { plan, is_free } = self.router.detour(&self.read, &fetches.awaited()).await?;
        let is_new = racers.iter().all(|racer| racer.plan.helpers != plan.helpers);
        let extra_reads = self.needs(&plan, row).iter().filter(|need| !fetches.has_asked(need)).count();
        if is_new && self.fetcher.hedging().allow_hedge(extra_reads, is_free) {
            self.start(plan, row, fetches)
        } else {
            None
        }
    }

    /// Asks for what the plan needs and no other plan has asked for. Returns `None` if a helper's node has left the
    /// cluster.
    fn start(&mut self, plan: Plan, row: usize, fetches: &mut Fetches) -> Option<Racer> {
        let needs = self.needs(&plan, row);
        for need in &needs {
            if fetches.has_asked(need) {
                continue;
            }
            let Some(shard) = self.router.locate(&self.read, need.shard) else {
                self.read.note_failure(need.shard);
                return None;
            };
            let request = match *need == self.whole_cell(need.shard, row) {
                _ if self.read.is_pack => Request::Span,
                true => Request::Run(self.run_from(row, &shard, &plan).into()),
                false => Request::Within,
            };
            fetches.ask(need.clone(), shard, request, self.purpose);
        }
        Some(Racer { plan, needs })
    }

    /// The run that brings the shard's cell of `row`: the one from the last row, or else a new one.
    fn run_from(&mut self, row: usize, shard: &ShardAt, plan: &Plan) -> Run {
        let index = shard.id.index();
        if let Some(place) = self.runs.iter().position(|(of, run)| *of == index && run.rows.start == row) {
            return self.runs.swap_remove(place).1;
        }
        // Every helper is needed in full in the rows between the first and the last, but perhaps not in the last.
        let last_row = self.read.layout.row_of(self.read.range.end - 1);
        let ends_whole = self.needs(plan, last_row).contains(&self.whole_cell(index, last_row));
        self.fetcher.open_run(shard, row..last_row + usize::from(ends_whole), self.purpose)
    }

    /// What a plan needs of a row. Each helper gives its own wanted bytes, and the blocks that match those which are to
    /// be rebuilt. The two go in one request unless they are far apart.
    fn needs(&self, plan: &Plan, row: usize) -> Vec<Need> {
        let (decoded, mut needs) = (self.blocks_to_decode(plan, row), Vec::new());
        for &shard in &plan.helpers {
            let (own, matching) = (self.wanted(shard, row), self.matching(shard, decoded.clone()).bytes);
            let (both, whole) = (hull(own.clone(), matching.clone()), self.whole_cell(shard, row));
            if both.is_empty() {
                continue;
            } else if both.len() > own.len() + matching.len() + NEGLIGIBLE_BYTES {
                needs.extend([own, matching].map(|bytes| Need { shard, bytes }));
            } else if !self.read.is_pack && both.len() + NEGLIGIBLE_BYTES > whole.bytes.len() {
                needs.push(whole);
            } else {
                needs.push(Need { shard, bytes: both });
            }
        }
        needs
    }

    /// Decodes what the plan did not fetch, and puts the row's wanted bytes in order.
    fn assemble(&self, plan: &Plan, row: usize, fetches: &Fetches) -> Vec<Bytes> {
        let (decoded, transform) = (self.blocks_to_decode(plan, row), &plan.transform);
        let mut rebuilt = Vec::new();
        if !decoded.is_empty() {
            let matching = |&shard: &usize| fetches.get(&self.matching(shard, decoded.clone()));
            let inputs = Vec::from_iter(transform.inputs().iter().map(matching));
            rebuilt =
                transform.compute(decoded.len(), &Vec::from_iter(inputs.iter().map(|bytes| &bytes[..])));
        }
        let wanted =
            (0..self.read.codec.code().k()).map(|shard| Need { shard, bytes: self.wanted(shard, row) });
        let piece = |need: Need| match transform.outputs().iter().position(|&output| output == need.shard) {
            Some(output) => Bytes::from(std::mem::take(&mut rebuilt[output]))
                .slice(need.bytes.start - decoded.start..need.bytes.end - decoded.start),
            None => fetches.get(&need),
        };
        wanted.filter(|need| !need.bytes.is_empty()).map(piece).collect()
    }

    /// The blocks of the row's data cells that the plan has to rebuild.
    fn blocks_to_decode(&self, plan: &Plan, row: usize) -> Range<usize> {
        let bytes = plan.transform.outputs().iter().map(|&shard| self.wanted(shard, row)).fold(0..0, hull);
        if bytes.is_empty() {
            return 0..0;
        }
        Packing::blocks_around(self.read.codec.code().field(), self.read.layout.data_cell_bytes(row), bytes)
    }

    /// The bytes of a shard's cell that the client has asked for. A parity shard has none.
    fn wanted(&self, shard: usize, row: usize) -> Range<usize> {
        let StripeRead { codec, layout, range, .. } = &self.read;
        if shard < codec.code().k() { layout.overlap(row, shard, range) } else { 0..0 }
    }

    /// The bytes of a shard's cell that go with these blocks of the data cells. In an odd field, parity is longer.
    fn matching(&self, shard: usize, blocks: Range<usize>) -> Need {
        let code = self.read.codec.code();
        Need {
            shard,
            bytes: if shard < code.k() { blocks } else { Packing::parity_blocks(code.field(), blocks) },
        }
    }

    fn whole_cell(&self, shard: usize, row: usize) -> Need {
        self.matching(shard, 0..self.read.layout.data_cell_bytes(row))
    }
}

/// The smallest range that covers both.
fn hull(a: Range<usize>, b: Range<usize>) -> Range<usize> {
    match (a.is_empty(), b.is_empty()) {
        (true, _) => b,
        (_, true) => a,
        _ => a.start.min(b.start)..a.end.max(b.end),
    }
}
