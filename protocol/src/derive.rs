//! Asks a node for a new shard that differs from one of its own in a few places. The old one stays as it is.
//!
//! The message is laid out as a [batch](crate::batch): a list of one [`Derivation`], and a cell for each edit.

use serde::{Deserialize, Serialize};

use crate::{ShardId, Version};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Derivation {
    pub base: ShardId,
    pub base_digest: Option<u32>,
    pub id: ShardId,
    pub version: Version,
    pub field_order: usize,
    /// The edits of a data shard replace its bytes. Those of a parity shard are added to them, in the field.
    pub data_shards: usize,
    pub edits: Vec<Edit>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Edit {
    pub cell: usize,
    /// Where it lies in the row's data cells. A parity cell may be longer than those.
    pub first_byte: usize,
    pub end_byte: usize,
}

/// The answer, once the shard is durable.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Derived {
    pub digest: u32,
}
