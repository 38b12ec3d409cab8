//! The client of the node API, used by servers and by nodes that rebuild.

use std::convert::Infallible;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use fano_protocol::frames::{Cell, CellReader, Frame, FrameError};
use fano_protocol::mirror::{self, RecordCopy};
use fano_protocol::node::{
    Heartbeat, ListQuery, ListedShard, NODE_HEADER, NodeAddress, Purpose, ReadQuery, RebuildJob,
    RebuildOutcome, ShardAt, Verdict, WriteQuery,
};
use fano_protocol::{Secret, ShardId};
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use reqwest::{Body, Method, RequestBuilder, StatusCode};
use tokio::sync::mpsc;

use crate::http::{Error, Http, json, send};

const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

/// Why a node did not do as asked, by what the caller should do about it.
#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    /// Use another node for now.
    #[error("{0}")]
    Unavailable(String),
    /// The node is well, but this shard is missing or corrupt: rebuild it.
    #[error("{0}")]
    Damaged(String),
    /// Write elsewhere. Reads go on working.
    #[error("{0}")]
    Full(String),
}

impl From<Error> for NodeError {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused { status: StatusCode::GONE, message } => Self::Damaged(message),
            Error::Refused { status: StatusCode::INSUFFICIENT_STORAGE, message } => Self::Full(message),
            other => Self::Unavailable(other.to_string()),
        }
    }
}

#[derive(Clone, Debug)]
pub struct NodeClient {
    http: Http,
    secret: Secret,
}

/// The cells of one shard as they arrive.
pub struct ShardReader {
    cells: CellReader<BoxStream<'static, reqwest::Result<Bytes>>>,
    remaining: usize,
}

impl NodeClient {
    /// How long a node may go without taking or giving a cell.
    pub const STALL_TIMEOUT: Duration = Duration::from_secs(10);
    /// How long it may take over something that waits for its disk.
    pub const SYNC_TIMEOUT: Duration = Duration::from_secs(30);

    pub fn new(http: Http, secret: Secret) -> Self {
        Self { http, secret }
    }

    /// Returns once the shard is durable. Frames that stop before their end mark store nothing. The
    /// caller sets the pace, and so the time limit.
    pub async fn write(
        &self,
        node: &NodeAddress,
        id: ShardId,
        purpose: Purpose,
        frames: impl Stream<Item = Frame> + Send + 'static,
    ) -> Result<(), NodeError> {
        let chunks = frames.flat_map(|frame| stream::iter(frame.into_chunks().map(Ok::<_, Infallible>)));
        let request = self.request(Method::PUT, node, &format!("shards/{id}")).query(&WriteQuery { purpose });
        send(request.body(Body::wrap_stream(chunks))).await?;
        Ok(())
    }

    pub async fn read(
        &self,
        shard: &ShardAt,
        cells: Range<usize>,
        purpose: Purpose,
    ) -> Result<ShardReader, NodeError> {
        let query = ReadQuery { purpose, first_cell: cells.start, end_cell: cells.end, digest: shard.digest };
        let request = self.request(Method::GET, &shard.node, &format!("shards/{}", shard.id)).query(&query);
        let response = unless_stalled(send(request)).await??;
        Ok(ShardReader { cells: CellReader::new(response.bytes_stream().boxed()), remaining: cells.len() })
    }

    /// One page of the node's shards, in order. An empty page is the last.
    pub async fn list(
        &self,
        node: &NodeAddress,
        after: Option<ShardId>,
    ) -> Result<Vec<ListedShard>, NodeError> {
        Ok(json(
            self.request(Method::GET, node, "shards").query(&ListQuery { after }).timeout(Self::SYNC_TIMEOUT),
        )
        .await?)
    }

    /// Shards that are not there are passed over.
    pub async fn delete(&self, node: &NodeAddress, shards: &[ShardId]) -> Result<(), NodeError> {
        send(self.request(Method::POST, node, "deletions").json(shards).timeout(Self::SYNC_TIMEOUT)).await?;
        Ok(())
    }

    pub async fn rebuild(&self, node: &NodeAddress, job: &RebuildJob) -> Result<RebuildOutcome, NodeError> {
        // Long enough for the node to time out on a helper or a target first, and name it.
        let timeout = 2 * (Self::STALL_TIMEOUT + Self::SYNC_TIMEOUT);
        Ok(json(self.request(Method::POST, node, "rebuilds").json(job).timeout(timeout)).await?)
    }

