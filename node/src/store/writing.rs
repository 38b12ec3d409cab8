//! How a shard gets into the store: its file, if it needs one, is made durable, and then its record.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{IoSlice, Write};
use std::pin::pin;

use bytes::Bytes;
use fano_daemon::blocking;
use fano_daemon::database::{DatabaseError, Transaction};
use fano_daemon::stored::Stored;
use fano_protocol::frames::{Cell, FrameError};
use fano_protocol::{ShardId, now_ms};
use futures::{Stream, TryStreamExt};

use super::cells::{CellRecord, total_bytes};
use super::{Claim, MAX_SHARD_BYTES, ShardRecord, Store, StoreError, shard_key};

/// Cells are gathered into larger writes, in memory that all the shards under way share.
const GATHERED_BYTES: usize = 4 << 20;
const MAX_WRITE_BYTES: usize = 512 << 10;

/// The size of a shard that is durable.
type Written = Result<u64, StoreError>;

impl Store {
    /// Stores the cells as a new shard. If the stream fails, nothing is stored.
    pub async fn write(&self, id: ShardId, cells: impl Stream<Item = Result<Cell, FrameError>>) -> Written {
        let (mut draft, mut cells, free_bytes) = (self.draft(id)?, pin!(cells), self.usage().free_bytes);
        while let Some(cell) = cells.try_next().await? {
            draft.add(cell, free_bytes)?;
            let share = MAX_WRITE_BYTES.min(GATHERED_BYTES / self.0.busy.lock().len());
            if draft.needs_a_file() && draft.unwritten.iter().map(Bytes::len).sum::<usize>() >= share {
                draft = blocking(move || draft.spill().map(|()| draft)).await?;
            }
        }
        self.0.commits.run(self.clone().commit(vec![Ok(draft)], |_| Ok(()))).await?.remove(0)
    }

    /// Stores shards of one cell each, and has `also` join their commit.
    pub async fn write_cells(
        &self,
        shards: Vec<(ShardId, Cell)>,
        also: impl FnOnce(&mut Transaction) -> Result<(), DatabaseError> + Send + 'static,
    ) -> Result<Vec<Written>, StoreError> {
        let mut free_bytes = self.usage().free_bytes;
        let drafts = shards.into_iter().map(|(id, cell)| {
            let mut draft = self.draft(id)?;
            draft.add(cell, free_bytes)?;
            free_bytes -= draft.bytes;
            Ok(draft)
        });
        self.0.commits.run(self.clone().commit(drafts.collect(), also)).await
    }

    fn draft(&self, id: ShardId) -> Result<Draft, StoreError> {
        let claim = self.claim(id).ok_or(StoreError::Exists)?;
        Ok(Draft { claim, bytes: 0, cells: Vec::new(), unwritten: Vec::new(), file: None })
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
struct Draft {
    claim: Claim,
    bytes: u64,
    cells: Vec<CellRecord>,
    unwritten: Vec<Bytes>,
    file: Option<File>,
}

impl Draft {
    fn add(&mut self, cell: Cell, free_bytes: u64) -> Result<(), StoreError> {
        self.bytes += cell.bytes.len() as u64;
        if self.bytes > free_bytes.min(MAX_SHARD_BYTES) {
            return Err(if self.bytes > free_bytes { StoreError::Full } else { StoreError::TooLarge });
        }
        self.cells.push(CellRecord { bytes: cell.bytes.len() as u32, crc: cell.crc });
        self.unwritten.push(cell.bytes);
        Ok(())
    }

    fn needs_a_file(&self) -> bool {
        self.bytes > self.claim.store.limits.inline_max_bytes
    }

    /// Moves the cells held in memory to the file. Blocks.
    fn spill(&mut self) -> Result<(), StoreError> {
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

    fn record(&mut self) -> ShardRecord {
        let inline = self.file.is_none().then(|| self.unwritten.concat().into());
        ShardRecord { written_ms: now_ms(), cells: std::mem::take(&mut self.cells), inline }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.file.is_some() {
            self.claim.store.payloads.remove(self.claim.id);
        }
    }
}
