//! What the catalog needs of a key-value store.

use std::ops::Range;

use async_trait::async_trait;

use super::CatalogError;

/// Grows with every commit. A key's revision is that of the commit that last wrote it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision(pub u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    pub revision: Revision,
}

#[derive(Clone, Debug)]
pub enum Check {
    /// The key has this revision, or with `None` is absent.
    Revision(Vec<u8>, Option<Revision>),
    Exists(Vec<u8>),
    Empty(Range<Vec<u8>>),
}

/// Writes that land together, and only if every check holds.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub(super) checks: Vec<Check>,
    /// `None` deletes. No key appears twice.
    pub(super) writes: Vec<(Vec<u8>, Option<Vec<u8>>)>,
}

impl Batch {
    /// The most checks, and the most writes, that every engine takes in one batch.
    pub const MAX_OPERATIONS: usize = 100;
}

/// Ordered keys and conditional atomic batches. Reads see every commit that has returned, and nothing
/// that a crash could undo.
#[async_trait]
pub trait Engine: Send + Sync {
    async fn get(&self, key: Vec<u8>) -> Result<Option<Entry>, CatalogError>;

    /// The first `limit` entries of the range.
    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Entry>, CatalogError>;

    /// Returns once the batch is durable, or with `None` if a check failed.
    async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError>;

    fn has_room(&self) -> bool;

    /// That of the latest commit.
    async fn revision(&self) -> Result<Revision, CatalogError>;
}