    /// Has the node read these shards of its own through. Returns a verdict on each.
    pub async fn verify(&self, node: &NodeAddress, shards: &[ShardAt]) -> Result<Vec<Verdict>, NodeError> {
        Ok(json(
            self.request(Method::POST, node, "verifications").json(shards).timeout(2 * Self::SYNC_TIMEOUT),
        )
        .await?)
    }

    /// Returns once the copies are durable.
    pub async fn store_copies(&self, node: &NodeAddress, copies: &[RecordCopy]) -> Result<(), NodeError> {
        send(
            self.request(Method::PUT, node, "copies")
                .body(mirror::encode(copies))
                .timeout(Self::SYNC_TIMEOUT),
        )
        .await?;
        Ok(())
    }

    /// One page of the node's copies, in key order. An empty page is the last.
    pub async fn list_copies(&self, node: &NodeAddress, after: Bytes) -> Result<Vec<RecordCopy>, NodeError> {
        let response =
            send(self.request(Method::POST, node, "copies/list").body(after).timeout(Self::SYNC_TIMEOUT))
                .await?;
        let page = mirror::decode(&response.bytes().await.map_err(Error::from)?);
        page.ok_or_else(|| {
            NodeError::Unavailable(format!("{} sent a page that cannot be read", node.address))
        })
    }

    pub async fn raise_floor(&self, node: &NodeAddress, floor: u64) -> Result<(), NodeError> {
        send(self.request(Method::PUT, node, "copies/floor").json(&floor).timeout(Self::SYNC_TIMEOUT))
            .await?;
        Ok(())
    }

    /// Asks whichever node is at `url` who it is.
    pub async fn identify(&self, url: &str) -> Result<Heartbeat, NodeError> {
        let request = self.http.0.get(format!("{url}/v1/identity")).bearer_auth(self.secret.expose());
        Ok(json(request.timeout(Self::STALL_TIMEOUT)).await?)
    }

    /// Whether the node answers right now.
    pub async fn probe(&self, node: &NodeAddress) -> Result<(), NodeError> {
        send(self.request(Method::GET, node, "probe").timeout(PROBE_TIMEOUT)).await?;
        Ok(())
    }

    fn request(&self, method: Method, node: &NodeAddress, path: &str) -> RequestBuilder {
        let url = format!("{}://{}/v1/{path}", if node.tls { "https" } else { "http" }, node.address);
        self.http
            .0
            .request(method, url)
            .bearer_auth(self.secret.expose())
            .header(NODE_HEADER, node.id.to_string())
    }
}

impl ShardReader {
    /// The next cell, checked against its checksum and against the length that it should have.
    pub async fn next(&mut self, length: usize) -> Result<Cell, NodeError> {
        let cell = self.next_frame().await?.filter(|cell| cell.bytes.len() == length);
        let cell =
            cell.ok_or_else(|| NodeError::Damaged("the shard is not as long as it should be".into()))?;
        self.remaining = self.remaining.saturating_sub(1);
        if self.remaining == 0 {
            self.next_frame().await?;
        }
        Ok(cell)
    }

    async fn next_frame(&mut self) -> Result<Option<Cell>, NodeError> {
        unless_stalled(self.cells.next()).await?.map_err(|error| match error {
            FrameError::CutShort => NodeError::Unavailable(error.to_string()),
            FrameError::BadCell | FrameError::BadDigest => NodeError::Damaged(error.to_string()),
        })
    }
}

async fn unless_stalled<T>(step: impl Future<Output = T>) -> Result<T, NodeError> {
    let limit = NodeClient::STALL_TIMEOUT;
    tokio::time::timeout(limit, step)
        .await
        .map_err(|_| NodeError::Unavailable(format!("no answer in {limit:?}")))
}

/// The frames from a channel, up to and including the end mark.
pub fn until_end(frames: mpsc::Receiver<Frame>) -> impl Stream<Item = Frame> {
    stream::unfold(Some(frames), async |frames| {
        let mut frames = frames?;
        let frame = frames.recv().await?;
        let rest = matches!(frame, Frame::Cell(_)).then_some(frames);
        Some((frame, rest))
    })
}
