//! The requests for one row of a stripe: those that are under way, and what the others have brought.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use fano_client::{NodeError, ShardReader};
use fano_codes::ShardSet;
use fano_protocol::node::{Purpose, ShardAt};
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

use super::Stripes;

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

/// Whole cells of a shard, which arrive ahead of their rows.
pub struct Run {
    pub cells: ShardReader,
    /// Those that have not been taken yet.
    pub rows: Range<usize>,
}

struct Fetched {
    need: Need,
    shard: ShardAt,
    outcome: Result<(Bytes, Option<Run>), NodeError>,
}

pub struct Fetches {
    stripes: Arc<Stripes>,
    row: usize,
    awaited: Vec<Need>,
    requests: FuturesUnordered<BoxFuture<'static, Fetched>>,
    arrived: Vec<(Need, Bytes)>,
    /// By shard, for the next row.
    pub runs: Vec<(usize, Run)>,
}

impl Fetches {
    pub fn new(stripes: Arc<Stripes>, row: usize) -> Self {
        let (awaited, requests, arrived, runs) = Default::default();
        Self { stripes, row, awaited, requests, arrived, runs }
    }

    /// Whether it has arrived or is on its way.
    pub fn has_asked(&self, need: &Need) -> bool {
        self.awaited.iter().chain(self.arrived.iter().map(|(need, _)| need)).any(|asked| asked.covers(need))
    }

    /// Takes the next cell of `run`, or without one asks for just the bytes that are needed.
    pub fn ask(&mut self, need: Need, shard: ShardAt, run: Option<Run>, purpose: Purpose) {
        let (stripes, row, reading) =
            (self.stripes.clone(), self.row, self.stripes.pace.begin(shard.node.id));
        self.awaited.push(need.clone());
        let request = async move {
            let outcome = match run {
                Some(Run { mut cells, rows }) => (cells.next(need.bytes.len()).await)
                    .map(|cell| (cell.bytes, Some(Run { cells, rows: rows.start + 1..rows.end }))),
                None => (stripes.nodes.read_within(&shard, row, need.bytes.clone(), purpose).await)
                    .map(|cell| (cell.bytes, None)),
            };
            reading.answered();
            Fetched { need, shard, outcome }
        };
        self.requests.push(request.boxed());
    }

    /// Waits for one request. May be cancelled.
    pub async fn next(&mut self) -> Result<(), (ShardAt, NodeError)> {
        let Fetched { need, shard, outcome } =
            self.requests.next().await.expect("something has been asked for");
        self.awaited.retain(|awaited| *awaited != need);
        let (bytes, run) = outcome.map_err(|error| (shard, error))?;
        self.runs.extend(run.map(|run| (need.shard, run)));
        self.arrived.push((need, bytes));
        Ok(())
    }

    pub fn has(&self, need: &Need) -> bool {
        self.arrived.iter().any(|(arrived, _)| arrived.covers(need))
    }

    /// It must have arrived.
    pub fn get(&self, need: &Need) -> Bytes {
        let (have, bytes) = self.arrived.iter().find(|(have, _)| have.covers(need)).expect("it has arrived");
        bytes.slice(need.bytes.start - have.bytes.start..need.bytes.end - have.bytes.start)
    }

    pub fn awaited(&self) -> ShardSet {
        self.awaited.iter().map(|need| need.shard).collect()
    }

    /// Lets the requests that were overtaken run to their ends, which shows whether their nodes are well.
    pub fn leave(mut self) {
        if !self.requests.is_empty() {
            self.arrived.clear();
            tokio::spawn(async move {
                while let Some(Fetched { shard, outcome, .. }) = self.requests.next().await {
                    if let Err(error) = outcome {
                        self.stripes.report(shard.node.id, shard.id, &error).await;
                    }
                }
            });
        }
    }
}
