//! Sends one batch to a node, and sorts out its answer.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use fano_protocol::batch::{self, Outcome, Refusal, Write};
use fano_protocol::frames::{Cell, CellReader, FrameError};
use fano_protocol::node::NodeAddress;
use futures::stream::{self, BoxStream, StreamExt};
use reqwest::header::CONTENT_LENGTH;
use reqwest::{Body, Method, RequestBuilder, StatusCode};
use serde::Serialize;

use crate::batcher::Answers;
use crate::http::Error;
use crate::node::Link;
use crate::{NodeClient, NodeError};

type Reader = CellReader<BoxStream<'static, reqwest::Result<Bytes>>>;

pub async fn write(link: Link, node: NodeAddress, writes: Vec<(Write, Option<Cell>)>) -> Answers<()> {
    let (entries, cells): (Vec<_>, Vec<_>) = writes.into_iter().unzip();
    let message = batch::encode(&entries, cells.into_iter().flatten());
    let (outcomes, mut reader) = exchange(&link, &node, "writes", message, NodeClient::SYNC_TIMEOUT).await?;
    reader.finish().await;
    Ok(outcomes.into_iter().map(|outcome| outcome.map_err(Into::into)).collect())
}

pub async fn read(link: Link, node: NodeAddress, route: &str, reads: Vec<impl Serialize>) -> Answers<Cell> {
    let (outcomes, mut reader) =
        exchange(&link, &node, route, batch::encode(&reads, []), 2 * NodeClient::STALL_TIMEOUT).await?;
    let mut answers = Vec::new();
    for outcome in outcomes {
        answers.push(match outcome {
            Ok(()) => reader.cell().await.map_err(Into::into),
            Err(refusal) => Err(refusal.into()),
        });
    }
    reader.finish().await;
    Ok(answers)
}

async fn exchange(
    link: &Link,
    node: &NodeAddress,
    route: &str,
    message: Vec<Bytes>,
    timeout: Duration,
) -> Result<(Vec<Outcome>, Reader), NodeError> {
    let request = with_body(link.request(Method::POST, node, route).timeout(timeout), message);
    let mut reader = CellReader::new(link.http.send(request).await?.bytes_stream().boxed());
    // A list that is garbled says nothing about any shard.
    let outcomes = reader.list().await.map_err(|_| FrameError::CutShort)?;
    Ok((outcomes, reader))
}

pub fn with_body(request: RequestBuilder, message: Vec<Bytes>) -> RequestBuilder {
    match <[_; 1]>::try_from(message) {
        Ok([whole]) => request.body(whole),
        Err(chunks) => request
            .header(CONTENT_LENGTH, chunks.iter().map(Bytes::len).sum::<usize>())
            .body(Body::wrap_stream(stream::iter(chunks).map(Ok::<_, Infallible>))),
    }
}

impl From<Refusal> for NodeError {
    fn from(Refusal { status, message }: Refusal) -> Self {
        Error::Refused { status: StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY), message }
            .into()
    }
}
