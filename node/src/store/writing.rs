//! How shards get into the store. Their bytes are made durable first, and then their records.
//!
//! Shards that are ready together are committed as a group. One that is small goes into its record, one of middling
//! size into a segment, and a large one into a file of its own.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use fano_daemon::blocking;
use fano_daemon::database::{DatabaseError, Transaction};
use fano_daemon::stored::Stored;
use fano_protocol::frames::{Cell, FrameError};
use fano_protocol::{ShardId, Version};
use futures::{Stream, TryStreamExt};

use super::cells::total_bytes;
use super::draft::{Draft, Home};
use super::records::{Indexed, ShardRecord, shard_key};
use super::segments::{Active, note_indexed};
use super::{Inner, Store, StoreError};

/// The size of a shard that is durable.
type Written = Result<u64, StoreError>;
type Drafts = Vec<Result<Draft, StoreError>>;
type Records = Vec<(ShardId, ShardRecord)>;
/// Further writes that share a group's commit.
pub type Rider = Box<dyn FnOnce(&mut Transaction) -> Result<(), DatabaseError> + Send>;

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
            if draft.is_due_to_spill() {
                draft = blocking(move || draft.spill().map(|()| draft)).await?;
            }
        }
        self.finish(draft).await
    }

    pub(super) async fn finish(&self, draft: Draft) -> Written {
        self.0.commits.run(self.0.clone().commit(vec![Ok(draft)], None)).await?.remove(0)
    }

    /// Stores shards of one cell each, as one group.
    pub async fn write_cells(
        &self,
        shards: Vec<(ShardId, Version, Cell)>,
        rider: Option<Rider>,
    ) -> Result<Vec<Written>, StoreError> {
        let mut free_bytes = if shards.is_empty() { 0 } else { self.usage().free_bytes };
        let drafts = shards.into_iter().map(|(id, version, cell)| {
            let mut draft = self.draft(id, version)?;
            draft.add(cell, free_bytes)?;
            free_bytes -= draft.bytes;
            Ok(draft)
        });
        self.0.commits.run(self.0.clone().commit(drafts.collect(), rider)).await
    }
}

impl Inner {
    async fn commit(
        self: Arc<Self>,
        mut drafts: Drafts,
        rider: Option<Rider>,
    ) -> Result<Vec<Written>, StoreError> {
        let has_home = |drafts: &Drafts, home| drafts.iter().flatten().any(|draft| draft.home() == home);
        // The lock is held until the records are in sled, so that those follow the order of the segment.
        let mut segment = match has_home(&drafts, Home::Segment) {
            true => Some(self.active_segment.lock().await),
            false => None,
        };
        let mut active = match &mut segment {
            Some(segment) => self.make_room(segment.take()).await?,
            None => None,
        };
        let indexed = active.as_ref().map(|active| (active.number, active.end));

        let mut stored = Ok(drafts.iter().flatten().map(|draft| (draft.id(), draft.record())).collect());
        if has_home(&drafts, Home::Segment) || has_home(&drafts, Home::OwnFile) {
            let store = self.clone();
            (stored, drafts, active) =
                blocking(move || (store.store_bytes(&mut drafts, active.as_mut()), drafts, active)).await;
        }
        let appended = active.as_ref().map(|active| (active.number, active.end));
        let recorded = match stored {
            Ok(records) => self.clone().insert(records, appended, rider).await.map_err(StoreError::from),
            Err(error) => Err(error),
        };

        // A database that fails for any other reason than room may have taken the records, so their bytes stay.
        let may_be_recorded = match &recorded {
            Err(StoreError::Database(error)) => !matches!(error, DatabaseError::Full),
            outcome => outcome.is_ok(),
        };
        if may_be_recorded {
            drafts.iter_mut().flatten().for_each(Draft::keep_file);
        } else if let Some((number, end)) = indexed {
            _ = self.segments.close(number, end).await;
        }
        let taken = recorded?;
        if let Some(segment) = &mut segment {
            **segment = active;
        }
        let outcome = |draft: Draft| {
            if taken.contains(&draft.id()) { Err(StoreError::Exists) } else { Ok(draft.bytes) }
        };
        Ok(drafts.into_iter().map(|draft| draft.and_then(outcome)).collect())
    }

