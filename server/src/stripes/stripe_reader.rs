//! Reads a range of one stripe, a row at a time, and plans again whenever a shard fails.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use fano_client::{NodeError, ShardReader};
use fano_codes::{Plan, ShardSet};
use fano_protocol::StripeId;
use fano_protocol::admin::NodeState;
use fano_protocol::node::{Purpose, ShardAt};
use futures::future::join_all;

use super::{Codec, Error, Layout, Stripes};
use crate::catalog::Row;
use crate::catalog::records::Stripe;

pub struct StripeReader<'a> {
    stripes: &'a Stripes,
    codec: Arc<Codec>,
    row: Row<Stripe>,
    layout: Layout,
    /// What is left to read.
    range: Range<u64>,
    /// Shards that failed in the row being read, and those that failed in an earlier one.
    failed_here: ShardSet,
    failed_earlier: ShardSet,
    session: Option<Session>,
}

/// One plan, and its helpers.
struct Session {
    plan: Plan,
    helpers: Vec<Helper>,
    /// The rows in which a rebuilt shard is needed.
    decoded_rows: Range<usize>,
}

struct Helper {
    shard: ShardAt,
    rows: Range<usize>,
    cells: Option<ShardReader>,
}

impl<'a> StripeReader<'a> {
    pub async fn open(stripes: &'a Stripes, id: StripeId, range: Range<u64>) -> Result<Self, Error> {
        let row = stripes.catalog.get::<Stripe>(&id).await?.ok_or(Error::Collected(id))?;
        let codec = stripes.codecs.get(row.record.code).await?;
        let layout = Layout::of(&row.record, codec.code());
        let (failed_here, failed_earlier) = Default::default();
        Ok(Self { stripes, codec, row, layout, range, failed_here, failed_earlier, session: None })
    }

