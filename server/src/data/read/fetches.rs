//! Makes the requests for one row of a stripe, and keeps what they have brought.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use fano_client::{NodeClient, NodeError, ShardReader};
use fano_codes::ShardSet;
use fano_protocol::lanes::Span;
use fano_protocol::node::{Purpose, ShardAt};
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

use super::hedging::HedgePolicy;
use crate::commit::DamageTracker;

/// Some bytes of one shard's cell.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Need {
    pub shard: usize,
    pub bytes: Range<usize>,
}

impl Need {
    fn covers(&self, other: &Self) -> bool {
        self.shard == other.shard
            && self.bytes.start <= other.bytes.start
            && other.bytes.end <= self.bytes.end
    }
}

/// One request for the whole cells of a shard in several rows. Its cells arrive ahead of the rows that need them.
pub struct Run {
    cells: ShardReader,
    /// The rows whose cells have not been taken yet.
    pub rows: Range<usize>,
}

/// How some bytes are asked for.
pub enum Request {
    /// They are the next cell of a run.
    Run(Box<Run>),
    /// They are a part of one cell.
    Within,
    /// They are a range of a pack's shard, which the node finds the cells of.
    Span,
}

/// Asks nodes for cells, and reports the shards and nodes that fail.
pub struct Fetcher {
    client: NodeClient,
    hedging: Arc<HedgePolicy>,
    damage: Arc<DamageTracker>,
}

impl Fetcher {
    pub fn new(client: NodeClient, hedging: Arc<HedgePolicy>, damage: Arc<DamageTracker>) -> Self {
        Self { client, hedging, damage }
    }

    pub(super) fn hedging(&self) -> &HedgePolicy {
        &self.hedging
    }

    pub(super) fn open_run(&self, shard: &ShardAt, rows: Range<usize>, purpose: Purpose) -> Run {
        Run { cells: self.client.read(shard, rows.clone(), purpose), rows }
    }

    pub(super) async fn read_span(
        &self,
        shard: &ShardAt,
        bytes: Range<u64>,
        purpose: Purpose,
    ) -> Result<Bytes, NodeError> {
        self.client.read_span(&shard.node, Span { id: shard.id, digest: shard.digest, purpose, bytes }).await
    }

    pub(super) async fn report(&self, shard: &ShardAt, error: &NodeError) {
        self.damage.report(shard, error).await;
    }

    async fn fetch(
        &self,
        shard: &ShardAt,
        row: usize,
        need: &Need,
        request: Request,
        purpose: Purpose,
    ) -> Outcome {
        match request {
            Request::Run(run) => {
                let Run { mut cells, rows } = *run;
                let cell = cells.next(need.bytes.len()).await?;
                Ok((cell.bytes, Some(Run { cells, rows: rows.start + 1..rows.end })))
            }
            Request::Span => Ok((
                self.read_span(shard, need.bytes.start as u64..need.bytes.end as u64, purpose).await?,
                None,
            )),
            Request::Within => {
                Ok((self.client.read_within(shard, row, need.bytes.clone(), purpose).await?.bytes, None))
            }
        }
    }
}

/// The bytes that were needed, and what is left of the run that brought them.
type Outcome = Result<(Bytes, Option<Run>), NodeError>;

struct Fetched {
    need: Need,
    shard: ShardAt,
    outcome: Outcome,
}

/// The requests for one row.
pub struct Fetches {
    fetcher: Arc<Fetcher>,
    row: usize,
    awaited: Vec<Need>,
    requests: FuturesUnordered<BoxFuture<'static, Fetched>>,
    arrived: Vec<(Need, Bytes)>,
    /// The runs that have delivered this row, each with its shard.
    runs: Vec<(usize, Run)>,
}

impl Fetches {
    pub fn new(fetcher: Arc<Fetcher>, row: usize) -> Self {
        let (awaited, requests, arrived, runs) = Default::default();
        Self { fetcher, row, awaited, requests, arrived, runs }
    }

    /// Whether these bytes have arrived or are on their way.
    pub fn has_asked(&self, need: &Need) -> bool {
        self.has(need) || self.awaited.iter().any(|awaited| awaited.covers(need))
    }

    pub fn has(&self, need: &Need) -> bool {
        self.arrived.iter().any(|(arrived, _)| arrived.covers(need))
    }

    pub fn ask(&mut self, need: Need, shard: ShardAt, request: Request, purpose: Purpose) {
        let (fetcher, row, pending) =
            (self.fetcher.clone(), self.row, self.fetcher.hedging.begin(shard.node.id));
        self.awaited.push(need.clone());
        let request = async move {
            let outcome = fetcher.fetch(&shard, row, &need, request, purpose).await;
            pending.answered();
            Fetched { need, shard, outcome }
        };
        self.requests.push(request.boxed());
    }

    /// Waits for one request to end. This may be cancelled, and loses nothing then.
    pub async fn next(&mut self) -> Result<(), (ShardAt, NodeError)> {
        let Fetched { need, shard, outcome } =
            self.requests.next().await.expect("something has been asked for");
        self.awaited.retain(|awaited| *awaited != need);
        let (bytes, run) = outcome.map_err(|error| (shard, error))?;
        self.runs.extend(run.map(|run| (need.shard, run)));
        self.arrived.push((need, bytes));
        Ok(())
    }

    /// Reports a failure that [`Fetches::next`] returned.
    pub async fn report(&mut self, shard: &ShardAt, error: &NodeError) {
        self.fetcher.damage.report(shard, error).await;
    }

    /// The bytes must have arrived.
    pub fn get(&self, need: &Need) -> Bytes {
        let (have, bytes) =
            self.arrived.iter().find(|(have, _)| have.covers(need)).expect("they have arrived");
        bytes.slice(need.bytes.start - have.bytes.start..need.bytes.end - have.bytes.start)
    }

    pub fn awaited(&self) -> ShardSet {
        self.awaited.iter().map(|need| need.shard).collect()
    }

    /// Ends the row, and returns the runs that the next can go on with. Requests that a hedge overtook are left to
    /// finish in the background, since how they end shows whether their nodes are well.
    pub fn finish(self) -> Vec<(usize, Run)> {
        let Self { fetcher, mut requests, runs, .. } = self;
        if !requests.is_empty() {
            tokio::spawn(async move {
                while let Some(Fetched { shard, outcome, .. }) = requests.next().await {
                    if let Err(error) = outcome {
                        fetcher.damage.report(&shard, &error).await;
                    }
                }
            });
        }
        runs
    }
}
