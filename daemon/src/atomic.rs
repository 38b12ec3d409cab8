//! Applies several writes to sled so that a crash leaves all of them or none.
//!
//! sled's own batch costs two more trips to the disk. But after a crash it always keeps a prefix of its
//! log, so a small group is written down whole first, as an intent, which the next start finishes.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use sled::{Db, IVec};

use crate::database::DatabaseError;
use crate::stored::Stored;

const INTENT_KEY: &[u8] = b"\0intent";
/// Past this, writing everything twice costs more than it saves.
const MAX_INTENT_BYTES: usize = 32 << 10;

/// `None` removes the key.
pub type Writes = BTreeMap<Vec<u8>, Option<IVec>>;

#[derive(Serialize, Deserialize)]
struct Intent(Vec<(Bytes, Option<Bytes>)>);

impl Stored for Intent {
    const KIND: &'static str = "group of writes";
    const VERSION: u8 = 1;
}

pub fn bytes(writes: &Writes) -> usize {
    writes.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, |value| value.len())).sum()
}

pub fn apply(db: &Db, writes: &Writes) -> sled::Result<()> {
    if bytes(writes) <= MAX_INTENT_BYTES {
        return Intent::declare(db, writes)?.carry_out(db);
    }
    let mut batch = sled::Batch::default();
    for (key, value) in writes {
        match value {
            Some(value) => batch.insert(&key[..], value),
            None => batch.remove(&key[..]),
        }
    }
    db.apply_batch(batch)
}

/// Finishes the group that a crash interrupted, if there is one.
pub fn resume(db: &Db) -> Result<(), DatabaseError> {
    match db.get(INTENT_KEY)? {
        Some(stored) => Ok(Intent::decode(&stored)?.carry_out(db)?),
        None => Ok(()),
    }
}

impl Intent {
    fn declare(db: &Db, writes: &Writes) -> sled::Result<Self> {
        let copy = Bytes::copy_from_slice;
        let intent =
            Self(writes.iter().map(|(key, value)| (copy(key), value.as_deref().map(copy))).collect());
        db.insert(INTENT_KEY, intent.encode()).map(|_| intent)
    }

    fn carry_out(self, db: &Db) -> sled::Result<()> {
        for (key, value) in self.0 {
            match value {
                Some(value) => db.insert(key, &value[..])?,
                None => db.remove(key)?,
            };
        }
        db.remove(INTENT_KEY).map(drop)
    }
}

#[test]
fn a_group_that_was_cut_short_is_finished_once() {
    let db = sled::Config::new().temporary(true).open().unwrap();
    db.insert("removed", "old").unwrap();
    let writes = [("first", Some("1")), ("removed", None), ("second", Some("2"))];
    Intent::declare(&db, &writes.map(|(key, value)| (key.into(), value.map(Into::into))).into()).unwrap();
    db.insert("first", "1").unwrap();
    resume(&db).unwrap();
    db.insert("first", "later").unwrap();
    resume(&db).unwrap();
    let kept = [("first", "later"), ("second", "2")].map(|(key, value)| (key.into(), value.into()));
    assert_eq!(Vec::from_iter(db.iter().map(Result::unwrap)), kept);
}
