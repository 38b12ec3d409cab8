//! The engine inside the server. Each value is stored behind its revision, in 8 big-endian bytes.
//!
//! sled passes over a damaged stretch of its log without a word, and opens with records missing or out of date. So
//! every commit also updates a checksum of all entries, which each start holds the entries to.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use crc_fast::{CrcAlgorithm, Digest};
use fano_daemon::blocking;
use fano_daemon::database::{Database, DatabaseError, Transaction};
use fano_daemon::folder::{self, Folder, FolderError};
use fano_daemon::probe::{DiskFault, DiskProbe};
use fano_daemon::reserve::disk_space;
use fano_daemon::stored::{DecodeError, Stored};
use serde::{Deserialize, Serialize};

use super::engine::{Batch, Check, Engine, Entry, Revision, Space};
use super::{CatalogError, keys};

/// sled counts pages at their size on disk. In memory they take several times as much.
const CACHE_BYTES: u64 = 16 << 20;
/// The size of an object with all the metadata and tags that it may have, and a few hundred parts.
const LARGE_RECORD_BYTES: u64 = 16 << 10;
/// This key holds the latest revision, and the [`Checksum`] as of then. It sorts before every table.
const REVISION_KEY: &[u8] = b"\0revision";
const USED_MARKER: &str = "used";
const REMEDY: &str = "move the server's folder aside, and make a new catalog with `fano recover`";

/// The sum of a hash of each entry, so that a commit can update it without reading the others.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Checksum(u64);

impl Stored for Checksum {
    const KIND: &'static str = "checksum of the catalog";
    const VERSION: u8 = 1;
}

impl Checksum {
    fn replace(&mut self, key: &[u8], old: Option<&[u8]>, new: Option<&[u8]>) {
        let hash = |stored: &[u8]| {
            let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
            [&key.len().to_be_bytes(), key, stored].iter().for_each(|piece| digest.update(piece));
            digest.finalize()
        };
        self.0 = self.0.wrapping_sub(old.map_or(0, hash)).wrapping_add(new.map_or(0, hash));
    }
}

pub struct Sled {
    db: Database,
    path: PathBuf,
    probe: DiskProbe,
    /// A catalog from an earlier release has no stored checksum. Its first commit starts from this one.
    checksum_at_start: Checksum,
    /// The folder is held so that its lock keeps a second server out.
    _folder: Option<Folder>,
}

impl Sled {
    /// Blocks, for as long as it takes to read every entry.
    pub fn open(path: &Path, folder: Option<Folder>) -> Result<Self, CatalogError> {
        let opened =
            Database::open(path, CACHE_BYTES, LARGE_RECORD_BYTES).and_then(|db| Ok((verify(&db)?, db)));
        let (checksum_at_start, db) =
            opened.map_err(|error| if error.is_damage() { damaged(path, error) } else { error.into() })?;
        let probe = DiskProbe::start(db.files()).map_err(DatabaseError::from)?;
        Ok(Self { db, path: path.into(), probe, checksum_at_start, _folder: folder })
    }

    /// sled opens a log that has lost its start as an empty database, which would pass for a new cluster. So a file
    /// beside it says that it has had a commit.
    pub async fn expect_contents(&self) -> Result<(), CatalogError> {
        let marker = self.path.join(USED_MARKER);
        match (marker.exists(), self.revision().await? > Revision(0)) {
            (true, true) => return Ok(()),
            (true, false) => return Err(damaged(&self.path, "it has lost every record")),
            (false, true) => {}
            (false, false) => _ = self.commit(Batch::new()).await?,
        }
        // On a full disk this fails, and a later start makes the marker.
        _ = folder::write_atomically(&marker, &[]);
        Ok(())
    }
}

fn damaged(path: &Path, cause: impl Display) -> CatalogError {
    Arc::new(FolderError::new(path, format!("it is damaged ({cause}); {REMEDY}"))).into()
}

/// Returns the checksum of the entries, or an error unless they are what the last commit left.
fn verify(db: &Database) -> Result<Checksum, DatabaseError> {
    let (latest, recorded) = head(db.get(REVISION_KEY)?.as_deref())?;
    let (mut found, mut newest) = (Checksum::default(), Revision(0));
    // A page that has gone back to before a split can hide entries from scans, or from lookups. So each must be found
    // by both, and in one scan: a second that went on from there would step over the break.
    db.scan(keys::all_tables(), usize::MAX, |key, stored| {
        found.replace(&key, None, db.get(&key)?.as_deref());
        newest = newest.max(split(&stored)?.0);
        Ok(())
    })?;
    match newest <= latest && recorded.is_none_or(|recorded| recorded == found) {
        true => Ok(found),
        false => Err(DecodeError::Corrupt { kind: "run of records" }.into()),
    }
}

