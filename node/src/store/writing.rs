//! How a shard gets into the store: its file, if it needs one, is made durable, and then its record.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::os::unix::fs::FileExt;
use std::pin::pin;

use bytes::Bytes;
use fano_daemon::blocking;
use fano_daemon::database::{DatabaseError, Transaction};
use fano_daemon::stored::Stored;
use fano_protocol::frames::{Cell, FrameError};
use fano_protocol::{ShardId, Version, now_ms};
use futures::{Stream, TryStreamExt};

use super::cells::{CellRecord, total_bytes};
use super::records::{ShardRecord, shard_key};
use super::{Claim, MAX_SHARD_BYTES, Store, StoreError};

/// Cells are gathered into larger writes, in memory that all the shards under way share.
const GATHERED_BYTES: usize = 4 << 20;
const MAX_WRITE_BYTES: usize = 512 << 10;
/// A write that is torn by a power cut must not share a block with another shard's bytes.
const DISK_BLOCK_BYTES: u64 = 4 << 10;

/// The size of a shard that is durable.
type Written = Result<u64, StoreError>;

impl Store {
    /// Stores the cells as a new shard. If the stream fails, nothing is stored.
    pub async fn write(
        &self,
        id: ShardId,
        version: Version,
        cells: impl Stream<Item = Result<Cell, FrameError>>,
    ) -> Written {
        let (mut draft, mut cells, free_bytes) =
            (self.draft(id, version)?, pin!(cells), self.usage().free_bytes);
        while let Some(cell) = cells.try_next().await? {
            draft.add(cell, free_bytes)?;
            let share = MAX_WRITE_BYTES.min(GATHERED_BYTES / self.0.busy.lock().len());
            if draft.needs_a_file() && draft.unwritten.iter().map(Bytes::len).sum::<usize>() >= share {
                draft = blocking(move || draft.spill().map(|()| draft)).await?;
            }
        }
        self.finish(draft).await
    }

    pub(super) async fn finish(&self, draft: Draft) -> Written {
        self.0.commits.run(self.clone().commit(vec![Ok(draft)], |_| Ok(()))).await?.remove(0)
    }

    /// Stores shards of one cell each, and has `also` join their commit.
    pub async fn write_cells(
        &self,
        shards: Vec<(ShardId, Version, Cell)>,
        also: impl FnOnce(&mut Transaction) -> Result<(), DatabaseError> + Send + 'static,
    ) -> Result<Vec<Written>, StoreError> {
        let mut free_bytes = self.usage().free_bytes;
        let drafts = shards.into_iter().map(|(id, version, cell)| {
            let mut draft = self.draft(id, version)?;
            draft.add(cell, free_bytes)?;
            free_bytes -= draft.bytes;
            Ok(draft)
        });
        self.0.commits.run(self.clone().commit(drafts.collect(), also)).await
    }

    pub(super) fn draft(&self, id: ShardId, version: Version) -> Result<Draft, StoreError> {
        let claim = self.claim(id).ok_or(StoreError::Exists)?;
        let (cells, displaced, unwritten) = Default::default();
        Ok(Draft { claim, version, bytes: 0, cells, displaced, unwritten, file: None })
    }

    async fn commit(
        self,
        mut drafts: Vec<Result<Draft, StoreError>>,
        also: impl FnOnce(&mut Transaction) -> Result<(), DatabaseError> + Send + 'static,
    ) -> Result<Vec<Written>, StoreError> {
        if drafts.iter().flatten().any(Draft::needs_a_file) {
            let store = self.clone();
            drafts = blocking(move || store.sync_files(drafts)).await?;
        }
        let records =
            Vec::from_iter(drafts.iter_mut().flatten().map(|draft| (draft.claim.id, draft.record())));
        let store = self.0.clone();
        let insert = move |transaction: &mut Transaction| {
            let (mut taken, mut shards, mut bytes) = (BTreeSet::new(), 0, 0);
            for (id, record) in records {
                if transaction.get(&shard_key(id))?.is_some() {
                    taken.insert(id);
                } else {
                    (shards, bytes) = (shards + 1, bytes + total_bytes(&record.cells) as i64);
                    transaction.put(shard_key(id), record.encode());
                }
            }
            also(transaction)?;
            store.add_to_totals(transaction, shards, bytes).map(|()| taken)
        };
        let committed = self.0.db.commit(insert).await;
        // Any other failure may have reached the disk all the same, so the files stay.
        if !matches!(committed, Err(DatabaseError::Full)) {
            drafts.iter_mut().flatten().for_each(|draft| draft.file = None);
        }
        let taken = committed?;
        let outcome = |draft: Draft| {
            if taken.contains(&draft.claim.id) { Err(StoreError::Exists) } else { Ok(draft.bytes) }
        };
        Ok(drafts.into_iter().map(|draft| draft.and_then(outcome)).collect())
    }

