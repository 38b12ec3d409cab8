//! Segments are the files that shards of middling size share: `payloads/segments/NUMBER`.
//!
//! A file of its own costs a shard three syncs: of the file, its folder and its record. Here a whole group of shards is
//! appended with one. Each shard is behind a header that holds its record, so sled need not be synced: it notes how far
//! it has indexed the segment, and a start reads on from there.
//!
//! A deleted shard's blocks are punched out, and a segment that has none left is removed. No place is ever used twice.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use fano_daemon::database::{Database, DatabaseError, Transaction};
use fano_daemon::stored::Stored;
use fano_daemon::{blocking, folder};
use fano_protocol::ShardId;
use fano_protocol::frames::crc32c;
use serde::{Deserialize, Serialize};

use super::StoreError;
use super::appending::{BLOCK_BYTES, append};
use super::cells::{self, CellRecord, total_bytes};
use super::payloads::create_subfolder;
use super::records::{Extent, Hole, Indexed, ShardRecord};

/// A larger shard gets a file of its own, whose syncs then count for little.
pub const MAX_SHARD_BYTES: u64 = 512 << 10;
const FULL_BYTES: u64 = 256 << 20;
/// A segment that has been idle this long is closed, which gives back the space that was allocated ahead.
const IDLE: Duration = Duration::from_secs(2);
/// A header begins with its checksum and its length.
const PREFIX_BYTES: usize = 8;
const MAX_HEADER_BYTES: usize = 64 << 10;

/// What comes before a shard's bytes. Its record has no extent yet.
#[derive(Serialize, Deserialize)]
struct Header(ShardId, Bytes);

impl Stored for Header {
    const KIND: &'static str = "header in a segment";
    const VERSION: u8 = 1;
}

/// The segment that is being appended to.
pub struct Active {
    pub number: u64,
    pub end: u64,
    last_used: Instant,
}

impl Active {
    pub fn is_full(&self) -> bool {
        self.end >= FULL_BYTES
    }

    pub fn is_idle(&self) -> bool {
        self.last_used.elapsed() >= IDLE
    }
}

/// The methods that are not async block.
#[derive(Clone)]
pub struct Segments {
    folder: PathBuf,
    db: Database,
}

impl Segments {
    pub fn new(folder: PathBuf, db: Database) -> Self {
        Self { folder, db }
    }

    pub fn path(&self, number: u64) -> PathBuf {
        self.folder.join(format!("{number:016x}"))
    }

    /// Begins a segment. Returns `None` if the file system could not give a deleted shard's blocks back.
    pub async fn begin(&self) -> Result<Option<Active>, StoreError> {
        let (segments, number) = (self.clone(), fastrand::u64(..));
        if !blocking(move || segments.create(number)).await? {
            return Ok(None);
        }
        let note = move |transaction: &mut Transaction| {
            note_indexed(transaction, number, 0);
            Ok(())
        };
        self.db.commit(note).await?;
        Ok(Some(Active { number, end: 0, last_used: Instant::now() }))
    }

    fn create(&self, number: u64) -> io::Result<bool> {
        create_subfolder(&self.folder)?;
        let (path, two_blocks) = (self.path(number), [1; 2 * BLOCK_BYTES as usize]);
        let file = File::create_new(&path)?;
        let trial = || {
            file.write_all_at(&two_blocks, 0)?;
            let frees_blocks =
                punch(&file, 0, BLOCK_BYTES).is_ok() && first_data(&file)? == Some(BLOCK_BYTES);
            file.set_len(0).and_then(|()| folder::sync_parent(&path)).map(|()| frees_blocks)
        };
        let outcome = trial();
        if !matches!(outcome, Ok(true)) {
            _ = fs::remove_file(&path);
        }
        outcome
    }

    /// Makes the shards durable, and gives each record its extent. After a failure the segment must be closed.
    pub fn append(
        &self,
        active: &mut Active,
        shards: &mut [(ShardId, &mut ShardRecord, &[Bytes])],
    ) -> io::Result<()> {
        let (mut pieces, mut end) = (Vec::<Bytes>::new(), active.end);
        for (id, record, cells) in shards {
            let header = Header(*id, record.encode().into()).encode();
            let prefix = [crc32c(&header), header.len() as u32].map(u32::to_le_bytes);
            let extent =
                Extent { segment: active.number, start: end, header_bytes: PREFIX_BYTES + header.len() };
            let padding = extent.end(&record.cells) - extent.payload() - total_bytes(&record.cells);
            pieces.push([prefix.as_flattened(), &header].concat().into());
            pieces.extend(cells.iter().cloned().chain([vec![0; padding as usize].into()]));
            (end, record.extent) = (extent.end(&record.cells), Some(extent));
        }
        let file = File::options().write(true).open(self.path(active.number))?;
        append(&file, active.end, &pieces)?;
        (active.end, active.last_used) = (end, Instant::now());
        Ok(())
    }

    /// Cuts the segment off at `end`, up to which sled must have indexed it. Nothing is appended to it again.
    pub async fn close(&self, number: u64, end: u64) -> Result<(), DatabaseError> {
        let forget = move |transaction: &mut Transaction| {
            transaction.remove(Indexed::key(number));
            Ok(())
        };
        // The cut comes first, since on a full disk the commit may need the room.
        let path = self.path(number);
        _ = blocking(move || File::options().write(true).open(path).and_then(|file| cut(&file, end))).await;
        self.db.commit(forget).await?;
        let segments = self.clone();
        blocking(move || segments.remove_if_empty(number)).await;
        Ok(())
    }

