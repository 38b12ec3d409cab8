//! Carries out a repair or a move: reads each helper once, computes every lost shard a row at a time, keeps its
//! own and passes the others on.

use fano_client::{NodeClient, NodeError, until_end};
use fano_codes::{Field, Matrix, Transform};
use fano_protocol::frames::{Cell, Digest, Frame, FrameError, MAX_CELL_BYTES};
use fano_protocol::node::{Purpose, RebuildJob, RebuildOutcome, ShardAt, WriteQuery};
use futures::future::try_join_all;
use futures::{StreamExt, TryFutureExt};
use tokio::sync::mpsc;

use crate::Node;

/// `None` if the job makes no sense.
pub async fn run(node: &Node, job: &RebuildJob) -> Option<RebuildOutcome> {
    let indices = |shards: &[ShardAt]| Vec::from_iter(shards.iter().map(|shard| shard.id.index()));
    let field = Field::of_order(job.field_order)?;
    let coefficients = Matrix::new(field, job.targets.len(), job.helpers.len(), job.coefficients.clone())?;
    let transform =
        Transform::new(job.data_shards, indices(&job.helpers), indices(&job.targets), coefficients)?;
    if !job.data_cell_bytes.iter().all(|bytes| (1..=MAX_CELL_BYTES).contains(bytes)) {
        return None;
    }

    let (senders, receivers): (Vec<_>, Vec<_>) = job.targets.iter().map(|_| mpsc::channel(1)).unzip();
    let stores = try_join_all(
        job.targets.iter().zip(receivers).map(|(target, frames)| store(node, job.purpose, target, frames)),
    );
    // The senders outlive the computation, so that its failure is reported and not the stores' that follows.
    let outcome = match tokio::try_join!(compute(node, job, &transform, &senders), stores) {
        Ok((done, _)) => done,
        Err(failure) => failure,
    };
    Some(outcome)
}

async fn compute(
    node: &Node,
    job: &RebuildJob,
    transform: &Transform,
    targets: &[mpsc::Sender<Frame>],
) -> Result<RebuildOutcome, RebuildOutcome> {
    let rows = 0..job.data_cell_bytes.len();
    let mut readers =
        Vec::from_iter(job.helpers.iter().map(|helper| node.peers.read(helper, rows.clone(), job.purpose)));
    let (mut bytes_read, mut bytes_written) = (0, 0);
    let mut digests = vec![Digest::default(); targets.len()];

    for &data_bytes in &job.data_cell_bytes {
        let length = |shard: &ShardAt| transform.cell_bytes(shard.id.index(), data_bytes);
        let reads = readers.iter_mut().zip(&job.helpers);
        let inputs = try_join_all(reads.map(|(reader, helper)| {
            reader.next(length(helper)).map_err(|error| helper_failed(helper, &error))
        }))
        .await?;
        let inputs = Vec::from_iter(inputs.iter().map(|cell| &cell.bytes[..]));
        bytes_read += inputs.iter().map(|cell| cell.len() as u64).sum::<u64>();

        for (index, output) in transform.compute(data_bytes, &inputs).into_iter().enumerate() {
            bytes_written += output.len() as u64;
            let cell = Cell::new(output.into());
            digests[index].add(cell.crc);
            send(&targets[index], &job.targets[index], Frame::Cell(cell)).await?;
        }
    }
    for ((sender, target), digest) in targets.iter().zip(&job.targets).zip(digests.iter().copied()) {
        if target.digest.is_some_and(|recorded| recorded != digest.0) {
            return Err(target_failed(target, &"the rebuilt shard does not match its recorded checksum"));
        }
        send(sender, target, Frame::End(digest)).await?;
    }
    Ok(RebuildOutcome::Done {
        bytes_read,
        bytes_written,
        digests: digests.iter().map(|digest| digest.0).collect(),
    })
}

async fn send(sender: &mpsc::Sender<Frame>, target: &ShardAt, frame: Frame) -> Result<(), RebuildOutcome> {
    match tokio::time::timeout(NodeClient::STALL_TIMEOUT, sender.send(frame)).await {
        // A store that has hung up reports why by itself.
        Ok(_) => Ok(()),
        Err(_) => Err(target_failed(target, &"it stopped taking cells")),
    }
}

async fn store(
    node: &Node,
    purpose: Purpose,
    target: &ShardAt,
    receiver: mpsc::Receiver<Frame>,
) -> Result<(), RebuildOutcome> {
    let frames = until_end(receiver);
    let stored = async {
        if target.node.id != node.address.id {
            let sent = node
                .peers
                .write(&target.node, target.id, WriteQuery { purpose, version: target.version }, frames)
                .await;
            return sent.map_err(|error| target_failed(target, &error));
        }
        // If the computation fails, this future is dropped before it can see the end of the frames.
        let cells = frames.filter_map(async |frame| match frame {
            Frame::Cell(cell) => Some(Ok::<_, FrameError>(cell)),
            Frame::End(_) => None,
        });
        let bytes = node
            .store
            .write(target.id, target.version, cells)
            .await
            .map_err(|error| target_failed(target, &error))?;
        node.metrics.written_bytes(purpose).inc_by(bytes);
        Ok(())
    };
    let limit = NodeClient::STALL_TIMEOUT + 2 * NodeClient::SYNC_TIMEOUT;
    tokio::time::timeout(limit, stored)
        .await
        .unwrap_or_else(|_| Err(target_failed(target, &"it took too long")))
}

fn helper_failed(helper: &ShardAt, error: &NodeError) -> RebuildOutcome {
    let damaged = matches!(error, NodeError::Damaged(_));
    RebuildOutcome::HelperFailed { shard: helper.id.index(), damaged, reason: error.to_string() }
}

fn target_failed(target: &ShardAt, reason: &dyn ToString) -> RebuildOutcome {
    RebuildOutcome::TargetFailed { shard: target.id.index(), reason: reason.to_string() }
}
