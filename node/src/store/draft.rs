//! A draft is a shard that is being written, and has no record yet.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use fano_protocol::frames::Cell;
use fano_protocol::{ShardId, Version, now_ms};

use super::appending::{BLOCK_BYTES, write_on};
use super::cells::CellRecord;
use super::records::{ShardRecord, shard_key};
use super::{Claim, MAX_SHARD_BYTES, Store, StoreError, segments};

/// Cells are gathered into larger writes, in memory that all the shards under way share.
const GATHERED_BYTES: u64 = 4 << 20;

/// Where a shard's bytes are kept.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Home {
    Record,
    Segment,
    OwnFile,
}

/// Dropping it removes its file.
pub(super) struct Draft {
    claim: Claim,
    version: Version,
    pub bytes: u64,
    pub cells: Vec<CellRecord>,
    pub displaced: BTreeMap<usize, u64>,
    pub unwritten: Vec<Bytes>,
    file: Option<File>,
}

impl Store {
    pub(super) fn draft(&self, id: ShardId, version: Version) -> Result<Draft, StoreError> {
        let claim = self.claim(id).ok_or(StoreError::Exists)?;
        let (cells, displaced, unwritten) = Default::default();
        Ok(Draft { claim, version, bytes: 0, cells, displaced, unwritten, file: None })
    }
}

impl Draft {
    pub fn id(&self) -> ShardId {
        self.claim.id
    }

    pub fn add(&mut self, cell: Cell, free_bytes: u64) -> Result<(), StoreError> {
        self.bytes += cell.bytes.len() as u64;
        if self.bytes > free_bytes.min(MAX_SHARD_BYTES) {
            return Err(if self.bytes > free_bytes { StoreError::Full } else { StoreError::TooLarge });
        }
        self.cells.push(CellRecord { bytes: cell.bytes.len() as u32, crc: cell.crc });
        self.unwritten.push(cell.bytes);
        Ok(())
    }

    /// Where the shard belongs, if it gets no more cells.
    pub fn home(&self) -> Home {
        match self.file {
            None if self.bytes <= self.claim.store.limits.inline_max_bytes => Home::Record,
            None if self.bytes <= segments::MAX_SHARD_BYTES => Home::Segment,
            _ => Home::OwnFile,
        }
    }

    /// Whether the draft holds more than its share of memory, and is too large for its record.
    pub fn is_due_to_spill(&self) -> bool {
        let share = segments::MAX_SHARD_BYTES.min(GATHERED_BYTES / self.claim.store.busy.lock().len() as u64);
        self.home() != Home::Record
            && self.unwritten.iter().map(|cell| cell.len() as u64).sum::<u64>() >= share
    }

    /// Blocks.
    pub fn spill_if_due(&mut self) -> Result<(), StoreError> {
        if self.is_due_to_spill() { self.spill() } else { Ok(()) }
    }

    /// Moves the cells held in memory to a file of the shard's own. Blocks.
    pub fn spill(&mut self) -> Result<(), StoreError> {
        if self.file.is_none() {
            self.check_is_new()?;
            self.file = Some(self.claim.store.payloads.create(self.id())?);
        }
        let file = self.file.as_ref().expect("it has just been made");
        write_on(file, &self.unwritten)?;
        self.unwritten.clear();
        Ok(())
    }

    /// Blocks.
    pub fn sync(&self) -> io::Result<()> {
        self.file.iter().try_for_each(File::sync_data)
    }

    /// Fails if the node has the shard already. Under the draft's claim, that cannot change. Blocks.
    pub fn check_is_new(&self) -> Result<(), StoreError> {
        self.claim.store.db.get(&shard_key(self.id()))?.map_or(Ok(()), |_| Err(StoreError::Exists))
    }

    /// Shares the file of `base`, unless that is over `longest` bytes or the file system has no hard links. Blocks.
    pub fn link_to(&mut self, base: ShardId, longest: u64) -> Result<bool, StoreError> {
        self.check_is_new()?;
        let Claim { store, id } = &self.claim;
        // A stray link under this name would have the base overwritten through it.
        store.payloads.remove(*id);
        if store.payloads.length(base).is_ok_and(|length| length <= longest) {
            self.file = store.payloads.link(base, *id).ok();
        }
        Ok(self.file.is_some())
    }

    /// Writes past the end of a shared file, and returns where. Blocks.
    pub fn append(&mut self, bytes: &[u8]) -> io::Result<u64> {
        let file = self.file.as_ref().expect("the draft has been linked");
        file.lock()?;
        let offset = file.metadata()?.len().next_multiple_of(BLOCK_BYTES);
        file.write_all_at(bytes, offset).and(file.unlock()).map(|()| offset)
    }

    /// The record has no extent. A shard that goes into a segment gets that there.
    pub fn record(&self) -> ShardRecord {
        ShardRecord {
            written_ms: now_ms(),
            cells: self.cells.clone(),
            inline: (self.home() == Home::Record).then(|| self.unwritten.concat().into()),
            version: self.version,
            displaced: self.displaced.clone(),
            extent: None,
        }
    }

    /// Leaves the file to its record.
    pub fn keep_file(&mut self) {
        self.file = None;
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.file.is_some() {
            self.claim.store.payloads.remove(self.claim.id);
        }
    }
}
