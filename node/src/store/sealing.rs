//! Makes the node's shard of a pack from its own copies of the lanes, so that no byte crosses the network.
//!
//! The catalog says where the objects are in each lane, and each is held to its checksum. All else counts as zeros.
//! So the holders of a lane agree on every byte, although a failed append may have reached only some of them.

use bytes::{Bytes, BytesMut};
use fano_codes::{Field, Matrix, Transform};
use fano_daemon::blocking;
use fano_protocol::MAX_DATA_SHARD_BYTES;
use fano_protocol::frames::{Cell, Digest, MAX_CELL_BYTES, crc32c};
use fano_protocol::lanes::{Entry, Lane, MAX_PACKED_BYTES, SealJob};

use super::cells::forget_cached;
use super::draft::Draft;
use super::lanes::LaneReader;
use super::{Inner, Store, StoreError, damaged};

impl Store {
    /// Returns the shard's digest and its size once it is durable. The lanes stay until they are deleted.
    pub async fn seal(&self, job: SealJob) -> Result<(u32, u64), StoreError> {
        let store = self.clone();
        let draft = blocking(move || store.draft_sealed(&job)).await?;
        let digest = Digest::of(draft.cells.iter().map(|cell| cell.crc));
        Ok((digest.0, self.finish(draft).await?))
    }

    /// Reads the lanes from the disk, and holds each entry to its checksum. Returns the bytes of those entries.
    pub async fn verify_lanes(&self, lanes: Vec<Lane>) -> Result<u64, StoreError> {
        let store = self.0.clone();
        let verify = move |lane: &Lane| {
            let Some(reader) = store.open_unless_empty(lane)? else { return Ok(0) };
            reader.file.iter().for_each(|file| forget_cached(file, 0..0));
            let sizes = lane.entries.iter().map(|&entry| Ok(read_entry(&reader, entry)?.len() as u64));
            sizes.sum::<Result<u64, StoreError>>()
        };
        blocking(move || lanes.iter().map(verify).sum()).await
    }

    /// Blocks.
    fn draft_sealed(&self, job: &SealJob) -> Result<Draft, StoreError> {
        let transform = transform_of(job).ok_or(StoreError::BadEdit)?;
        let open = |lane| Ok::<_, StoreError>(Contents::new(lane, self.0.open_unless_empty(lane)?));
        let mut lanes = job.lanes.iter().map(open).collect::<Result<Vec<_>, _>>()?;
        let mut draft = self.draft(job.id, job.version)?;
        for start in (0..job.lane_bytes).step_by(job.cell_bytes as usize) {
            let length = (job.lane_bytes - start).min(job.cell_bytes.into()) as usize;
            let inputs = lanes.iter_mut().map(|lane| lane.next(length)).collect::<Result<Vec<_>, _>>()?;
            let cell =
                transform.compute(length, &Vec::from_iter(inputs.iter().map(|cell| &cell[..]))).remove(0);
            // Sealing frees more than it takes, so it may use up the room that is held back from other writes.
            draft.add(Cell::new(cell.into()), u64::MAX)?;
            draft.spill_if_due()?;
        }
        Ok(draft)
    }
}

impl Inner {
    /// A lane without entries may never have been appended to, and is not needed.
    fn open_unless_empty(&self, lane: &Lane) -> Result<Option<LaneReader<'_>>, StoreError> {
        (!lane.entries.is_empty()).then(|| self.open_lane(lane.id)).transpose()
    }
}

/// `None` if the job makes no sense.
fn transform_of(job: &SealJob) -> Option<Transform> {
    let is_in_order = |lane: &Lane| {
        lane.bytes() <= job.lane_bytes && lane.entries.is_sorted_by(|a, b| a.range().end <= b.range().start)
    };
    let fits = (1..=MAX_DATA_SHARD_BYTES as u64).contains(&job.lane_bytes)
        && (1..=MAX_CELL_BYTES / 2).contains(&(job.cell_bytes as usize))
        && job.lanes.iter().all(is_in_order);
    let inputs = job.lanes.iter().map(|lane| lane.id.lane().filter(|&lane| lane < job.data_shards));
    let row = Matrix::new(Field::of_order(job.field_order)?, 1, job.lanes.len(), job.coefficients.clone())?;
    Transform::new(job.data_shards, inputs.collect::<Option<_>>()?, vec![job.id.index()], row)
        .filter(|_| fits)
}

fn read_entry(reader: &LaneReader, entry: Entry) -> Result<Bytes, StoreError> {
    if u64::from(entry.bytes) > MAX_PACKED_BYTES {
        return Err(StoreError::BadEdit);
    }
    Some(reader.read(entry.range())?)
        .filter(|bytes| crc32c(bytes) == entry.crc)
        .ok_or_else(|| damaged(format!("a lane is corrupt from byte {} on", entry.offset)))
}

/// A lane as it goes into the sealed stripe, a cell at a time.
struct Contents<'a> {
    reader: Option<LaneReader<'a>>,
    unread: &'a [Entry],
    /// The bytes from `taken` on that have been read.
    ready: BytesMut,
    taken: u64,
}

impl<'a> Contents<'a> {
    fn new(lane: &'a Lane, reader: Option<LaneReader<'a>>) -> Self {
        Self { reader, unread: &lane.entries, ready: BytesMut::new(), taken: 0 }
    }

    fn next(&mut self, length: usize) -> Result<BytesMut, StoreError> {
        let end = self.taken + length as u64;
        while let (Some(reader), [entry, rest @ ..]) = (&self.reader, self.unread)
            && entry.range().start < end
        {
            self.ready.resize((entry.range().start - self.taken) as usize, 0);
            self.ready.extend_from_slice(&read_entry(reader, *entry)?);
            self.unread = rest;
        }
        self.ready.resize(self.ready.len().max(length), 0);
        self.taken = end;
        Ok(self.ready.split_to(length))
    }
}
