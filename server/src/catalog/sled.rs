//! The engine inside the server. Each value is stored behind its revision, in 8 big-endian bytes.

use std::ops::Range;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use fano_daemon::blocking;
use fano_daemon::database::{Database, DatabaseError, Transaction};
use fano_daemon::folder::Folder;
use fano_daemon::reserve::disk_space;
use fano_daemon::stored::DecodeError;

use super::CatalogError;
use super::engine::{Batch, Check, Engine, Entry, Revision, Space};

const CACHE_BYTES: u64 = 32 << 20;
/// An object with all the metadata and tags that it may have, and a few hundred parts.
const LARGE_RECORD_BYTES: u64 = 16 << 10;
/// Holds the latest revision. It sorts before every table.
const REVISION_KEY: &[u8] = b"\0revision";

pub struct Sled {
    db: Database,
    path: PathBuf,
    /// Held for its lock.
    _folder: Option<Folder>,
}

impl Sled {
    pub fn open(path: &Path, folder: Option<Folder>) -> Result<Self, CatalogError> {
        Ok(Self {
            db: Database::open(path, CACHE_BYTES, LARGE_RECORD_BYTES)?,
            path: path.into(),
            _folder: folder,
        })
    }
}

#[async_trait]
impl Engine for Sled {
    async fn get(&self, key: Vec<u8>) -> Result<Option<Entry>, CatalogError> {
        let db = self.db.clone();
        Ok(blocking(move || db.get(&key)?.map(|stored| entry(&key, &stored)).transpose()).await?)
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        let db = self.db.clone();
        Ok(blocking(move || db.scan(range, limit, |key, stored| entry(&key, &stored))).await?)
    }

    async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        let apply = move |transaction: &mut Transaction| {
            for check in batch.checks {
                let holds = match check {
                    Check::Revision(key, expected) => revision_of(transaction, &key)? == expected,
                    Check::Exists(key) => revision_of(transaction, &key)?.is_some(),
                    Check::Empty(range) => !transaction.has_any(range)?,
                };
                if !holds {
                    return Ok(None);
                }
            }
            let revision = revision_of(transaction, REVISION_KEY)?.unwrap_or_default().0 + 1;
            transaction.put(REVISION_KEY, revision.to_be_bytes().into());
            for (key, value) in batch.writes {
                match value {
                    Some(value) => transaction.put(key, [&revision.to_be_bytes(), &value[..]].concat()),
                    None => transaction.remove(key),
                }
            }
            Ok(Some(Revision(revision)))
        };
        Ok(self.db.commit(apply).await?)
    }

    fn has_room(&self) -> bool {
        self.db.has_room()
    }

    fn space(&self) -> Space {
        let (free_bytes, limit_bytes) = disk_space(&self.path);
        Space { used_bytes: limit_bytes.saturating_sub(free_bytes), limit_bytes }
    }

    async fn revision(&self) -> Result<Revision, CatalogError> {
        Ok(self.get(REVISION_KEY.into()).await?.map(|entry| entry.revision).unwrap_or_default())
    }
}

fn split(stored: &[u8]) -> Result<(Revision, &[u8]), DatabaseError> {
    let (revision, value) =
        stored.split_first_chunk().ok_or(DecodeError::Corrupt { kind: "catalog entry" })?;
    Ok((Revision(u64::from_be_bytes(*revision)), value))
}

fn entry(key: &[u8], stored: &[u8]) -> Result<Entry, DatabaseError> {
    split(stored).map(|(revision, value)| Entry { key: key.into(), value: value.into(), revision })
}

fn revision_of(transaction: &Transaction, key: &[u8]) -> Result<Option<Revision>, DatabaseError> {
    transaction.get(key)?.map(|stored| Ok(split(&stored)?.0)).transpose()
}
