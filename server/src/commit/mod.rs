//! Makes durable shards visible, and keeps track of what is in flight until then.
//!
//! Every change follows one pattern. It pins its upload, writes new shards, and makes them durable. Then one
//! conditional batch names them in the catalog, and marks what they replace as garbage. [`Committer::commit`] is that
//! last step, for every change that a client is waiting for.

mod activity;
mod change;
mod committer;
mod damage;
mod in_flight;
mod lanes;
mod lease;
mod margin;
mod staged;

pub use self::activity::{Activities, ActivityPoller};
pub use self::change::Change;
pub use self::committer::{CommitError, Committer};
pub use self::damage::DamageTracker;
pub use self::in_flight::{InFlight, OpenWrite, Pin, Pinned};
pub use self::lanes::Lanes;
pub use self::lease::Lease;
pub use self::margin::Margin;
pub use self::staged::{Appended, Staged};
