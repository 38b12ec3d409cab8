//! The write-ahead journal in front of sled. It makes a group of writes durable and atomic with one sync.
//!
//! Making sled itself durable takes several trips to the disk. So a group is first written here as one frame, and then
//! applied to sled's memory. sled is synced only at a checkpoint, when the journal is full and starts over. The file is
//! filled with zeros ahead of use, so that a sync of it has no metadata to write.
//!
//! After each group, sled is told that group's number. A crash leaves sled with a prefix of what it was told, so the
//! next start applies just the frames after the number that it finds there.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bytes::{Buf, Bytes};
use crc_fast::{CrcAlgorithm, Digest};
use serde::{Deserialize, Serialize};
use sled::{Db, IVec};

use crate::database::DatabaseError;
use crate::stored::Stored;

pub const FILE: &str = "journal";
const POSITION_KEY: &[u8] = b"\0journal";
/// A folder of format 1 has no journal. It may have an unfinished group under this key instead.
const INTENT_KEY: &[u8] = b"\0intent";

/// Each frame begins a block, so that a write which is torn by a power cut harms no earlier frame.
const BLOCK_BYTES: usize = 4 << 10;
/// A frame begins with its checksum, the length of its group and its number.
const HEADER_BYTES: usize = 4 + 4 + 8;
/// The file grows by this much at a time. A larger group is not worth writing twice, and goes straight to sled.
const STEP_BYTES: usize = 256 << 10;
const MAX_BYTES: usize = 1 << 20;

/// `None` removes the key.
pub type Writes = BTreeMap<Vec<u8>, Option<IVec>>;

pub fn bytes(writes: &Writes) -> usize {
    writes.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, |value| value.len())).sum()
}

#[derive(Serialize, Deserialize)]
struct Group(Vec<(Bytes, Option<Bytes>)>);

impl Stored for Group {
    const KIND: &'static str = "group of writes";
    const VERSION: u8 = 1;
}

impl Group {
    fn apply(&self, db: &Db) -> sled::Result<()> {
        self.0.iter().try_for_each(|(key, value)| match value {
            Some(value) => db.insert(key, &value[..]).map(drop),
            None => db.remove(key).map(drop),
        })
    }
}

/// The last group that sled has been given.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Position {
    /// Each start draws a new one, and mixes it into its checksums. So neither the frames of an earlier run nor the
    /// bytes of a stored value can pass for a frame of this one.
    salt: u64,
    number: u64,
}

impl Stored for Position {
    const KIND: &'static str = "position in the journal";
    const VERSION: u8 = 1;
}

pub struct Journal {
    file: File,
    file_bytes: usize,
    /// Where the next frame goes.
    end: usize,
    position: Position,
}

/// A group that is ready to be appended.
pub struct Frame {
    group: Group,
    bytes: Vec<u8>,
}

impl Journal {
    /// Gives `db` the groups that a crash took from it. The caller must sync `db` before it appends.
    pub fn open(folder: &Path, db: &Db) -> Result<Self, DatabaseError> {
        let mut file =
            File::options().read(true).write(true).create(true).truncate(false).open(folder.join(FILE))?;
        let mut contents = Vec::new();
        (&mut file).take(MAX_BYTES as u64).read_to_end(&mut contents)?;
        evict(&file);
        if let Some(intent) = db.get(INTENT_KEY)? {
            Group::decode(&intent)?.apply(db)?;
            db.remove(INTENT_KEY)?;
        }
        if let Some(position) = db.get(POSITION_KEY)? {
            replay(&contents, Position::decode(&position)?, db)?;
        }
        let position = Position { salt: fastrand::u64(..), number: 0 };
        db.insert(POSITION_KEY, position.encode())?;
        // A crash may have cut a step short. Growing on from there would end beyond what the next start reads.
        Ok(Self { file, file_bytes: contents.len() / STEP_BYTES * STEP_BYTES, end: 0, position })
    }

