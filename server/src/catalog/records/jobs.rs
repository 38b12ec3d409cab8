//! The records of long jobs, which let a restarted server go on where the last one stopped.

use fano_protocol::{CodeId, StripeId};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Scrub {
    pub number: u64,
    pub running: bool,
    pub started_ms: u64,
    /// The last stripe that has been checked.
    pub after: Option<StripeId>,
    pub shards_checked: u64,
    pub shards_damaged: u64,
    pub shards_skipped: u64,
    pub bytes_checked: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recode {
    pub code: CodeId,
    pub running: bool,
    pub done: Tally,
    pub left: Tally,
    /// Why the last object that has to be tried again was not recoded.
    pub waiting: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub objects: u64,
    pub bytes: u64,
}
