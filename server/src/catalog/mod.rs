//! The catalog: typed tables over an engine. Nothing outside knows how a key or a record is encoded.

#[cfg(test)]
mod conformance;
mod engine;
mod keys;
pub mod records;
mod sled;

use std::path::Path;
use std::sync::Arc;

use fano_daemon::database::DatabaseError;
use fano_daemon::stored::{DecodeError, Stored};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

pub use self::engine::{Batch, Revision};
use self::engine::{Check, Engine, Entry};
pub use self::keys::{Span, StartsWith};

/// A scan starts with small pages, since many stop early, and works up to large ones.
const PAGE_ROWS: std::ops::Range<usize> = 16..512;

#[derive(Clone, Debug, thiserror::Error)]
pub enum CatalogError {
    #[error("the catalog is unavailable: {0}")]
    Engine(#[from] DatabaseError),
    #[error(transparent)]
    Decode(#[from] DecodeError),
}

/// A kind of record, and the key that it is stored under.
pub trait Table: Stored + Send + 'static {
    const LETTER: u8;
    type Key: keys::Key;
}

#[derive(Clone)]
pub struct Row<T: Table> {
    pub key: T::Key,
    pub record: T,
    pub revision: Revision,
}

/// Clones share the catalog.
#[derive(Clone)]
pub struct Catalog(Arc<dyn Engine>);

impl Catalog {
    pub fn open_sled(path: &Path) -> Result<Self, CatalogError> {
        Ok(Self(Arc::new(sled::Sled::open(path)?)))
    }

    pub async fn get<T: Table>(&self, key: &T::Key) -> Result<Option<Row<T>>, CatalogError> {
        self.0.get(keys::encode::<T>(key)).await?.as_ref().map(Row::decode).transpose()
    }

    pub async fn get_or_insert<T: Table>(&self, key: &T::Key, record: &T) -> Result<Row<T>, CatalogError> {
        loop {
            if let Some(row) = self.get(key).await? {
                return Ok(row);
            }
            self.commit(Batch::new().expect::<T>(key, None).put(key, record)).await?;
        }
    }

    /// Whether there is room for more than tidying up.
    pub fn has_room(&self) -> bool {
        self.0.has_room()
    }

    /// The rows of `span` in key order, fetched a page at a time. Not a snapshot.
    pub fn scan<T: Table>(&self, span: Span<T>) -> BoxStream<'static, Result<Row<T>, CatalogError>> {
        let engine = self.0.clone();
        let pages = stream::try_unfold(Some((span.range, PAGE_ROWS.start)), move |next| {
            let engine = engine.clone();
            async move {
                let Some((range, limit)) = next else { return Ok::<_, CatalogError>(None) };
                let page = engine.scan(range.clone(), limit).await?;
                let rest = page.get(limit - 1).map(|last| [&last.key[..], &[0]].concat()..range.end);
                let rows = stream::iter(page).map(|entry| Row::decode(&entry));
                Ok(Some((rows, rest.map(|rest| (rest, PAGE_ROWS.end.min(4 * limit))))))
            }
        });
        pages.try_flatten().boxed()
    }

    /// The revision of the writes once they are durable, or `None` if a check failed.
    pub async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        debug_assert!(batch.checks.len().max(batch.writes.len()) <= Batch::MAX_OPERATIONS);
        self.0.commit(batch).await
    }

    pub async fn revision(&self) -> Result<Revision, CatalogError> {
        self.0.revision().await
    }
}

impl<T: Table> Row<T> {
    /// Its key and its value, for a copy.
    pub fn encoded(&self) -> (Vec<u8>, Vec<u8>) {
        (keys::encode::<T>(&self.key), self.record.encode())
    }

    fn decode(entry: &Entry) -> Result<Self, CatalogError> {
        let key = keys::decode::<T>(&entry.key).ok_or(DecodeError::Corrupt { kind: T::KIND })?;
        Ok(Self { key, record: T::decode(&entry.value)?, revision: entry.revision })
    }
}

impl Batch {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn is_full(&self) -> bool {
        self.writes.len() >= Self::MAX_OPERATIONS
    }

    /// The keys and values that it writes to the tables whose changes are copied to the nodes.
    pub fn mirrored(&self) -> Vec<(Vec<u8>, Option<Vec<u8>>)> {
        use records::{Bucket, CodeRecord, Object, Recode};
        let letters = [Bucket::LETTER, CodeRecord::LETTER, Object::LETTER, Recode::LETTER];
        self.writes.iter().filter(|(key, _)| letters.contains(&key[0])).cloned().collect()
    }

    /// Writes a record back from a copy of it.
    pub fn restore(mut self, key: &[u8], value: &[u8]) -> Self {
        self.writes.push((key.into(), Some(value.into())));
        self
    }

    /// Requires that the key has this revision, or with `None` that it is absent.
    pub fn expect<T: Table>(mut self, key: &T::Key, revision: Option<Revision>) -> Self {
        self.checks.push(Check::Revision(keys::encode::<T>(key), revision));
        self
    }

    pub fn expect_unchanged<T: Table>(self, row: &Row<T>) -> Self {
        self.expect::<T>(&row.key, Some(row.revision))
    }

    pub fn expect_present<T: Table>(mut self, key: &T::Key) -> Self {
        self.checks.push(Check::Exists(keys::encode::<T>(key)));
        self
    }

    pub fn expect_empty<T: Table>(mut self, span: Span<T>) -> Self {
        self.checks.push(Check::Empty(span.range));
        self
    }

    pub fn put<T: Table>(mut self, key: &T::Key, record: &T) -> Self {
        self.writes.push((keys::encode::<T>(key), Some(record.encode())));
        self
    }

    pub fn delete<T: Table>(mut self, key: &T::Key) -> Self {
        self.writes.push((keys::encode::<T>(key), None));
        self
    }

    /// Writes back a row that was read and then changed, unless someone else has written it since.
    pub fn update<T: Table>(self, row: &Row<T>) -> Self {
        self.expect_unchanged(row).put(&row.key, &row.record)
    }
}
