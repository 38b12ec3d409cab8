//! The node's copies of catalog records. It keeps the highest stamp of each key, and looks no further.

use std::sync::Arc;

use bytes::Bytes;
use fano_daemon::blocking;
use fano_daemon::database::{Database, DatabaseError, Transaction};
use fano_daemon::stored::Stored;
use fano_protocol::mirror::{PAGE_BYTES, RecordCopy, Stamps};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

const STAMPS_KEY: &[u8] = b"stamps";
const PREFIX: &[u8] = b"copy/";
const END: &[u8] = b"copy0";
/// Few, because one record can be most of a megabyte.
const ROWS_AT_ONCE: usize = 16;

#[derive(Serialize, Deserialize)]
struct CopyRecord {
    stamp: u64,
    value: Option<Bytes>,
}

#[derive(Default, Serialize, Deserialize)]
struct StampsRecord {
    floor: u64,
    highest: u64,
}

impl Stored for CopyRecord {
    const KIND: &'static str = "copy of a catalog record";
    const VERSION: u8 = 1;
}

impl Stored for StampsRecord {
    const KIND: &'static str = "record of stamps";
    const VERSION: u8 = 1;
}

#[derive(Clone)]
pub struct Copies {
    db: Database,
    stamps: Arc<Mutex<Stamps>>,
}

impl Copies {
    pub async fn open(db: Database) -> Result<Self, DatabaseError> {
        let StampsRecord { floor, highest } =
            db.commit(|transaction| transaction.load(STAMPS_KEY)).await?.unwrap_or_default();
        Ok(Self { db, stamps: Arc::new(Mutex::new(Stamps { floor, highest })) })
    }

    pub fn stamps(&self) -> Stamps {
        *self.stamps.lock()
    }

    /// Returns once they, or newer ones, are durable.
    pub async fn store(&self, copies: Vec<RecordCopy>) -> Result<(), DatabaseError> {
        self.db.commit(self.storing(copies)).await
    }

    /// The same, as a part of another commit.
    pub fn storing(
        &self,
        mut copies: Vec<RecordCopy>,
    ) -> impl FnOnce(&mut Transaction) -> Result<(), DatabaseError> + use<> {
        // A transaction does not see its own writes, so of two copies of a key the newer must come last.
        copies.sort_by_key(|copy| copy.stamp);
        let stamps = self.stamps.clone();
        move |transaction| {
            let Some(highest) = copies.last().map(|copy| copy.stamp) else { return Ok(()) };
            for RecordCopy { key, stamp, value } in copies {
                let key = [PREFIX, &key].concat();
                if stamp_of(transaction, &key)? < Some(stamp) {
                    transaction.put(key, CopyRecord { stamp, value }.encode());
                }
            }
            stamps.lock().highest = raise(transaction, Stamps { floor: 0, highest })?.highest;
            Ok(())
        }
    }

    /// The next page, in key order. An empty one is the last.
    pub async fn list(&self, after: Bytes) -> Result<Vec<RecordCopy>, DatabaseError> {
        let db = self.db.clone();
        blocking(move || {
            let (mut page, mut bytes, mut after) = (Vec::new(), 0, after);
            loop {
                let rows =
                    db.scan([PREFIX, &after, &[0]].concat()..END.into(), ROWS_AT_ONCE, |key, stored| {
                        // A copy that has rotted loses to any other.
                        let CopyRecord { stamp, value } =
                            CopyRecord::decode(&stored).unwrap_or(CopyRecord { stamp: 0, value: None });
                        Ok(RecordCopy { key: Bytes::copy_from_slice(&key[PREFIX.len()..]), stamp, value })
                    })?;
                let Some(last) = rows.last() else { return Ok(page) };
                after = last.key.clone();
                for copy in rows {
                    bytes += copy.bytes();
                    page.push(copy);
                    if bytes >= PAGE_BYTES {
                        return Ok(page);
                    }
                }
            }
        })
        .await
    }

    /// Once this is durable, [`Copies::drop_obsolete`] may forget deletions below it.
    pub async fn raise_floor(&self, floor: u64) -> Result<(), DatabaseError> {
        let raised =
            self.db.commit(move |transaction| raise(transaction, Stamps { floor, highest: floor })).await?;
        let mut stamps = self.stamps.lock();
        *stamps =
            Stamps { floor: stamps.floor.max(raised.floor), highest: stamps.highest.max(raised.highest) };
        Ok(())
    }

    pub async fn drop_obsolete(&self) -> Result<(), DatabaseError> {
        let (floor, mut after) = (self.stamps().floor, Bytes::new());
        loop {
            let page = self.list(after).await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = last.key.clone();
            let remove = move |transaction: &mut Transaction| {
                for key in
                    page.iter().filter(|copy| copy.stamp < floor).map(|copy| [PREFIX, &copy.key].concat())
                {
                    // Asked again, since it may have been written anew.
                    if stamp_of(transaction, &key)? < Some(floor) {
                        transaction.remove(key);
                    }
                }
                Ok(())
            };
            self.db.commit(remove).await?;
        }
    }
}

fn raise(transaction: &mut Transaction, at_least: Stamps) -> Result<Stamps, DatabaseError> {
    let old: StampsRecord = transaction.load(STAMPS_KEY)?.unwrap_or_default();
    let (floor, highest) = (old.floor.max(at_least.floor), old.highest.max(at_least.highest));
    transaction.put(STAMPS_KEY, StampsRecord { floor, highest }.encode());
    Ok(Stamps { floor, highest })
}

fn stamp_of(transaction: &Transaction, key: &[u8]) -> Result<Option<u64>, DatabaseError> {
    Ok(transaction.get(key)?.and_then(|stored| CopyRecord::decode(&stored).ok()).map(|record| record.stamp))
}
