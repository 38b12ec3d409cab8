//! Overwrites or appends a range of an object, in one commit.
//!
//! Bytes within the object change in their stripes. Bytes past its end become a part of their own. A packed
//! object shares its stripe with others, and is small, so it is written anew. In an encrypted object, each block
//! that the patch touches is encrypted anew under a fresh nonce.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use fano_protocol::node::Purpose;
use fano_protocol::{PartId, UploadId, now_ms};
use futures::{TryStreamExt, stream};

use super::quota::Growth;
use super::{Condition, KnownBucket, MAX_OBJECT_BYTES, MAX_PARTS, ObjectError, Objects, Opened};
use crate::catalog::records::{AccountId, Garbage, Object, ObjectName, Part};
use crate::catalog::{Batch, Codec, Row};
use crate::commit::{CommitError, Staged};
use crate::data::DataError;
use crate::encryption::{BlockRun, CustomerKey, DataKey};
use crate::runtime::MAX_ATTEMPTS;

/// With this many patched shards and the most parts, an object's record stays within what etcd takes.
const MAX_PATCHED_SHARDS: usize = 25_000;

pub struct Patch<'a> {
    pub offset: u64,
    /// There is at least one byte.
    pub bytes: Bytes,
    /// An append must start at the object's end.
    pub is_append: bool,
    pub condition: Condition<'a>,
    pub customer_key: Option<&'a CustomerKey>,
}

impl Patch<'_> {
    fn check(&self, object: &Object) -> Result<(), ObjectError> {
        (self.condition)(Some(object))?;
        let (size, end) = (object.bytes(), self.offset.saturating_add(self.bytes.len() as u64));
        if self.is_append && self.offset != size {
            Err(ObjectError::NotTheEnd(size))
        } else if self.offset > size {
            Err(ObjectError::Hole(size))
        } else if end > MAX_OBJECT_BYTES {
            Err(ObjectError::TooLarge)
        } else if end > size && object.parts.len() >= MAX_PARTS.into() {
            Err(ObjectError::Fragmented("parts"))
        } else {
            Ok(())
        }
    }
}

