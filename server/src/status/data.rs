//! Puts together how the data is doing, as far as this server can tell. Only the leader can tell all of it.

use std::sync::Arc;

use fano_protocol::peer::Health;

use crate::catalog::CatalogError;
use crate::cluster::{Cluster, Peers};
use crate::commit::Activities;
use crate::maintenance::{Drains, UnexplainedShards};
use crate::repair::{HealthScanner, Journal};
use crate::replication::Replicator;

pub struct DataHealth {
    cluster: Arc<Cluster>,
    peers: Arc<Peers>,
    activities: Arc<Activities>,
    replicator: Arc<Replicator>,
    scanner: Arc<HealthScanner>,
    journal: Arc<Journal>,
    drains: Arc<Drains>,
    unexplained: Arc<UnexplainedShards>,
}

impl DataHealth {
    #[allow(clippy::too_many_arguments, reason = "each is a part that it reports on")]
    pub fn new(
        cluster: Arc<Cluster>,
        peers: Arc<Peers>,
        activities: Arc<Activities>,
        replicator: Arc<Replicator>,
        scanner: Arc<HealthScanner>,
        journal: Arc<Journal>,
        drains: Arc<Drains>,
        unexplained: Arc<UnexplainedShards>,
    ) -> Self {
        Self { cluster, peers, activities, replicator, scanner, journal, drains, unexplained }
    }

    pub(super) fn is_fully_replicated(&self) -> bool {
        self.replicator.is_complete()
    }

    pub(super) async fn assess(&self) -> Result<Health, CatalogError> {
        // The audits are looked at before the stripes, so a node that is shown as audited has had its losses counted.
        let unaudited = if self.peers.is_leader() { self.cluster.unaudited() } else { Default::default() };
        let stripes = self.scanner.recent().await?;
        let (mut waiting, mut tolerance) = (self.drains.holdups(), stripes.tolerance);
        if self.peers.is_leader() {
            waiting.extend(self.replicator.advice().await?);
        } else {
            // This server is asked only when no leader answers. Nobody audits the nodes then, so nothing is promised.
            tolerance.nodes = tolerance.nodes.map(|_| 0);
            waiting.push("no repair daemon answers; unless one takes over within seconds, start a server with --roles repair".into());
        }
        Ok(Health {
            stripes: stripes.counts,
            tolerance,
            waiting,
            is_mirrored: self.is_fully_replicated(),
            repair: self.journal.round().await,
            unaudited: unaudited.into_keys().collect(),
            stripes_in_doubt: stripes.in_doubt,
            unexplained_shards: self.unexplained.count(),
            workers: Vec::new(),
            traffic: self.activities.traffic(),
        })
    }
}
