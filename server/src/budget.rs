//! A cap on the memory that requests in flight hold.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Long enough to ride out a burst, short enough that a refusal is quick.
const PATIENCE: Duration = Duration::from_secs(1);
const UNIT_BYTES: u64 = 1024;

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the server has as many bytes in flight as --max-inflight allows; try again shortly")]
pub struct Busy;

#[derive(Clone)]
pub struct Budget {
    free: Arc<Semaphore>,
    units: u32,
}

/// Memory that is spoken for until this is dropped.
pub type Reservation = OwnedSemaphorePermit;

impl Budget {
    pub fn new(bytes: u64) -> Self {
        let units = (bytes / UNIT_BYTES).clamp(1, 1 << 28) as u32;
        Self { free: Arc::new(Semaphore::new(units as usize)), units }
    }

    /// Whether so many requests are in flight that a new one should make do with less.
    pub fn is_crowded(&self) -> bool {
        self.free.available_permits() < self.units as usize * 7 / 8
    }

    /// A request larger than the whole budget runs alone.
    pub async fn reserve(&self, bytes: u64) -> Result<Reservation, Busy> {
        let units = bytes.div_ceil(UNIT_BYTES).min(self.units.into()) as u32;
        let granted = tokio::time::timeout(PATIENCE, self.free.clone().acquire_many_owned(units)).await;
        granted.ok().and_then(Result::ok).ok_or(Busy)
    }
}