    /// All are written before any is synced, so that a journal can take them in one commit. Blocks.
    fn sync_files(
        &self,
        drafts: Vec<Result<Draft, StoreError>>,
    ) -> Result<Vec<Result<Draft, StoreError>>, StoreError> {
        let spill =
            |mut draft: Draft| if draft.needs_a_file() { draft.spill().map(|()| draft) } else { Ok(draft) };
        let sync = |draft: Draft| Ok(draft.file.iter().try_for_each(File::sync_data).map(|()| draft)?);
        let drafts = Vec::from_iter(drafts.into_iter().map(|draft| draft.and_then(spill)));
        let drafts = Vec::from_iter(drafts.into_iter().map(|draft| draft.and_then(sync)));
        self.0.payloads.sync_names(
            drafts.iter().flatten().filter(|draft| draft.needs_a_file()).map(|draft| draft.claim.id),
        )?;
        Ok(drafts)
    }
}

/// A shard that has no record yet. Dropping it removes its file.
pub(super) struct Draft {
    claim: Claim,
    version: Version,
    pub bytes: u64,
    pub cells: Vec<CellRecord>,
    pub displaced: BTreeMap<usize, u64>,
    unwritten: Vec<Bytes>,
    file: Option<File>,
}

impl Draft {
    pub fn add(&mut self, cell: Cell, free_bytes: u64) -> Result<(), StoreError> {
        self.bytes += cell.bytes.len() as u64;
        if self.bytes > free_bytes.min(MAX_SHARD_BYTES) {
            return Err(if self.bytes > free_bytes { StoreError::Full } else { StoreError::TooLarge });
        }
        self.cells.push(CellRecord { bytes: cell.bytes.len() as u32, crc: cell.crc });
        self.unwritten.push(cell.bytes);
        Ok(())
    }

    pub fn needs_a_file(&self) -> bool {
        self.file.is_some() || self.bytes > self.claim.store.limits.inline_max_bytes
    }

    /// Moves the cells held in memory to the file. Blocks.
    pub fn spill(&mut self) -> Result<(), StoreError> {
        let Claim { store, id } = &self.claim;
        let file = match &mut self.file {
            Some(file) => file,
            None if store.db.get(&shard_key(*id))?.is_some() => return Err(StoreError::Exists),
            unopened => unopened.insert(store.payloads.create(*id)?),
        };
        let mut slices = Vec::from_iter(self.unwritten.iter().map(|bytes| IoSlice::new(bytes)));
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            let written = file.write_vectored(rest)?;
            IoSlice::advance_slices(&mut rest, written);
        }
        self.unwritten.clear();
        Ok(())
    }

    /// Shares the file of `base`, unless that is over `longest` bytes or the file system has no hard links. Blocks.
    pub fn link_to(&mut self, base: ShardId, longest: u64) -> Result<bool, StoreError> {
        let Claim { store, id } = &self.claim;
        if store.db.get(&shard_key(*id))?.is_some() {
            return Err(StoreError::Exists);
        }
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
        let offset = file.metadata()?.len().next_multiple_of(DISK_BLOCK_BYTES);
        file.write_all_at(bytes, offset).and(file.unlock()).map(|()| offset)
    }

    fn record(&mut self) -> ShardRecord {
        let inline = self.file.is_none().then(|| self.unwritten.concat().into());
        let (cells, displaced) = (std::mem::take(&mut self.cells), std::mem::take(&mut self.displaced));
        ShardRecord { written_ms: now_ms(), cells, inline, version: self.version, displaced }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.file.is_some() {
            self.claim.store.payloads.remove(self.claim.id);
        }
    }
}
