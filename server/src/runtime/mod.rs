//! The means by which the other layers schedule and bound their work. Nothing here knows about storage.

mod budget;
mod groups;
mod meter;
mod signal;
mod throttle;
mod worker;

pub use self::budget::{Busy, MemoryBudget, Reservation, SocketBudget, WriteBudget};
pub use self::groups::{Groups, Lead};
pub use self::meter::{TrafficMeter, TrafficSampler};
pub use self::signal::Signal;
pub use self::throttle::Throttle;
pub use self::worker::{OnPanic, Pause, Progress, Worker};

/// How often a conditional commit is tried before its caller gives up. Each failure means that someone else's commit
/// succeeded, so only a key under heavy contention runs out of attempts.
pub const MAX_ATTEMPTS: usize = 32;
