//! The routes that take many small writes or reads at once. A batch shares one commit, or one trip to
//! the disk's threads.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use fano_daemon::blocking;
use fano_protocol::batch::{self, Outcome, Read, Refusal, Write};
use fano_protocol::frames::{Cell, CellReader};
use fano_protocol::lanes::Span;
use fano_protocol::node::Purpose;
use futures::stream;
use serde::de::DeserializeOwned;

use crate::store::Rider;
use crate::{Node, StoreError};

pub async fn write(State(node): State<Arc<Node>>, body: Body) -> Result<Body, StoreError> {
    let mut reader = CellReader::new(body.into_data_stream());
    let (entries, mut shards, mut replicas) = (reader.list::<Write>().await?, Vec::new(), Vec::new());
    for entry in &entries {
        match entry {
            Write::Shard(id, query) => shards.push((*id, query.version, reader.cell().await?)),
            Write::Copy(copy) => replicas.push(copy.clone()),
        }
    }
    reader.finish().await;

    let rider = (!replicas.is_empty()).then(|| Box::new(node.replicas.storing(replicas)) as Rider);
    let mut written = node.store.write_cells(shards, rider).await?.into_iter();
    let outcomes = entries.iter().map(|entry| match entry {
        Write::Shard(_, query) => {
            let bytes = written.next().expect("each shard has an outcome").map_err(refusal)?;
            node.metrics.written_bytes(query.purpose).inc_by(bytes);
            Ok(())
        }
        Write::Copy(_) => Ok(()),
    });
    Ok(message(&Vec::from_iter(outcomes), Vec::new()))
}

pub async fn read(State(node): State<Arc<Node>>, body: Body) -> Result<Body, StoreError> {
    read_each(node, body, |node, Read(id, query, within)| {
        Ok((node.store.read_cell(id, query.digest, query.first_cell, within)?, query.purpose))
    })
    .await
}

pub async fn read_spans(State(node): State<Arc<Node>>, body: Body) -> Result<Body, StoreError> {
    read_each(node, body, |node, span: Span| Ok((node.store.read_span(&span)?, span.purpose))).await
}

/// `read` may block.
async fn read_each<T: DeserializeOwned + Send + 'static>(
    node: Arc<Node>,
    body: Body,
    read: impl Fn(&Node, T) -> Result<(Cell, Purpose), StoreError> + Send + 'static,
) -> Result<Body, StoreError> {
    let mut reader = CellReader::new(body.into_data_stream());
    let entries = reader.list::<T>().await?;
    reader.finish().await;
    Ok(blocking(move || {
        let mut cells = Vec::new();
        let outcomes = entries.into_iter().map(|entry| {
            let (cell, purpose) = read(&node, entry).map_err(refusal)?;
            node.metrics.read_bytes(purpose).inc_by(cell.bytes.len() as u64);
            cells.push(cell);
            Ok(())
        });
        message(&Vec::from_iter(outcomes), cells)
    })
    .await)
}

fn refusal(error: StoreError) -> Refusal {
    Refusal { status: error.report().as_u16(), message: error.to_string() }
}

fn message(outcomes: &[Outcome], cells: Vec<Cell>) -> Body {
    match <[_; 1]>::try_from(batch::encode(outcomes, cells)) {
        Ok([whole]) => whole.into(),
        Err(chunks) => Body::from_stream(stream::iter(chunks.into_iter().map(Ok::<_, Infallible>))),
    }
}
