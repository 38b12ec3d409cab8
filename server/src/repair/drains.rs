//! Starts, follows and cancels the draining of a node. The mover does the work.

use fano_protocol::NodeId;
use fano_protocol::admin::Drain;

use super::Repairer;
use crate::catalog::CatalogError;
use crate::catalog::records::{Duty, NodeRecord};

#[derive(Debug, thiserror::Error)]
pub enum DrainError {
    #[error("no node has the id or the address `{0}`, or that host to itself; `fano status` lists them")]
    NoSuchNode(String),
    #[error("the node `{0}` is not being drained")]
    NotDraining(String),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

impl Repairer {
    /// Starts to empty a node, unless that has begun. A dead node is forgotten once no stripe names it.
    pub async fn drain(&self, name: &str) -> Result<Drain, DrainError> {
        let id = self.find(name)?;
        self.stripes.cluster.change_duty(id, |_| Duty::Draining).await?;
        self.drain_progress(&id.to_string()).await
    }

    pub async fn drain_progress(&self, name: &str) -> Result<Drain, DrainError> {
        // By its id, a node is found even after it has been forgotten.
        let id = name.parse().or_else(|_| self.find(name))?;
        let record = self.stripes.catalog.get::<NodeRecord>(&id).await?;
        if record.as_ref().is_some_and(|row| row.record.duty != Duty::Draining) {
            return Err(DrainError::NotDraining(name.into()));
        }
        // A write that chose the node earlier may still be under way.
        self.stripes.cluster.catch_up().await?;
        let is_quiet = record.is_none() || self.stripes.is_done_with(id).await?;
        let shards_left = self.census.fresh().await?.loads.get(&id).map_or(0, |load| load.shards);
        if shards_left > 0 {
            self.moves_due.notify_one();
        }
        // Other servers may have sent it copies for a moment longer, and raise an alarm when they stop.
        let (mirror, is_alone) = (&self.stripes.mirror, !self.stripes.catalog.is_shared());
        let has_no_copies = record
            .is_none_or(|row| mirror.is_refreshed_since(row.revision) && (is_alone || mirror.is_current()));
        Ok(Drain {
            node: id,
            shards_left,
            done: is_quiet && shards_left == 0 && has_no_copies,
            waiting: self.waiting(),
        })
    }

    pub async fn cancel_drain(&self, name: &str) -> Result<(), DrainError> {
        let refill = |duty| if duty == Duty::Draining { Duty::Filling } else { duty };
        Ok(self.stripes.cluster.change_duty(self.find(name)?, refill).await?)
    }

    fn find(&self, name: &str) -> Result<NodeId, DrainError> {
        self.stripes.cluster.find(name).ok_or_else(|| DrainError::NoSuchNode(name.into()))
    }
}
