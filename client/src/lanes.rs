//! The requests to nodes that only packs need.

use bytes::Bytes;
use fano_protocol::batch::{self, MAX_ENTRY_BYTES};
use fano_protocol::derive::Derived;
use fano_protocol::frames::{Cell, Digest, Frame};
use fano_protocol::lanes::{AppendQuery, Lane, SealJob, Span};
use fano_protocol::node::{NodeAddress, Verdict};
use fano_protocol::{ShardId, mirror};
use futures::future::try_join_all;
use reqwest::Method;

use crate::batches::with_body;
use crate::node::{of_length, unless_stalled};
use crate::{NodeClient, NodeError};

impl NodeClient {
    /// Appends the cells' bytes to the node's copy of a lane, and returns once they are durable.
    pub async fn append(
        &self,
        node: &NodeAddress,
        lane: ShardId,
        query: AppendQuery,
        cells: &[Cell],
    ) -> Result<(), NodeError> {
        let end = Frame::End(Digest::of(cells.iter().map(|cell| cell.crc)));
        let frames = batch::coalesce(cells.iter().cloned().map(Frame::Cell).chain([end]));
        let request = self.link.request(Method::POST, node, &format!("lanes/{lane}")).query(&query);
        self.link.http.send(with_body(request.timeout(Self::SYNC_TIMEOUT), frames)).await?;
        Ok(())
    }

    /// Reads a range of a lane or of a shard, whatever cells it falls in.
    pub async fn read_span(&self, node: &NodeAddress, span: Span) -> Result<Bytes, NodeError> {
        let read_piece = async |start: u64| {
            let bytes = start..span.bytes.end.min(start + MAX_ENTRY_BYTES as u64);
            let length = (bytes.end - bytes.start) as usize;
            let cell = unless_stalled(self.spans.ask(node, Span { bytes, ..span }, length)).await??;
            Ok::<_, NodeError>(of_length(Some(cell), length)?.bytes)
        };
        let mut pieces = try_join_all(span.bytes.clone().step_by(MAX_ENTRY_BYTES).map(read_piece)).await?;
        Ok(if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() })
    }

    /// Has the node make its shard of a pack. Returns the shard's digest once it is durable.
    pub async fn seal(&self, node: &NodeAddress, job: &SealJob) -> Result<u32, NodeError> {
        let request = self.link.request(Method::POST, node, "seals").timeout(2 * Self::SYNC_TIMEOUT);
        let sealed: Derived = self.link.http.json(request.body(mirror::encode(job))).await?;
        Ok(sealed.digest)
    }

    /// Has the node read its copies of these lanes through, and hold each entry to its checksum.
    pub async fn verify_lanes(&self, node: &NodeAddress, lanes: &[Lane]) -> Result<Verdict, NodeError> {
        let request = self.link.request(Method::POST, node, "verifications/lanes");
        Ok(self.link.http.json(request.body(mirror::encode(lanes)).timeout(2 * Self::SYNC_TIMEOUT)).await?)
    }
}
