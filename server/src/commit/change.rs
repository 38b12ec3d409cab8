//! A change is a batch for the catalog, with all that it takes to commit that batch safely.

use fano_protocol::{PartId, StripeId};

use super::in_flight::{OpenWrite, Pin};
use crate::catalog::Batch;
use crate::catalog::records::Stripe;

#[derive(Default)]
pub struct Change {
    pub(super) batch: Batch,
    /// The greatest distance among the codes of the objects that the batch writes or replaces.
    pub(super) distance: usize,
    pub(super) pins: Vec<Pin>,
    pub(super) writes: Vec<OpenWrite>,
    /// The stripes that the batch itself records, and the packs that it commits an object into.
    pub(super) stripes: Vec<(StripeId, Stripe)>,
    /// The parts whose earlier stripes are in the catalog already, under a garbage mark that the batch lifts.
    pub(super) recorded_parts: Vec<PartId>,
}

impl Change {
    pub fn new(batch: Batch) -> Self {
        Self { batch, ..Self::default() }
    }

    /// Adds checks or writes to the batch.
    pub fn and(self, more: impl FnOnce(Batch) -> Batch) -> Self {
        Self { batch: more(self.batch), ..self }
    }

    pub fn operations(&self) -> usize {
        self.batch.operations()
    }

    /// Has the object's record replicated widely enough for a code of this distance.
    pub fn at_distance(self, distance: usize) -> Self {
        Self { distance: self.distance.max(distance), ..self }
    }

    /// Holds a pin until the change has its replicas. Until then a recovery could bring back what the change replaces,
    /// so those shards must not be freed.
    pub fn holding(mut self, pin: Pin) -> Self {
        self.pins.push(pin);
        self
    }

    /// Keeps a write open until the catalog names its shards.
    pub fn ending(mut self, write: OpenWrite) -> Self {
        self.writes.push(write);
        self
    }

    /// Records a stripe, whose shards the commit first checks on.
    pub fn recording(mut self, id: StripeId, stripe: Stripe) -> Self {
        self.batch = self.batch.put(&id, &stripe);
        self.stripes.push((id, stripe));
        self
    }
}
