//! What servers ask of nodes about packs, which hold many small objects in one stripe.
//!
//! Until a pack is sealed, each of its data shards is a lane that grows by appends. The node of that shard keeps a copy
//! of the lane, and so does the node of each parity shard that depends on it. A node lists its lanes among its shards.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::node::Purpose;
use crate::{ShardId, Version};

/// The largest object that may be packed.
pub const MAX_PACKED_BYTES: u64 = 1 << 20;

/// Goes with the bytes to append, which are sent as cells.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct AppendQuery {
    pub purpose: Purpose,
    /// The node refuses unless its copy of the lane has just this length.
    pub offset: u64,
}

/// Asks for a range of a lane or of a shard. A shard's bytes are checked by its node. A lane has no checksums there, so
/// its bytes are checked by whoever asks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Span {
    pub id: ShardId,
    pub digest: Option<u32>,
    pub purpose: Purpose,
    pub bytes: Range<u64>,
}

/// What the catalog says that a lane holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lane {
    pub id: ShardId,
    /// In order. Whatever lies between them was never committed, or has been deleted.
    pub entries: Vec<Entry>,
}

impl Lane {
    /// The length of the lane, up to the end of its last entry.
    pub fn bytes(&self) -> u64 {
        self.entries.last().map_or(0, |entry| entry.range().end)
    }
}

/// One object in a lane.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub offset: u32,
    pub bytes: u32,
    pub crc: u32,
}

impl Entry {
    pub fn range(self) -> Range<u64> {
        self.offset.into()..u64::from(self.offset) + u64::from(self.bytes)
    }
}

/// Asks a node to make its shard of a pack from its own copies of the lanes. Each lane counts as its entries, with
/// zeros between them and after them. The answer is a [`Derived`](crate::derive::Derived).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SealJob {
    pub id: ShardId,
    pub version: Version,
    pub field_order: usize,
    pub data_shards: usize,
    pub lane_bytes: u64,
    pub cell_bytes: u32,
    pub lanes: Vec<Lane>,
    /// One for each lane.
    pub coefficients: Vec<u8>,
}
