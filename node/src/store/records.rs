//! What the store keeps in sled. These types are a stored format: see [`Stored`] before changing one.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use fano_daemon::stored::{Stored, with_empty_fields};
use fano_protocol::frames::Digest;
use fano_protocol::{ClusterId, NodeId, ShardId, Version};
use serde::{Deserialize, Serialize};

use super::cells::CellRecord;

pub const IDENTITY_KEY: &[u8] = b"identity";
pub const TERM_KEY: &[u8] = b"term";
pub const TOTALS_KEY: &[u8] = b"totals";
const SHARD_PREFIX: &[u8] = b"shard/";
const SHARDS_END: &[u8] = b"shard0";

pub fn shard_key(id: ShardId) -> Vec<u8> {
    [SHARD_PREFIX, id.as_bytes()].concat()
}

pub fn id_in(key: &[u8]) -> Option<ShardId> {
    ShardId::from_bytes(&key[SHARD_PREFIX.len()..]).ok()
}

/// The keys of the shards after this one, or of all.
pub fn shards_after(id: Option<ShardId>) -> Range<Vec<u8>> {
    id.map_or(SHARD_PREFIX.to_vec(), |id| [&shard_key(id)[..], &[0]].concat())..SHARDS_END.to_vec()
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Identity {
    pub node: NodeId,
    pub cluster: Option<ClusterId>,
}

/// The latest that a repair daemon has shown.
#[derive(Serialize, Deserialize)]
pub struct Term(pub u64);

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    pub shards: u64,
    pub bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub struct ShardRecord {
    pub written_ms: u64,
    pub cells: Vec<CellRecord>,
    /// `None` if the payload is in a file.
    pub inline: Option<Bytes>,
    pub version: Version,
    /// The offset of each cell that is not where the lengths of those before it would put it.
    pub displaced: BTreeMap<usize, u64>,
}

impl ShardRecord {
    pub fn digest(&self) -> u32 {
        Digest::of(self.cells.iter().map(|cell| cell.crc)).0
    }

    /// How long its file must be at least. `None` if it has none.
    pub fn file_bytes(&self) -> Option<u64> {
        let end = self.placed_cells().map(|(offset, cell)| offset.saturating_add(cell.bytes.into())).max();
        end.filter(|_| self.inline.is_none())
    }

    /// Each cell, and its offset in the payload.
    pub fn placed_cells(&self) -> impl Iterator<Item = (u64, CellRecord)> {
        self.cells.iter().enumerate().scan(0, |end, (index, &cell)| {
            let start = std::mem::replace(end, *end + u64::from(cell.bytes));
            Some((self.displaced.get(&index).copied().unwrap_or(start), cell))
        })
    }
}

impl Stored for Identity {
    const KIND: &'static str = "node identity";
    const VERSION: u8 = 1;
}

impl Stored for Term {
    const KIND: &'static str = "repair daemon's term";
    const VERSION: u8 = 1;
}

impl Stored for Totals {
    const KIND: &'static str = "node total";
    const VERSION: u8 = 1;
}

impl Stored for ShardRecord {
    const KIND: &'static str = "shard record";
    const VERSION: u8 = 2;

    fn upgrade(version: u8, fields: &[u8]) -> Option<Self> {
        with_empty_fields(fields, 2).filter(|_| version == 1)
    }
}

/// Reads any bytes as a shard's record, and uses it. This must not panic; `fuzz/` runs it under libFuzzer.
#[cfg(any(test, fuzzing))]
pub fn fuzz_shard_record(input: &[u8]) {
    if let Ok(record) = ShardRecord::decode(input) {
        _ = (record.digest(), record.file_bytes());
        assert_eq!(ShardRecord::decode(&record.encode()).unwrap().encode(), record.encode());
    }
}

#[test]
fn no_change_to_a_record_makes_its_reader_panic() {
    let (sample, mut rng) =
        (include_bytes!("../../../fuzz/samples/shard/patched"), fastrand::Rng::with_seed(1));
    assert_eq!(ShardRecord::decode(sample).unwrap().file_bytes(), Some(u64::MAX));
    for _ in 0..10_000 {
        let mut input = sample[..rng.usize(sample.len() / 2..=sample.len())].to_vec();
        let place = rng.usize(..input.len());
        input[place] = rng.u8(..);
        fuzz_shard_record(&input);
    }
}