    /// The next frame, or `None` if the writes are too large for one.
    pub fn frame(&self, writes: &Writes) -> Option<Frame> {
        if bytes(writes) > STEP_BYTES {
            return None;
        }
        let copy = Bytes::copy_from_slice;
        let group =
            Group(writes.iter().map(|(key, value)| (copy(key), value.as_deref().map(copy))).collect());
        let (encoded, number) = (group.encode(), self.position.number + 1);
        let mut bytes =
            [&[0; 4][..], &(encoded.len() as u32).to_le_bytes(), &number.to_le_bytes(), &encoded].concat();
        let checksum = checksum(self.position.salt, &bytes[4..]);
        bytes[..4].copy_from_slice(&checksum.to_le_bytes());
        // Whole blocks are written, so that the kernel never has to read one first.
        bytes.resize(bytes.len().next_multiple_of(BLOCK_BYTES), 0);
        Some(Frame { group, bytes })
    }

    pub fn is_empty(&self) -> bool {
        self.file_bytes == 0
    }

    pub fn has_room_for(&self, frame: &Frame) -> bool {
        self.end + frame.bytes.len() <= self.file_bytes
    }

    /// Lengthens the file, unless it has its full size or the disk does not take it.
    pub fn grow(&mut self) {
        // One large write would be cached as one large piece. See [`evict`].
        let mut blocks = (self.file_bytes..self.file_bytes + STEP_BYTES).step_by(BLOCK_BYTES);
        if self.file_bytes < MAX_BYTES
            && blocks.all(|start| self.file.write_all_at(&[0; BLOCK_BYTES], start as u64).is_ok())
        {
            self.file_bytes += STEP_BYTES;
        }
    }

    /// Call this once sled has been synced, and so needs none of the frames.
    pub fn start_over(&mut self) {
        self.end = 0;
    }

    /// Writes the frame, which must have room, and applies it to `db`. With `sync` it is made durable first.
    pub fn append(&mut self, frame: Frame, sync: bool, db: &Db) -> Result<(), DatabaseError> {
        self.file.write_all_at(&frame.bytes, self.end as u64)?;
        if sync {
            self.file.sync_data()?;
        }
        self.end += frame.bytes.len();
        self.position.number += 1;
        frame.group.apply(db)?;
        db.insert(POSITION_KEY, self.position.encode())?;
        Ok(())
    }
}

/// The kernel caches what was read or written in bulk in large pieces, and a sync walks the whole of any piece that a
/// frame has touched. So those pieces are dropped, and each frame gets a small one.
fn evict(_file: &File) {
    #[cfg(target_os = "linux")]
    {
        _ = rustix::fs::fadvise(_file, 0, None, rustix::fs::Advice::DontNeed);
    }
}

/// Applies the frames that follow `position` without a gap. Every block is tried, since the frames before those may
/// have been overwritten or have rotted.
fn replay(contents: &[u8], mut position: Position, db: &Db) -> Result<(), DatabaseError> {
    for start in (0..contents.len()).step_by(BLOCK_BYTES) {
        if let Some(group) = group_after(position, &contents[start..]) {
            Group::decode(group)?.apply(db)?;
            position.number += 1;
            db.insert(POSITION_KEY, position.encode())?;
        }
    }
    Ok(())
}

/// The group in the frame at the start of `bytes`, if that is whole and comes right after `position`.
fn group_after(position: Position, bytes: &[u8]) -> Option<&[u8]> {
    let mut header = bytes.get(..HEADER_BYTES)?;
    let (recorded, length, number) = (header.get_u32_le(), header.get_u32_le(), header.get_u64_le());
    let frame = bytes.get(..HEADER_BYTES + length as usize).filter(|_| number == position.number + 1)?;
    (checksum(position.salt, &frame[4..]) == recorded).then(|| &frame[HEADER_BYTES..])
}

fn checksum(salt: u64, bytes: &[u8]) -> u32 {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    digest.update(&salt.to_le_bytes());
    digest.update(bytes);
    digest.finalize() as u32
}