    /// Returns a segment that can be appended to, or `None` if the file system is unfit for segments.
    async fn make_room(&self, active: Option<Active>) -> Result<Option<Active>, StoreError> {
        match active {
            Some(full) if full.is_full() => self.segments.close(full.number, full.end).await?,
            Some(active) => return Ok(Some(active)),
            None if self.lacks_holes.load(Ordering::Relaxed) => return Ok(None),
            None => {}
        }
        let begun = self.segments.begin().await?;
        self.lacks_holes.store(begun.is_none(), Ordering::Relaxed);
        Ok(begun)
    }

    /// Makes durable the bytes that do not go into records, and returns the records. Blocks.
    fn store_bytes(&self, drafts: &mut Drafts, active: Option<&mut Active>) -> Result<Records, StoreError> {
        let has_segment = active.is_some();
        let mut for_each = |step: &dyn Fn(&mut Draft) -> Result<(), StoreError>| {
            for outcome in drafts.iter_mut() {
                if let Some(error) = outcome.as_mut().ok().and_then(|draft| step(draft).err()) {
                    *outcome = Err(error);
                }
            }
        };
        // All files are written before any is synced, so that the file system can take them in one commit.
        for_each(&|draft| match draft.home() {
            Home::Record => Ok(()),
            Home::Segment if has_segment => draft.check_is_new(),
            Home::Segment | Home::OwnFile => draft.spill(),
        });
        for_each(&|draft| Ok(draft.sync()?));
        let sound = || drafts.iter().flatten();
        self.payloads.sync_names(sound().filter(|draft| draft.home() == Home::OwnFile).map(Draft::id))?;

        let mut records = Vec::from_iter(sound().map(|draft| (draft.id(), draft.record())));
        if let Some(active) = active {
            let shared = sound().zip(&mut records).filter(|(draft, _)| draft.home() == Home::Segment);
            let mut shards =
                Vec::from_iter(shared.map(|(draft, (id, record))| (*id, record, &draft.unwritten[..])));
            self.segments.append(active, &mut shards)?;
        }
        Ok(records)
    }

    /// Commits the records, and notes that the segment is `indexed` up to some end. Returns the shards that sled had
    /// already, and so passed over.
    async fn insert(
        self: Arc<Self>,
        records: Records,
        indexed: Option<(u64, u64)>,
        rider: Option<Rider>,
    ) -> Result<BTreeSet<ShardId>, DatabaseError> {
        let is_durable_already = rider.is_none() && records.iter().all(|(_, record)| record.extent.is_some());
        let store = self.clone();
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
            if let Some((segment, end)) = indexed {
                note_indexed(transaction, segment, end);
            }
            rider.map_or(Ok(()), |rider| rider(transaction))?;
            store.add_to_totals(transaction, shards, bytes).map(|()| taken)
        };
        if is_durable_already { self.db.commit_unsynced(insert).await } else { self.db.commit(insert).await }
    }

    /// Records the shards that were appended to segments and whose records a power cut took, and closes those segments.
    pub(super) async fn recover_segments(self: &Arc<Self>) -> Result<(), StoreError> {
        for Indexed { segment, end: indexed } in self.segments.unclosed()? {
            let segments = self.segments.clone();
            let (records, end) = blocking(move || segments.read_on(segment, indexed)).await?;
            if !records.is_empty() {
                self.clone().insert(records, Some((segment, end)), None).await?;
            }
            // A disk that is too full for this commit must not keep the node from starting.
            _ = self.segments.close(segment, end).await;
        }
        _ = self.segments.tidy().await;
        Ok(())
    }

    pub(super) async fn close_idle_segment(&self) {
        let Ok(mut segment) = self.active_segment.try_lock() else { return };
        if let Some(idle) = segment.take_if(|active| active.is_idle()) {
            _ = self.segments.close(idle.number, idle.end).await;
        }
    }
}
