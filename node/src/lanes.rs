//! The routes that only packs need.

use std::sync::Arc;

use axum::Json;
use axum::body::{Body, Bytes};
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use fano_protocol::derive::Derived;
use fano_protocol::frames::CellReader;
use fano_protocol::lanes::AppendQuery;
use fano_protocol::node::{Purpose, Verdict};
use fano_protocol::{MAX_DATA_SHARD_BYTES, ShardId, mirror};

use crate::{Node, StoreError};

pub async fn append(
    State(node): State<Arc<Node>>,
    Path(id): Path<ShardId>,
    Query(query): Query<AppendQuery>,
    body: Body,
) -> Result<StatusCode, StoreError> {
    let (mut reader, mut pieces, mut bytes) = (CellReader::new(body.into_data_stream()), Vec::new(), 0);
    while let Some(cell) = reader.next().await? {
        bytes += cell.bytes.len();
        if bytes > MAX_DATA_SHARD_BYTES {
            return Err(StoreError::TooLarge);
        }
        pieces.push(cell.bytes);
    }
    node.store.append(id, query, pieces).await?;
    node.metrics.written_bytes(query.purpose).inc_by(bytes as u64);
    Ok(StatusCode::NO_CONTENT)
}

pub async fn seal(State(node): State<Arc<Node>>, body: Bytes) -> Result<Json<Derived>, StoreError> {
    let (digest, bytes) = node.store.seal(mirror::decode(&body).ok_or(StoreError::BadEdit)?).await?;
    node.metrics.sealed_bytes.inc_by(bytes);
    Ok(Json(Derived { digest }))
}

pub async fn verify(State(node): State<Arc<Node>>, body: Bytes) -> Result<Json<Verdict>, StoreError> {
    let verified = node.store.verify_lanes(mirror::decode(&body).ok_or(StoreError::BadEdit)?).await;
    let count = |bytes: &u64| node.metrics.read_bytes(Purpose::Scrub).inc_by(*bytes);
    StoreError::into_verdict(verified.inspect(count)).map(Json)
}