    /// The segments that were active when the node stopped.
    pub fn unclosed(&self) -> Result<Vec<Indexed>, DatabaseError> {
        self.db.scan(Indexed::keys(), usize::MAX, |_, value| Ok(Indexed::decode(&value)?))
    }

    /// The whole shards from `start` on, and where they end. Whatever follows them was never acknowledged.
    pub fn read_on(&self, segment: u64, mut start: u64) -> io::Result<(Vec<(ShardId, ShardRecord)>, u64)> {
        let (mut shards, file) = match File::open(self.path(segment)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok((Vec::new(), start)),
            file => (Vec::new(), file?),
        };
        // A killed process may have written them and not got as far as the sync.
        file.sync_data()?;
        while let Some((id, record, extent)) = read_shard(&file, segment, start) {
            start = extent.end(&record.cells);
            shards.push((id, record));
        }
        Ok((shards, start))
    }

    /// Punches out the blocks that deletions have marked, and then drops the marks. So a crash leaks nothing.
    pub async fn reclaim(&self, mut holes: Vec<Hole>) -> Result<(), DatabaseError> {
        let segments = self.clone();
        holes.sort_by_key(|hole| hole.segment);
        let punch_all = move || {
            let by_segment = holes.chunk_by(|a, b| a.segment == b.segment);
            Vec::from_iter(by_segment.filter(|holes| segments.free(holes)).flatten().copied())
        };
        let punched = blocking(punch_all).await;
        let forget = move |transaction: &mut Transaction| {
            punched.iter().for_each(|hole| transaction.remove(hole.key()));
            Ok(())
        };
        self.db.commit_unsynced(forget).await
    }

    /// Finishes what a crash interrupted. Call it only while no segment is active.
    pub async fn tidy(&self) -> Result<(), DatabaseError> {
        let segments = self.clone();
        let find_holes = move || {
            let entries = fs::read_dir(&segments.folder).into_iter().flatten().flatten();
            let numbers =
                entries.filter_map(|entry| u64::from_str_radix(entry.file_name().to_str()?, 16).ok());
            numbers.for_each(|number| segments.remove_if_empty(number));
            segments.db.scan(Hole::keys(), usize::MAX, |key, _| Ok(Hole::in_key(&key)))
        };
        self.reclaim(blocking(find_holes).await?.into_iter().flatten().collect()).await
    }

    /// Returns whether these holes of one segment are free for good.
    fn free(&self, holes: &[Hole]) -> bool {
        let segment = holes[0].segment;
        let punch_all = |file: File| {
            holes
                .iter()
                .try_for_each(|hole| punch(&file, hole.start, hole.end.saturating_sub(hole.start)))?;
            file.sync_all()
        };
        match File::options().write(true).open(self.path(segment)).and_then(punch_all) {
            Ok(()) => self.remove_if_empty(segment),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => {
                tracing::warn!("cannot free the blocks of a deleted shard until the next start: {error}");
                return false;
            }
        }
        true
    }

    /// The file itself is asked, and no count is kept, so no damage to sled can have a shard removed here.
    fn remove_if_empty(&self, number: u64) {
        let is_closed = matches!(self.db.get(&Indexed::key(number)), Ok(None));
        if is_closed && matches!(File::open(self.path(number)).and_then(|file| first_data(&file)), Ok(None)) {
            _ = fs::remove_file(self.path(number));
        }
    }
}

/// Notes that sled has the records of the segment's shards up to `end`.
pub fn note_indexed(transaction: &mut Transaction, segment: u64, end: u64) {
    transaction.put(Indexed::key(segment), Indexed { segment, end }.encode());
}

/// `None` unless a header is at `start`, and it and the cells after it match their checksums.
fn read_shard(file: &File, segment: u64, start: u64) -> Option<(ShardId, ShardRecord, Extent)> {
    let mut prefix = cells::read(file, start, PREFIX_BYTES)?;
    let (checksum, length) = (prefix.get_u32_le(), prefix.get_u32_le() as usize);
    let header = cells::read(file, start + PREFIX_BYTES as u64, length.min(MAX_HEADER_BYTES))?;
    let Header(id, record) = Header::decode(&header).ok().filter(|_| crc32c(&header) == checksum)?;
    let extent = Extent { segment, start, header_bytes: PREFIX_BYTES + length };
    let record = ShardRecord { extent: Some(extent), ..ShardRecord::decode(&record).ok()? };
    let is_sound = |(offset, cell): (u64, CellRecord)| {
        cells::read(file, offset, cell.bytes as usize).is_some_and(|bytes| crc32c(&bytes) == cell.crc)
    };
    let is_whole = record.placed_cells().all(is_sound);
    is_whole.then_some((id, record, extent))
}

/// This also frees the blocks that were allocated past the file's length. It never lengthens the file.
fn cut(file: &File, end: u64) -> io::Result<()> {
    file.set_len(end.min(file.metadata()?.len()))
}

fn first_data(file: &File) -> io::Result<Option<u64>> {
    match rustix::fs::seek(file, rustix::fs::SeekFrom::Data(0)) {
        Err(rustix::io::Errno::NXIO) => Ok(None),
        offset => Ok(Some(offset?)),
    }
}

#[cfg(target_os = "linux")]
fn punch(file: &File, start: u64, bytes: u64) -> io::Result<()> {
    use rustix::fs::{FallocateFlags, fallocate};
    Ok(fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, start, bytes)?)
}

#[cfg(not(target_os = "linux"))]
fn punch(_: &File, _: u64, _: u64) -> io::Result<()> {
    Err(ErrorKind::Unsupported.into())
}