impl Objects {
    /// `relabel` gives the patched object its ETag. `bucket_owner` is as for [`Objects::put`].
    pub async fn patch(
        &self,
        name: &ObjectName,
        bucket_owner: AccountId,
        patch: &Patch<'_>,
        relabel: impl Fn(&mut Object),
    ) -> Result<Object, ObjectError> {
        let _turn = self.lock(name).await;
        for attempt in 0..MAX_ATTEMPTS as u64 {
            let row = self.current(name).await?.ok_or(ObjectError::NoSuchObject)?;
            let bucket = self.bucket_of(&name.bucket, bucket_owner).await?;
            patch.check(&row.record)?;
            let key = self.keyring.unlock(&row.record.encryption, patch.customer_key)?;
            let size = row.record.bytes().max(patch.offset + patch.bytes.len() as u64);
            self.check_quota(&bucket, name, size).await?;
            let patched = match row.record.slot {
                Some(_) => self.try_rewrite(&bucket, row, patch, key.as_ref(), &relabel).await?,
                None => self.try_patch(&bucket, row, patch, key.as_ref(), &relabel).await?,
            };
            if let Some(object) = patched {
                return Ok(object);
            }
            // Without a random pause, of two servers that patch one object in step the same one would always lose.
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..=2 * attempt))).await;
        }
        Err(ObjectError::Contended)
    }

    /// Returns `None` if the object or one of its stripes has changed meanwhile.
    async fn try_patch(
        &self,
        bucket: &KnownBucket,
        mut row: Row<Object>,
        patch: &Patch<'_>,
        key: Option<&DataKey>,
        relabel: &impl Fn(&mut Object),
    ) -> Result<Option<Object>, ObjectError> {
        let old = self.pin(row.record.clone()).await?;
        let (object, codec) = (&mut row.record, &old.codec);
        let mut beyond = patch.bytes.clone();
        let within = beyond.split_to(beyond.len().min((object.bytes() - patch.offset) as usize));
        let (offset, within) = match key.filter(|_| !within.is_empty()) {
            Some(key) => self.encrypt_in_place(&old, key, patch.offset, within).await?,
            None => (patch.offset, within),
        };
        let Some(change) = self.patcher.patch(&self.in_flight, codec, object, offset, within).await? else {
            return Ok(None);
        };
        if object.patched.values().map(|data| data.len()).sum::<usize>() > MAX_PATCHED_SHARDS {
            return Err(ObjectError::Fragmented("patched places"));
        }

        object.parts.retain(|part| part.extent.bytes > 0);
        let mut appended = None;
        if !beyond.is_empty() {
            let number = object.parts.last().map_or(1, |last| last.number.max(1) + 1);
            let tail = key.map_or(beyond.clone(), |key| key.encrypt_at(number, 0, &beyond));
            let staged = appended.insert(self.stage_tail(object, codec, tail).await?);
            object.parts.push(Part { number, extent: staged.extent(), checksum: None });
        }
        note_patched(object);
        relabel(object);

        let growth = Growth::of(&row.key, Some(&old.object), Some(&row.record));
        let change = change.and(|batch| batch.update(&row));
        Ok(self.commit_counted(bucket, growth, change, appended.as_ref()).await?.then_some(row.record))
    }

    /// Widens `bytes` at `offset` to whole blocks, and encrypts those. Returns where they are stored, and as what.
    async fn encrypt_in_place(
        &self,
        old: &Opened,
        key: &DataKey,
        offset: u64,
        bytes: Bytes,
    ) -> Result<(u64, Bytes), ObjectError> {
        let end = offset + bytes.len() as u64;
        let blocks = BlockRun::covering(&old.object, offset..end);
        let mut plain = self.read_to_patch(old, Some(key), blocks.plain().start..offset).await?;
        plain.extend_from_slice(&bytes);
        plain.extend_from_slice(&self.read_to_patch(old, Some(key), end..blocks.plain().end).await?);
        Ok((blocks.stored().start, key.encrypt_anew(blocks, &plain)))
    }

    async fn read_to_patch(
        &self,
        old: &Opened,
        key: Option<&DataKey>,
        range: Range<u64>,
    ) -> Result<BytesMut, ObjectError> {
        Ok(self.read_plain(Purpose::Update, old, key, range).await?.try_collect().await?)
    }

    /// Returns `None` if the object has changed meanwhile, or its new pack was closed.
    async fn try_rewrite(
        &self,
        bucket: &KnownBucket,
        row: Row<Object>,
        patch: &Patch<'_>,
        key: Option<&DataKey>,
        relabel: &impl Fn(&mut Object),
    ) -> Result<Option<Object>, ObjectError> {
        let source = self.pin(row.record.clone()).await?;
        let old = self.read_to_patch(&source, key, 0..row.record.bytes()).await?;
        let (start, end) = (patch.offset as usize, patch.offset as usize + patch.bytes.len());
        let new = Bytes::from([&old[..start], &patch.bytes, &old[end.min(old.len())..]].concat());
        let new = key.map_or(new.clone(), |key| key.encrypt_at(row.record.parts[0].number, 0, &new));
        let (length, body) = (new.len() as u64, stream::iter([Ok::<_, DataError>(new)]));
        let staged = self
            .writer
            .write_whole(UploadId::random(), &source.codec, Purpose::Update, Some(length), body)
            .await?;

        let (name, mut object) = (row.key.clone(), staged.as_contents_of(&row.record));
        note_patched(&mut object);
        relabel(&mut object);
        let growth = Growth::of(&name, Some(&row.record), Some(&object));
        let change = self.replacing(&name, Some(row), Some(&object)).await?;
        match self.commit_counted(bucket, growth, change, Some(&staged)).await {
            Err(ObjectError::Data(DataError::Commit(CommitError::PackClosed))) => Ok(None),
            committed => Ok(committed?.then_some(object)),
        }
    }

    async fn stage_tail(
        &self,
        object: &Object,
        codec: &Arc<Codec>,
        bytes: Bytes,
    ) -> Result<Staged, ObjectError> {
        let id = object.upload.random_part();
        self.spare(id).await?;
        let (length, body) = (bytes.len() as u64, stream::iter([Ok::<_, DataError>(bytes)]));
        Ok(self.writer.write(id, codec, Purpose::Update, Some(length), body).await?)
    }

    /// Exempts a new part from the object's garbage mark, if there still is one. A multipart upload ends with a mark
    /// over every part that it does not name, and that would take in a part which is appended later.
    async fn spare(&self, part: PartId) -> Result<(), ObjectError> {
        for _ in 0..MAX_ATTEMPTS {
            let Some(mut mark) = self.catalog.get::<Garbage>(&(part.upload(), None)).await? else {
                return Ok(());
            };
            mark.record.spared.push(part.serial());
            mark.record.spared.sort_unstable();
            if self.catalog.commit(Batch::new().update(&mark)).await?.is_some() {
                return Ok(());
            }
        }
        Err(ObjectError::Contended)
    }
}

/// A patched object counts as a multipart one whose checksums are unknown.
fn note_patched(object: &mut Object) {
    for part in &mut object.parts {
        (part.number, part.checksum) = (part.number.max(1), None);
    }
    (object.checksum, object.modified_ms) = (None, now_ms());
}
