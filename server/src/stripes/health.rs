//! Records which shards are damaged, and has nodes check.

use std::collections::HashMap;
use std::time::Duration;

use fano_client::NodeError;
use fano_protocol::admin::NodeState;
use fano_protocol::node::{NodeAddress, ShardAt};
use fano_protocol::{NodeId, ShardId};
use futures::future::try_join_all;

use super::{Layout, Stripes};
use crate::catalog::records::{Home, Stripe};
use crate::catalog::{Batch, CatalogError, Row};

const WATCH_PAUSE: Duration = Duration::from_millis(250);

/// What reading some stripes' shards through came to.
#[derive(Clone, Copy, Default)]
pub struct Findings {
    pub checked: u64,
    pub damaged: u64,
    pub skipped: u64,
    pub bytes: u64,
}

/// A shard to check, its size, and whether it is marked as damaged now.
type Check = (ShardAt, u64, bool);

impl Stripes {
    /// Draws the consequence of a failed request: the node is avoided, or the shard is to be rebuilt.
    pub async fn report(&self, node: NodeId, shard: ShardId, error: &NodeError) {
        self.cluster.report(node, error);
        if let NodeError::Damaged(reason) = error
            && let Err(error) = self.mark(node, shard, Some(reason)).await
        {
            tracing::warn!("cannot record that shard {shard} is damaged: {error}");
        }
    }

    /// Gives up on a request long before its time is out if its node has stopped altogether. A disk that is
    /// merely busy holds up neither heartbeats nor probes.
    pub async fn unless_frozen<T>(
        &self,
        node: &NodeAddress,
        request: impl Future<Output = Result<T, NodeError>>,
    ) -> Result<T, NodeError> {
        let freeze = async {
            loop {
                tokio::time::sleep(WATCH_PAUSE).await;
                if self.cluster.is_overdue(node.id)
                    && let Err(error) = self.nodes.probe(node).await
                    && self.cluster.is_overdue(node.id)
                {
                    return error;
                }
            }
        };
        tokio::select! {
            biased;
            outcome = request => outcome,
            error = freeze => Err(error),
        }
    }

    /// Has the nodes read the `chosen` shards of these stripes through, marks those that are damaged, and
    /// clears the mark of those that turn out sound.
    pub async fn verify(
        &self,
        rows: &[Row<Stripe>],
        chosen: impl Fn(Home) -> bool,
    ) -> Result<Findings, CatalogError> {
        let mut by_node = HashMap::<NodeId, Vec<Check>>::new();
        for row in rows {
            let codec = self.codecs.get(row.record.code).await?;
            let layout = Layout::of(&row.record, codec.code());
            for (index, home) in row.record.homes().filter(|&(_, home)| chosen(home)) {
                let check = self
                    .locate(row.key, &row.record, index)
                    .map(|shard| (shard, layout.shard_bytes(codec.code(), index), home.damaged));
                by_node.entry(home.node).or_default().extend(check);
            }
        }
        let findings =
            try_join_all(by_node.into_iter().map(|(node, checks)| self.verify_on(node, checks))).await?;
        Ok(findings.into_iter().fold(Findings::default(), |a, b| Findings {
            checked: a.checked + b.checked,
            damaged: a.damaged + b.damaged,
            skipped: a.skipped + b.skipped,
            bytes: a.bytes + b.bytes,
        }))
    }

    async fn verify_on(&self, node: NodeId, checks: Vec<Check>) -> Result<Findings, CatalogError> {
        // Those of a dead node are known to be gone, and repair's concern.
        if self.cluster.state(node) == NodeState::Dead {
            return Ok(Findings::default());
        }
        let shards = Vec::from_iter(checks.iter().map(|(shard, ..)| shard.clone()));
        let verdicts = match shards.first() {
            Some(first) => self
                .nodes
                .verify(&first.node, &shards)
                .await
                .inspect_err(|error| self.cluster.report(node, error)),
            None => Ok(Vec::new()),
        };
        let mut findings = Findings { skipped: checks.len() as u64, ..Findings::default() };
        for ((shard, bytes, was_damaged), verdict) in checks.iter().zip(verdicts.unwrap_or_default()) {
            (findings.checked, findings.skipped, findings.bytes) =
                (findings.checked + 1, findings.skipped - 1, findings.bytes + bytes);
            if verdict.damage.is_some() || *was_damaged {
                // A shard that was collected or moved meanwhile is missing, and rightly so.
                let is_still_there = self.mark(node, shard.id, verdict.damage.as_deref()).await?;
                findings.damaged += u64::from(is_still_there && verdict.damage.is_some());
            }
        }
        Ok(findings)
    }

    /// False if the stripe no longer has this shard.
    async fn mark(&self, node: NodeId, shard: ShardId, damage: Option<&str>) -> Result<bool, CatalogError> {
        while let Some(mut row) = self.catalog.get::<Stripe>(&shard.stripe()).await? {
            let home = row.record.shards[shard.index()].home.as_mut();
            let Some(home) = home.filter(|home| (home.node, home.attempt) == (node, shard.attempt())) else {
                break;
            };
            if std::mem::replace(&mut home.damaged, damage.is_some()) == damage.is_some() {
                return Ok(true);
            }
            if self.catalog.commit(Batch::new().update(&row)).await?.is_some() {
                let (index, stripe) = (shard.index(), shard.stripe());
                tracing::warn!(
                    "shard {index} of stripe {stripe} on node {node}: {}",
                    damage.unwrap_or("it is sound after all")
                );
                self.damaged_shards.inc_by(damage.is_some().into());
                self.damage.raise();
                return Ok(true);
            }
        }
        Ok(false)
    }
}