/// Applies writes that have no frame, as one batch of sled's own. They are durable once sled has been synced.
pub fn bypass(db: &Db, writes: &Writes) -> sled::Result<()> {
    let mut batch = sled::Batch::default();
    for (key, value) in writes {
        match value {
            Some(value) => batch.insert(&key[..], value),
            None => batch.remove(&key[..]),
        }
    }
    db.apply_batch(batch)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn memory() -> Db {
        sled::Config::new().temporary(true).open().unwrap()
    }

    fn copy_of(db: &Db) -> Db {
        let copy = memory();
        db.iter().map(Result::unwrap).for_each(|(key, value)| _ = copy.insert(key, value).unwrap());
        copy
    }

    fn value(db: &Db, key: &str) -> Option<u8> {
        db.get(key).unwrap().map(|value| value[0])
    }

    #[test]
    fn a_start_brings_sled_up_to_the_last_frame_before_a_gap_and_never_takes_it_back() {
        // Groups 1 to 3 come before a checkpoint, and 4 and 5 are written over the first two. Each sets two keys.
        for (case, sled_has, torn_block, expected) in [
            ("sled lost all since the checkpoint", 3, None, 5),
            ("sled lost the last group", 4, None, 5),
            ("sled lost nothing", 5, None, 5),
            ("the last frame is torn", 3, Some(1), 4),
            ("a frame is torn, and the next is whole", 3, Some(0), 3),
            ("a frame that sled has is torn", 4, Some(0), 5),
            ("sled has more than the journal", 5, Some(1), 5),
        ] {
            let (folder, db, mut survivor) = (tempfile::tempdir().unwrap(), memory(), None);
            let mut journal = Journal::open(folder.path(), &db).unwrap();
            journal.grow();
            for number in 1..=5 {
                if number == 4 {
                    journal.start_over();
                }
                let writes = ["a", "b"].map(|key| (key.into(), Some(IVec::from(&[number])))).into();
                journal.append(journal.frame(&writes).unwrap(), false, &db).unwrap();
                survivor = (number == sled_has).then(|| copy_of(&db)).or(survivor);
            }
            if let Some(block) = torn_block {
                journal.file.write_all_at(b"?", (block * BLOCK_BYTES + HEADER_BYTES + 2) as u64).unwrap();
            }
            let db = survivor.unwrap();
            // The second start shows that a frame beyond a gap does not turn up later.
            for _ in 0..2 {
                Journal::open(folder.path(), &db).unwrap();
                assert_eq!([value(&db, "a"), value(&db, "b")], [Some(expected); 2], "{case}");
            }
        }
    }

    #[test]
    fn a_group_that_format_1_left_unfinished_is_finished_once() {
        let (folder, db) = (tempfile::tempdir().unwrap(), memory());
        db.insert("removed", &[1]).unwrap();
        let intent = Group(vec![("put".into(), Some(vec![2].into())), ("removed".into(), None)]);
        db.insert(INTENT_KEY, intent.encode()).unwrap();
        Journal::open(folder.path(), &db).unwrap();
        assert_eq!([value(&db, "put"), value(&db, "removed")], [Some(2), None]);
        db.insert("put", &[3]).unwrap();
        Journal::open(folder.path(), &db).unwrap();
        assert_eq!(value(&db, "put"), Some(3));
    }
}

#[test]
fn every_whole_frame_is_replayed_even_if_a_crash_had_cut_the_file_short() {
    let (folder, config) = (tempfile::tempdir().unwrap(), || sled::Config::new().temporary(true));
    std::fs::write(folder.path().join(FILE), [0; 25 * BLOCK_BYTES]).unwrap();
    let (db, stale) = (config().open().unwrap(), config().open().unwrap());
    let mut journal = Journal::open(folder.path(), &db).unwrap();
    stale.insert(POSITION_KEY, journal.position.encode()).unwrap();
    (0..10).for_each(|_| journal.grow());
    let mut frames = 0usize;
    while let frame = journal.frame(&[(frames.to_be_bytes().into(), Some("value".into()))].into()).unwrap()
        && journal.has_room_for(&frame)
    {
        journal.append(frame, false, &db).unwrap();
        frames += 1;
    }
    // The last frame is torn.
    journal.file.write_all_at(b"torn", (journal.end - BLOCK_BYTES + HEADER_BYTES) as u64).unwrap();
    Journal::open(folder.path(), &stale).unwrap();
    let replayed = (0..frames).filter(|frame| stale.contains_key(frame.to_be_bytes()).unwrap());
    assert!(frames > 0 && replayed.eq(0..frames - 1));
}
