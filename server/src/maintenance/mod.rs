//! Background work on data that is sound: freeing it, checking it, moving it and recoding it. Only the leader does it.
//!
//! Each job is a [`Worker`](crate::runtime::Worker). A job that operators start or follow also has a handle for the
//! admin API, such as [`Scrubs`] for the [`Scrubber`].

mod balance;
mod collector;
mod drains;
mod expiry;
mod freeing;
mod rebalancer;
mod recoder;
mod scrubber;
mod sweeper;

pub use self::collector::Collector;
pub use self::drains::{DrainError, Drains};
pub use self::expiry::UploadExpirer;
pub use self::rebalancer::Rebalancer;
pub use self::recoder::{Recoder, Recodes};
pub use self::scrubber::{Scrubber, Scrubs};
pub use self::sweeper::{Sweeper, UnexplainedShards};
