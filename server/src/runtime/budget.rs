//! Caps on what the requests in flight hold: memory, and sockets to the nodes.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A request waits for memory long enough to ride out a burst, and briefly enough that a refusal is quick.
const MEMORY_PATIENCE: Duration = Duration::from_secs(1);
/// Under a low limit on open files few transfers run at once, so the others must wait their turn.
const SOCKET_PATIENCE: Duration = Duration::from_secs(30);
const MEMORY_UNIT_BYTES: u64 = 1024;
/// Small transfers travel in batches that share a socket, so a transfer pays for one socket per so many bytes.
const BYTES_PER_SOCKET: u64 = 32 << 10;

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Busy {
    #[error("the server has as many bytes in flight as --max-inflight allows; try again shortly")]
    Memory,
    #[error(
        "the server has as many transfers in flight as its limit on open files allows; try again shortly"
    )]
    Sockets,
}

/// A share of a budget, which is spoken for until this is dropped.
pub type Reservation = OwnedSemaphorePermit;

#[derive(Clone)]
pub struct MemoryBudget(Pool);

impl MemoryBudget {
    pub fn new(bytes: u64) -> Self {
        Self(Pool::new(bytes / MEMORY_UNIT_BYTES))
    }

    /// Whether so many requests are in flight that a new one should make do with less.
    pub fn is_crowded(&self) -> bool {
        self.0.free.available_permits() < self.0.units as usize * 7 / 8
    }

    pub async fn reserve(&self, bytes: u64) -> Result<Reservation, Busy> {
        self.0.reserve(bytes.div_ceil(MEMORY_UNIT_BYTES), MEMORY_PATIENCE).await.ok_or(Busy::Memory)
    }
}

/// Reads and writes each need a budget of their own. A copy holds a read while it waits for a write, so copies could
/// otherwise take the whole budget and wait for each other.
#[derive(Clone)]
pub struct SocketBudget(Pool);

impl SocketBudget {
    pub fn new(sockets: u64) -> Self {
        Self(Pool::new(sockets))
    }

    /// A transfer may hold two sockets for each of its `nodes`, since one stripe starts before the last has ended.
    pub async fn reserve(&self, bytes: u64, nodes: usize) -> Result<Reservation, Busy> {
        let sockets = bytes.div_ceil(BYTES_PER_SOCKET).min(2 * nodes as u64);
        self.0.reserve(sockets, SOCKET_PATIENCE).await.ok_or(Busy::Sockets)
    }
}

/// What a write draws on.
#[derive(Clone)]
pub struct WriteBudget {
    pub memory: MemoryBudget,
    pub sockets: SocketBudget,
}

#[derive(Clone)]
struct Pool {
    free: Arc<Semaphore>,
    units: u32,
}

impl Pool {
    fn new(units: u64) -> Self {
        let units = units.clamp(1, 1 << 28) as u32;
        Self { free: Arc::new(Semaphore::new(units as usize)), units }
    }

    /// A request for more than the whole pool runs alone.
    async fn reserve(&self, units: u64, patience: Duration) -> Option<Reservation> {
        let units = units.min(self.units.into()) as u32;
        tokio::time::timeout(patience, self.free.clone().acquire_many_owned(units)).await.ok()?.ok()
    }
}