    /// The wanted bytes of the next row, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Vec<Bytes>>, Error> {
        while !self.range.is_empty() {
            let row = self.layout.row_of(self.range.start);
            let mut session = match self.session.take() {
                Some(session) => session,
                None => self.plan().await?,
            };
            if let Some(cells) = self.fetch(&mut session, row).await {
                let pieces = self.assemble(&session, row, cells);
                self.range.start = self.layout.row_start(row + 1);
                self.failed_earlier = self.failed_earlier.union(&std::mem::take(&mut self.failed_here));
                self.session = Some(session);
                return Ok(Some(pieces));
            }
        }
        Ok(None)
    }

    /// Plans for the rest of the range. Shards that are in doubt are used only where nothing else will do.
    async fn plan(&mut self) -> Result<Session, Error> {
        loop {
            let (cluster, stripe) = (&self.stripes.cluster, &self.row.record);
            let in_doubt = stripe.shards_without(|home| !home.damaged && cluster.state(home.node).answers());
            let not_alive = stripe.shards_without(|home| cluster.state(home.node) != NodeState::Dead);
            let nowhere = stripe.shards_without(|home| cluster.node(home.node).is_some());
            // Random costs spread degraded reads over the helpers.
            let costs = Vec::from_iter(stripe.shards.iter().map(|_| fastrand::u64(..1024)));
            let wanted =
                (0..self.codec.code().k()).filter(|&shard| !self.rows_touching(shard).is_empty()).collect();
            for avoided in [in_doubt.union(&self.failed_earlier), not_alive, nowhere.clone()] {
                if let Ok(plan) = self.codec.plan(&wanted, &avoided.union(&self.failed_here), &costs).await {
                    return Ok(self.begin(plan));
                }
            }
            // A repair may have moved shards since the record was read.
            let id = self.row.key;
            let latest = self.stripes.catalog.get::<Stripe>(&id).await?.ok_or(Error::Collected(id))?;
            let place = |stripe: &Stripe, shard: usize| {
                stripe.shards[shard].home.map(|home| (home.node, home.attempt))
            };
            let moved = (0..stripe.shards.len())
                .filter(|&shard| place(stripe, shard) != place(&latest.record, shard));
            let moved = ShardSet::from_iter(moved);
            if moved.is_empty() {
                let unavailable = nowhere.union(&self.failed_here).to_vec();
                return Err(Error::Unreadable { stripe: id, spec: self.codec.spec.clone(), unavailable });
            }
            (self.row, self.failed_here) = (latest, self.failed_here.difference(&moved));
        }
    }

    fn rows_touching(&self, shard: usize) -> Range<usize> {
        if shard < self.codec.code().k() { self.layout.rows_touching(shard, &self.range) } else { 0..0 }
    }

    /// Works out which cells each helper has to send.
    fn begin(&self, plan: Plan) -> Session {
        let hull = |a: Range<usize>, b: Range<usize>| match (a.is_empty(), b.is_empty()) {
            (true, _) => b,
            (_, true) => a,
            _ => a.start.min(b.start)..a.end.max(b.end),
        };
        let decoded_rows =
            plan.transform.outputs().iter().map(|&shard| self.rows_touching(shard)).fold(0..0, hull);
        self.stripes.degraded_reads.inc_by(u64::from(!decoded_rows.is_empty()));
        let helpers = plan.helpers.iter().map(|&index| Helper {
            shard: self
                .stripes
                .locate(self.row.key, &self.row.record, index)
                .expect("a helper is on a known node"),
            rows: hull(self.rows_touching(index), decoded_rows.clone()),
            cells: None,
        });
        Session { helpers: helpers.collect(), plan, decoded_rows }
    }

    /// Each helper's cell of the row, empty if it is not needed. `None` if a helper failed.
    async fn fetch(&mut self, session: &mut Session, row: usize) -> Option<Vec<Bytes>> {
        let (stripes, data_bytes) = (self.stripes, self.layout.data_cell_bytes(row));
        let transform = &session.plan.transform;
        let fetches = session.helpers.iter_mut().map(async |helper| {
            let length = transform.cell_bytes(helper.shard.id.index(), data_bytes);
            let cell = helper.cell(stripes, row, length).await;
            if let Err(error) = &cell {
                stripes.report(helper.shard.node.id, helper.shard.id, error).await;
            }
            cell.map_err(|_| helper.shard.id.index())
        });
        let cells = join_all(fetches).await;
        cells.iter().filter_map(|cell| cell.as_ref().err()).for_each(|&shard| self.failed_here.insert(shard));
        cells.into_iter().map(Result::ok).collect()
    }

    fn assemble(&self, session: &Session, row: usize, cells: Vec<Bytes>) -> Vec<Bytes> {
        let transform = &session.plan.transform;
        let rebuilt = match session.decoded_rows.contains(&row) {
            true => transform.compute(
                self.layout.data_cell_bytes(row),
                &Vec::from_iter(cells.iter().map(|cell| &cell[..])),
            ),
            false => Vec::new(),
        };
        let read = transform.inputs().iter().zip(cells);
        let mut data =
            Vec::from_iter(read.chain(transform.outputs().iter().zip(rebuilt.into_iter().map(Bytes::from))));
        data.retain(|&(&shard, _)| self.rows_touching(shard).contains(&row));
        data.sort_unstable_by_key(|&(&shard, _)| shard);
        data.into_iter()
            .map(|(&shard, cell)| cell.slice(self.layout.overlap(row, shard, &self.range)))
            .collect()
    }
}

impl Helper {
    async fn cell(&mut self, stripes: &Stripes, row: usize, length: usize) -> Result<Bytes, NodeError> {
        if !self.rows.contains(&row) {
            return Ok(Bytes::new());
        }
        let cells = self
            .cells
            .get_or_insert_with(|| stripes.nodes.read(&self.shard, self.rows.clone(), Purpose::Client));
        Ok(cells.next(length).await?.bytes)
    }
}
