//! A request's body as it comes off the wire, with limits on how slow it may be and on how much is kept.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use axum::body::Body;
use futures::{StreamExt, TryStreamExt, stream};
use http::HeaderMap;
use prometheus::IntCounter;
use s3s::{S3Result, s3_error};

use crate::api::s3::wire::headers::declared_length;
use crate::api::s3::wire::request::{Chunks, Exchange};
use crate::runtime::{MemoryBudget, Reservation};

/// A body must bring this much within each `--client-timeout` spent waiting for it.
const MIN_PROGRESS_BYTES: usize = 4 << 10;

/// Fails a body that stalls or only trickles. Time in which the server is not asking does not count.
pub fn receive(body: Body, timeout: Duration, received_bytes: IntCounter, exchange: Arc<Exchange>) -> Chunks {
    let step = move |(mut body, patience, progress): (axum::body::BodyDataStream, Duration, usize)| {
        let exchange = exchange.clone();
        async move {
            let started = Instant::now();
            match tokio::time::timeout(patience, body.next()).await {
                Err(_) => Err(s3_error!(
                    RequestTimeout,
                    "the request's body brought less than 4 KiB in {timeout:?}"
                )),
                Ok(Some(Err(_))) => {
                    Err(s3_error!(IncompleteBody, "the request's body was cut short, so nothing was stored"))
                }
                Ok(None) => {
                    exchange.body_is_unread.store(false, Ordering::Relaxed);
                    Ok(None)
                }
                Ok(Some(Ok(chunk))) => Ok(Some(match progress + chunk.len() {
                    enough if enough >= MIN_PROGRESS_BYTES => (chunk, (body, timeout, 0)),
                    progress => (chunk, (body, patience.saturating_sub(started.elapsed()), progress)),
                })),
            }
        }
    };
    let chunks = stream::try_unfold((body.into_data_stream(), timeout, 0), step);
    chunks.inspect_ok(move |chunk| received_bytes.inc_by(chunk.len() as u64)).fuse().boxed()
}

/// The whole of a body, which is charged for as it arrives.
pub async fn collect(
    headers: &HeaderMap,
    mut chunks: Chunks,
    budget: &MemoryBudget,
    max_bytes: usize,
) -> S3Result<(Vec<u8>, Option<Reservation>)> {
    let too_large =
        || s3_error!(EntityTooLarge, "a body of this kind may have at most {} KiB", max_bytes >> 10);
    if declared_length(headers) > Some(max_bytes as u64) {
        return Err(too_large());
    }
    let (mut document, mut memory) = (Vec::new(), None::<Reservation>);
    while let Some(chunk) = chunks.try_next().await? {
        if document.len() + chunk.len() > max_bytes {
            return Err(too_large());
        }
        let more = budget.reserve(chunk.len() as u64).await?;
        match &mut memory {
            Some(memory) => memory.merge(more),
            None => memory = Some(more),
        }
        document.extend_from_slice(&chunk);
    }
    Ok((document, memory))
}
