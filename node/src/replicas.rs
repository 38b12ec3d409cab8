//! The node's replicas of catalog records. Of each key it keeps the one with the highest sequence number, and it
//! never looks inside them.

use std::sync::Arc;

use bytes::Bytes;
use fano_daemon::blocking;
use fano_daemon::database::{Database, DatabaseError, Transaction};
use fano_daemon::stored::Stored;
use fano_protocol::mirror::{PAGE_BYTES, RecordCopy as Replica, Stamps as Bounds};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

const BOUNDS_KEY: &[u8] = b"stamps";
const PREFIX: &[u8] = b"copy/";
const END: &[u8] = b"copy0";
/// A scan takes few rows at once, because one record can be most of a megabyte.
const ROWS_AT_ONCE: usize = 16;

#[derive(Serialize, Deserialize)]
struct ReplicaRecord {
    sequence: u64,
    value: Option<Bytes>,
}

#[derive(Default, Serialize, Deserialize)]
struct BoundsRecord {
    watermark: u64,
    highest: u64,
}

impl Stored for ReplicaRecord {
    const KIND: &'static str = "replica of a catalog record";
    const VERSION: u8 = 1;
}

impl Stored for BoundsRecord {
    const KIND: &'static str = "record of sequence numbers";
    const VERSION: u8 = 1;
}

#[derive(Clone)]
pub struct Replicas {
    db: Database,
    bounds: Arc<Mutex<Bounds>>,
}

impl Replicas {
    pub async fn open(db: Database) -> Result<Self, DatabaseError> {
        let BoundsRecord { watermark, highest } =
            db.commit(|transaction| transaction.load(BOUNDS_KEY)).await?.unwrap_or_default();
        Ok(Self { db, bounds: Arc::new(Mutex::new(Bounds { floor: watermark, highest })) })
    }

    pub fn bounds(&self) -> Bounds {
        *self.bounds.lock()
    }

    /// Returns once these replicas, or newer ones, are durable.
    pub async fn store(&self, replicas: Vec<Replica>) -> Result<(), DatabaseError> {
        self.db.commit(self.storing(replicas)).await
    }

    /// Stores the replicas as a part of another commit.
    pub fn storing(
        &self,
        mut replicas: Vec<Replica>,
    ) -> impl FnOnce(&mut Transaction) -> Result<(), DatabaseError> + use<> {
        // A transaction does not see its own writes, so of two replicas of a key the newer must come last.
        replicas.sort_by_key(|replica| replica.stamp);
        let bounds = self.bounds.clone();
        move |transaction| {
            let Some(highest) = replicas.last().map(|replica| replica.stamp) else { return Ok(()) };
            for Replica { key, stamp: sequence, value } in replicas {
                let key = [PREFIX, &key].concat();
                if sequence_of(transaction, &key)? < Some(sequence) {
                    transaction.put(key, ReplicaRecord { sequence, value }.encode());
                }
            }
            bounds.lock().highest = raise(transaction, Bounds { floor: 0, highest })?.highest;
            Ok(())
        }
    }

    /// The next page, in key order. An empty one is the last.
    pub async fn list(&self, after: Bytes) -> Result<Vec<Replica>, DatabaseError> {
        let db = self.db.clone();
        blocking(move || {
            let (mut page, mut bytes, mut after) = (Vec::new(), 0, after);
            loop {
                let rows =
                    db.scan([PREFIX, &after, &[0]].concat()..END.into(), ROWS_AT_ONCE, |key, stored| {
                        // A replica that has rotted loses to any other.
                        let ReplicaRecord { sequence, value } = ReplicaRecord::decode(&stored)
                            .unwrap_or(ReplicaRecord { sequence: 0, value: None });
                        Ok(Replica {
                            key: Bytes::copy_from_slice(&key[PREFIX.len()..]),
                            stamp: sequence,
                            value,
                        })
                    })?;
                let Some(last) = rows.last() else { return Ok(page) };
                after = last.key.clone();
                for replica in rows {
                    bytes += replica.bytes();
                    page.push(replica);
                    if bytes >= PAGE_BYTES {
                        return Ok(page);
                    }
                }
            }
        })
        .await
    }

    /// Once the watermark is durable, [`Replicas::drop_obsolete`] may forget the tombstones below it.
    pub async fn raise_watermark(&self, watermark: u64) -> Result<(), DatabaseError> {
        let raised = self
            .db
            .commit(move |transaction| raise(transaction, Bounds { floor: watermark, highest: watermark }))
            .await?;
        let mut bounds = self.bounds.lock();
        *bounds =
            Bounds { floor: bounds.floor.max(raised.floor), highest: bounds.highest.max(raised.highest) };
        Ok(())
    }

    pub async fn drop_obsolete(&self) -> Result<(), DatabaseError> {
        let (watermark, mut after) = (self.bounds().floor, Bytes::new());
        loop {
            let page = self.list(after).await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = last.key.clone();
            let remove = move |transaction: &mut Transaction| {
                for key in page
                    .iter()
                    .filter(|replica| replica.stamp < watermark)
                    .map(|replica| [PREFIX, &replica.key].concat())
                {
                    // The replica is looked at again, since it may have been written anew.
                    if sequence_of(transaction, &key)? < Some(watermark) {
                        transaction.remove(key);
                    }
                }
                Ok(())
            };
            self.db.commit(remove).await?;
        }
    }
}

fn raise(transaction: &mut Transaction, at_least: Bounds) -> Result<Bounds, DatabaseError> {
    let old: BoundsRecord = transaction.load(BOUNDS_KEY)?.unwrap_or_default();
    let (watermark, highest) = (old.watermark.max(at_least.floor), old.highest.max(at_least.highest));
    transaction.put(BOUNDS_KEY, BoundsRecord { watermark, highest }.encode());
    Ok(Bounds { floor: watermark, highest })
}

fn sequence_of(transaction: &Transaction, key: &[u8]) -> Result<Option<u64>, DatabaseError> {
    Ok(transaction
        .get(key)?
        .and_then(|stored| ReplicaRecord::decode(&stored).ok())
        .map(|record| record.sequence))
}
