//! Overwrites or appends a range of an object, in one commit.
//!
//! Bytes within the object change in their stripes. Bytes past its end become a part of their own. A packed
//! object shares its stripe with others, and is small, so it is written anew.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fano_protocol::node::Purpose;
use fano_protocol::{PartId, UploadId, now_ms};
use futures::stream;

use super::{Condition, MAX_OBJECT_BYTES, MAX_PARTS, ObjectError, Objects};
use crate::catalog::records::{Garbage, Object, ObjectName, Part};
use crate::catalog::{Batch, Codec, Row};
use crate::commit::{CommitError, Staged};
use crate::data::DataError;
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
    /// `relabel` gives the patched object its ETag.
    pub async fn patch(
        &self,
        name: &ObjectName,
        patch: &Patch<'_>,
        relabel: impl Fn(&mut Object),
    ) -> Result<Object, ObjectError> {
        let _turn = self.lock(name).await;
        for attempt in 0..MAX_ATTEMPTS as u64 {
            let row = self.current(name).await?.ok_or(ObjectError::NoSuchObject)?;
            patch.check(&row.record)?;
            let patched = match row.record.slot {
                Some(_) => self.try_rewrite(row, patch, &relabel).await?,
                None => self.try_patch(row, patch, &relabel).await?,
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
        mut row: Row<Object>,
        patch: &Patch<'_>,
        relabel: &impl Fn(&mut Object),
    ) -> Result<Option<Object>, ObjectError> {
        let object = &mut row.record;
        let mut beyond = patch.bytes.clone();
        let within = beyond.split_to(beyond.len().min((object.bytes() - patch.offset) as usize));
        let codec = self.codes.get(object.code).await?;
        let Some(change) = self.patcher.patch(&self.in_flight, &codec, object, patch.offset, within).await?
        else {
            return Ok(None);
        };
        if object.patched.values().map(|data| data.len()).sum::<usize>() > MAX_PATCHED_SHARDS {
            return Err(ObjectError::Fragmented("patched places"));
        }
        let appended =
            if beyond.is_empty() { None } else { Some(self.stage_tail(object, &codec, beyond).await?) };

        object.parts.retain(|part| part.extent.bytes > 0);
        object.parts.extend(appended.iter().map(|staged| Part {
            number: 0,
            extent: staged.extent(),
            checksum: None,
        }));
        note_patched(object);
        relabel(object);

        let change = change.and(|batch| batch.update(&row));
        let committed = match appended {
            Some(staged) => self.committer.commit_staged(&staged, change).await?,
            None => self.committer.commit(change).await?,
        };
        Ok(committed.then_some(row.record))
    }

    /// Returns `None` if the object has changed meanwhile, or its new pack was closed.
    async fn try_rewrite(
        &self,
        row: Row<Object>,
        patch: &Patch<'_>,
        relabel: &impl Fn(&mut Object),
    ) -> Result<Option<Object>, ObjectError> {
        let source = self.pin(row.record.clone()).await?;
        let old = self.read_whole(Purpose::Update, &source).await?.freeze();
        let (start, end) = (patch.offset as usize, patch.offset as usize + patch.bytes.len());
        let pieces = [old.slice(..start), patch.bytes.clone(), old.slice(end.min(old.len())..)];
        let (length, body) = (end.max(old.len()) as u64, stream::iter(pieces.map(Ok::<_, DataError>)));
        let staged = self
            .writer
            .write_whole(UploadId::random(), &source.codec, Purpose::Update, Some(length), body)
            .await?;

        let (name, mut object) = (row.key.clone(), staged.as_contents_of(&row.record));
        note_patched(&mut object);
        relabel(&mut object);
        match self
            .committer
            .commit_staged(&staged, self.replacing(&name, Some(row), Some(&object)).await?)
            .await
        {
            Err(CommitError::PackClosed) => Ok(None),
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
    for (number, part) in (1..).zip(&mut object.parts) {
        (part.number, part.checksum) = (number, None);
    }
    (object.checksum, object.modified_ms) = (None, now_ms());
}