#[async_trait]
impl Engine for Sled {
    async fn get(&self, key: Vec<u8>) -> Result<Option<Entry>, CatalogError> {
        Ok(self.db.lookup(key.clone()).await?.map(|stored| entry(&key, &stored)).transpose()?)
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        let db = self.db.clone();
        Ok(blocking(move || db.scan(range, limit, |key, stored| entry(&key, &stored))).await?)
    }

    async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        if let Some(failure) = self.failure() {
            return Err(failure);
        }
        let checksum_at_start = self.checksum_at_start;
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
            let (latest, checksum) = head(transaction.get(REVISION_KEY)?.as_deref())?;
            let (revision, mut checksum) = (latest.0 + 1, checksum.unwrap_or(checksum_at_start));
            let behind_revision = |value: Vec<u8>| [&revision.to_be_bytes(), &value[..]].concat();
            for (key, value) in BTreeMap::from_iter(batch.writes) {
                let stored = value.map(behind_revision);
                checksum.replace(&key, transaction.get(&key)?.as_deref(), stored.as_deref());
                match stored {
                    Some(stored) => transaction.put(key, stored),
                    None => transaction.remove(key),
                }
            }
            transaction.put(REVISION_KEY, behind_revision(checksum.encode()));
            Ok(Some(Revision(revision)))
        };
        Ok(self.db.commit(apply).await?)
    }

    fn has_room(&self) -> bool {
        self.db.has_room()
    }

    fn failure(&self) -> Option<CatalogError> {
        let cause = self.probe.fault().map(|fault| fault.to_string());
        let cause = cause.or_else(|| self.db.failure().map(|error| error.to_string()))?;
        let problem = format!("{cause}; see to the disk and restart the server, or else {REMEDY}");
        Some(Arc::new(FolderError::new(&self.path, problem)).into())
    }

    fn has_hung(&self) -> bool {
        self.probe.fault().map_or(self.db.failure().is_none(), |fault| fault == DiskFault::Hung)
    }

    fn space(&self) -> Space {
        let (free_bytes, limit_bytes) = disk_space(&self.path);
        Space { used_bytes: limit_bytes.saturating_sub(free_bytes), limit_bytes }
    }

    async fn revision(&self) -> Result<Revision, CatalogError> {
        Ok(self.get(REVISION_KEY.into()).await?.map(|entry| entry.revision).unwrap_or_default())
    }
}

/// Reads what is stored under [`REVISION_KEY`].
fn head(stored: Option<&[u8]>) -> Result<(Revision, Option<Checksum>), DatabaseError> {
    match stored.map(split).transpose()?.unwrap_or_default() {
        (revision, []) => Ok((revision, None)),
        (revision, checksum) => Ok((revision, Some(Checksum::decode(checksum)?))),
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

#[tokio::test]
async fn an_entry_that_is_lost_outdated_or_back_from_the_dead_fails_the_checksum() {
    let old = [&1u64.to_be_bytes()[..], b"old"].concat();
    for (key, stored) in
        [(&b"kept"[..], None), (b"kept", Some(&old)), (b"gone", Some(&old)), (REVISION_KEY, None)]
    {
        let folder = tempfile::tempdir().unwrap();
        let sled = Sled::open(folder.path(), None).unwrap();
        for (kept, gone) in [("old", Some("old")), ("new", None)] {
            let writes = vec![("kept".into(), Some(kept.into())), ("gone".into(), gone.map(Into::into))];
            sled.commit(Batch { writes, ..Batch::new() }).await.unwrap();
        }
        assert!(verify(&sled.db).is_ok());
        let stored = stored.cloned();
        let harm = move |transaction: &mut Transaction| {
            transaction.remove(key);
            stored.into_iter().for_each(|stored| transaction.put(key, stored));
            Ok(())
        };
        sled.db.commit(harm).await.unwrap();
        assert!(verify(&sled.db).is_err_and(|error| error.is_damage()), "{key:?}");
    }
}
